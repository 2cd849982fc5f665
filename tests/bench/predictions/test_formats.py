"""Files as tools write them: with no header, with lists of scores, in parts, or with the top class alone."""

import gzip
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import recalibrators as rc
from bir_bench.files import reading, table
from bir_bench.predictions.loading import load_predictions
from bir_bench.predictions.request import Request
from tests.support import csv_rows, json_lines, overconfident

SCORES, LABELS = overconfident(60)
CLASSES = np.array(["bird", "cat", "dog"])
FRAME = pd.DataFrame(SCORES, columns=[f"p_{name}" for name in CLASSES]).assign(y=CLASSES[LABELS])
LISTS = pd.DataFrame({"y": LABELS, "predicted_scores": SCORES.tolist(), "loss": SCORES[:, 0] / 2})
CALIBRATED = rc.make("svs").fit(SCORES, LABELS).predict_proba(SCORES)


def write(path, lines):
    Path(path).write_text("".join(f"{line}\n" for line in lines))


def openml(path):
    names = ["repeat", "fold", "row_id", *(f"confidence.{name}" for name in CLASSES)]
    head = [f"@ATTRIBUTE {name} NUMERIC" for name in names]
    head += [f"@ATTRIBUTE {name} {{bird, cat, dog}}" for name in ("prediction", "correct")]
    rows = (
        ",".join(map(str, [0, i % 10, i, *row, CLASSES[row.argmax()], CLASSES[LABELS[i]]]))
        for i, row in enumerate(SCORES)
    )
    write(path, ["% Flow: a forest", "@RELATION openml_task_59_predictions", "", *head, "@DATA", *rows])


def write_table(delimiter, quote='"'):
    def line(cells):
        return delimiter.join(f"{quote}{c}{quote}" if isinstance(c, str) else repr(c) for c in cells)

    rows = [[str(i + 1), *row] for i, *row in FRAME.itertuples()]
    return lambda path: write(path, map(line, [FRAME.columns, *rows]))


def printed_arrays(path):
    with np.printoptions(floatmode="unique", linewidth=45):  # so each cell has a line break
        LISTS.assign(predicted_scores=list(SCORES)).to_csv(path)


def parts(path):
    Path(path).mkdir()
    for number in range(12):
        FRAME[5 * number : 5 * number + 5].to_parquet(f"{path}/part.{number}.parquet")
    for name in ("_SUCCESS", ".part.0.parquet.crc"):
        Path(path, name).touch()


APART = {"labels": "labels.txt"}
FILES = {
    "BERT": (lambda path: np.savetxt(path, SCORES, "%s", "\t"), APART),
    "savetxt with commas": (lambda path: np.savetxt(path, SCORES, delimiter=","), APART),
    "savetxt": (lambda path: np.savetxt(path, SCORES), APART),
    "savetxt, aligned": (lambda path: np.savetxt(path, SCORES, "%25.20f"), APART),
    "savetxt with names": (lambda path: np.savetxt(path, SCORES, header="p0 p1 p2"), APART),
    "savetxt with a title": (lambda path: np.savetxt(path, SCORES, header="test scores"), APART),
    "no header, with ids": (lambda path: pd.DataFrame(SCORES).to_csv(path, header=False), APART),
    "no header, decimal commas": (
        lambda path: pd.DataFrame(SCORES).to_csv(path, header=False, index=False, sep=";", decimal=","),
        APART,
    ),
    "JSON Lines of lists": (lambda path: json_lines(path, LISTS), {"label": "y"}),
    "JSON Lines of columns": (lambda path: json_lines(path, FRAME), {"label": "y"}),
    "lists of numbers as text": (
        LISTS.assign(predicted_scores=SCORES.astype(str).tolist()).to_parquet,
        {"label": "y"},
    ),
    "Parquet of lists": (LISTS.to_parquet, {"label": "y"}),
    "CSV of lists": (LISTS.to_csv, {"label": "y"}),
    "CSV of NumPy's arrays": (printed_arrays, {"label": "y"}),
    "CSV of NumPy's numbers": (LISTS.assign(predicted_scores=[*map(list, SCORES)]).to_csv, {"label": "y"}),
    "columns beside a list": (FRAME.assign(logits=np.log(SCORES).tolist()).to_parquet, {"label": "y"}),
    "columns beside ranks": (FRAME.assign(pred_top=np.argsort(-SCORES).tolist()).to_csv, {"label": "y"}),
    "a chosen list": (
        LISTS.assign(logits=np.log(SCORES).tolist()).to_parquet,
        {"label": "y", "scores": ("predicted_scores",)},
    ),
    "OpenML": (openml, {"label": "correct"}),
    "write.table": (write_table(" "), {"label": "y"}),
    "write.table with tabs": (write_table("\t", quote=""), {"label": "y"}),
    "write.table with commas": (write_table(","), {"label": "y"}),
    "Parquet parts": (parts, {"label": "y"}),
}


@pytest.fixture(autouse=True)
def several_blocks(isolated, monkeypatch):
    monkeypatch.setattr(table, "BLOCK_CELLS", 150)
    write("labels.txt", LABELS)


@pytest.fixture
def fitted(cli):
    """Write one of `FILES` as "in", and fit a calibrator on it."""

    def fit(name):
        save, options = FILES[name]
        save("in")
        cli("fit --method svs --output model.json", *Request("in", **options).as_words())

    return fit


@pytest.mark.parametrize("name", FILES)
def test_each_is_read_fitted_on_and_applied_to(cli, fitted, name):
    fitted(name)
    before = load_predictions(Request("in", **FILES[name][1]))
    assert_array_equal(before.labels, LABELS)
    assert_allclose(before.scores, SCORES, atol=1e-19)
    cli("apply model.json in --output out")
    after = load_predictions(Request("out", **FILES[name][1]))
    assert (after.classes, after.labels.tolist()) == (before.classes, LABELS.tolist())
    assert_allclose(after.scores, CALIBRATED, atol=1e-9)


@pytest.mark.parametrize("name", ["BERT", "JSON Lines of lists", "OpenML", "Parquet parts"])
def test_compare_and_calibrate_read_them_too(cli, name):
    save, options = FILES[name]
    save("in")
    words = Request("in", **options).as_words()
    assert "on 60 rows" in cli("compare --method none", *words).stdout
    study = cli("calibrate --method none --trials 1 --format json --predictions", *words)
    assert json.loads(study.stdout)["datasets"]["in"]["rows"] == 60


@pytest.mark.parametrize("name", ["savetxt", "savetxt with names"])
def test_numpy_reads_back_what_it_wrote(cli, fitted, name):
    fitted(name)
    cli("apply model.json in --output out")
    assert_allclose(np.loadtxt("out"), CALIBRATED, atol=1e-9)


def test_row_names_keep_their_short_header_unless_the_format_changes(cli, fitted):
    fitted("write.table")
    assert cli("apply model.json in").stdout.startswith("p_bird p_cat p_dog y\n1 0.")
    cli("apply model.json in --output out.csv")
    assert Path("out.csv").read_text().startswith(",p_bird,p_cat,p_dog,y\n1,0.")


def test_openmls_predictions_are_written_as_text(cli, fitted):
    fitted("OpenML")
    second = csv_rows(cli("apply model.json in").stdout)[1]
    assert (second["row_id"], second["correct"]) == ("1", CLASSES[LABELS[1]])


def test_logits_that_name_the_labels_beat_a_list():
    frame = pd.DataFrame(np.log(SCORES), columns=CLASSES).assign(y=FRAME["y"], top_scores=[[0.6, 0.3]] * 60)
    frame.to_parquet("in")
    assert load_predictions(Request("in", "y", logits=True)).columns == list(CLASSES)


@pytest.mark.parametrize("first", ["1,0,0", "1e-05,9.9998E-01,1e-05", "0,0.5,0.5", "1.0,0.0,0.0"])
def test_a_first_row_of_round_scores_is_no_header(first):
    write("in", [first, *["0.5,0.25,0.25"] * 59])
    assert load_predictions(Request("in", **APART)).scores[0].tolist() == pytest.approx(
        json.loads(f"[{first}]")
    )


def test_columns_with_no_header_are_in_the_order_of_the_fit(cli):
    FRAME[["p_dog", "y", "p_bird", "p_cat"]].to_csv("fit.csv", index=False)
    cli("fit fit.csv --label y --method svs --output model.json")
    np.savetxt("in", SCORES[:, [2, 0, 1]])
    json_lines("in.jsonl", pd.DataFrame({"scores": SCORES[:, [2, 0, 1]].tolist()}))
    listed = [json.loads(line)["scores"] for line in cli("apply model.json in.jsonl").stdout.splitlines()]
    for found in (listed, np.loadtxt(cli("apply model.json in").stdout.splitlines())):
        assert_allclose(found, CALIBRATED[:, [2, 0, 1]], atol=1e-9)


def test_json_lines_keep_every_other_value(cli, fitted):
    fitted("JSON Lines of lists")
    others = [{"id": 2**70, "at": "2020-01-01"}, {"id": None}, {"id": "é\n😀"}, {"late": {"a": [1, True]}}]
    rows = [{"predicted_scores": row.tolist()} | more for row, more in zip(SCORES, others, strict=False)]
    write("new.jsonl", map(json.dumps, rows))
    cli("apply model.json new.jsonl --output out.jsonl.gz")
    found = [*map(json.loads, gzip.decompress(Path("out.jsonl.gz").read_bytes()).splitlines())]
    assert_allclose([row.pop("predicted_scores") for row in found], CALIBRATED[:4], atol=1e-9)
    assert repr(found) == repr(others)


@pytest.mark.parametrize(
    "kind", [pa.list_(pa.float32()), pa.list_(pa.float64(), 3), pa.large_list(pa.float64())]
)
def test_parquet_gets_its_lists_back(cli, fitted, kind):
    fitted("Parquet of lists")
    schema = pa.schema({"y": pa.int64(), "predicted_scores": kind, "loss": pa.float64()})
    pq.write_table(pa.Table.from_pandas(LISTS, schema), "new.parquet")
    cli("apply model.json new.parquet --output out.parquet")
    found = pd.read_parquet("out.parquet")
    assert_allclose(np.stack(found.pop("predicted_scores")), CALIBRATED, atol=1e-6)
    assert found.equals(LISTS[["y", "loss"]])


def test_the_folders_of_parquet_parts_give_columns():
    FRAME.to_parquet("in", partition_cols=["y"])
    found, order = load_predictions(Request("in", "y")), np.argsort(LABELS, kind="stable")
    assert (found.labels.tolist(), found.scores.tolist()) == (LABELS[order].tolist(), SCORES[order].tolist())


@pytest.mark.parametrize("first", [0, 1])
def test_stated_classes_stand_for_the_labels_numbers(first):
    pd.DataFrame(SCORES).assign(y=LABELS + first).to_csv("in", index=False)
    found = load_predictions(Request("in", "y", classes=("cat,dog,bird",)))
    assert (found.classes, found.labels.tolist()) == (["cat", "dog", "bird"], LABELS.tolist())
    assert_array_equal(found.scores, SCORES)


def top_class(scores=SCORES, labels=LABELS, **others):
    names = {"true_label": CLASSES[labels], "pred_label": CLASSES[scores.argmax(axis=1)]}
    pd.DataFrame(names | others).assign(confidence=scores.max(axis=1)).to_csv("top.csv", index=False)


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("options", ["", "--weight w --bins 4 --equal-mass"])
def test_the_top_class_alone_gives_what_all_scores_would(cli, d, options):
    scores, labels = overconfident(60, d)
    weights = 1 + np.arange(60) % 3
    top_class(scores, labels, w=weights, age=np.linspace(20, 70, 60))
    found = csv_rows(cli(f"evaluate top.csv --label true_label --format csv {options}").stdout)
    about = {"sample_weight": weights, "n_bins": 4, "bins": "quantile"} if options else {}
    whole = rc.evaluate(labels, scores, **about).metrics
    assert [row["metric"] for row in found] == ["confidence_ce", "accuracy"]
    for row in found:
        assert [float(row[key]) for key in ("value", "low", "high")] == pytest.approx(
            whole[row["metric"]][1:4]
        )


def test_all_else_needs_every_classs_score(cli, refused, fitted):
    fitted("OpenML")
    top_class()
    file = "top.csv --label true_label"
    assert "need every class's score" in cli(f"evaluate {file} --by pred_label").stderr
    assert "accuracy is" in cli(f"evaluate {file} --fail-above accuracy=0.1", status=1).stderr
    for line in (
        f"evaluate {file} --fail-above gain=1",
        f"compare {file}",
        f"fit {file} --output m.json",
        f"calibrate --predictions {file}",
        "apply model.json top.csv",
    ):
        assert "needs every class's score" in refused(line)


GOOD = '{"y": 0, "scores": [0.5, 0.25, 0.25]}'


@pytest.mark.parametrize(
    ("lines", "options", "words"),
    [
        ([GOOD, "", '{"y": 1, "scores": [0.5, 0.5]}'], "", "line 3, column 'scores': a list of 2 numbers"),
        ([GOOD, '{"y": 1}'], "", "line 2, column 'scores': no list of numbers"),
        ([GOOD, GOOD.replace("0.5", "null")], "", "line 2, column 'scores[:, 0]': the score is missing"),
        ([GOOD, GOOD.replace('"y": 0, ', "")], "", "line 2, column 'y': the label is missing"),
        ([GOOD.replace("0.5", '"high"'), GOOD], "", "line 1, column 'scores': no list of numbers"),
        (
            ["y,scores", "0,[1. 0. 0.]", "1,[0.5 ... 0.1]"],
            "--scores scores",
            "line 3, column 'scores': no list",
        ),
        (["# run 7", GOOD], "", "line 1: not one whole JSON object"),
        ([GOOD, GOOD[:-1]], "", "line 2: not one whole JSON object"),
        ([GOOD, GOOD.replace("0,", '"\\ud83d",')], "", "line 2: not one whole JSON object"),
        ([GOOD, "[" * 100_000], "", "line 2: not one whole JSON object"),
        ([GOOD, f"[{GOOD}]"], "", "JSON Lines has one on each line"),
        ([f"[{GOOD}, 7]"], "", "row 2: not a JSON object"),
        ([f"[{GOOD},"], "", "not one whole JSON array"),
        ([GOOD.replace("}", ', "logits": [1.5, 2, 3]}')], "", "could be 'scores' or 'logits'"),
        (["inst#,actual,predicted,error,distribution,", "2,1:a,2:b,+,0.3,*0.7"], "", "Weka's format"),
        (["id,score,y", "1,0,7,1", "2,0,2,0"], "", "line 2: 4 cells, but the header has 3"),
        (["a,b,c,y", ".7,.2,.1,1", ".7,.2,.1,2"], "--classes u,v,w", "fit both 0..2 and 1..3"),
        (["a,b,c,y", ".7,.2,.1,0", ".7,.2,.1,3"], "--classes u,v,w", "line 3, column 'y': the label '3'"),
        (["p_a,pred,y", ".1,b,a", ".7,a,b", ".2,c,c"], "", "has one score column"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_is_named(refused, lines, options, words):
    write("in", lines)
    assert words in refused(f"evaluate in --label y {options}")


def test_an_ending_that_promises_another_format_gets_a_notice(cli, fitted):
    fitted("CSV of lists")
    assert "out.json holds delimited text" in cli("apply model.json in --output out.json").stderr
    assert "holds" not in cli("apply model.json in --output out.txt").stderr


def test_what_cannot_be_read_or_written_is_refused(refused, fitted):
    fitted("Parquet parts")
    assert "inside a folder that is an input" in refused("apply model.json in --output in/out.parquet")
    assert "not written" in refused("apply model.json in --output out.arff")
    FRAME.assign(more=1).to_parquet("in/part.12.parquet")
    assert "part.12.parquet has other columns" in refused("evaluate in --label y")
    assert "not of Parquet parts alone" in refused("evaluate . --label y")
    np.savetxt("bare", SCORES)
    assert "name their file with --labels" in refused("evaluate bare")


def test_a_gzip_file_is_unpacked_only_up_to_the_limit(refused, monkeypatch):
    monkeypatch.setattr(reading, "MAX_GZIP_BYTES", 2_000_000)
    Path("in.gz").write_bytes(gzip.compress(b"1,0,0\n" * 1_000_000) + b"damage that is never reached")
    assert "unpacks to more than the limit of 2,000,000 bytes" in refused("evaluate in.gz --label y")

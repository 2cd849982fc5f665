"""Scores within a cell are read by their names or places, and written back in the same shape."""

import ast
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import recalibrators as rc
from bir_bench.files import table
from bir_bench.predictions.loading import load_predictions
from bir_bench.predictions.request import Request
from tests.support import calibrated, evaluated, json_lines

NAMES = ["cat", "dog", "eel"]
SCORES, LABELS = calibrated(150, 3)
SCORES[::3, 1] = np.where(LABELS[::3] == 1, SCORES[::3, 1], 0)
SCORES /= SCORES.sum(axis=1, keepdims=True)
CALIBRATED = rc.make("svs").fit(SCORES, LABELS).predict_proba(SCORES)


def ranked(row):
    return sorted(zip(NAMES, row, strict=True), key=lambda pair: -pair[1])


def zero_shot(row):
    return {"labels": [name for name, _ in ranked(row)], "scores": [score for _, score in ranked(row)]}


def spark(row):
    if all(row):
        return {"type": 1, "size": None, "indices": None, "values": row}
    return {"type": 0, "size": 3, "indices": np.flatnonzero(row).tolist(), "values": [*filter(None, row)]}


def literal(cell):
    """A cell of CSV, which pandas writes as Python prints it, and `apply` as JSON."""
    return ast.literal_eval(cell.replace("null", "None")) if str(cell)[0] in "[{" else cell


def by_name(names, scores):
    return [dict(zip(names, scores, strict=True))[name] for name in NAMES]


#: From a row's scores to its cells, back again, and whether the labels are names.
SHAPES = {
    "parallel lists": (zero_shot, lambda row: by_name(row["labels"], row["scores"]), True),
    "parallel lists in a record": (
        lambda row: {"result": {"sequence": "a text", **zero_shot(row)}},
        lambda row: by_name(row["result"]["labels"], row["result"]["scores"]),
        True,
    ),
    "pairs": (
        lambda row: {"output": [{"label": name, "score": score} for name, score in ranked(row)]},
        lambda row: by_name(*zip(*(pair.values() for pair in row["output"]), strict=True)),
        True,
    ),
    "a mapping": (
        lambda row: {"prediction": int(np.argmax(row)), "probs": dict(zip("012", row, strict=True))},
        lambda row: [row["probs"][key] for key in "012"],
        False,
    ),
    "a mapping in a list": (
        lambda row: {"id": 7, "output": [dict(zip(NAMES, row, strict=True))]},
        lambda row: [row["output"][0][name] for name in NAMES],
        True,
    ),
    "a ranking beside a list": (
        lambda row: {"best": [name for name, _ in ranked(row)], "probs": row},
        lambda row: row["probs"],
        True,
    ),
    "Spark": (
        lambda row: {
            "features": spark([x + 1 for x in row]),
            "rawPrediction": spark([10 * x for x in row]),
            "probability": spark(row),
            "prediction": float(np.argmax(row)),
        },
        lambda row: row["probability"]["values"],
        False,
    ),
}
FORMATS = {
    "jsonl": (json_lines, lambda path: [*map(json.loads, Path(path).read_text().splitlines())]),
    "json": (
        lambda path, frame: Path(path).write_text(json.dumps(frame.to_dict("records"), indent=1)),
        lambda path: json.loads(Path(path).read_text()),
    ),
    "parquet": (lambda path, frame: frame.to_parquet(path), lambda path: pq.read_table(path).to_pylist()),
    "csv": (
        lambda path, frame: frame.to_csv(path, index=False),
        lambda path: pd.read_csv(path).map(literal).to_dict("records"),
    ),
}


@pytest.fixture(autouse=True)
def several_blocks(monkeypatch):
    monkeypatch.setattr(table, "BLOCK_CELLS", 900)


def without_numbers(value):
    """A value's shape, names and texts."""
    if isinstance(value, dict):
        return "vector" if "indices" in value else {key: without_numbers(item) for key, item in value.items()}
    return (
        [*map(without_numbers, value)] if isinstance(value, list) else not isinstance(value, float) and value
    )


@pytest.mark.parametrize("ending", FORMATS)
@pytest.mark.parametrize("shape", SHAPES)
def test_each_shape_is_read_and_written_back(cli, shape, ending):
    (pack, unpack, has_names), (save, load) = SHAPES[shape], FORMATS[ending]
    labels = np.array(NAMES)[LABELS] if has_names else LABELS
    save(f"in.{ending}", pd.DataFrame(map(pack, SCORES.tolist())).assign(gold=labels))
    found = load_predictions(Request(f"in.{ending}", "gold"))
    assert found.labels.tolist() == LABELS.tolist()
    assert_allclose(found.scores, SCORES, atol=1e-15)
    cli(f"fit in.{ending} --label gold --method svs --output model.json")
    cli(f"apply model.json in.{ending} --output out.{ending}")
    before, after = load(f"in.{ending}"), load(f"out.{ending}")
    assert_allclose([*map(unpack, after)], CALIBRATED, atol=1e-9)
    assert without_numbers(after) == without_numbers(before)


@pytest.mark.parametrize(
    "column",
    [
        pa.array([list(ranked(row)) for row in SCORES.tolist()], pa.map_(pa.string(), pa.float64())),
        pa.FixedShapeTensorArray.from_numpy_ndarray(SCORES),
    ],
    ids=["map", "tensor"],
)
def test_arrows_own_types(cli, column):
    pq.write_table(pa.table({"probs": column, "y": np.array(NAMES)[LABELS]}), "in.parquet")
    cli("fit in.parquet --label y --method svs --output model.json")
    cli("apply model.json in.parquet --output out.parquet")
    assert_allclose(load_predictions(Request("out.parquet", "y")).scores, CALIBRATED, atol=1e-9)


@pytest.mark.skipif(int(pa.__version__.split(".")[0]) < 21, reason="older Arrow writes no views to Parquet")
def test_string_views_are_read_and_kept(cli):
    names = pa.array(np.array(NAMES)[LABELS].tolist(), pa.string_view())
    pq.write_table(pa.table({"note": names, "y": names} | dict(zip(NAMES, SCORES.T, strict=True))), "in")
    cli("fit in --label y --method svs --output model.json")
    cli("apply model.json in --output out.parquet")
    assert pq.read_table("out.parquet").select(["note", "y"]) == pq.read_table("in").select(["note", "y"])


def test_sparks_vectors_as_text():
    def text(row):
        return str(row) if all(row) else f"(3,{spark(row)['indices']},{spark(row)['values']})"

    pd.DataFrame({"probability": map(text, SCORES.tolist()), "y": LABELS}).to_csv("in", index=False)
    assert_allclose(load_predictions(Request("in", "y")).scores, SCORES, atol=1e-15)


def test_numbers_cannot_count_names_that_have_no_fixed_order(cli, refused):
    numbers = np.array([2, 0, 1])[LABELS]
    json_lines("in", pd.DataFrame(map(zero_shot, SCORES.tolist())).assign(gold=numbers))
    assert "The rows suggest --classes dog,eel,cat" in refused("evaluate in --label gold")
    found = evaluated(cli, "in --label gold --classes dog,eel,cat")[0]
    assert found["brier"] == pytest.approx(rc.metrics.brier(LABELS, SCORES))


def test_a_top_few_are_not_every_class(refused):
    rows = [{"output": [{"label": n, "score": s} for n, s in ranked(row)[:2]]} for row in SCORES.tolist()]
    json_lines("in", pd.DataFrame(rows).assign(gold=np.array(NAMES)[LABELS]))
    assert "the score is missing" in refused("evaluate in --label gold")


def test_apply_says_that_it_does_not_sort_again(cli):
    biased = rc.make("dir").fit(SCORES, np.array(NAMES)[np.where(np.arange(150) % 2, LABELS, 0)])
    rc.save(biased, "model.json")
    json_lines("in", pd.DataFrame(map(zero_shot, SCORES.tolist())))
    n_changed = (biased.predict_proba(SCORES).argmax(axis=1) != SCORES.argmax(axis=1)).sum()
    assert f"not sorted again. In {n_changed} of 150 rows" in cli("apply model.json in").stderr


@pytest.mark.parametrize("source", ["csv", "parquet"])
def test_any_table_can_become_json_lines(cli, source):
    rc.save(rc.make("svs").fit(SCORES, np.array(NAMES)[LABELS]), "model.json")
    frame = pd.DataFrame(SCORES, columns=NAMES).assign(id="007")
    FORMATS[source][0]("in", frame)
    cli("apply model.json in --output out.jsonl")
    rows = pd.DataFrame(FORMATS["jsonl"][1]("out.jsonl"))
    assert_allclose(rows[NAMES], CALIBRATED, atol=1e-9)
    assert set(rows["id"]) == {"007"}


def test_a_ranking_is_no_list_of_names_in_a_sorted_file_either():
    scores, labels = calibrated(900, 2)
    rows = np.argsort(scores[:, 0])
    frame = pd.DataFrame({"best": np.argsort(-scores).tolist(), "probs": scores.tolist(), "y": labels})
    json_lines("in", frame.iloc[rows])
    assert_allclose(load_predictions(Request("in", "y")).scores, scores[rows])


def test_one_row_beside_a_ranking_goes_by_place(cli):
    rc.save(fitted := rc.make("dir").fit(SCORES, LABELS), "model.json")
    Path("in").write_text('{"top_k": [2, 0, 1], "probs": [0.3, 0.1, 0.6]}')
    assert_allclose(
        [json.loads(cli("apply model.json in").stdout)["probs"]], fitted.predict_proba([[0.3, 0.1, 0.6]])
    )


def test_one_odd_row_is_named_and_the_others_keep_their_names(refused):
    frame = pd.DataFrame(map(zero_shot, SCORES.tolist())).assign(gold=np.array(NAMES)[LABELS])
    frame.loc[7, "labels"] = None
    json_lines("in", frame)
    assert "line 8, column 'scores.cat': the score is missing" in refused("evaluate in --label gold")


def test_pairs_of_truth_values_and_quoted_numbers():
    scores, labels = calibrated(50, 2)
    pairs = [[{"label": True, "prob": str(b)}, {"label": False, "prob": str(a)}] for a, b in scores.tolist()]
    json_lines("in", pd.DataFrame({"predicted_y_probs": pairs, "y": labels == 1}))
    assert_allclose(load_predictions(Request("in", "y")).scores, scores)

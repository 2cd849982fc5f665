"""`calibrate --predictions` on people's own files."""

import json
import sys
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.metrics import log_loss

import recalibrators as rc
from bir_bench.cache import Cache
from bir_bench.data.sources import Sources
from bir_bench.experiments import fingerprint
from bir_bench.experiments.results import Results
from bir_bench.experiments.runner import Study, prediction_scores, run_study
from bir_bench.experiments.settings import make_settings
from bir_bench.experiments.workers import LocalPool
from bir_bench.messages import InputError, RunError
from bir_bench.stats.marks import can_reject
from tests.support import SAMPLES, overconfident

SCORES, LABELS = overconfident(301)
TS = "calibrate --method ts --metric log_loss --format json --predictions"
SPLIT = {
    "cal_scores": SCORES[:100],
    "cal_labels": LABELS[:100],
    "test_scores": SCORES[100:],
    "test_labels": LABELS[100:],
}


@pytest.fixture(autouse=True)
def files(isolated):
    np.savez("plain.npz", scores=SCORES, labels=LABELS)
    np.savez("split.npz", **SPLIT)
    frame = pd.DataFrame(SCORES, columns=["p0", "p1", "p2"])
    frame.assign(y=LABELS, w=np.arange(301) % 3 + 1, patient=np.arange(301) // 7).to_csv(
        "table.csv", index=False
    )


def write_arena(tasks, path="arena.h5"):
    with h5py.File(path, "w") as file:
        for name, (scores, labels) in tasks.items():
            for part, rows in {"cal": slice(100), "test": slice(100, None)}.items():
                file[f"{name}/probas_{part}"], file[f"{name}/labels_{part}"] = scores[rows], labels[rows]


def by_hand(calibration, test, scores=SCORES, labels=LABELS, weights=None):
    weights = np.ones(len(labels)) if weights is None else weights
    fitted = rc.make("ts").fit(scores[calibration], labels[calibration], weights[calibration])
    return log_loss(labels[test], fitted.predict_proba(scores[test]), sample_weight=weights[test])


def values(result):
    return [value for row in json.loads(result.stdout)["rows"] for value in row["values"]]


def prepared(*sources, **chosen):
    settings = make_settings("calibrate", predictions=sources, **chosen)
    return Study.prepare(settings, Sources(Cache(Path("cache")), source="bundled"))


@pytest.mark.parametrize(
    ("more", "size"), [("", 150), ("--calibration-rows 40", 40), ("--calibration-rows 200", 150)]
)
def test_a_trial_shuffles_by_its_seed_and_tests_on_all_the_rest(cli, more, size):
    result = cli(f"{TS} plain.npz --trials 2 --seed 5 {more}")
    orders = [np.random.default_rng(seed).permutation(301) for seed in (5, 6)]
    assert values(result) == pytest.approx([by_hand(order[:size], order[size:]) for order in orders])
    assert ("only lowers" in result.stderr) == ("200" in more)


def test_at_most_5000_rows_calibrate():
    np.savez("long.npz", scores=np.tile(SCORES, (40, 1)), labels=np.tile(LABELS, 40))
    ((name, model, scores),) = prediction_scores(prepared("long.npz"), trial=0)
    assert (name, model, len(scores.labels), len(scores.test_labels)) == ("long", "", 5000, 7040)


def test_every_form_of_a_file_gives_the_same(cli):
    np.save("scores.npy", SCORES)
    np.save("y.npy", LABELS)
    Path("c.toml").write_text('predictions = ["scores.npy"]\nlabels = "y.npy"\nclasses = [0, 1, 2]')
    Path("comma.csv").write_text(Path("table.csv").read_text().replace(",", ";").replace(".", ","), "utf-16")
    expected = pytest.approx(values(cli(f"{TS} plain.npz")))
    assert (
        values(cli(f"{TS} comma.csv --label y --decimal , --encoding utf-16 --scores p0,p1,p2")) == expected
    )
    assert values(cli(f"{TS} - --label y", stdin=Path("table.csv").read_bytes())) == expected
    assert values(cli(TS.replace("--predictions", "--config c.toml"))) == expected


def test_methods_get_logits_as_logits(cli):
    np.savez("split.npz", **SPLIT | {key: np.log(SPLIT[key]) + 3 for key in ("cal_scores", "test_scores")})
    Path("c.toml").write_text("logits = true")
    fitted = rc.make("ts", input_kind="logits").fit(np.log(SCORES[:100]), LABELS[:100])
    expected = log_loss(LABELS[100:], fitted.predict_proba(np.log(SCORES[100:])))
    assert values(cli(f"{TS} split.npz --config c.toml")) == pytest.approx([expected])


def test_weights_count_in_the_fit_and_in_the_metrics(cli):
    order = np.random.default_rng(0).permutation(301)
    expected = by_hand(order[:150], order[150:], weights=np.arange(301) % 3 + 1.0)
    assert values(cli(f"{TS} table.csv --label y --weight w --trials 1")) == pytest.approx([expected])


def test_no_group_is_on_both_sides():
    study, sides = prepared("table.csv", label="y", group="patient"), set()
    for trial in range(3):
        ((_, _, scores),) = prediction_scores(study, trial)
        first, second = (
            np.abs(part[:, None] - SCORES).sum(axis=2).argmin(axis=1)
            for part in (scores.calibration, scores.test[0])
        )
        assert (len(first), sorted([*first, *second])) == (147, list(range(301)))
        assert not set(first // 7) & set(second // 7)
        assert_array_equal(scores.groups, first // 7)
        sides.add(frozenset(first))
    assert len(sides) == 3


def test_a_given_split_is_kept_and_is_not_repeated_for_nothing(cli):
    expected = pytest.approx([by_hand(slice(100), slice(100, None))])
    assert values(cli(f"{TS} split.npz")) == expected
    asked = cli(f"{TS} split.npz --trials 6")
    assert (values(asked), "Running one trial" in asked.stderr) == (expected, True)
    assert prepared("split.npz", methods=("bir15",)).settings.trials == 1
    seeded = cli(f"{TS} split.npz --method bir15 --trials 3")
    assert "differ only in the methods' seeds" in seeded.stderr
    assert "Fitting methods: 0/3" in seeded.stderr


def test_a_given_split_is_subsampled_and_keeps_its_test_rows(cli):
    samples = [np.random.default_rng(seed).permutation(100)[:30] for seed in range(6)]
    expected = [by_hand(rows, slice(100, None)) for rows in samples]
    assert values(cli(f"{TS} split.npz --calibration-rows 30")) == pytest.approx(expected)


def test_each_group_of_an_hdf5_file_is_a_task(cli):
    binary = (SCORES[:, 0].astype(np.float32), (LABELS == 0).astype(np.int8))
    write_arena({"a/net": (SCORES, LABELS), "a/tree": (SCORES[::-1], LABELS[::-1]), "b/linear": binary})
    stored = json.loads(cli(f"{TS} arena.h5 --predictions split.npz --predictions ./arena.h5").stdout)
    parts = (slice(100), slice(100, None))
    assert {(row["dataset"], row["model"]): row["values"][0] for row in stored["rows"]} == pytest.approx(
        {
            ("a", "net"): by_hand(*parts),
            ("a", "tree"): by_hand(*parts, SCORES[::-1], LABELS[::-1]),
            ("b", "linear"): by_hand(*parts, *binary),
            ("split", ""): by_hand(*parts),
        }
    )
    assert [about["models"] for about in stored["datasets"].values()] == [["net", "tree"], ["linear"], [""]]
    assert stored["settings"]["models"] == ["net", "tree", "linear", ""]


def test_hdf5_labels_count_from_zero_though_none_is_zero():
    write_arena({"a/net": (SCORES[LABELS > 0], LABELS[LABELS > 0])})
    ((_, _, scores),) = prediction_scores(prepared("arena.h5"), trial=0)
    assert_array_equal(scores.labels, LABELS[LABELS > 0][:100])


def test_the_cache_goes_by_content_and_not_by_name(cli):
    first = cli(f"{TS} plain.npz")
    Path("plain.npz").rename("moved.npz")
    assert "Fitting" not in cli(f"{TS} moved.npz").stderr
    assert "Fitting methods: 0/1" in cli(f"{TS} moved.npz --trials 7").stderr
    assert values(cli(f"{TS} moved.npz --logits")) != values(first)
    np.savez("plain.npz", scores=SCORES, labels=np.r_[(LABELS[0] + 1) % 3, LABELS[1:]])
    assert not set(values(cli(f"{TS} plain.npz"))) & set(values(first))


def test_a_file_that_changes_during_a_run_stops_it_and_finished_units_are_kept(cli):
    study = prepared("plain.npz", "split.npz", methods=("ts",), trials=2)
    np.savez("split.npz", **SPLIT | {"cal_labels": LABELS[1:101]})
    with pytest.raises(RunError, match="split changed"):
        run_study(study, LocalPool(1), Cache(Path("cache")))
    assert "Fitting methods: 0/1\n" in cli(f"{TS} plain.npz --predictions split.npz --trials 2").stderr


def test_memory_does_not_grow_with_the_tasks():
    def peak(n_tasks):
        write_arena({f"set{seed}/net": overconfident(20_000, 3, seed) for seed in range(n_tasks)})
        tracemalloc.start()
        try:
            assert not run_study(prepared("arena.h5", methods=("none",)), LocalPool(1), None).gaps
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    _, few, many = map(peak, (1, 3, 12))
    assert many - few < 3 * 20_000 * 3 * 8  # the scores of a third of the added tasks


def test_the_defaults_allow_the_paired_test_to_reject():
    settings = prepared("plain.npz").settings
    assert (settings.test, can_reject(settings.test, settings.trials)) == ("wilcoxon", True)


def test_results_hold_no_paths_and_match_the_stored_sample(cli, tmp_path):
    write_arena({"a/net": (SCORES, LABELS), "a/tree": (SCORES[::-1], LABELS[::-1])})
    line = "calibrate --method none --method ts --calibration-rows 50 --format json"
    text = cli(f"{line} --predictions arena.h5 --predictions", tmp_path / "plain.npz").stdout
    sample = SAMPLES / "results-predictions-v1.json"
    now, stored = Results.from_json("now", text.encode()), Results.from_json("sample", sample.read_bytes())
    assert str(tmp_path) not in text
    assert stored.settings.items() <= now.settings.items()
    assert [row[:4] for row in stored.rows] == [row[:4] for row in now.rows]
    assert stored.datasets["a"].keys() <= now.datasets["a"].keys()
    cli("report --output page.html", sample)
    assert "tree" in Path("page.html").read_text(encoding="utf-8")
    with pytest.raises(InputError, match="does not fit"):
        Results.from_json("sample", sample.read_bytes().replace(b'"model": ""', b'"model": "net"'))


def test_the_sources_of_many_tasks_fit_a_line():
    results = Results({}, {f"set{number}": {"source": "file"} for number in range(500)}, {})
    assert results.sources.endswith("set7 and 492 more)")


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("plain.npz --model svm", "takes no --model"),
        (
            "plain.npz --dataset glass --protocol paper",
            "--dataset (`datasets` in a config) and no --protocol",
        ),
        ("plain.npz --target y", "takes no --target"),
        ("plain.npz --calibration-rows 0", "calibration_rows must be"),
        ("plain.npz --output plain.npz", "also an input"),
        ("plain.npz --test-size 0.3 --ignore x", "no --ignore (`ignore` in a config) and no --test-size"),
        ("table.csv", "--label"),
        ("split.npz --weight w", "--weight does not apply to a file with a given split"),
        ("published --logits", "--logits does not apply to published"),
        ("absent.csv", "no file, nor one of published, cifar10"),
        ("sst2/bert", "sst2/gpt2, sst2/gpt2-4shot"),
    ],
)
def test_mistakes_are_refused_by_name(refused, more, words):
    assert words in refused(f"{TS} {more}")


def test_sources_that_share_names_all_run(cli):
    write_arena({"cifar/net": (SCORES, LABELS), "pets/net": (SCORES, LABELS)}, "cv-binary.h5")
    write_arena(
        {"cifar/net": (SCORES[::-1], LABELS[::-1]), "pets/tree": (SCORES, LABELS)}, "cv-multiclass.h5"
    )
    for folder in "ab":
        Path(folder).mkdir()
        np.savez(f"{folder}/val.npz", scores=SCORES, labels=LABELS)
    more = "--predictions cv-multiclass.h5 --predictions a/val.npz --predictions b/val.npz --trials 1"
    found = json.loads(cli(f"{TS} cv-binary.h5 {more}").stdout)
    assert {name: about["models"] for name, about in found["datasets"].items()} == {
        "cifar (cv-binary)": ["net"],
        "pets": ["net", "tree"],
        "cifar (cv-multiclass)": ["net"],
        "a-val": [""],
        "b-val": [""],
    }
    losses = {row["dataset"]: row["value"] for row in found["rows"]}
    first, rest = slice(100), slice(100, None)
    assert losses["cifar (cv-binary)"] == pytest.approx(by_hand(first, rest))
    assert losses["cifar (cv-multiclass)"] == pytest.approx(by_hand(first, rest, SCORES[::-1], LABELS[::-1]))


@pytest.mark.parametrize(
    ("line", "config", "words"),
    [
        ("calibrate --calibration-rows 9", "", "--calibration-rows is for stored predictions"),
        ("calibrate", "logits = true", "`logits` in the config is for stored predictions"),
        ("sim", 'predictions = ["plain.npz"]', "run `calibrate --predictions"),
        ("calibrate", 'predictions = "plain.npz"', "must be a list"),
        (f"{TS} plain.npz", "logits = 1", "true or false"),
        (f"{TS} plain.npz", "label = 1", "label must be a name"),
        (f"{TS} plain.npz", "[pipeline]\nfixed_seed = 1", "no pipeline setting fixed_seed"),
        (f"{TS} plain.npz", "[dataset_options.plan.ts]\nfloor = 0.001", "'plan'; choose from plain"),
    ],
)
def test_settings_that_do_not_belong_are_refused(refused, line, config, words):
    Path("c.toml").write_text(config)
    assert words in refused(f"{line} --config c.toml")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"test_labels": None}, "lacks test_labels"),
        ({"cal_labels": LABELS[:99]}, "cal_scores (100, 3), cal_labels (99,)"),
        ({"test_scores": SCORES[100:, :2]}, "do not fit"),
        ({"test_scores": SCORES[100:] * 2}, "100 calibration rows, then the test rows), row 101"),
    ],
)
def test_a_broken_split_is_refused(refused, change, words):
    np.savez("split.npz", **{key: value for key, value in (SPLIT | change).items() if value is not None})
    assert words in refused(f"{TS} split.npz")


def test_a_broken_hdf5_file_is_refused(refused, monkeypatch):
    write_arena({"a/net": (SCORES, LABELS), "b/net": (SCORES * np.nan, LABELS)})
    assert "arena.h5, b/net" in refused(f"{TS} arena.h5")
    with h5py.File("arena.h5", "a") as file:
        del file["a/net/probas_test"]
    assert "a/net lacks probas_test" in refused(f"{TS} arena.h5")
    with h5py.File("arena.h5", "a") as file:
        file.create_dataset("a/net/probas_test", (10**10, 3), "f8", chunks=True)
    assert "limit" in refused(f"{TS} arena.h5")
    Path("cut.h5").write_bytes(Path("arena.h5").read_bytes()[:3000])
    assert "not a readable HDF5" in refused(f"{TS} cut.h5")
    write_arena({})
    assert "no group DATASET/MODEL" in refused(f"{TS} arena.h5")
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert "hdf5 extra" in refused(f"{TS} arena.h5")


def test_mixed_up_columns_are_refused_unless_their_classes_are_stated(cli, refused):
    np.savez("mixed.npz", scores=SCORES[:, [1, 2, 0]], labels=LABELS)
    assert "pass --classes 1,2,0 for that order" in refused(f"{TS} mixed.npz --trials 1")
    notices = cli(f"{TS} mixed.npz --trials 1 --classes 0,1,2").stderr
    assert notices.count("Warning: mixed.npz: the top class is right in") == 1


def test_predictions_given_as_a_data_set_get_a_pointer(cli, refused):
    write_arena({"a/net": (SCORES, LABELS)})
    np.save("scores.npy", SCORES)
    for name in (
        "table.csv",
        "plain.npz",
        "split.npz",
        "split.npz --target y",
        "scores.npy",
        "arena.h5",
        "sst2",
    ):
        assert "calibrate --predictions" in refused(f"calibrate --dataset {name}")
    line = "calibrate --dataset table.csv --target y --model nb --method none --trials 1"
    assert "calibrate --predictions" in cli(line).stderr


@pytest.mark.parametrize(
    ("edited", "matters"),
    [("link.py", False), ("temperature.py", True), ("splits.py", True), ("rows.py", True)],
)
def test_a_result_goes_stale_with_its_own_code_and_no_other_methods(monkeypatch, edited, matters):
    def key():
        fingerprint.code_fingerprint.cache_clear()
        study = prepared("plain.npz", methods=["ts"])
        return study.unit(study.predictions[0], "", "ts", trial=0).key

    def read_edited(path, package):
        content, imported = read(path, package)
        return content + "!" * (Path(path).name == edited), imported

    before, read = key(), fingerprint._read
    with monkeypatch.context() as patch:
        patch.setattr(fingerprint, "_read", read_edited)
        after = key()
    assert (after != before) == matters
    assert key() == before


@pytest.mark.parametrize(("d", "added"), [(2, {"platt", "beta", "spline"}), (3, {"vs"})])
def test_the_default_methods_suit_the_classes(cli, d, added):
    scores, labels = overconfident(200, d)
    np.savez("own.npz", scores=scores, labels=labels)
    found = json.loads(cli("calibrate --predictions own.npz --trials 1 --format json").stdout)
    assert {row["method"] for row in found["rows"]} & {"platt", "beta", "spline", "vs"} == added


@pytest.mark.parametrize(("names", "positive"), [(("0", "1"), "1"), (("ok", "sold"), "ok")])
def test_a_studys_diagram_is_of_the_class_that_the_library_draws(cli, names, positive):
    p = (rng := np.random.default_rng(0)).beta(8, 1, 2000)
    frame = pd.DataFrame({f"p_{names[0]}": 1 - p, f"p_{names[1]}": p})
    labels = np.array(names)[1 * (rng.random(2000) < p)]
    frame.assign(y=labels).to_csv("two.csv", index=False)
    line = "calibrate --predictions two.csv --label y --method none --trials 1 --format json"
    (curve,) = json.loads(cli(line).stdout)["reliability"]
    assert [curve["event"]] == list(rc.reliability(labels, frame)) == [positive]
    assert np.dot(curve["observed"], curve["share"]) == pytest.approx(np.mean(labels == positive), abs=0.03)

"""Labels in a file of their own, npy files, and npz files with other array names."""

import io
import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import recalibrators as rc
from bir_bench.predictions.loading import load_predictions
from bir_bench.predictions.request import Request
from tests.support import overconfident

SCORES, LABELS = overconfident(120)
ONE_HOT, NAMES = np.eye(3)[LABELS], np.array(["bird", "cat", "dog"])[LABELS]


def lines(cells):
    return lambda file: file.write("\n".join(map(str, cells)).encode())


LABEL_FILES = {
    "npy": lambda file: np.save(file, LABELS.astype(">u2")),
    "npy column of floats": lambda file: np.save(file, LABELS[:, None].astype(float)),
    "npy from 1": lambda file: np.save(file, LABELS + 1),
    "npy of text": lambda file: np.save(file, NAMES),
    "npy of bytes": lambda file: np.save(file, NAMES.astype("S")),
    "npy one-hot": lambda file: np.save(file, ONE_HOT.astype(np.float16)),
    "npy one-hot flags": lambda file: np.save(file, ONE_HOT.astype(bool)),
    "npz of one array": lambda file: np.savez(file, LABELS),
    "npz with labels": lambda file: np.savez(file, labels=ONE_HOT, scores=SCORES),
    "text": lines(LABELS),
    "text of names": lines(NAMES),
    "text with a header": lines(["y", *NAMES]),
    "savetxt": lambda file: np.savetxt(file, LABELS, header="the label"),
    "savetxt one-hot": lambda file: np.savetxt(file, ONE_HOT),
    "savetxt one-hot with commas": lambda file: np.savetxt(file, ONE_HOT, "%d", ","),
    "pandas with its index": lambda file: pd.Series(LABELS).to_csv(file),
    "get_dummies": lambda file: pd.get_dummies(NAMES, prefix="is").to_csv(file, index=False),
    "Parquet": lambda file: pd.DataFrame({"y": NAMES}).to_parquet(file),
}


@pytest.fixture(autouse=True)
def files(isolated):
    np.save("scores.npy", SCORES)
    np.save("labels.npy", LABELS)


def write(save):
    with open("truth", "wb") as file:
        save(file)
    return "truth"


@pytest.mark.parametrize("name", LABEL_FILES)
def test_files_of_labels_read_the_same(name):
    found = load_predictions(Request("scores.npy", labels=write(LABEL_FILES[name])))
    assert_array_equal(found.labels, LABELS)
    assert_array_equal(found.scores, SCORES)


def test_named_labels_find_their_columns_in_a_table():
    pd.DataFrame(SCORES[:, ::-1], columns=["p_dog", "p_cat", "p_bird"]).to_csv("scores.csv")
    pd.DataFrame({"id": range(120), "y": NAMES}).to_csv("table.csv", index=False)
    for labels, label in (("table.csv", "y"), (write(LABEL_FILES["get_dummies"]), None)):
        found = load_predictions(Request("scores.csv", label, labels=labels))
        assert (found.classes, found.labels.tolist()) == (["bird", "cat", "dog"], LABELS.tolist())
        assert_array_equal(found.scores, SCORES)


def test_one_hot_labels_know_an_absent_class_and_take_names():
    np.savez("in.npz", scores=SCORES[LABELS > 0], labels=ONE_HOT[LABELS > 0])
    for classes, expected in (((), ["0", "1", "2"]), (("z,y,x",), ["z", "y", "x"])):
        found = load_predictions(Request("in.npz", classes=classes))
        assert (found.classes, found.labels.tolist()) == (expected, LABELS[LABELS > 0].tolist())


@pytest.mark.parametrize(
    ("save", "words"),
    [
        (lambda file: np.save(file, LABELS[1:]), "119 labels for 120 rows"),
        (lines([*NAMES, "cat"]), "121 labels for 120 rows of scores. If it has a header"),
        (lines([7, *LABELS]), "121 labels"),
        (lines([*LABELS[:5], "", *LABELS[6:]]), "119 labels"),
        (lambda file: np.save(file, np.where(np.arange(120) == 4, np.nan, LABELS)), "truth, row 5"),
        (lambda file: np.save(file, SCORES), "row 1: labels in 3 columns must be one-hot"),
        (lambda file: np.save(file, np.eye(4)[LABELS]), "to the 4 classes"),
        (lambda file: np.save(file, LABELS.astype(object)), "pickled objects"),
        (lambda file: np.save(file, LABELS.reshape(2, 3, -1)), "shape (2, 3, 20)"),
        (lambda file: np.savez(file, a=LABELS, b=LABELS), "--label names one of a, b"),
        (lambda file: pd.DataFrame({"id": range(120), "y": NAMES}).to_csv(file, index=False), "--label"),
        (lines(["n/a", *LABELS[1:]]), "4 different labels. The rarest are 'n/a'"),
        (lambda file: np.save(file, np.full(120, 2**31, np.uint32).view("U1")), "not a readable npy"),
        (lines([]), "truth is empty"),
    ],
)
def test_labels_that_do_not_fit_are_refused(refused, save, words):
    assert words in refused("evaluate scores.npy --labels", write(save))


def test_an_npy_file_is_checked_before_it_is_read(refused):
    np.lib.format.write_array_header_1_0(
        header := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": (10**10, 9)}
    )
    Path("huge.npy").write_bytes(header.getvalue())
    Path("cut.npy").write_bytes(Path("scores.npy").read_bytes()[:-9])
    assert "limit" in refused("evaluate huge.npy --labels labels.npy")
    assert "limit" in refused("evaluate scores.npy --labels huge.npy")
    assert "not a readable npy" in refused("evaluate cut.npy --labels labels.npy")
    assert "--labels" in refused("evaluate scores.npy")
    assert "also an input" in refused("fit scores.npy --labels labels.npy --output labels.npy")


def test_every_command_takes_npy_files(cli):
    np.save("logits.npy", logits := 3 * np.log(SCORES))
    pair = "logits.npy --labels labels.npy --logits"
    metrics = json.loads(cli(f"evaluate {pair} --format json").stdout)["metrics"]
    accuracy = next(found["value"] for found in metrics if found["metric"] == "accuracy")
    assert accuracy == pytest.approx((SCORES.argmax(axis=1) == LABELS).mean())
    cli(*shlex.split(cli(f"compare {pair} --method ts").stdout.split("  bir-bench ")[1]))
    cli("apply model.json logits.npy --output out.npy")
    expected = rc.make("ts", input_kind="logits").fit(logits, LABELS).predict_proba(logits)
    assert_allclose(np.load("out.npy"), expected)


@pytest.mark.parametrize("binary", [False, True])
def test_options_name_the_arrays_of_an_npz_file(cli, refused, binary):
    scores, labels = (SCORES[:, 0], (LABELS == 0).astype(int)) if binary else (SCORES, LABELS)
    np.savez("in.npz", ground_truth=labels, predictions=scores, features=np.ones((120, 3)))
    assert "--scores names; it has ground_truth, predictions" in refused("evaluate in.npz")
    assert "--label" in refused("evaluate in.npz --scores predictions")
    cli("fit in.npz --scores predictions --label ground_truth --method ts --output model.json")
    cli("apply model.json in.npz --output out.npz")
    expected = rc.make("ts").fit(scores, labels).predict_proba(scores)
    with np.load("out.npz") as found:
        assert_allclose(found["predictions"], expected[:, 1] if binary else expected)
        assert_array_equal(found["ground_truth"], labels)


def test_probabilities_may_have_a_little_added():
    np.save("scores.npy", ONE_HOT + 1e-5)
    assert_allclose(load_predictions(Request("scores.npy", labels="labels.npy")).scores, ONE_HOT, atol=3e-5)

"""`apply` warns of columns that held the top class."""

import re

import numpy as np
import pandas as pd
import pytest

import recalibrators as rc
from tests.support import overconfident
from tests.table_files import CLASSES, COLUMNS, LABELS, MODEL, SCORES, write

TOP = SCORES.argmax(axis=1)
#: A calibrator that learnt to favour the first class, so that some top classes change.
BIASED = rc.make("dir").fit(SCORES, CLASSES[np.where(np.arange(300) % 3, LABELS, 0)])


@pytest.mark.parametrize("source", ["csv", "parquet"])
def test_columns_that_held_the_top_class_are_named_with_their_stale_rows(cli, monkeypatch, source):
    monkeypatch.setattr("bir_bench.files.table.BLOCK_CELLS", 1000)
    apply = f"apply model.json in.{source} --output out.csv"
    rc.save(BIASED, "model.json")
    changed = BIASED.predict_proba(SCORES).argmax(axis=1) != TOP
    stale = {"pred": CLASSES[TOP], "guess": np.char.upper(CLASSES)[TOP], "k": TOP, "from 1": TOP + 1.0}
    stale |= {"idxmax": np.array(COLUMNS)[TOP], "gappy": np.where(changed.cumsum() == 1, "", CLASSES[TOP])}
    others = {"truth": CLASSES[LABELS], "fold": np.arange(300) % 3, "late": [*TOP[:-1], (TOP[-1] + 1) % 3]}
    write(f"in.{source}", stale | others)
    notices = cli(apply).stderr.splitlines()[1:]
    found = dict(re.search(r"column '(.+)' held.* In (\d+) of 300 rows", line).groups() for line in notices)
    assert found == {name: str(changed.sum() - (name == "gappy")) for name in stale}
    rc.save(MODEL, "model.json")  # a temperature changes no top class
    assert cli(apply).stderr.splitlines()[1:] == []


def test_a_decision_beside_one_score_goes_stale_but_the_true_label_does_not(cli):
    scores, labels = overconfident(300, 2)
    frame = pd.DataFrame(
        {"prob": scores[:, 1], "y": labels * (np.arange(300) % 2), "flag": scores[:, 1] > 0.5}
    )
    frame.to_csv("fit.csv", index=False)
    frame.assign(y=frame["flag"] * 1).to_csv("in.csv", index=False)
    cli("fit fit.csv --label y --method dir --output model.json")
    notices = cli("apply model.json in.csv --output out.csv").stderr
    count = ((pd.read_csv("out.csv")["prob"] > 0.5) != frame["flag"]).sum()
    assert re.findall(r"column '(\w+)' held.* In (\d+) of", notices) == [("flag", str(count))]

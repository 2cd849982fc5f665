"""`rc.before_after`."""

import numpy as np
import pandas as pd
import pytest
from numpy.random import default_rng
from scipy.special import logit
from sklearn.exceptions import NotFittedError
from sklearn.metrics import log_loss, roc_auc_score

import recalibrators as rc
from benchmarks import simulations as sim
from tests.support import overconfident

pytestmark = pytest.mark.filterwarnings("error")
(OLD_Y, OLD_P, _), (NEW_Y, NEW_P, _) = (
    sim.rare_positives(default_rng(seed), 4000, shift=3, mean=-4.5).values() for seed in (0, 1)
)


def test_a_good_fix_is_shown_on_new_rows():
    fitted = rc.make("svs").fit(OLD_P, OLD_Y)
    change, after = rc.before_after(fitted, NEW_Y, NEW_P), fitted.predict_proba(NEW_P)[:, 1]
    assert (change.before.verdict, change.after.verdict) == ("miscalibrated", "calibrated")
    assert change.before.to_dict() == rc.evaluate(NEW_Y, NEW_P).to_dict()
    value, low, high = change.losses["log_loss"]
    assert value == pytest.approx(log_loss(NEW_Y, after) - log_loss(NEW_Y, NEW_P)) and low < value < high < 0
    assert change.after.auc.value == pytest.approx(roc_auc_score(NEW_Y, after))
    assert change.n_changed == np.sum((NEW_P > 0.5) != (after > 0.5)) > 0
    assert "clearly lowers the log loss" in repr(change) and len(repr(change).splitlines()) <= 24


def test_a_harmful_fix_is_called_so():
    fitted = rc.make("svs").fit(OLD_P, OLD_Y)
    y, p, _ = sim.rare_positives(default_rng(2), 4000, mean=-3).values()
    assert "clearly raises the log loss" in repr(rc.before_after(fitted, y, p))


@pytest.mark.parametrize("method", ["svs", "ts", "bir-link", "ir", "bin", "prior"])
@pytest.mark.parametrize("kind", ["probabilities", "logits"])
def test_the_threshold_makes_the_old_decisions_or_says_how_many_differ(method, kind):
    old, new = (p if kind == "probabilities" else logit(p) for p in (OLD_P, NEW_P))
    fitted = rc.make(method, input_kind=kind).fit(old, OLD_Y)
    change = rc.before_after(fitted, NEW_Y, new)
    differ = np.sum((fitted.predict_proba(new)[:, 1] >= change.threshold) != (NEW_P >= 0.5))
    assert change.n_other_decisions == differ
    assert differ == 0 or method in ("ir", "bin", "prior")
    assert (f"in all but {differ:,} rows" in " ".join(repr(change).split())) == (differ > 0)


def test_columns_go_by_their_names_and_more_classes_have_no_threshold():
    names = np.array(["cat", "dog", "eel"])
    (old, old_y), (new, new_y) = overconfident(500), overconfident(500, seed=1)
    fitted, frame = rc.make("ts").fit(old, names[old_y]), pd.DataFrame(new, columns=names)
    change = rc.before_after(fitted, names[new_y], frame[["eel", "cat", "dog"]])
    assert change.to_dict() == rc.before_after(fitted, names[new_y], new).to_dict()
    assert (change.threshold, change.n_changed) == (None, 0)


@pytest.mark.parametrize(
    "rows",
    [slice(4000), slice(3999, None, -1), slice(3000), slice(None)],
    ids=["same", "turned", "part", "more"],
)
def test_the_rows_of_the_fit_are_known_again_also_after_saving(rows, tmp_path):
    rc.save(rc.make("ts").fit(OLD_P, OLD_Y), tmp_path / "model.json")
    y, p = np.r_[OLD_Y, NEW_Y][rows], np.r_[OLD_P, NEW_P][rows]
    with pytest.warns(rc.DataWarning, match="fitted on these rows"):
        rc.before_after(rc.load(tmp_path / "model.json"), y, p)


@pytest.mark.parametrize("n_values", [3, 30, 300, 3000])
def test_new_rows_with_the_same_few_scores_are_not_taken_for_them(n_values):
    rng = default_rng(0)
    values = rng.uniform(0.1, 0.9, n_values)
    for _ in range(50):
        old, new = rng.choice(values, (2, 1000))
        old_y, new_y = (rng.random(1000) < p for p in (old, new))
        fitted = rc.make("none").fit(old, old_y)
        rc.validation.warn_if_fitted_on(fitted, np.c_[1 - new, new], new_y)
        with pytest.warns(rc.DataWarning, match="fitted on these rows"):
            rc.validation.warn_if_fitted_on(fitted, np.c_[1 - old, old], old_y)


def test_mistakes_are_named():
    with pytest.raises(NotFittedError):
        rc.before_after(rc.make("ts"), NEW_Y, NEW_P)
    fitted = rc.make("ts").fit(OLD_P, OLD_Y)
    with pytest.raises(rc.DataError, match="2"):
        rc.before_after(fitted, NEW_Y + 1, NEW_P)
    with pytest.raises(rc.DataError, match="3"):
        rc.before_after(fitted, [0, 1], np.full((2, 3), 1 / 3))

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import recalibrators as rc
from recalibrators import selection, stacking
from recalibrators.selection import stratified_folds
from tests.support import overconfident

SCORES, LABELS = overconfident(120)
COUNTS = np.arange(120) % 3 + 1


def output(method, *arguments, **options):
    return rc.make(method).fit(*arguments, **options).predict_proba(SCORES)


@pytest.mark.parametrize("method", rc.available())
def test_weights_that_average_below_one_are_scaled_to_one(method):
    assert_allclose(output(method, SCORES, LABELS, np.full(120, 1 / 128)), output(method, SCORES, LABELS))


def test_zeros_do_not_count_toward_the_mean_and_inner_fits_do_not_scale_again():
    class Halved(rc.ClassPrior):
        def _fit(self, scores, labels, weights):
            self.total_ = 1 / rc.make("sms").fit(scores, labels, weights / 2).mixing_ - 1

    assert Halved().fit(SCORES, LABELS, (COUNTS == 1) * 2).total_ == pytest.approx(40)
    assert Halved().fit(SCORES, LABELS, (COUNTS == 1) / 9).total_ == pytest.approx(20)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        *[(name, {}) for name in ("none", "prior", "bin", "ir", "irp", "ts", "sms", "bir15")],
        *[(name, {"reg_lambda": 0.01}) for name in ("dir", "ms")],
    ],
)
def test_without_folds_weights_are_repeats(method, options):
    weighted = rc.make(method, **options).fit(SCORES, LABELS, COUNTS)
    repeated = rc.make(method, **options).fit(SCORES.repeat(COUNTS, axis=0), LABELS.repeat(COUNTS))
    assert_allclose(weighted.predict_proba(SCORES), repeated.predict_proba(SCORES), atol=1e-6)


def test_folds_keep_groups_whole_and_single_rows_change_nothing():
    groups = np.random.default_rng(0).integers(17, size=120)
    folds = stratified_folds(LABELS, 5, np.random.default_rng(0), groups)
    assert (np.sum(folds, axis=0) == 1).all()
    assert sorted(len(set(groups[fold])) for fold in folds) == [3, 3, 3, 4, 4]
    assert_array_equal(stratified_folds(LABELS, 5, groups=-np.arange(120)), stratified_folds(LABELS, 5))


@pytest.mark.parametrize("method", ["dir", "ms", "oi", "bir-smooth", "auto"])
def test_groups_reach_the_folds_inside_a_calibrator(method, monkeypatch):
    groups, cut = np.array([f"patient {row % 24}" for row in range(120)]), []

    def watched(*arguments, **options):
        cut.append(stratified_folds(*arguments, **options))
        return cut[-1]

    for module in (selection, stacking):
        monkeypatch.setattr(module, "stratified_folds", watched)
    output(method, SCORES, LABELS, groups=groups)
    assert sum(len(set(groups[fold])) for fold in cut[-1]) == 24
    monkeypatch.undo()
    assert_allclose(output(method, SCORES, LABELS, groups=["one"] * 120).sum(axis=1), 1)


@pytest.mark.parametrize(
    ("groups", "words"), [([1, 2], "groups must have shape"), ([1, None, 2], "row 1: the group")]
)
def test_bad_groups(groups, words):
    with pytest.raises(ValueError, match=words):
        rc.make("ts").fit(np.eye(3), [0, 1, 2], groups=groups)

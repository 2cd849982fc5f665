from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax
from threadpoolctl import threadpool_info, threadpool_limits

import recalibrators as rc
from recalibrators import blends, compute, stacking
from recalibrators.brenier import smooth
from tests.support import calibrated, central_differences, improvement_by_reassignment, overconfident


@pytest.mark.parametrize("part", [smooth.SoftmaxMixture, smooth.SoftCells])
def test_gradients_agree_with_central_differences(part, monkeypatch):
    checked = []

    def check(loss, start, n):
        point = 0.3 * np.random.default_rng(0).normal(size=len(start))
        assert_allclose(loss(point)[1], central_differences(lambda v: loss(v)[0], point), atol=1e-5)
        checked.append(n)
        return start

    monkeypatch.setattr(smooth, "_minimise", check)
    part().fit(*overconfident(40), np.linspace(0.5, 1.5, 40))
    assert checked == [pytest.approx(40)]


@pytest.mark.parametrize("kind", ["probabilities", "logits"])
def test_bir_smooth_is_cyclically_monotone_positive_and_continuous(kind):
    scores, labels = stepped(1500, 0, d=4)
    queries = np.vstack([overconfident(300, 4, seed=1)[0], np.eye(4)])
    fitted = rc.make("bir-smooth", input_kind=kind).fit(
        np.log(scores) if kind == "logits" else scores.round(3), labels
    )
    assert list(fitted.choice_) == ["bir-link", "soft-cells"]
    logs = np.log(np.maximum(queries, fitted.floor_))
    output = fitted.predict_proba(logs if kind == "logits" else queries)
    assert improvement_by_reassignment(logs, output) < 1e-9
    assert output.min() > 0

    def largest_jump(steps):
        path = np.linspace([3, 0, 0, -1], [-1, 0, 3, 0], steps)
        return np.abs(
            np.diff(fitted.predict_proba(path if kind == "logits" else softmax(path, axis=1)), axis=0)
        ).max()

    assert largest_jump(100_000) < 0.11 * largest_jump(10_000)


def test_soft_cells_take_more_cells_from_more_rows():
    few, many = (len(smooth.SoftCells().fit(*overconfident(n)).support_) for n in (30, 2000))
    assert few < many


def test_with_many_rows_the_weights_are_those_of_the_mixture_that_made_the_labels():
    rng = np.random.default_rng(0)
    members = rng.dirichlet([0.3] * 4, (3, 20_000))
    labels = rng.multinomial(1, np.tensordot([0.2, 0.5, 0.3], members, 1)).argmax(axis=1)
    weights = stacking.stacking_weights(members[:, np.arange(20_000), labels], np.ones(20_000))
    assert weights == pytest.approx([0.2, 0.5, 0.3], abs=0.02)


def test_the_more_rows_favour_a_member_the_more_it_gets():
    seconds = [stacking.stacking_weights(np.tile([[0.4], [0.5]], n), np.ones(n))[1] for n in (5, 50, 500)]
    assert seconds[0] < 0.01 < seconds[1] < 0.9 < seconds[2]


@pytest.mark.parametrize("d", [2, 3])
def test_no_rule_depends_on_a_members_name(monkeypatch, d):
    scores, _ = calibrated(300, d)
    labels, usual = scores.argmax(axis=1), rc.make("auto")
    expected = usual.fit(scores**9 / (scores**9).sum(axis=1, keepdims=True), labels).predict_proba(scores)
    monkeypatch.setattr(blends, "MEMBERS", {name.upper(): member for name, member in blends.MEMBERS.items()})
    renamed = rc.make("auto", members=[name.upper() for name in usual.members])
    renamed.fit(scores**9 / (scores**9).sum(axis=1, keepdims=True), labels)
    assert (renamed.predict_proba(scores) == expected).all()
    assert (renamed.describe() == "one increasing curve") == (d == 2)


def stepped(n, seed, d=3):
    """The truth jumps where the leading class changes, which no linear map of the logits can follow."""
    rng = np.random.default_rng(seed)
    logits = rng.normal(size=(n, d))
    return softmax(logits, axis=1), np.where(
        rng.random(n) < 0.8, logits.argmax(axis=1), rng.integers(d, size=n)
    )


def test_rows_that_favour_no_member_leave_the_weights_at_their_prior():
    assert stacking.stacking_weights(np.full((3, 10), 0.4), np.ones(10)) == pytest.approx([1, 0, 0])


def test_auto_follows_steps_that_a_matrix_cannot_and_keeps_to_the_link_on_few_rows():
    test, truth = stepped(5000, 1)
    auto, sms = (rc.make(name).fit(*stepped(1500, 0)) for name in ("auto", "sms"))
    assert rc.metrics.log_loss(truth, auto.predict_proba(test)) < 0.9 * rc.metrics.log_loss(
        truth, sms.predict_proba(test)
    )
    assert auto.choice_["sms-light"] < 0.2
    assert sum(auto.choice_.values()) == pytest.approx(1)
    assert f"{auto.choice_['bir-link']:.0%} bir-link" in auto.describe()
    few = rc.make("auto").fit(*stepped(20, 0)).choice_
    assert few["bir-link"] + few["none"] > 0.7


def test_auto_takes_the_matrix_where_classes_are_confused():
    scores, labels = overconfident(1000, 4)
    mixed = softmax(np.log(scores) @ (np.eye(4) + 0.7 * np.eye(4, k=1)), axis=1)
    assert rc.make("auto").fit(mixed, labels).choice_["sms-light"] > 0.8


def mean_loss_over(n, make_rows, method):
    """The mean log loss of eight fits on n rows, over that of the scores as they are."""
    test, truth = make_rows(5000, seed=99)
    fits = (method.fit(*make_rows(n, seed=seed), classes=range(test.shape[1])) for seed in range(8))
    losses = [rc.metrics.log_loss(truth, fit.predict_proba(test)) for fit in fits]
    return np.mean(losses) / rc.metrics.log_loss(truth, test)


def test_auto_harms_calibrated_scores_less_than_its_members_alone():
    harm = mean_loss_over(40, calibrated, rc.make("auto")) - 1
    assert harm < 0.6 * (mean_loss_over(40, calibrated, rc.make("auto", members=["bir-link", "ir"])) - 1)
    assert harm < 0.03


def test_scores_that_are_clearly_off_are_left_out():
    assert rc.make("auto").fit(*overconfident(3000)).choice_["none"] == 0


def test_rows_without_an_error_do_not_make_the_first_error_ruinous():
    labels = np.arange(300) % 3
    scores = np.eye(3)[labels] * 0.997 + 0.001
    output = rc.make("auto").fit(scores, labels).predict_proba(scores[:1])[0]
    alone = rc.make("auto", members=["ir"]).fit(scores, labels).predict_proba(scores[:1])[0]
    assert 0.001 * stacking.PRIOR_ROWS / 310 < output[1] < 0.0002
    assert alone[1] == 0


def test_the_curve_is_for_two_classes_and_only_if_listed():
    assert rc.make("auto").fit(*overconfident(50, 2)).describe() == "one increasing curve"
    assert rc.make("auto", members=["sms"]).fit(*overconfident(50, 2)).describe() == "100% sms"
    with pytest.raises(rc.UnsuitableError, match="two classes, not 3"):
        rc.make("auto", members=["curve"]).fit(*overconfident(50))


def test_a_member_without_weight_is_listed_but_not_kept():
    fitted = rc.make("auto", members=["sms", "ir"]).fit(*overconfident(6))
    assert fitted.choice_ == {"sms": 1, "ir": 0}
    assert (len(fitted.members_), fitted.describe()) == (1, "100% sms")


def test_every_name_is_a_member_and_is_known_again_after_saving(tmp_path):
    for name in ("sms", "sms-light", "softmax-mixture", "soft-cells", "ir", "bir-link", "bir-order", "none"):
        rc.save(rc.make("auto", members=[name]).fit(*overconfident(40)), tmp_path / "model.json")
        assert rc.load(tmp_path / "model.json").choice_ == {name: 1}


@pytest.mark.parametrize("method", ["auto", "bir-smooth"])
@pytest.mark.parametrize(("n", "d"), [(30, 2), (30, 100), (100, 301)])
def test_any_width(method, n, d):
    fitted = rc.make(method).fit(*overconfident(n, d), classes=range(d))
    test, truth = overconfident(2000, d, seed=1)
    assert rc.metrics.log_loss(
        truth, fitted.predict_proba(test), classes=range(d)
    ) < 1.05 * rc.metrics.log_loss(truth, test, classes=range(d))


def test_many_rows_are_sampled(monkeypatch):
    monkeypatch.setattr(stacking, "SELECTION_ROWS", 500)
    monkeypatch.setattr(smooth, "MAX_ENTRIES", 10)
    test = overconfident(500, seed=1)[0]
    output = rc.make("auto").fit(*overconfident(8000)).predict_proba(test)
    assert np.abs(output - softmax(np.log(test) / 2, axis=1)).mean() < 0.01


@pytest.mark.parametrize(("n", "n_splits", "n_train"), [(400, 4, 300), (996, 4, 375), (5000, 1, 500)])
def test_weights_are_judged_on_rows_and_groups_that_the_members_never_saw(n, n_splits, n_train, monkeypatch):
    monkeypatch.setattr(stacking, "SELECTION_ROWS", 500)
    rng, groups = np.random.default_rng(0), np.arange(n) // 4
    splits = stacking.held_out_splits(rng.permutation(n), None, rng)
    assert [len(train) for train, _ in splits] == [n_train] * n_splits
    assert len({row for _, test in splits for row in test}) == min(n, 500)
    for train, test in stacking.held_out_splits(rng.permutation(n), groups, rng):
        assert set(groups[train]).isdisjoint(groups[test])


def test_a_single_split_finds_what_the_link_cannot(monkeypatch):
    monkeypatch.setattr(stacking, "SELECTION_ROWS", 500)
    scores, labels = overconfident(2000, 6)
    assert rc.make("auto").fit(scores, labels).choice_["bir-link"] > 0.7
    with pytest.warns(match="another order"):
        assert rc.make("auto").fit(scores[:, [1, 0, 2, 3, 4, 5]], labels).choice_["bir-link"] < 0.1


def fits_of_soft_cells(monkeypatch, scores, labels):
    sizes, fit = [], smooth.SoftCells._fit
    monkeypatch.setattr(smooth.SoftCells, "_fit", lambda self, *rows: sizes.append(1) or fit(self, *rows))
    choice = rc.make("auto").fit(scores, labels).choice_
    return len(sizes), choice


def test_a_hopeless_member_skips_the_other_folds_only_if_the_rows_can_tell(monkeypatch):
    n_fits, choice = fits_of_soft_cells(monkeypatch, *overconfident(8000, 5))
    assert n_fits == 1 and choice["bir-link"] == 1
    assert fits_of_soft_cells(monkeypatch, *overconfident(200, 5))[0] >= stacking.N_FOLDS


def test_racing_keeps_a_member_that_gains_and_scores_that_are_right():
    weights, first = np.ones(4000), np.full(4000, 0.4)
    better_on_half = np.tile([0.3, 0.55], 2000)
    assert stacking.may_matter(blends.MEMBERS["ir"], better_on_half, first, weights)
    assert not stacking.may_matter(blends.MEMBERS["ir"], first, first, weights)
    assert stacking.may_matter(blends.MEMBERS["ir"], first[:50], first[:50], 1e15 * weights[:50])
    assert stacking.may_matter(blends.MEMBERS["none"], first, first, weights)
    assert not stacking.may_matter(blends.MEMBERS["none"], 0.9 * first, first, weights)


def test_threads_change_neither_the_fit_nor_the_limit_of_blas(monkeypatch):
    monkeypatch.setattr(compute, "BLOCK_ENTRIES", 1)
    scores, labels = overconfident(1500)
    alone = smooth.SoftCells().fit(scores, labels).predict_proba(scores)
    with threadpool_limits(2):
        before = threadpool_info()
        with ThreadPoolExecutor(3) as callers:
            fits = list(
                callers.map(lambda part: part.fit(scores, labels), [smooth.SoftCells() for _ in "abc"])
            )
        assert threadpool_info() == before
    for fit in fits:
        assert_allclose(fit.predict_proba(scores), alone, atol=1e-9)


@pytest.mark.parametrize("members", [(), "sms", ("sms", "sms"), ("sms", "tss")])
def test_bad_members_are_refused(members):
    with pytest.raises(ValueError, match="members"):
        rc.make("auto", members=members).fit(*overconfident(30))

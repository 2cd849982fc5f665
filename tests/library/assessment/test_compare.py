import numpy as np
import pytest
from lxml import html
from numpy.random import default_rng
from scipy.special import softmax

import recalibrators as rc
from benchmarks import simulations as sim
from tests.support import overconfident

SCORES, LABELS = overconfident(400)


def test_the_winner_is_the_best_that_clearly_helps():
    found = rc.compare(LABELS, SCORES, ["bin", "ts"])
    verdicts = {verdict.method: verdict for verdict in found.verdicts}
    assert found.winner == "ts" and set(verdicts) == {"bin", "ts", "none", "prior"}
    assert verdicts["none"].log_loss == pytest.approx(rc.metrics.log_loss(LABELS, SCORES))
    best = rc.metrics.log_loss(LABELS, softmax(np.log(SCORES) / 2, axis=1))
    assert verdicts["ts"].log_loss == pytest.approx(best, rel=0.02)
    assert verdicts["ts"].low < best - verdicts["none"].log_loss < verdicts["ts"].high < 0


def test_a_few_catastrophes_do_not_hide_the_winner():
    arguments = sim.with_catastrophes(sim.stretched(default_rng(0), 600, 10, 1.5), 3)
    assert rc.compare(**arguments, methods=["ts"]).winner == "ts"


def test_the_folds_do_not_give_away_the_class_counts():
    for rng in map(default_rng, range(5)):
        p = softmax(0.2 * rng.standard_normal((1000, 20)), axis=1)
        assert rc.compare(sim.labels_from(p, rng), p, ["sms"]).winner is None


def test_a_sample_that_lacks_positives_has_no_winner():
    assert rc.compare([0] * 200, default_rng(0).uniform(0.005, 0.01, 200), ["ts"]).winner is None


def test_a_method_that_fails_does_not_stop_the_others():
    class Broken(rc.ClassPrior):
        def _fit(self, scores, labels, weights):
            raise RuntimeError("out of order")

    found = rc.compare(LABELS, SCORES, {"<mine>": Broken(), "ts": "ts"})
    assert (found.winner, found.problems["<mine>"].status) == ("ts", "failed")
    line = Broken._fit.__code__.co_firstlineno + 1
    assert found.problems["<mine>"].reason == f"RuntimeError: out of order (test_compare.py, line {line})"
    assert "<mine> failed: RuntimeError: out of order" in repr(found)
    page = html.fromstring(found._repr_html_())
    assert "<mine> failed" in page.text_content() and "ts helps most" in page.text_content()
    assert page.xpath("//tr[td/b]/th/text()") == ["ts"]


def test_too_few_groups_are_refused():
    with pytest.raises(ValueError, match="at least 10 groups; there are 4"):
        rc.compare(LABELS, SCORES, ["ts"], groups=np.arange(400) % 4)

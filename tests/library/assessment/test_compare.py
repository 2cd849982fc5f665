import numpy as np
import pytest
from lxml import html
from numpy.random import default_rng
from scipy.special import softmax
from sklearn.metrics import roc_auc_score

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


def test_among_tied_methods_auto_is_chosen():
    arguments = sim.stretched(default_rng(0), 600, 3, by=2)
    # Under that name stands a method that is a little worse than ts, whatever becomes of auto.
    methods = {"ts": "ts", "auto": "ms", "bir2": "bir2"}
    found = rc.compare(**arguments, methods=methods)
    assert (found.verdicts[0].method, found.tied, found.winner) == ("ts", ("ts", "auto"), "auto")
    assert "Tied for the lead, as far as these rows show: ts, auto." in repr(found)
    assert rc.compare(**arguments, methods={"ts": "ts", "auto": "bir2"}).winner == "ts"


def test_ties_that_damage_the_ranking_are_named():
    arguments = sim.rare_positives(default_rng(0), 5000, shift=2)
    found = rc.compare(**arguments, methods=["svs", "bir15"])
    own = roc_auc_score(arguments["y"], arguments["p"])
    assert found.rankings["none"].auc == pytest.approx(own, abs=0.02)
    assert found.rankings["svs"] == found.rankings["none"] and found.rankings["prior"].auc == 0.5
    assert [name for name, order in found.rankings.items() if order.damage] == ["bir15"]
    assert "Ties damage the ranking" in repr(found) and found.winner == "svs"


def test_a_wrong_rate_calls_for_a_method_though_the_loss_hides_it():
    found = rc.compare(**sim.wrong_odds(default_rng(0), 5000, 1 / 1.6), methods=["svs"])
    assert found.verdicts[0].high > 0 and found.winner == "svs"

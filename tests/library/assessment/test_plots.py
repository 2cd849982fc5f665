import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.random import default_rng
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.isotonic import IsotonicRegression

import recalibrators as rc
from benchmarks import simulations as sim
from tests.support import overconfident

pytestmark = pytest.mark.filterwarnings("error")
SCORES, LABELS = overconfident(200)


def curves(axes):
    return [line for line in axes.lines if line.get_gid() == "reliability"]


def test_the_curve_is_the_weighted_isotonic_regression():
    rng = default_rng(0)
    p, weights = rng.random(300).round(2), rng.uniform(1, 3, 300)
    y = rng.random(300) < p**2
    (axes,) = rc.plot_reliability(y, p, Figure(), sample_weight=weights).axes
    x, observed = curves(axes)[0].get_data()
    assert_allclose(x, np.unique(p))
    assert_allclose(observed, IsotonicRegression().fit(p, y, weights).predict(x))
    assert axes.get_xscale() == "linear"


@pytest.mark.parametrize(("groups", "trials"), [(None, 1000), (np.arange(1000) // 10, 100)])
def test_the_band_of_one_prediction_is_binomial(groups, trials):
    (curve,) = rc.reliability(np.arange(1000) < 500, [0.3] * 1000, groups=groups).values()
    low, high = np.array(stats.binom.interval(0.95, trials, 0.3)) / trials
    assert_allclose(np.ravel(curve), [0.3, 0.5, low, high], atol=0.15 * (high - low))


def test_reliability_gives_the_numbers_of_each_panel():
    found, panels = rc.reliability(LABELS, SCORES), rc.plot_reliability(LABELS, SCORES, Figure()).axes
    assert [f"Class {label}" for label in found][1:] == [panel.get_title() for panel in panels[1:]]
    events = {"confidence": (SCORES.max(axis=1), SCORES.argmax(axis=1) == LABELS)}
    events |= {label: (SCORES[:, label], label == LABELS) for label in range(3)}
    for name, (p, y) in events.items():
        assert_allclose(found[name].observed, IsotonicRegression().fit(p, y).predict(found[name].predicted))


def test_the_class_of_the_verdict_and_the_one_asked_for_are_shown():
    arguments = sim.one_rare_class(default_rng(0), 5000, times=1 / 4)
    arguments["p"] = arguments["p"] ** 1.2 / (arguments["p"] ** 1.2).sum(axis=1, keepdims=True)
    assert "class 6" in rc.evaluate(**arguments).finding()
    for label in range(6):
        assert list(rc.reliability(**arguments, plot_class=label))[:3] == ["confidence", label, 6]
    with pytest.raises(rc.DataError, match="no class 9 to plot; the classes are 0, 1"):
        rc.reliability(**arguments, plot_class=9)


@pytest.mark.parametrize("shift", [0, 4])
def test_rare_positives_are_spread_over_log_odds(shift):
    arguments = sim.rare_positives(default_rng(0), 5000, shift)
    (axes,) = rc.plot_reliability(**arguments, ax=Figure()).axes
    assert axes.get_xscale() == axes.get_yscale() == "logit"
    middle = np.quantile(arguments["p"], [0.05, 0.95])
    places = (axes.transData + axes.transAxes.inverted()).transform(np.c_[middle, middle])[:, 0]
    assert places[1] - places[0] > 0.3


@pytest.mark.parametrize(
    ("ends", "labels"),
    [
        ((0.018, 0.025), ["0.02", "0.1", "0.5", "0.9"]),
        ((0.04, 0.06), ["0.05", "0.1", "0.5", "0.9"]),
        ((0.005, 0.025), ["0.01", "0.1", "0.5", "0.9"]),
        ((0.975, 0.982), ["0.1", "0.5", "0.9", "0.98"]),
    ],
)
def test_log_odds_axes_have_a_tick_where_the_predictions_lie(ends, labels):
    p = np.linspace(*ends, 500)
    y = (np.arange(500) % 50 == 0) ^ (p > 0.5)
    (axes,) = rc.plot_reliability(y, p, Figure()).axes
    for axis in (axes.xaxis, axes.yaxis):
        assert [text.get_text() for text in axis.get_ticklabels()] == labels
        assert_allclose(axis.get_ticklocs(), [*map(float, labels)])


def test_many_classes_show_the_confidence_and_the_worst():
    arguments = sim.stretched(default_rng(0), 2000, 20)
    arguments["y"][arguments["y"] == 7] = 11
    titles = [axes.get_title() for axes in rc.plot_reliability(**arguments, ax=Figure()).axes]
    assert len(titles) == 4 and titles[0].startswith("Confidence")
    assert {title.split()[1] for title in titles[1:3]} == {"7", "11"}


def test_sets_share_panels_whatever_their_kind_and_column_order():
    names = np.array(["$\\bad{$", "b", "c"])
    frame = pd.DataFrame(SCORES, columns=names)
    sets = {"$\\before{$": frame, "after": np.log(frame.iloc[:, [2, 0, 1]])}
    kinds = dict(zip(sets, ["probabilities", "logits"], strict=True))
    figure = rc.plot_reliability(names[LABELS], sets, Figure(), input_kind=kinds)
    for axes in figure.axes:
        assert_allclose(*(line.get_xydata() for line in curves(axes)))
    *names, band, bars = (text.get_text() for text in figure.axes[0].get_legend().get_texts())
    assert names == list(sets) and band.startswith("band") and bars.startswith("bars")
    figure.savefig(io.BytesIO(), dpi=20)


def test_given_axes_are_drawn_on_and_keep_their_curves():
    axes = Figure().subplots()
    for p in (SCORES, 0.1 + 0.7 * np.eye(3)[LABELS]):
        assert rc.plot_reliability(LABELS, p, ax=axes).axes == [axes]
    assert len({line.get_color() for line in curves(axes)}) == 2


def test_the_default_is_a_figure_that_pyplot_shows():
    figure = rc.plot_reliability([0, 1], [0.0, 1.0])
    assert pyplot.gcf() is figure
    figure.savefig(io.BytesIO(), dpi=20)
    pyplot.close(figure)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"p": {}}, "empty dict"),
        ({"y": {"a": LABELS}}, "y is a dict"),
        ({"p": {"a": SCORES, "b": np.full((200, 4), 0.25)}}, "other classes"),
        ({"ax": "left"}, "ax must be"),
    ],
)
def test_mistakes_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        rc.plot_reliability(**{"y": LABELS, "p": SCORES} | options)


def test_importing_the_library_does_not_import_matplotlib():
    code = "import sys, recalibrators; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0

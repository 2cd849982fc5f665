import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import recalibrators as rc
from benchmarks import simulations as sim
from recalibrators.validation import subgroup_rows

MONTHS = np.repeat(np.arange(1, 13), 1500)


def year(seed, factor=1.0):
    """Only in month 12 is the rate `factor` times the prediction."""
    rng = np.random.default_rng(seed)
    p = sim.usual_scores(rng, len(MONTHS)) / 2
    return 1 * (rng.random(len(p)) < p * np.where(MONTHS == 12, factor, 1)), p


def test_each_subgroup_is_evaluated_alone_and_the_drifting_one_fails():
    y, p = year(0, 1.6)
    months = rc.evaluate_by(y, p, pd.Series(MONTHS, name="month"))
    assert list(months) == [*range(1, 13)] and months.failing == [12]
    assert months[3].to_dict() == rc.evaluate(y[MONTHS == 3], p[MONTHS == 3]).to_dict()
    last = months.to_records()[-1]
    assert (last["predicted"], last["observed"]) == pytest.approx((p[-1500:].mean(), y[-1500:].mean()))
    assert len(repr(months).splitlines()) < 24

    panel = months.plot(Figure().subplots()).axes[0]
    passing, failing = (bars.lines[0].get_xdata().tolist() for bars in panel.containers)
    assert (passing, failing) == ([*range(11)], [11])


def test_a_fault_that_twelve_tries_explain_fails_only_alone():
    # 236 of 1,000 at a prediction of 0.2 are 2.8 standard errors.
    y = np.concatenate([np.arange(1000) < cases for cases in [236] + [200] * 11])
    months = rc.evaluate_by(y, np.full(len(y), 0.2), np.arange(len(y)) // 1000)
    assert months[0].verdict == "miscalibrated" and months.failing == []
    assert months.to_records()[0]["verdict"] == "may be chance"
    assert rc.evaluate_by(y[:1000], np.full(1000, 0.2), ["one"] * 1000).failing == ["one"]


def test_a_calibrator_is_judged_by_its_output():
    (y, p), (old_y, old_p) = year(1, 1.6), year(2)
    calibrator = rc.make("beta").fit(np.sqrt(old_p), old_y)
    months = rc.evaluate_by(y, np.sqrt(p), MONTHS > 11, calibrator=calibrator)
    assert months.failing == [True] and months[False].before.miscalibrated


@pytest.mark.parametrize(
    "names",
    [
        ["-1", "2", "10"],
        ["2024-9", "2024-10", "2025-1"],
        ["Nov 2024", "December 2024", "Jan 2025"],
        ["january", "Feb", "Sept"],
        ["31/01/2024", "01/02/2024", "01/01/2025"],
        ["12/30/2024", "1/2/2025"],
        ["05/01/2024", "02/02/2024", "01/03/2024"],
        ["Q4 2023", "Q1 2024"],
        ["4Q25", "1Q26"],
        ["11.2025", "01.2026"],
        ["2025.2", "2025.10"],
        ["1.50", "2.25"],
        ["12/25", "01/26"],
        ["25-Dec", "26-Jan"],
        ["11/1/2025 0:00", "1/1/2026 0:00"],
        [("a", 2), ("a", 10), ("b", 1)],
        ["2024-W9", "2024-W10"],
        ["week 9", "week 10"],
        ["Mon", "Tuesday", "Fri"],
        ["east", "May", "north"],
    ],
)
def test_periods_and_numbers_keep_their_order(names):
    assert list(subgroup_rows(names[::-1], len(names))) == names


def test_the_values_of_pandas_are_the_keys():
    days = pd.Series(pd.to_datetime(["2025-01-01", "2024-12-01"] * 2))
    sizes = pd.Series(pd.Categorical(["large", "small"] * 2, ["small", "medium", "large"], ordered=True))
    for by in (days, days.astype("datetime64[ns]"), days.dt.to_period("M"), days.dt.date, sizes):
        rows = subgroup_rows(by, 4)
        assert list(rows) == [by[1], by[0]] and rows[by[1]].tolist() == [1, 3]


@pytest.mark.parametrize(
    ("by", "message"),
    [
        (["a", "b"], "each of the 3 rows"),
        ([[1], [2], [3]], "one name, number"),
        (["a", None, "b"], "row 1: the subgroup is missing"),
        (np.array([1, 2, np.nan]), "row 2: the subgroup is missing"),
        (pd.Categorical([None, "a", "b"]), "row 0: the subgroup is missing"),
        (pd.Series(pd.to_datetime(["2024-01-01", None, None])), "row 1: the subgroup is missing"),
    ],
)
def test_mistakes_are_named(by, message):
    with pytest.raises(rc.DataError, match=message):
        rc.evaluate_by([0, 1, 0], [0.2, 0.7, 0.4], by)


def test_two_classes_can_show_the_top_class():
    (line,) = rc.Subgroups({"all": rc.evaluate([0, 1, 1, 1] * 5, [0.2, 0.6, 0.9, 0.3] * 5)}).to_records()
    assert (line["predicted"], line["observed"]) == pytest.approx((0.75, 0.75))

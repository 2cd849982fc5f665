import math

import numpy as np
import pandas as pd
import pytest
from scipy.special import logit
from sklearn.metrics import precision_score, recall_score

import recalibrators as rc
from tests.support import overconfident

P = [0.9, 0.8, 0.5, 0.2, 0.2, 0.1, 0.1, 0.05]
Y = [1, 0, 1, 1, 0, 0, 1, 0]


def test_a_hand_calculation():
    # At 0.2, five rows are flagged: three true alarms and two false ones. One case is missed.
    low, high = rc.decisions(Y, P, thresholds=[0.2, 0.8], costs=(2, 50))
    assert low == pytest.approx((0.2, 5, 3 / 5, 3 / 4, 2.6 / 5, (2 * 2 + 50) / 8, (3 - 2 / 4) / 8))
    assert high == pytest.approx((0.8, 2, 1 / 2, 1 / 4, 0.85, (2 + 3 * 50) / 8, (1 - 4) / 8))


def test_costs_alone_imply_the_threshold_whatever_the_labels():
    assert [rc.decisions(y, P, costs=(1, 4))[0].threshold for y in (Y, Y[::-1])] == [0.2, 0.2]


def test_weights_count_as_repeats():
    weights = [3, 0, 1, 2, 5, 1, 1, 4]
    repeated = rc.decisions(np.repeat(Y, weights), np.repeat(P, weights), [0.5, 0.1], (1, 9))
    assert np.allclose(rc.decisions(Y, P, [0.5, 0.1], (1, 9), sample_weight=weights), repeated)


def test_the_ends_of_the_range():
    every, none = rc.decisions(Y, P, [0, 1])
    assert (every.flagged, every.recall, every.net_benefit) == (8, 1, 0.5) and math.isnan(every.cost)
    assert (none.flagged, none.recall, none.net_benefit) == (0, 0, 0) and math.isnan(none.precision)
    assert "nan" not in repr(rc.decisions(Y, P, [0, 1]))


def test_a_threshold_on_logits_is_a_probability():
    assert np.allclose(
        rc.decisions(Y, logit(P), 0.3, (1, 2), input_kind="logits"), rc.decisions(Y, P, 0.3, (1, 2))
    )


def test_a_named_class_of_several_agrees_with_scikit_learn():
    scores, y = overconfident(500)
    with pytest.raises(rc.DataError, match=r"3 classes.*positive_class"):
        rc.decisions(y, scores, 0.4)
    (record,) = pd.DataFrame(rc.decisions(y, scores, 0.4, positive_class=2).to_records()).itertuples()
    truth = y == 2, scores[:, 2] >= 0.4
    assert (record.precision, record.recall) == pytest.approx((precision_score(*truth), recall_score(*truth)))


def test_a_lone_column_is_flagged_though_the_other_class_is_rare():
    found = rc.decisions(["fraud"] + ["ok"] * 9, pd.Series([0.3] + [0.9] * 9, name="p_ok"), 0.8)
    assert (found.positive_class, found[0].flagged) == ("ok", 9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "give thresholds"),
        ({"thresholds": [0.5, 1.01]}, "from 0 to 1"),
        ({"costs": (-1, 2)}, "false alarm must be"),
        ({"costs": 50}, "two numbers"),
        ({"costs": (1, 2), "positive_class": 5}, "no class 5"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(rc.DataError, match=message):
        rc.decisions(Y, P, **options)


def test_a_rounded_score_at_the_threshold_is_flagged_however_it_is_stored():
    assert rc.decisions([0, 1, 1], np.float32([0.7, 0.7, 0.6]), 0.7)[0].flagged == 2
    assert rc.decisions([0, 1, 1], [0.9, 0.9, 0.95], 0.1, positive_class=0)[0].flagged == 2
    assert rc.decisions([0, 1, 1], [0.7 - 1e-9, 0.7, 0.123456], 0.7)[0].flagged == 1

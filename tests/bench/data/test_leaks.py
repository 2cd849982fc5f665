"""A column that gives the target away, and repeated rows, get a warning. Clean tables get none."""

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_iris

from bir_bench.data.catalogue import CATALOGUE
from tests.own_tables import N, load, passengers, plain, visits, write

PLAIN = plain()
IS_YES = PLAIN["y"] == "yes"
RARE = PLAIN.assign(c=plain(seed=1)["a"], y=np.where(np.arange(N) % 80 == 7, "yes", "no"))


@pytest.fixture
def warnings_for(notices):
    def warnings(table, target="y", **options):
        notices.clear()
        load(write(table), target, **options)
        return [text for text in notices.messages if text.startswith("Warning")]

    return warnings


@pytest.mark.parametrize(
    "table",
    [
        PLAIN.assign(leak=PLAIN["y"]),
        PLAIN.assign(leak=1 * IS_YES),
        PLAIN.assign(leak=np.where(IS_YES, "paid", np.resize(["late", "lost"], N))),
        PLAIN.assign(leak=PLAIN["b"].where(IS_YES)),
        PLAIN.assign(leak=IS_YES ^ (np.arange(N) < 3)),
        PLAIN.sort_values("y").assign(leak=range(N)),
        RARE.sort_values("y").assign(leak=range(N)),
    ],
    ids=[
        "a copy",
        "recoded",
        "finer",
        "blank in one class",
        "three mistakes",
        "row number",
        "of a rare class",
    ],
)
def test_a_column_that_gives_the_target_away_is_named(warnings_for, table):
    (warning,) = warnings_for(table)
    assert "the column 'leak' gives the target away" in warning
    assert "--ignore leak" in warning
    assert not warnings_for(table, ignore=("leak",))


def test_a_patients_id_is_named_with_the_option_for_groups(warnings_for):
    (warning,) = warnings_for(visits(), "diagnosis")
    assert "--group patient" in warning
    assert not warnings_for(visits(), "diagnosis", group="patient")


@pytest.mark.parametrize(
    ("table", "count"),
    [
        (pd.concat([PLAIN] * 4), "1,200 of the 1,600 rows"),
        (pd.concat([PLAIN] * 12), "4,400 of the 4,800 rows"),
        (pd.concat([PLAIN] * 2).assign(id=range(2 * N)), "400 of the 800 rows"),
        (pd.concat([RARE, *[RARE[RARE["y"] == "yes"]] * 4]), "20 of the 420 rows"),
    ],
)
def test_repeated_rows_are_counted_unless_they_are_in_one_group(warnings_for, table, count):
    (warning,) = warnings_for(table)
    assert count in warning
    assert "--group" in warning
    assert not warnings_for(table.assign(original=table.index), group="original")
    assert warnings_for(table.assign(other=np.arange(len(table)) % 47), group="other")


@pytest.mark.parametrize("name", CATALOGUE)
def test_the_bundled_data_sets_get_no_warning_as_files(warnings_for, name):
    data = load(name)
    table = pd.DataFrame(np.hstack([data.numeric, data.nominal])).add_prefix("x")
    assert not warnings_for(table.assign(y=data.labels))


def test_strong_features_rare_classes_and_repeats_by_chance_get_no_warning(warnings_for):
    assert not warnings_for(load_iris(as_frame=True).frame, "target")
    assert not warnings_for(passengers(), "Survived")
    assert not warnings_for(passengers()[["Survived", "Sex", "Pclass"]], "Survived")
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(N, 200))).add_prefix("x")
    assert not warnings_for(noise.assign(y=RARE["y"]))

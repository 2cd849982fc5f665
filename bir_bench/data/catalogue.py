"""The paper's eight data sets, all from the UCI Machine Learning Repository."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Entry:
    """A data set as OpenML has it. `bundled_differs` says how the bundled copy departs from that."""

    openml_id: int
    rows: int
    features: int
    classes: int
    bundled_differs: str = ""


CATALOGUE = {
    "balance-scale": Entry(11, 625, 4, 3),
    "car": Entry(40975, 1728, 6, 4),
    "cleveland": Entry(194, 303, 13, 5, "6 incomplete rows fewer"),
    "dermatology": Entry(35, 366, 34, 6, "8 incomplete rows fewer"),
    "glass": Entry(41, 214, 9, 6),
    "segment": Entry(36, 2310, 19, 7, "another row order"),
    "vehicle": Entry(54, 846, 18, 4),
    "yeast": Entry(181, 1484, 8, 10),
}
CALIBRATION_SETS = ("balance-scale", "car", "cleveland", "dermatology", "glass", "vehicle")
SINGLE_INDEX_SETS = ("balance-scale", "car", "cleveland", "glass")

"""The paper's eight data sets, all from the UCI Machine Learning Repository."""

from dataclasses import dataclass


@dataclass(frozen=True)
class OpenmlSet:
    """A data set as OpenML has it. `bundled_differs` says how the bundled copy departs from that."""

    openml_id: int
    rows: int
    features: int
    classes: int
    bundled_differs: str = ""


CATALOGUE = {
    "balance-scale": OpenmlSet(11, 625, 4, 3),
    "car": OpenmlSet(40975, 1728, 6, 4),
    "cleveland": OpenmlSet(194, 303, 13, 5, "6 incomplete rows fewer"),
    "dermatology": OpenmlSet(35, 366, 34, 6, "8 incomplete rows fewer"),
    "glass": OpenmlSet(41, 214, 9, 6),
    "segment": OpenmlSet(36, 2310, 19, 7, "another row order"),
    "vehicle": OpenmlSet(54, 846, 18, 4),
    "yeast": OpenmlSet(181, 1484, 8, 10),
}
CALIBRATION_SETS = ("balance-scale", "car", "cleveland", "dermatology", "glass", "vehicle")
SINGLE_INDEX_SETS = ("balance-scale", "car", "cleveland", "glass")

SOURCES = ("auto", "openml", "bundled")
#: The environment variables that stand in for the options that say where data comes from.
VARIABLES = {
    "data_dir": "BIR_BENCH_DATA",
    "source": "BIR_BENCH_SOURCE",
    "patience": "BIR_BENCH_PATIENCE",
    "cache_dir": "BIR_BENCH_CACHE",
}

"""Made-up tables in the manner of those that people bring, and reading one as a study does."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from bir_bench.cache import Cache
from bir_bench.data.sources import Sources
from bir_bench.data.table_options import TableOptions

N = 400
STUDY = "calibrate --model nb --method none --metric brier --trials 1 --format json"


def plain(n=N, seed=0):
    """Two measurements, and a yes or no that depends on the first."""
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(2, n)).round(4)
    return pd.DataFrame({"a": a, "b": b, "y": np.where(rng.random(n) < expit(1.5 * a), "yes", "no")})


def write(table, name="t.csv", **options):
    ending = Path(name).suffix
    Path(name).parent.mkdir(exist_ok=True)
    if ending == ".arff":
        Path(name).write_text(as_arff(table))
    elif ending == ".jsonl":
        table.to_json(name, orient="records", lines=True, date_format="iso", double_precision=15)
    else:
        {".parquet": table.to_parquet, ".xlsx": table.to_excel}.get(ending, table.to_csv)(
            name, index=False, **options
        )
    return name


def as_arff(table):
    kinds = {"f": "real", "i": "integer", "M": "date"}
    head = [f"@attribute '{name}' {kinds.get(table[name].dtype.kind, 'string')}" for name in table]
    cells = table.astype(object).map(lambda cell: "?" if pd.isna(cell) else f"'{cell}'")
    return "\n".join(["@relation r", *head, "@data", *map(",".join, cells.to_numpy())])


def load(name="t.csv", target="y", **options):
    return Sources(Cache(Path("cache")), source="bundled").load(name, TableOptions(target, **options))


def write_census(name="census.data"):
    """As UCI's adult: no header, a space after each comma, and ? for missing. The first row holds a 6."""
    rng = np.random.default_rng(1)
    schooling, hours = np.r_[6, rng.integers(1, 17, N - 1)], rng.integers(10, 70, N)
    work = rng.choice(["Private", "State-gov", "Self-emp", "?"], N, p=[0.6, 0.2, 0.15, 0.05])
    is_rich = rng.random(N) < expit(0.3 * (schooling - 12) + 0.03 * (hours - 40))
    columns = [rng.integers(17, 90, N), schooling, work, rng.integers(10**4, 10**6, N), hours]
    rows = zip(*columns, np.where(is_rich, ">50K", "<=50K"), strict=True)
    Path(name).write_text("".join(", ".join(map(str, row)) + "\n" for row in rows) + "\n")
    return is_rich


def passengers():
    """As the Titanic list: names with commas and quotes, tickets of two kinds, and blanks."""
    rng = np.random.default_rng(2)
    is_woman, deck = rng.random(N) < 0.4, rng.integers(1, 4, N)
    tickets = [
        f"{'PC ' * (row % 4 == 1)}{number}" for row, number in enumerate(rng.integers(10**4, 10**6, N))
    ]
    return pd.DataFrame(
        {
            "PassengerId": range(1, N + 1),
            "Survived": 1 * (rng.random(N) < expit(2 * is_woman - 0.7 * deck + 0.3)),
            "Pclass": deck,
            "Name": [f'Family{row}, Mr. Given "Nick"' for row in range(N)],
            "Sex": np.where(is_woman, "female", "male"),
            "Age": np.where(rng.random(N) < 0.2, np.nan, rng.integers(2, 140, N) / 2),
            "Ticket": tickets,
            "Cabin": pd.Series([f"C{row}" for row in range(N)]).where(rng.random(N) < 0.22),
            "Embarked": pd.Series(rng.choice([*"SCQ"], N)).where(rng.random(N) > 0.02),
        }
    )


def visits():
    """As a clinic's export: 100 patients, each with one diagnosis and four dated visits."""
    rng = np.random.default_rng(3)
    patient = rng.permutation(N) % 100
    risk = rng.normal(size=100)
    diagnosis = np.array(["healthy", "mild", "severe"])[np.digitize(risk + rng.normal(size=100), [-0.3, 1])]
    return pd.DataFrame(
        {
            "patient": [f"P{number:03}" for number in patient],
            "visit date": pd.Timestamp("2021-01-01") + pd.to_timedelta(rng.integers(160, size=N), "D"),
            "pressure": (120 + 10 * risk[patient] + 5 * rng.normal(size=N)).round(1),
            "weight": (70 + 9 * rng.normal(size=N)).round(1),
            "smoker": (rng.random(100) < 0.3)[patient],
            "diagnosis": diagnosis[patient],
        }
    )

"""How often a table gets the warning of a leak: real tables as they are, and with a leak put in.

Rewrites a table of the docs. Ten tables are from ../shared/data, and are left out without it.
"""

import logging
import tempfile
from collections.abc import Callable, Iterator
from logging.handlers import BufferingHandler
from pathlib import Path

import numpy as np
import pandas as pd
from measure import markdown, publish
from sklearn import datasets

from bir_bench.cache import Cache
from bir_bench.data.catalogue import CATALOGUE
from bir_bench.data.sources import Sources
from bir_bench.data.table_options import TableOptions

SHARED = Path(__file__).parents[2] / "shared" / "data" / "tabular"
RNG = np.random.default_rng(0)


def real_tables(sources: Sources) -> Iterator[tuple[str, pd.DataFrame]]:
    """The paper's, scikit-learn's and PMLB's, each with a column `target`."""
    for name in CATALOGUE:
        data = sources.load(name)
        table = pd.DataFrame(np.hstack([data.numeric, data.nominal])).add_prefix("x")
        yield name, table.assign(target=data.labels)
    for name in ("iris", "wine", "breast_cancer", "digits"):
        yield name, getattr(datasets, f"load_{name}")(as_frame=True).frame
    for path in sorted(SHARED.glob("*.tsv.gz")):
        yield path.name, pd.read_csv(path, sep="\t")


def with_a_rare_class(table: pd.DataFrame) -> pd.DataFrame:
    """Five rows of its commonest class, against all rows of the others."""
    is_case = table["target"] == table["target"].mode()[0]
    return pd.concat(
        [table[is_case].sample(5, random_state=0).assign(target=1), table[~is_case].assign(target=0)]
    )


def noisy_copy(table: pd.DataFrame, share: float) -> pd.DataFrame:
    """With a copy of the target, of which a share is shuffled."""
    shuffled = RNG.permutation(table["target"])
    return table.assign(leak=np.where(RNG.random(len(table)) < share, shuffled, table["target"]))


def oversampled(table: pd.DataFrame) -> pd.DataFrame:
    """With each row of its rarest class there four times."""
    rarest = table[table["target"] == table["target"].value_counts().idxmin()]
    return pd.concat([table, *[rarest] * 3])


#: Each change, and the words of the warning that it should get.
CASES: dict[str, tuple[Callable[[pd.DataFrame], pd.DataFrame], str]] = {
    "Nothing: any warning is counted": (lambda table: table, "Warning"),
    "A copy of the target": (lambda table: noisy_copy(table, 0), "--ignore leak"),
    "The same, with 1% of it shuffled": (lambda table: noisy_copy(table, 0.01), "--ignore leak"),
    "The same, with 10% shuffled": (lambda table: noisy_copy(table, 0.1), "--ignore leak"),
    "A row number, after sorting by class": (
        lambda table: table.sort_values("target").assign(leak=range(len(table))),
        "--ignore leak",
    ),
    "Each row twice": (lambda table: pd.concat([table, table]), "repeat"),
    "The rarest class four times": (oversampled, "repeat"),
}


def is_warned(table: pd.DataFrame, words: str, sources: Sources) -> bool:
    """Whether reading it gives a warning with those words."""
    table.to_parquet(path := sources.cache.folder / "table.parquet", index=False)
    logging.getLogger("bir_bench").handlers = [handler := BufferingHandler(1000)]
    sources.load(str(path), TableOptions("target"))
    notices = (record.getMessage() for record in handler.buffer)
    return any(text.startswith("Warning") and words in text for text in notices)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        sources = Sources(Cache(Path(folder)), source="bundled")
        real = dict(real_tables(sources))
        rare = {name: with_a_rare_class(table) for name, table in real.items()}
        lines = []
        for case, (change, words) in CASES.items():
            warned = [
                [name for name, table in tables.items() if is_warned(change(table), words, sources)]
                for tables in (real, rare)
            ]
            print(case, *warned, sep="\n  ")
            lines.append([case, *(f"{len(names)} of {len(real)}" for names in warned)])
    publish("leaks", markdown(["Put into the table", "Warned", "With a class of five rows"], lines))

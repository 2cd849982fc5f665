from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bir_bench.cache import Cache
from bir_bench.data.catalogue import CATALOGUE
from bir_bench.data.sources import Sources
from bir_bench.data.table_options import TableOptions
from tests.support import SHARED_DATA, csv_rows, needs_shared_data

OWN = "calibrate --model svm --method ts --metric accuracy --trials 1 --format csv --dataset"


def load(name, target=None, **options):
    return Sources(Cache(Path("cache")), **options).load(name, TableOptions(target))


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    kind = np.array(["EU", "None", "rare"])[np.r_[np.arange(96) % 2, [2] * 4]]
    size = np.where(rng.random(100) < 0.1, np.nan, (kind == "EU") * 9 + rng.normal(size=100)).round(3)
    colour = pd.Series(rng.choice(["red", "blue"], 100)).where(rng.random(100) > 0.1)
    return pd.DataFrame(
        {
            "name": [f"pet {i}" for i in range(100)],
            "size": size,
            "colour": colour,
            "constant": 1,
            "kind": kind,
        }
    )


@pytest.mark.parametrize("name", CATALOGUE)
def test_the_bundled_copies_have_the_catalogues_shape(name):
    dataset, entry = load(name, source="bundled"), CATALOGUE[name]
    assert len(dataset.labels) == {"cleveland": 297, "dermatology": 358}.get(name, entry.rows)
    assert (dataset.numeric.shape[1] + dataset.nominal.shape[1], len(dataset.classes)) == (
        entry.features,
        entry.classes,
    )


def test_the_bundled_copies_keep_the_fingerprints_that_stored_results_hold():
    assert {name: load(name, source="bundled").fingerprint[:12] for name in CATALOGUE} == {
        "balance-scale": "bc17141ff30a",
        "car": "99528d25f79d",
        "cleveland": "b0c01bdb2832",
        "dermatology": "f73b3876b0cc",
        "glass": "10e5eb8ff442",
        "segment": "18a2134c2d06",
        "vehicle": "8644f32cff2c",
        "yeast": "06349f430271",
    }


@needs_shared_data
@pytest.mark.parametrize("name", CATALOGUE)
def test_the_bundled_copies_are_openmls_where_the_catalogue_says_so(name):
    same = load(name, source="bundled").fingerprint == load(name, data_dir=SHARED_DATA).fingerprint
    assert same == (not CATALOGUE[name].bundled_differs)


def test_every_format_gives_the_same_data_set(table):
    table.to_csv("plain.csv", index=False)
    table.to_csv("german.csv", sep=";", decimal=",", encoding="utf-16", na_rep="n/a")
    table.to_parquet("pets.parquet")
    table.to_excel("pets.xlsx", index=False)
    head = "@relation r\n@attribute name string\n@attribute size real\n@attribute colour {red,blue}\n"
    head += "@attribute constant real\n@attribute kind {EU,None,rare}\n@data\n"
    Path("pets.arff").write_text(
        head
        + table.assign(name=table["name"].str.replace(" ", "")).to_csv(header=False, index=False, na_rep="?")
    )
    datasets = [
        load(name, "kind") for name in ("plain.csv", "german.csv", "pets.parquet", "pets.xlsx", "pets.arff")
    ]
    assert len({dataset.fingerprint for dataset in datasets}) == 1
    assert datasets[0].classes == ("EU", "None", "rare")
    np.testing.assert_array_equal(datasets[0].numeric, table[["size", "constant"]])


def test_missing_values_text_constants_and_a_class_of_four_rows_work(cli, table):
    table.to_csv("pets.csv", index=False)
    result = cli(f"{OWN} pets.csv --target kind")
    assert float(csv_rows(result.stdout)[0]["value"]) > 0.8
    assert "leaving out the column 'name'" in result.stderr
    assert "own file (pets)" in cli("sim --dataset pets.csv --target kind --method log --trials 1").stdout


def test_two_classes_work(cli, table):
    table[:96].to_csv("pets.csv", index=False)
    rows = csv_rows(cli(f"{OWN} pets.csv --target kind --method ir --method bir15").stdout)
    assert min(float(row["value"]) for row in rows) > 0.8


@pytest.mark.parametrize(
    ("change", "target", "words"),
    [
        (lambda t: t, None, "--target; it has name, size"),
        (lambda t: t, "knid", "no column 'knid'"),
        (lambda t: t, "name", "100 distinct values"),
        (lambda t: t, "constant", "at least two classes"),
        (lambda t: t[:-2], "kind", "'rare' (2)"),
        (lambda t: t[:0], "kind", "no rows"),
        (lambda t: t[["constant", "kind"]], "kind", "no column to learn from"),
        (
            lambda t: t.assign(kind=t["kind"].mask(t.index == 5)),
            "kind",
            "line 7, column 'kind': the target is missing",
        ),
        (
            lambda t: t.assign(size=t["size"].astype(object).mask(t.index == 3, "12 kg")),
            "kind",
            "line 5, column 'size': '12 kg' is not a number",
        ),
        (lambda t: t.assign(size=np.inf), "kind", "line 2, column 'size': an infinite value"),
    ],
)
def test_what_cannot_work_is_refused_by_name(refused, table, change, target, words):
    change(table).to_csv("pets.csv", index=False)
    assert words in refused(f"{OWN} pets.csv", *(["--target", target] if target else []))


def test_a_broken_arff_file_and_overwriting_an_input_are_refused(refused, table):
    Path("glass.arff").write_text("@relation r\n@attribute x real\n@attribute y {a,b}\n@data\n1,a\n2,c\n")
    assert "line 6" in refused(f"{OWN} glass --data-dir .")
    assert "also an input" in refused(f"{OWN} glass --data-dir . --output glass.arff")


@pytest.mark.parametrize("row", ["2%?,b,c", "1,'a%n'"])
def test_a_percent_sign_in_a_broken_arff_line(refused, row):
    Path("own.arff").write_text(f"@relation r\n@attribute x real\n@attribute y {{a,b}}\n@data\n1,a\n{row}\n")
    assert "line 6" in refused(f"{OWN} own.arff")

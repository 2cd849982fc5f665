"""Each column of a table gets its right role, or the table is refused with the option that settles it."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from bir_bench.data import columns
from bir_bench.messages import InputError
from tests.own_tables import STUDY, N, load, passengers, plain, visits, write, write_census

FORMATS = ["t.csv", "t.parquet", "t.xlsx", "t.arff", "t.jsonl"]
RNG = np.random.default_rng(5)
DAYS = pd.Series(pd.Timestamp("2021-01-01") + pd.to_timedelta(RNG.integers(160, size=N), "D"))


@pytest.mark.parametrize(
    ("table", "options", "roles"),
    [
        (
            passengers(),
            dict(target="Survived", nominal=("Pclass",), ignore=("PassengerId",)),
            dict(
                target=["Survived"],
                numbers=["Age"],
                categories=["Pclass", "Sex", "Embarked"],
                left_out=["PassengerId", "Name", "Ticket", "Cabin"],
            ),
        ),
        (
            visits(),
            dict(target="diagnosis", group="patient"),
            dict(
                target=["diagnosis"],
                numbers=["pressure", "weight"],
                categories=["smoker"],
                group=["patient"],
                left_out=["visit date"],
            ),
        ),
    ],
)
def test_every_format_gives_the_same_roles_and_data(table, options, roles):
    datasets = [load(write(table, name), **options) for name in FORMATS]
    assert [dataset.roles for dataset in datasets] == [roles] * len(FORMATS)
    assert len({dataset.fingerprint for dataset in datasets}) == 1
    assert_array_equal(datasets[0].numeric, table[roles["numbers"]])


@pytest.mark.parametrize("header", [None, False])
def test_without_a_header_columns_go_by_position(notices, header):
    is_rich = write_census()
    dataset = load("census.data", "6", header=header)
    assert_array_equal(dataset.labels, is_rich)
    assert (dataset.classes, dataset.roles["categories"]) == (("<=50K", ">50K"), ["3"])
    assert (dataset.nominal == -1).sum() == Path("census.data").read_text().count("?")
    assert ("--no-header" in notices.text) == (header is None)


@pytest.mark.parametrize("target", ["<=50K", ">50K", "income", "7", None])
def test_without_a_header_the_target_must_be_a_position(target):
    write_census()
    with pytest.raises(
        InputError, match="no header, so give --target the class column's position, from 1 to 6"
    ):
        load("census.data", target)


WITHOUT_HEADER = {
    "fractions": plain(),
    "words alone": pd.DataFrame(RNG.choice(["low", "med", "high"], (N, 3))),
    "its position far down": plain().assign(a=np.arange(N) - 196, z=plain()["y"]).drop(columns="y"),
    "small counts": pd.DataFrame(RNG.integers(5, size=(N, 3))),
    "a first row of blanks": pd.concat([plain().iloc[:, :2]] * 2 + [plain()], axis=1).mask(
        np.outer(np.arange(N) == 0, np.arange(7) < 5)
    ),
    "a rare level in the first row": plain().assign(c=["rare"] + ["usual"] * (N - 1), d=1, z=plain()["y"]),
}


@pytest.mark.parametrize("name", WITHOUT_HEADER)
@pytest.mark.parametrize(
    ("file", "options"), [("t.csv", {}), ("t.csv", dict(sep=";", decimal=",")), ("t.xlsx", {})]
)
def test_a_missing_header_is_noticed_and_costs_no_row(name, file, options):
    table = WITHOUT_HEADER[name]
    dataset = load(write(table, file, header=False, **options), str(table.shape[1]))
    assert_array_equal(np.array(dataset.classes)[dataset.labels], table.iloc[:, -1].astype(str))


@pytest.mark.parametrize(
    "names", [[0, 1, 2], [0, 1, "y"], ["0.25", "0.5", "y"], ["id", 2019, 2020], ["a", "b", "yes"]]
)
def test_a_header_of_numbers_or_of_a_class_is_a_header(names):
    table = plain().set_axis(names, axis=1)
    assert_array_equal(load(write(table), str(names[-1])).numeric, table.iloc[:, :2])


@pytest.mark.parametrize("names", [[1, 2, 4, 5, 7, 8], [0, 1, 2, 3, 4, "5 or less"]])
def test_rising_numbers_are_a_header_though_each_recurs_below(names):
    table = pd.DataFrame(np.random.default_rng(0).integers(9, size=(N, 6)), columns=names)
    assert_array_equal(load(write(table), "2").labels, table[2])


def test_a_header_may_leave_a_name_out():
    assert load(write(plain().rename(columns={"b": ""}))).roles["left_out"] == ["column 2"]


def test_an_unclear_first_row_is_asked_about(cli, refused):
    table = plain().astype(object)
    table.iloc[0, 0] = "n.d."
    line = f"{STUDY} --dataset {write(table, header=False)} --target 3"
    assert "line 1 may be a header or a row; pass --header or --no-header" in refused(line)
    assert json.loads(cli(f"{line} --no-header --ignore 1").stdout)["datasets"]["t"]["rows"] == N


def test_a_value_is_never_taken_for_a_columns_name(refused):
    write(plain().assign(c=6))
    with pytest.raises(InputError, match="no column '6'; its columns are a, b, y, c"):
        load(target="6")
    write(plain().assign(y=["rare"] + ["no", "yes"] * 198 + ["rare"] * 3), header=False)
    with pytest.raises(InputError, match="pass --no-header and --target 3"):
        load(target="rare")
    write(plain().assign(a=lambda t: t["a"].abs() / 9), header=False)
    assert "add a header" in refused("evaluate t.csv --label", plain()["y"][0])


@pytest.mark.parametrize("name", ["t.csv", "t.parquet", "t.xlsx"])
@pytest.mark.parametrize("mark", ["NA", "?", "n/a", "NULL", "None", "-", "."])
def test_a_target_that_says_it_is_missing_is_refused_unless_nominal(name, mark):
    write(plain().assign(y=lambda t: t["y"].mask(t.index % 10 == 3, mark)), name)
    with pytest.raises(
        InputError, match=r"(line|row) [45], column 'y': the target is missing.* 40 .*--nominal y"
    ):
        load(name)
    assert load(name, nominal=("y",)).classes == (mark, "no", "yes")


@pytest.mark.parametrize("classes", [("+", "-"), ("mild", "none", "severe")])
def test_a_word_that_could_mean_missing_is_a_class_among_its_like(classes):
    assert load(write(plain().assign(y=np.resize(classes, N)))).classes == classes


@pytest.mark.parametrize("n_words", [1, 30, 100])
def test_a_few_numbers_and_a_word_are_a_category_however_rare_the_word(notices, n_words):
    children = np.r_[["0"] * 5, ["3+"] * n_words, RNG.choice([*"012"], N - 5 - n_words)]
    dataset = load(write(plain().assign(children=children)))
    assert_array_equal(np.array(["0", "1", "2", "3+"])[dataset.nominal[:, 0]], children)
    assert "line 7, column 'children': '3+' is not a number, so the column is a category" in notices.text


def test_tickets_are_left_out_and_the_first_word_is_named(notices):
    assert "Ticket" in load(write(passengers()), "Survived").roles["left_out"]
    assert "line 3, column 'Ticket': 'PC " in notices.text


@pytest.mark.parametrize("n_words", [1, 100])
def test_a_measurement_with_words_is_refused_with_options_that_work(n_words):
    write(plain().assign(b=lambda t: t["b"].astype(object).mask(t.index < n_words, "<0.01")))
    with pytest.raises(
        InputError, match=r"line 2, column 'b': '<0.01' is not a number.*--nominal b or --ignore b"
    ):
        load()
    assert load(ignore=("b",)).roles["left_out"] == load(nominal=("b",)).roles["categories"] == ["b"]


def test_whole_numbers_with_a_few_units_are_no_codes():
    weights = [f"{55 + row % 45}{' kg' * (row % 67 == 1)}" for row in range(N)]
    with pytest.raises(InputError, match="line 3, column 'b': '56 kg' is not a number"):
        load(write(plain().assign(b=weights)))


def test_nominal_keeps_cells_as_they_are_written(notices):
    table = plain().assign(gene=np.resize(["AA", "Aa", "aa"], N), y=np.resize([*"CcOo"], N))
    merged = load(write(table))
    assert (len(merged.classes), merged.nominal.max()) == (2, 0)
    assert "--nominal gene keeps them apart" in notices.text
    assert "--nominal y keeps them apart" in notices.text
    assert load(nominal=("gene,y",)).fingerprint == load(write(table, "t.parquet")).fingerprint
    codes = ["007", "7", "7.0", "NA", ""]
    dataset = load(write(plain().assign(code=np.resize(codes, N))), nominal=("code",))
    assert dataset.nominal[:5, 0].tolist() == [0, 1, 2, 3, -1]


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d", "%Y-%m-%dT%H:%M:%SZ", "%m/%d/%y", "%d.%m.%Y %H:%M", "%d-%b-%y", "%B %d, %Y", "%A, %d %B %Y"],
)
def test_dates_are_left_out_however_they_are_written(notices, form):
    assert (
        load(write(plain().assign(when=DAYS.dt.strftime(form)))).fingerprint
        == load(write(plain())).fingerprint
    )
    assert "'when', which holds dates. --nominal when keeps it" in notices.text


@pytest.mark.parametrize("name", FORMATS)
def test_nominal_keeps_dates(name):
    dataset = load(write(plain().assign(when=DAYS), name), nominal=("when",))
    assert_array_equal(dataset.nominal[:, 0], DAYS.rank(method="dense") - 1)


@pytest.mark.parametrize(
    "levels",
    [[f"{age}-{age + 1}" for age in range(10, 70, 2)], [f"1.{k}.10" for k in range(30)], ["1:10", "1:20"]],
)
def test_ranges_versions_and_a_few_titres_are_no_dates(levels):
    assert load(write(plain().assign(c=np.resize(levels, N)))).roles["categories"] == ["c"]


@pytest.mark.parametrize("judged_rows", [200, columns.JUDGED_ROWS])
@pytest.mark.parametrize("filled", [0.15, 0.3, 1])
def test_free_text_is_left_out_however_often_it_is_blank(monkeypatch, notices, filled, judged_rows):
    monkeypatch.setattr(columns, "JUDGED_ROWS", judged_rows)
    notes = [f"Called back, case {row}" if row < filled * N else "" for row in range(N)]
    assert load(write(plain().assign(note=notes))).roles["left_out"] == ["note"]
    assert "'note', whose text differs in most rows" in notices.text


def test_the_notice_gives_every_role_and_asks_nothing_of_a_plain_table(notices):
    load(write(plain()))
    assert notices.messages == ["t.csv: 400 rows. Target: 'y' (no, yes). Numbers: 'a', 'b'."]
    load(write(passengers()), "Survived")
    for words in ("Categories: 'Sex', 'Embarked'.", "--nominal Pclass", "--ignore PassengerId"):
        assert words in notices.messages[1]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (dict(ignore=("c",)), "no column 'c'"),
        (dict(nominal=("a,c",)), "no column 'c'"),
        (dict(group="c"), "no column 'c'"),
        (dict(ignore=("y",)), "--ignore names the target"),
        (dict(group="y"), "--group names the target"),
        (dict(ignore=("a", "b", "site", "ward")), "no column to learn from"),
        (dict(group="site"), "--group, which needs 4 groups and has 3"),
        (dict(group="ward"), "line 3, column 'ward': the group is missing"),
    ],
)
def test_options_that_cannot_work_are_refused(options, words):
    write(plain().assign(site=np.arange(N) % 3, ward=np.resize(["east", "?"], N)))
    with pytest.raises(InputError) as error:
        load(**options)
    assert words in str(error.value)

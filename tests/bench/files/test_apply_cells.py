"""`apply` keeps every other cell's value, from each format to each format."""

import codecs
import gzip
import json
import math
import re
import subprocess
import sys
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import recalibrators as rc
from tests.table_files import COLUMNS, LABELS, MODEL, SCORES, read, write, write_sheet

N = 4

FORMULAS = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", "\r=1", " =1"]
HARMLESS = [
    *("", " ", " a ", "007", "-5", "+1.5", "-", "1,5", "1e5", "0.12345678901234567890123", "TRUE", "NaN"),
    *("1234567890123456789", "2024-02-30", "#N/A", "#DIV/0!", "a\rb", "a\r\nb", "\n", 'he said, "so"', '"'),
    *(
        "a;b\tc|d",
        "_x000D_",
        "_x005F_",
        "x005F_",
        "_x0041\x01",
        "\x0b\x1b\x7f\x85",
        "é😀\u2028\ufeff\uffff",
        "'",
    ),
]
TEXTS = st.sampled_from(FORMULAS + HARMLESS) | st.text(
    st.characters(codec="utf-8", exclude_characters="\0=+-@")
)
INTEGERS = st.integers(-(2**63), 2**63 - 1) | st.sampled_from([10**15 - 1, 2**53 + 1, 1234567890123456789])
FLOATS = st.floats() | st.sampled_from([0.1 + 0.2, math.nan, -math.inf])
DECIMALS = st.decimals(-(10**17), 10**17, places=20) | st.decimals(-99, 99, places=2)
SECONDS = st.datetimes(datetime(1900, 3, 1), datetime(2200, 1, 1)).map(lambda at: at.replace(microsecond=0))
NANOSECONDS = st.integers(-(2**62), 2**62)
ARROW_KINDS = [
    (TEXTS, pa.string()),
    (TEXTS, pa.dictionary(pa.int32(), pa.string())),
    (INTEGERS, pa.int64()),
    (st.integers(0, 2**64 - 1), pa.uint64()),
    (FLOATS, pa.float64()),
    (st.floats(width=32), pa.float32()),
    (DECIMALS, pa.decimal128(38, 20)),
    (st.booleans(), pa.bool_()),
    (st.dates(), pa.date32()),
    (st.datetimes() | SECONDS, pa.timestamp("us")),
    (SECONDS.map(lambda at: at.replace(tzinfo=UTC)), pa.timestamp("ms", "+05:30")),
    (NANOSECONDS, pa.timestamp("ns")),
    (st.times() | SECONDS.map(datetime.time), pa.time64("us")),
    (st.integers(0, 10**9), pa.duration("ms")),
    (st.binary(max_size=4).filter(lambda value: not re.match(rb"\s*[=+@-]", value)), pa.binary()),
    (st.lists(INTEGERS | st.none(), max_size=3), pa.list_(pa.int64())),
    (st.fixed_dictionaries({"a": TEXTS}), pa.struct({"a": pa.string()})),
]
NUMPY_KINDS = [
    (TEXTS, str),
    (INTEGERS, np.int64),
    (INTEGERS, ">i8"),
    (FLOATS, np.float64),
    (st.booleans(), bool),
    (st.none() | SECONDS, "datetime64[s]"),
    (st.sampled_from([b"caf\xc3\xa9", b"\xff", b""]), bytes),
]
SHEET_CELLS = st.none() | TEXTS | INTEGERS | st.floats(allow_nan=False, allow_infinity=False) | st.booleans()


def column(cells):
    return st.lists(cells, min_size=N, max_size=N)


def tables(*kinds):
    """A column of each kind, under headers as odd as the cells."""
    headers = st.lists(st.sampled_from(FORMULAS + HARMLESS[2:]), min_size=3, max_size=3, unique=True)
    return st.builds(
        lambda odd, columns: dict(
            zip([*odd, *(f"c{i}" for i in range(len(kinds) - 3))], columns, strict=True)
        ),
        headers,
        st.tuples(*kinds),
    )


TEXT_TABLES = tables(*[column(TEXTS)] * 8)
TABLES = {
    "csv": TEXT_TABLES,
    "tsv": TEXT_TABLES,
    "csv.gz": TEXT_TABLES,
    "xlsx": tables(*[column(SHEET_CELLS)] * 10, column(SECONDS)),
    "parquet": tables(
        *(column(st.none() | cells).map(lambda c, t=kind: pa.array(c, t)) for cells, kind in ARROW_KINDS)
    ),
    "npz": tables(*(column(cells).map(lambda c, t=kind: np.array(c, t)) for cells, kind in NUMPY_KINDS)),
}


def means(found, value):
    """Whether a cell of the output, which may be text, stands for exactly that value."""
    match value:
        case None:
            return found in (None, "")
        case str():
            return found == value
        case bool():
            return found is value or found == str(value)
        case float():
            return float(found) == value or (math.isnan(float(found)) and math.isnan(value))
        case int() | Decimal():
            return Decimal(str(found)) == value
        case bytes():
            return found == f"0x{value.hex()}" or found.encode() == value
        case list() | dict():
            return json.loads(found) == value
        case pd.Timestamp():
            return pd.Timestamp(found) == value
        case datetime():
            return (at := datetime.fromisoformat(str(found))) == value and at.utcoffset() == value.utcoffset()
        case date() | time():
            return type(value).fromisoformat(str(found)) == value
    return pd.Timedelta(found) == value


@pytest.fixture
def apply(cli, monkeypatch):
    """Apply the model, a few rows at a time, and give the notices after the one on the columns."""
    monkeypatch.setattr("bir_bench.files.table.BLOCK_CELLS", 30)
    monkeypatch.setattr("bir_bench.files.text.HEAD_RECORDS", 20)
    rc.save(MODEL, "model.json")
    return lambda source, target: cli(f"apply model.json {source} --output {target}").stderr.splitlines()[1:]


@pytest.mark.parametrize("source", TABLES)
@settings(max_examples=12)
@given(data=st.data())
def test_every_other_cell_keeps_its_value(apply, source, data):
    write(f"in.{source}", others := data.draw(TABLES[source]))
    columns = [
        [header, *(cells.to_pylist() if source == "parquet" else np.asarray(cells, object).tolist())]
        for header, cells in others.items()
    ]
    for target in ("csv", "tsv", "csv.gz", "xlsx", "parquet"):
        notices, found = apply(f"in.{source}", f"out.{target}"), read(f"out.{target}")
        scores = np.array([cells[1:] for cells in found[:3]], dtype=float).T
        np.testing.assert_allclose(scores, MODEL.predict_proba(SCORES[:N]), rtol=1e-14)
        guards = "sv" in target and "sv" not in source
        for cells, values in zip(found[3:], columns, strict=True):
            for cell, value in zip(cells, values, strict=True):
                if source == target == "parquet":
                    assert repr(cell) == repr(value)
                elif guards and value in FORMULAS:
                    assert cell == f"'{value}"
                    assert any("Put a '" in line for line in notices)
                else:
                    assert means(cell, value), (target, cell, value)
                if target == "parquet" and source != "xlsx":
                    assert (cell is None) == (value is None)
    if source == "parquet":
        assert pq.read_schema("out.parquet") == pq.read_schema("in.parquet")
    if source == "npz":
        apply("in.npz", "out.npz")
        with np.load("out.npz") as found:
            for key, array in others.items():
                assert (found[key].dtype, found[key].tobytes()) == (array.dtype, array.tobytes())


@pytest.mark.parametrize("source", ["csv", "xlsx", "parquet", "npz"])
@pytest.mark.parametrize("target", ["csv", "xlsx", "parquet"])
def test_each_known_hard_text_is_kept(apply, source, target):
    write(f"in.{source}", {"note": FORMULAS + HARMLESS})
    notices, mark = apply(f"in.{source}", f"out.{target}"), "'" * (target == "csv" != source)
    assert read(f"out.{target}")[3] == ["note", *(mark + text for text in FORMULAS), *HARMLESS]
    assert [line.split(": ")[-1] for line in notices] == [f"{len(FORMULAS)} in 'note'."] * len(mark)


def test_a_sheet_gets_numbers_and_dates_where_they_fit_and_else_text(apply):
    others = {
        "id": [123456789012345, 1234567890123456789],
        "price": [Decimal("1.10"), Decimal("0.1234567890123456789")],
        "day": [datetime(2024, 2, 29, 1), datetime(1850, 1, 1)],
        "ratio": [0.1 + 0.2, math.inf],
    }
    write("in.parquet", others)
    assert apply("in.parquet", "out.xlsx")[0].endswith("1 in 'id', 1 in 'price', 1 in 'day', 1 in 'ratio'.")
    assert [row[3:] for row in openpyxl.load_workbook("out.xlsx").active.values][1:] == [
        (123456789012345, 1.1, datetime(2024, 2, 29, 1), 0.1 + 0.2),
        ("1234567890123456789", "0.1234567890123456789", "1850-01-01 00:00:00", "inf"),
    ]


@pytest.mark.parametrize(
    ("others", "target", "words"),
    [
        ({"note": ["a", "x" * 40_000]}, "xlsx", "row 2, column 'note': a text of 40,000 characters"),
        ({"note": ["😀" * 20_000]}, "xlsx", "row 1, column 'note': a text of 40,000 characters"),
        ({"x" * 40_000: [1]}, "xlsx", "header: a text of 40,000 characters"),
        ({"laps": pa.array([[1]], pa.list_(pa.time64("ns")))}, "csv", "'laps'"),
    ],
)
def test_what_the_output_cannot_hold_is_refused_by_name(apply, refused, others, target, words):
    write("in.parquet", others)
    assert words in refused(f"apply model.json in.parquet --output out.{target}")
    assert not Path(f"out.{target}").exists()


def test_repeated_headers_are_kept_or_refused(apply, refused):
    Path("in.csv").write_text("p_bird,p_cat,p_dog,a,a\n0.5,0.25,0.25,x,y\n")
    apply("in.csv", "out.xlsx")
    assert read("out.xlsx")[3:] == [["a", "x"], ["a", "y"]]
    assert "repeats 'a'" in refused("apply model.json in.csv --output out.parquet")


def test_a_workbook_keeps_results_errors_and_durations(apply):
    cells = [
        ("", "<f>1+1</f><v>2</v>"),
        ('t="str"', '<f>""</f><v></v>'),
        ("", "<f>A2*2</f>"),
        ('s="1"', ""),
        ('t="e"', "<v>#N/A</v>"),
        "#N/A",
        ("", '<f t="array" ref="D8">SUM(A2:A3)</f>'),
    ]
    write("in.xlsx", {"sum": cells})
    assert apply("in.xlsx", "out.xlsx")[0].endswith("stores no result: 2 in 'sum'.")
    assert [(cell.value, cell.data_type) for cell in openpyxl.load_workbook("out.xlsx").active["D"][1:]] == [
        *((2, "n"), (None, "n"), ("=A2*2", "s"), (None, "n")),
        *(("#N/A", "e"), ("#N/A", "s"), ("=SUM(A2:A3)", "s")),
    ]
    write("in.parquet", {"wait": [timedelta(hours=30)]})
    apply("in.parquet", "wait.xlsx")
    apply("wait.xlsx", "out.csv")
    assert pd.Timedelta(read("out.csv")[3][1]) == timedelta(hours=30)


def test_a_late_cell_beside_the_table_is_not_dropped(apply, refused):
    rows = [[None, *row] for row in [COLUMNS, *SCORES.tolist()]]
    rows[250][0] = "check this"
    write_sheet("in.xlsx", rows)
    assert "row 251: a cell to the left" in refused("apply model.json in.xlsx --output out.csv")


def test_times_beyond_pythons_and_pandas_own_types_are_written_in_full(apply):
    others = {
        "lap": pa.array([1], pa.time64("ns")),
        "far": pa.array([2932897], pa.date32()),
        "month": pa.array(pd.array(["2020-01"], "period[M]")),
        "long": [list(range(2000))],
    }
    write("in.parquet", others)
    apply(f"in.parquet --scores {','.join(COLUMNS)}", "out.csv")
    found = [cells[1] for cells in read("out.csv")[3:]]
    assert found == ["00:00:00.000000001", "10000-01-01", "2020-01", str(list(range(2000)))]


@pytest.mark.parametrize("moment", [datetime(9999, 12, 31), pd.Timestamp("2020-01-01 00:00:00.000000001")])
def test_sparks_timestamps_are_kept(apply, moment):
    write("in.parquet", {"until": pa.array([moment], pa.timestamp("us" if moment.year > 2262 else "ns"))})
    pq.write_table(pq.read_table("in.parquet"), "spark.parquet", use_deprecated_int96_timestamps=True)
    apply("spark.parquet", "out.csv")
    assert read("out.csv")[3] == ["until", str(moment)]


@pytest.mark.parametrize("dtype", ["Int64", "int8", "Float32", "int64[pyarrow]", "category", "string"])
def test_pandas_reads_back_its_parquet_whatever_type_the_scores_had(apply, dtype):
    scores = np.eye(3, dtype=int)[LABELS[:20]]
    frame = pd.DataFrame(scores, pd.Index(np.arange(20)[::-1] ** 2, name="id"), COLUMNS).astype(dtype)
    others = {
        "size": pd.Categorical(["s", "l"] * 10, ["s", "m", "l"], ordered=True),
        "count": pd.array([None, *range(19)], "Int64"),
        "month": pd.period_range("2020-01", periods=20, freq="M"),
    }
    frame.assign(**others).to_parquet("in.parquet")
    apply("in.parquet", "out.parquet")
    expected = pd.DataFrame(MODEL.predict_proba(scores), frame.index, COLUMNS).assign(**others)
    pd.testing.assert_frame_equal(pd.read_parquet("out.parquet"), expected)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le"])
@pytest.mark.parametrize("mark", ["\ufeff", ""], ids=["marked", "unmarked"])
def test_the_output_has_a_byte_order_mark_if_the_input_has(apply, cli, encoding, mark):
    Path("in.csv").write_bytes(f"{mark}café,p_bird,p_cat,p_dog\né,0.5,0.25,0.25\n".encode(encoding))
    printed = cli(f"apply model.json in.csv --encoding {encoding}").stdout_bytes
    assert printed.startswith(codecs.BOM_UTF8 * len(mark) + "café,".encode())
    cli(f"apply model.json in.csv --encoding {encoding} --output out.csv.gz")
    assert gzip.decompress(Path("out.csv.gz").read_bytes()) == printed


def test_arrays_that_are_not_columns_are_kept_or_named(apply):
    write("in.npz", {"file": np.arange(N), "pixels": np.eye(N)})
    assert "not columns: pixels" in apply("in.npz", "out.csv")[0]
    assert apply("in.npz", "out.npz") == []
    assert_array_equal(np.load("out.npz")["file"], np.arange(N))


@pytest.mark.parametrize("ending", ["xlsx", "csv", "csv.gz", "parquet", "jsonl"])
def test_a_full_disk_gives_one_line_and_leaves_the_old_output(ending):
    pytest.importorskip("resource")
    rows = np.random.default_rng(0).dirichlet(np.ones(3), 3000)
    pd.DataFrame(rows, columns=["p_bird", "p_cat", "p_dog"]).to_csv("in.csv", index=False)
    rc.save(rc.make("none").fit(SCORES, LABELS), "model.json")
    (output := Path(f"out.{ending}")).write_text("old")
    code = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000)); "
    code += "from bir_bench.cli import main; main()"
    line = [sys.executable, "-B", "-c", code, "apply", "model.json", "in.csv", "--output", output]
    done = subprocess.run(line, capture_output=True, text=True, check=False)
    assert done.stderr.splitlines()[-1].startswith(f"Error: cannot write {output}: File too large")
    assert (done.returncode, "Traceback" in done.stderr, output.read_text()) == (1, False, "old")

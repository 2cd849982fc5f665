"""ARFF as Weka's specification has it."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import arff as scipy_arff

from bir_bench.data.table_options import NO_OPTIONS
from bir_bench.data.tables import from_file
from bir_bench.files import table
from bir_bench.files.arff import open_arff, parse_arff
from bir_bench.files.encoding import Dialect
from bir_bench.messages import InputError
from tests.support import SHARED_DATA, needs_shared_data

HEAD = "@relation r\n@attribute x numeric\n@attribute s string\n@attribute y {a,b}\n@data\n"
CLEAN = f"{HEAD}0.25,u,a\n?,?,b\n"
SIM = "sim --method log --trials 1 --dataset"


def rows(text):
    cells = pd.concat(parse_arff("t", text).blocks()).to_numpy().tolist()
    return [[None if cell != cell else cell for cell in row] for row in cells]


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace("numeric", "integer"),
        CLEAN.replace("numeric", "Real [0, 1]"),
        CLEAN.replace("@attribute", "  @ATTRIBUTE").replace("@data", "\t@Data").replace("string", "STRING"),
        CLEAN.replace(" ", "\t").replace(",", "\t"),
        CLEAN.replace(",", " "),
        CLEAN.replace(",", " ,\t"),
        CLEAN.replace("\n", " % it's {a, comment\n%\n\n"),
        CLEAN.replace("\n", "%\r"),
        "\ufeff" + CLEAN.replace("\n", "\r\n") + "\x1a",
        CLEAN.replace("y {a,b}", "'y'{ 'a' , \"b\" }").replace("0.25,u", "'25e-2',\"u\""),
        CLEAN.replace("y {", "y{").replace("a\n", "a,\n"),
        CLEAN.replace("?", ""),
        CLEAN.replace("@data", "@inputs x, s\n@outputs y\n@data"),
        f"{HEAD}{{0 0.25, 1 u}}\n{{ 0 ?,1\t?,2 'b' }} % sparse\n",
    ],
)
def test_every_spelling_gives_the_same_table(text):
    assert rows(text) == [[0.25, "u", "a"], [None, None, "b"]]
    found = parse_arff("t", text)
    assert (found.columns, found.kinds) == (["x", "s", "y"], ["numeric", "string", "nominal"])


@pytest.mark.parametrize(
    ("token", "value"),
    [
        ("'?'", "?"),
        ("''", ""),
        ("'50% {a, b}'", "50% {a, b}"),
        ("'{'", "{"),
        ("','", ","),
        ('"it\'s"', "it's"),
        ("it's", "it's"),
        (r"'\'(-inf-5]\''", "'(-inf-5]'"),
        (r"'C:\\'", "C:\\"),
        (r"'\t\n\r\%\"\101\u00e9\q'", '\t\n\r%"Aéq'),
        ("a\x85b\u2028\xa0c", "a\x85b\u2028\xa0c"),
    ],
)
def test_quotes_and_escapes_in_names_levels_and_text(token, value):
    text = f"@attribute {token} {{{token}, z}}\n@attribute text string\n@data\n{token},{token}\n"
    assert (parse_arff("t", text).columns[0], rows(text)) == (value, [[value, value]])


@given(
    st.lists(st.tuples(st.floats(allow_nan=False), st.none() | st.text(" \t\n\r,%'\"\\{}?@é0n")), min_size=1),
    st.sampled_from(["{},{}", "{}\t{} % note", "{{0 {}, 1 {}}}", "{} , {}, {{2}}"]),
)
def test_what_is_written_is_read_back(cells, layout):
    escapes = str.maketrans({"\\": r"\\", "'": r"\'", "\n": r"\n", "\r": r"\r"})
    lines = [layout.format(x, "?" if s is None else f"'{s.translate(escapes)}'") for x, s in cells]
    assert rows("\n".join(["@attribute x real", "@attribute s string", "@data", *lines])) == [
        *map(list, cells)
    ]


def test_a_sparse_row_leaves_out_zeros_and_first_levels_and_any_row_may_have_a_weight():
    text = f"{HEAD}{{}}\n{{2 b}}, {{0.5}}\n1,u,b,{{3}}\n2 v a {{4}}\n"
    assert rows(text) == [[0, "0", "a"], [0, "0", "b"], [1, "u", "b"], [2, "v", "a"]]
    assert parse_arff("t", text).weights.tolist() == [1, 0.5, 3, 4]


def test_blocks_hold_every_row_once_under_its_line_number(monkeypatch):
    monkeypatch.setattr(table, "BLOCK_CELLS", 6)
    blocks = list(parse_arff("t", HEAD + "".join(f"{6 + 2 * i},u,a\n%\n" for i in range(5))).blocks())
    assert [block.index.tolist() for block in blocks] == [[6, 8], [10, 12], [14]]
    assert pd.concat(blocks)[0].tolist() == [6, 8, 10, 12, 14]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f"\n\n{CLEAN}1,u", "line 10: 2 values, but the header has 3"),
        (f"{CLEAN}1,big dog,a", "line 8: 4 values"),
        (f"{CLEAN}1,u,c", "line 8: in the column 'y', 'c' is not among the declared values a, b"),
        (f"{CLEAN}1,u,'?'", "line 8: in the column 'y', '?' is not among"),
        (f"{CLEAN}'?',u,a", "line 8: in the column 'x', '?' is not a number"),
        (f"{CLEAN}1_0,u,a", "line 8: in the column 'x', '1_0' is not a number"),
        (f"{CLEAN}1,'u,a\n2,v',b", "line 8: a quote is left open"),
        (f"{CLEAN}1,}},a", "line 8: a brace"),
        (f"{CLEAN}1,u,a,{{-1}}", "line 8: the weight '-1'"),
        (f"{CLEAN}{{3 1}}", "line 8: '3' is not a column number from 0 to 2"),
        (f"{CLEAN}{{0 1, 0 2}}", "line 8: a sparse row gives one column twice"),
        (f"{CLEAN}{{0 1", "line 8: a sparse row must be"),
        (CLEAN.replace("x numeric", "my x numeric"), "line 2: 'x' is not a type"),
        (CLEAN.replace("x numeric", "x"), "line 2: @attribute needs a name and a type"),
        (CLEAN.replace("@attribute x", "@atribute x"), "line 2: expected @relation"),
        (CLEAN.replace("s string", "x string"), "line 3: a second attribute is called 'x'"),
        (CLEAN.replace("{a,b}", "{5%,9%}"), "line 4: nominal values need"),
        (CLEAN.replace("string", "relational"), "line 5: the relational attribute 's' has no @end"),
        (CLEAN.replace("@data\n", "@data "), "line 5: @data must stand alone"),
        (CLEAN.replace("@data\n", ""), "line 5: an ARFF file needs"),
        ("", "an ARFF file needs"),
    ],
)
def test_a_fault_is_named_with_its_line(text, words):
    with pytest.raises(InputError) as caught:
        parse_arff("t", text)
    assert words in str(caught.value)


def test_lines_that_make_a_pattern_backtrack_are_read_at_once():
    """At this size anything worse than linear time would not end."""
    n = 200_000
    levels = ",".join(f"v{i}" for i in range(n))
    assert rows(f"@attribute x {{{levels}}} % codes\n@data\n{' ' * n}v7{' ' * n}%") == [["v7"]]
    for row in ("'" + r"\'" * n, "'" + "\\" * (2 * n + 1), '"' + "a," * n):
        with pytest.raises(InputError, match="line 6: a quote is left open"):
            parse_arff("t", HEAD + row)


def test_sparse_rows_beyond_the_limit_are_refused_before_they_are_filled_in(monkeypatch):
    monkeypatch.setattr(table, "MAX_CELLS", 100)
    with pytest.raises(InputError, match="120 cells"):
        parse_arff("t", HEAD + "{}\n" * 40)


def test_dates_nested_tables_and_weights_are_left_out_by_name(cli, refused):
    head = "@relation r\n{}@attribute x integer\n@attribute y {{a,b}}\n@data\n"
    more = "Made in May\n@attribute when date 'yyyy-MM-dd HH:mm'\n"
    more += "@attribute bag relational\n  @attribute x real\n@end bag\n"
    plain = [f"{i / 4},{'ab'[i % 2]}" for i in range(20)]
    Path("plain.arff").write_text(head.format("") + "\n".join(plain))
    Path("rich.arff").write_text(
        head.format(more) + "\n".join(f"'2020-01-01 10:00',\"1\\n2\",{row},{{2}}" for row in plain)
    )
    rich, expected = (from_file(Path(name), NO_OPTIONS, Dialect()) for name in ("rich.arff", "plain.arff"))
    assert (rich.fingerprint, rich.numeric[:3, 0].tolist()) == (expected.fingerprint, [0, 0.25, 0.5])
    notices = cli(f"{SIM} rich.arff").stderr
    for words in ("'when', which holds dates", "'bag', which holds nested", "weights are not used", "line 2"):
        assert words in notices
    assert "weights" not in cli(f"{SIM} plain.arff").stderr
    assert "the target 'when' holds dates" in refused(f"{SIM} rich.arff --target when")


def test_a_missing_target_is_named_by_its_line(refused):
    Path("own.arff").write_text(f"{CLEAN}% note\n1,u,?\n")
    assert "own.arff, line 9, column 'y': the target is missing" in refused(f"{SIM} own.arff")


@needs_shared_data
@pytest.mark.parametrize("name", ["balance-scale", "cleveland", "dermatology", "vehicle"])
def test_real_files_are_read_as_scipy_reads_them(name):
    path = SHARED_DATA / f"{name}.arff"
    (expected, meta), found = scipy_arff.loadarff(path), open_arff(name, path, Dialect())
    assert (found.columns, found.kinds) == (meta.names(), meta.types())
    for index, column in enumerate(found.columns):
        numeric = found.kinds[index] == "numeric"
        cells = found.cells[index].fillna(math.nan if numeric else "?").tolist()
        np.testing.assert_array_equal(cells, expected[column].astype(float if numeric else str))

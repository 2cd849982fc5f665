"""A stray quote costs no row and changes no cell, and lines are joined only where that is plainly right."""

import csv
import io
from contextlib import suppress
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bir_bench.files import table
from bir_bench.files.reading import open_table
from bir_bench.messages import InputError
from tests.support import calibrated

N = 1000
SCORES, LABELS = calibrated(N, 2)
STRAYS = {99: '"I loved it', 500: '"Jaws" is great', 600: '"Great"', 899: 'he said "no" to it'}


def reviews(texts, place=0, delimiter="\t"):
    """Predictions beside a column of text, written with no quoting. Gives the rows, the header first."""
    rows = [["prob", "label"], *([f"{p:.6f}", str(y)] for p, y in zip(SCORES[:, 1], LABELS, strict=True))]
    for number, row in enumerate(rows):
        row.insert(place, texts.get(number - 1, "fine") if number else "text")
    Path("in").write_text("".join(delimiter.join(row) + "\n" for row in rows))
    return rows


def read(content=None):
    if content is not None:
        Path("in").write_bytes(content.encode())
    with open_table("in", table.Dialect(), ["text"]) as opened:
        return [opened.columns, *(list(row) for block in opened.blocks() for row in block.to_numpy())]


@pytest.mark.parametrize("block_cells", [30, table.BLOCK_CELLS])
@pytest.mark.parametrize("delimiter", "\t,")
@pytest.mark.parametrize("place", [0, 1, 2])
@pytest.mark.parametrize(
    "texts",
    [
        STRAYS,
        {99: '"open'},
        {998: '"a" b'},
        {7: "very good", 500: '"Jaws"'},
        {0: '"a', 1: 'b"', 2: '5" disk'},
    ],
)
def test_a_file_with_no_quoting_is_read_as_written(monkeypatch, texts, place, delimiter, block_cells):
    monkeypatch.setattr(table, "BLOCK_CELLS", block_cells)
    rows = reviews(texts, place, delimiter)
    assert read() == rows


@pytest.mark.parametrize("place", [0, 1, 2])
def test_every_command_uses_every_row_and_apply_keeps_the_text(cli, place):
    rows = reviews(STRAYS, place)
    assert '"rows": 1000' in cli("evaluate in --label label --format json").stdout
    cli("fit in --label label --method prior --output model.json")
    cli("apply model.json in --output out.tsv")
    written = [line.split("\t") for line in Path("out.tsv").read_text().splitlines()]
    assert [row[place] for row in written] == [row[place] for row in rows]
    (prior,) = {row[rows[0].index("prob")] for row in written[1:]}
    assert float(prior) == pytest.approx(LABELS.mean(), abs=1e-3)
    cli("apply model.json in --output out.csv")
    assert pd.read_csv("out.csv")["text"].tolist() == [row[place] for row in rows[1:]]


@pytest.mark.parametrize("delimiter", "\t,")
@pytest.mark.parametrize("place", [0, 1, 2])
@pytest.mark.parametrize("last", [100, 899])
def test_two_quotes_that_may_or_may_not_be_a_pair_are_refused(place, delimiter, last):
    reviews({99: '"I loved it', last: 'it was 5"'}, place, delimiter)
    with pytest.raises(InputError, match=f"line 101: a quote is left open.* line {last + 2};"):
        read()


@pytest.mark.parametrize("delimiter", "\t,")
def test_rows_with_blanks_are_not_joined_either(delimiter):
    with pytest.raises(InputError, match="line 3: a quote is left open"):
        read(
            'text,prob,stars\nfine,0.1,4\n"good,0.2,\nso so,0.3,NA\nit was 5",0.4,3\n'.replace(",", delimiter)
        )


def test_rows_with_no_numbers_are_not_joined_either():
    with pytest.raises(InputError, match="line 3: a quote is left open"):
        read('text,label\nfine,a\n"good,b\nso so,a\nbad",b\n')


def test_a_stray_quote_among_quoted_cells_stays_in_its_cell_or_is_refused():
    start = 'text,prob\n"yes, really",0.1\n'
    assert read(f'{start}"Jaws" is great,0.2\n"a, \\"b\\"",0.3\n')[1:] == [
        ["yes, really", "0.1"],
        ['"Jaws" is great', "0.2"],
        ['"a, \\"b\\""', "0.3"],
    ]
    with pytest.raises(InputError, match="line 3: a quote is left open"):
        read(f'{start}"I loved it,0.2\nhe said "no" to it,0.3\n')


def test_a_column_of_quoted_cells_shows_that_quotes_are_in_use():
    assert read('label,text\n"a",5" disk\n"b",fine\n')[1:] == [["a", '5" disk'], ["b", "fine"]]


@pytest.mark.parametrize(
    "rows",
    [
        [["id", "text", "prob", "label"], ["1", "Well, yes, no\nor, maybe", "0.3", "a"]],
        [["prob", "label", "text"], ["0.3", "a", "Dear all,\nred, green, blue"]],
        [["prob", "label", "text"], ["0.3", "a", "See this row:\n0.4,b,fine\nThanks"]],
        [["prob", "label", "text"], ["0.3", "a", "My data:\n1,2,3\n4,5,6\n7,8,9\nWhy?"]],
        [["text", "label"], ["Hello, you\nand, again\nbye", "a"]],
    ],
)
def test_prose_with_as_many_commas_as_a_row_is_one_cell(rows):
    csv.writer(stream := io.StringIO()).writerows(rows)
    assert read(stream.getvalue()) == rows


@settings(max_examples=300)
@given(st.lists(st.text('a "', max_size=4), min_size=2, max_size=8), st.sampled_from([0, 1, 2]))
def test_no_quotes_in_unquoted_text_lose_a_row(texts, place):
    rows = [["prob", "label"], *([f"0.{number}", "x"] for number in range(len(texts)))]
    for row, text in zip(rows, ["text", *texts], strict=True):
        row.insert(place, text)
    with suppress(InputError):
        found = read("".join("\t".join(row) + "\n" for row in rows))
        assert [row[:place] + row[place + 1 :] for row in found] == [r[:place] + r[place + 1 :] for r in rows]

"""A file as people save it gives the same numbers as a clean one, or a message that names the place."""

import csv
import gzip
import io
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.csv
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bir_bench.files import binary, encoding, table, text
from bir_bench.files.cells import Numbers, parse_number
from bir_bench.files.reading import open_table
from bir_bench.messages import InputError
from bir_bench.predictions.loading import load_predictions
from bir_bench.predictions.request import Request

CLEAN = "id,p_café,p_NA,p_None,label\n1,0.7,0.2,0.1,café\n2,0.125,0.75,0.125,NA\n"
CLEAN += "3,0,0,1,None\n4,0.5,0.25,0.25,café\n"
FRAME = pd.read_csv(io.StringIO(CLEAN), keep_default_na=False)
SCORES = FRAME.iloc[:, 1:4].to_numpy()


def load(content, label="label", **options):
    Path("file").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_predictions(Request("file", label, **options))


def saved(write, *args, **options):
    write(stream := io.BytesIO(), *args, **options)
    return stream.getvalue()


def workbook(stream):
    with pd.ExcelWriter(stream) as book:
        pd.DataFrame({"About": ["notes"]}).to_excel(book, sheet_name="Cover")
        FRAME.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
        book.sheets["Data"]["A1"] = "A title"


VARIANTS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("é\n", "e\u0301\n"),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": FRAME.to_csv(decimal=",", index=False),
    "tabs": CLEAN.replace(",", "\t"),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "percent signs": CLEAN.replace("0.125", "12.5%").replace("0.75", "75 %"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n \n,,,,\n"),
    "title": "Model 3, run 7\n\n" + CLEAN,
    "padded title": "label,,,,\nMade by,me,,,\n" + CLEAN,
    "spaces": CLEAN.replace(",", " , "),
    "spaces before quotes": FRAME.to_csv(index=False, quoting=1).replace(",", ", "),
    "letter case": CLEAN.replace("p_NA", "P_na").replace("label", "Label").replace("0.25,café", "0.25,CAFÉ"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "column order": FRAME.iloc[:, ::-1].to_csv(index=False),
    "pandas index": FRAME.to_csv(),
    "bare headers": CLEAN.replace("p_", ""),
    "bracketed headers": FRAME.rename(columns=lambda c: f"prob({c[2:]})" if c[:2] == "p_" else c).to_csv(
        index=False
    ),
    "other columns": FRAME.assign(p_max=SCORES.max(axis=1), note="two\nlines").to_csv(index=False),
    "gzip": gzip.compress(CLEAN.encode()),
    "Parquet": saved(FRAME.astype({"label": "category"}).to_parquet),
    "xlsx": saved(workbook),
    "npz": saved(
        np.savez, scores=SCORES, labels=np.array(FRAME["label"], dtype=str), classes=["café", "NA", "None"]
    ),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_read_the_same(name):
    found = load(VARIANTS[name])
    assert [label.casefold() for label in found.classes] == ["café", "na", "none"]
    assert (found.labels.tolist(), found.scores.tolist()) == ([0, 1, 2, 0], SCORES.tolist())


@pytest.mark.parametrize(
    ("content", "options", "classes", "labels", "first_row"),
    [
        ("a,b,c,label\n.7,.2,.1,0\n.2,.7,.1,2.0", {}, "0 1 2", [0, 2], [0.7, 0.2, 0.1]),
        ("a,b,c,label\n.7,.2,.1,1\n.2,.7,.1,3", {}, "1 2 3", [0, 2], [0.7, 0.2, 0.1]),
        ("p2,p1,p3,label\n.7,.2,.1,0\n.2,.7,.1,1\n.2,.7,.1,2", {}, "0 1 2", [0, 1, 2], [0.2, 0.7, 0.1]),
        ("p0,p1,p2,label\n.7,.2,.1,1\n.2,.7,.1,2\n.2,.7,.1,3", {}, "1 2 3", [0, 1, 2], [0.7, 0.2, 0.1]),
        ("0,1,2,label\n.7,.2,.1,1\n.2,.7,.1,2", {}, "0 1 2", [1, 2], [0.7, 0.2, 0.1]),
        ("a,b,c,label\n.7,.2,.1,1\n.2,.7,.1,2", {"classes": ("1,2,3",)}, "1 2 3", [0, 1], [0.7, 0.2, 0.1]),
        (
            "age,cat,dog,eel,label\n.5,.7,.2,.1,cat\n.4,.2,.7,.1,dog",
            {},
            "cat dog eel",
            [0, 1],
            [0.7, 0.2, 0.1],
        ),
        ("p_A,p_a,label\n.7,.3,a\n.2,.8,A", {}, "A a", [1, 0], [0.7, 0.3]),
        (
            "id,x,y,label\n1,.7,.3,u\n2,.2,.8,v",
            {"scores": ("y,x",), "classes": ("u", "v")},
            "u v",
            [0, 1],
            [0.3, 0.7],
        ),
        ("id,score,label\n7,.7,1\n8,.2,0", {}, "0 1", [1, 0], [0.3, 0.7]),
        ("score;label\n0,7;True\n0,2;False", {}, "False True", [1, 0], [0.3, 0.7]),
        ("p_ham,label\n.7,spam\n.2,ham", {}, "spam ham", [0, 1], [0.3, 0.7]),
        ("prob_pos,prob_neg,label\n.7,.3,1\n.2,.8,0", {}, "0 1", [1, 0], [0.3, 0.7]),
        ("prob,amount,label\n.7,31.5,1\n.2,8.1,0", {}, "0 1", [1, 0], [0.3, 0.7]),
        ("logit,weight,label\n1.5,.3,1\n.2,.8,0", {"logits": True}, "0 1", [1, 0], [-0.75, 0.75]),
        ("# p0,p1,label\n.7,.3,0.0e+00\n.2,.8,1.0e+00", {}, "0 1", [0, 1], [0.7, 0.3]),
        ("p_0,label\n.7,1\n.2,0", {}, "1 0", [0, 1], [0.3, 0.7]),
        ("id,z_a,z_b,z_c,label\n1,−2,5,0,a\n2,1,-inf,0,b", {"logits": True}, "a b c", [0, 1], [-2, 5, 0]),
    ],
)
def test_columns_find_their_classes(content, options, classes, labels, first_row):
    found = load(content, **options)
    assert (found.classes, found.labels.tolist()) == (classes.split(), labels)
    assert_allclose(found.scores[0], first_row)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("p_a,p_b,label\n", {}, "no rows"),
        (CLEAN, {"label": "truth"}, "no column 'truth'; its columns are id"),
        (CLEAN.replace("0.75", "x"), {}, "line 3, column 'p_NA': 'x' is not a number"),
        (CLEAN.replace("0.75", "0_75"), {}, "line 3, column 'p_NA': '0_75' is not a number"),
        (CLEAN.replace("0.75", ""), {}, "line 3, column 'p_NA': the score is missing"),
        (CLEAN.replace("0.75", "-3"), {}, "line 3, column 'p_NA': .*--logits"),
        (CLEAN.replace("0.75", "0.5"), {}, "line 3: the probabilities sum to 0.75"),
        (CLEAN.replace(",NA\n", ",\n"), {}, "line 3, column 'label': the label is missing"),
        (CLEAN + "5,.5,.25,.25,cafe\n", {}, "line 6, column 'label': the label 'cafe' has no score column"),
        (CLEAN.replace("0.75,", ""), {}, "line 3: 4 cells, but the header has 5"),
        (CLEAN.replace("0.75", "0,75"), {}, "line 3: 6 cells"),
        (CLEAN.replace("\n2,", '\n"2,').replace("\n1,", '\n"1,a",'), {}, "line 3: a quote is left open"),
        (CLEAN.replace("id,", "label,"), {}, "2 columns called 'label'"),
        (CLEAN.encode().replace(b"0.75", b"0.7\xff"), {}, "line 3: not valid UTF-8"),
        (b"\xff" + CLEAN.encode(), {}, "line 1: not valid UTF-8"),
        (CLEAN.replace("café", "猫和狗").encode("gbk"), {}, "--encoding"),
        (CLEAN.replace("0.75", "\0"), {}, "line 3: a NUL"),
        ("a,b,c,label\n.7,.2,.1,1\n.2,.7,.1,2", {}, r"both 0\.\.2 and 1\.\.3.*--classes"),
        ("s1,s2,label\n.7,.3,cat\n.2,.8,dog", {}, "--classes"),
        *[(f"{name},label\n.7,1\n.2,0", {}, "which class") for name in ("prob_negative", "model_0")],
        ("p_not_spam,label\n.7,ham\n.2,spam", {}, "which class"),
        ("a,b,loss,label\n.7,.3,.5,0\n.2,.8,.1,1", {"logits": True}, "which of the columns"),
        ("prob1,prob2,true_0,true_1,label\n.7,.3,1,0,0\n.2,.8,0,1,1", {}, "could be"),
        ("p_dog,p_cats,label\n.7,.3,dog", {"classes": ("cat,dog",)}, "cannot match"),
        ("p_a,p_b,label\n70,30,a\n20,80,b", {}, "percentages"),
        ("0.7,0.3,1\n0.2,0.8,0", {}, "add a header"),
        ("score,label\n.7,cat\n.2,dog", {}, "which class.*--classes"),
        ("p_a,p_b,q_a,q_b,label\n.7,.3,.5,.5,a\n.2,.8,.5,.5,b", {}, "could be.*--scores"),
        ("a,b,c,label\n1.5,.3,2.5,a\n.2,.8,.5,b", {"logits": True}, "is 'c' a class too"),
        ("p_a,p_b,label\n.7,.3,a", {"scores": ("p_b,p_a",), "classes": ("a,b",)}, "another order"),
        ('z_a,z_b,label\n"1,234",5,a\n1,2,b', {"logits": True}, "line 2, column 'z_a'.*--decimal"),
        (VARIANTS["Parquet"][:-30], {}, "not a readable Parquet"),
        (VARIANTS["xlsx"][:-30], {}, "not a readable xlsx"),
        (VARIANTS["gzip"][:-9], {}, "not a readable gzip"),
        (saved(np.savez, scores=SCORES, labels=np.array([{}] * 4)), {}, "pickled objects"),
        (saved(np.savez, scores=SCORES, labels=[0, 1]), {}, "4 rows of scores"),
        (saved(np.savez, probs=SCORES), {}, "needs a numeric array 'scores'"),
    ],
    ids=lambda value: value[-30:] if isinstance(value, str) else "",
)
def test_what_is_wrong_or_unclear_is_named(content, options, message):
    with pytest.raises(InputError, match=message):
        load(content, **options)


@pytest.mark.parametrize(
    ("cell", "mark", "value"),
    [
        ("1,234.5", None, 1234.5),
        ("1.234,5", None, 1234.5),
        ("1,234", ".", 1234),
        ("1,234", ",", 1.234),
        ("1 234,5", ",", 1234.5),
        ("0,123", None, 0.123),
        ("(2.5)", ".", -2.5),
        ("1,5E-03", ",", 0.0015),
        ("7%", None, 0.07),
    ],
)
def test_numbers(cell, mark, value):
    assert parse_number(cell, mark) == value


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(table, "BLOCK_CELLS", 1)
    monkeypatch.setattr(text, "HEAD_RECORDS", 2)


def test_blocks_do_not_change_values_or_line_numbers(small_blocks):
    assert load(VARIANTS["semicolons and decimal commas"]).scores.tolist() == SCORES.tolist()
    with pytest.raises(InputError, match=r"line 5, column 'p_café'.*decimal mark ','"):
        load(VARIANTS["semicolons and decimal commas"].replace("0,5;", "0.5;"))


CELLS = st.text('ab ,"\n\r\ufeff', max_size=3).filter(lambda cell: cell.count(",") < 2)
ROWS = st.lists(CELLS, min_size=3, max_size=3) | st.sampled_from([[], [" "], [""] * 3, [*"abc", ""]])


@settings(max_examples=60)
@given(st.lists(ROWS, max_size=30), st.sampled_from(["\n", "\r\n", "\r"]))
def test_rows_and_their_lines_are_those_of_pythons_reader(small_blocks, rows, ending):
    def written(cell):
        return '"' + cell.replace('"', '""') + '"' if re.search('[",\r\n]', cell) else cell

    content = ending.join(",".join(map(written, row)) for row in [[*"xyz"], [*"abc"], *rows])
    Path("file").write_bytes(content.encode())
    reader, line, expected = csv.reader(io.StringIO(content, newline="")), 1, {}
    for cells in reader:
        if line > 1 and "".join(cells).strip():
            expected[line] = cells[:3]
        line = reader.line_num + 1
    with open_table("file", table.Dialect()) as opened:
        found = [(row[0], list(row[1:])) for block in opened.blocks() for row in block.itertuples()]
    assert found == list(expected.items())


@given(st.lists(st.text("0159.,e+-% nif()_", min_size=1, max_size=5) | st.floats().map(repr), max_size=2))
@example(["12.5 %", " 1"])
@example(["nan(1)"])
@example(["5%3"])
@pytest.mark.parametrize("mark", ".,")
def test_a_column_is_read_as_its_cells_would_be(mark, cells):
    numbers = Numbers(table.Table("t", Path(), "text", ["x"], lambda: iter([]), 0, table.Dialect(None, mark)))
    try:
        expected = [parse_number(cell, mark) for cell in cells]
    except ValueError:
        with pytest.raises(InputError, match="not a number"):
            numbers.read(pd.Series(cells, dtype=object), 0)
    else:
        np.testing.assert_array_equal(numbers.read(pd.Series(cells, dtype=object), 0), expected)


def test_a_class_that_first_occurs_late_still_gets_its_column(small_blocks):
    found = load("id,a,b,c,label\n" + "1,2,0,0,a\n1,0,2,0,b\n" * 20 + "1,0,0,2,c\n", logits=True)
    assert (found.classes, found.scores[-1].tolist()) == (["a", "b", "c"], [0, 0, 2])


def test_a_file_is_parsed_once_beyond_its_first_block(small_blocks, monkeypatch):
    parsed, read_csv = [], pyarrow.csv.read_csv
    monkeypatch.setattr(pyarrow.csv, "read_csv", lambda *args: parsed.append(read_csv(*args)) or parsed[-1])
    load("p_a,p_b,w,g,label\n" + ".7,.3,1,u,a\n.2,.8,2,v,b\n" * 20, weight="w", group="g")
    assert sum(map(len, parsed[1:])) == 40


def test_limits_are_checked_before_reading(monkeypatch):
    np.lib.format.write_array_header_1_0(
        header := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": (10**10, 9)}
    )
    with zipfile.ZipFile(claim := io.BytesIO(), "w") as archive:
        archive.writestr("scores.npy", header.getvalue())
    for content in (claim.getvalue(), "x" * (encoding.MAX_LINE + 10), "a," * table.MAX_COLUMNS + "label\n"):
        with pytest.raises(InputError, match="limit"):
            load(content)
    monkeypatch.setattr(table, "MAX_CELLS", 10)
    monkeypatch.setattr(binary, "MAX_WORKBOOK_BYTES", 100)
    for name in ("CRLF", "Parquet", "xlsx"):
        with pytest.raises(InputError, match="limit"):
            load(VARIANTS[name])

"""Files for `apply`, written by hand, and its output as pandas, calamine and Arrow read it.

So no reader shares code with the writer that it checks.
"""

import gzip
import re
import zipfile
from datetime import datetime, timedelta
from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from openpyxl.xml.constants import SHARED_STRINGS
from python_calamine import CalamineWorkbook

import recalibrators as rc
from tests.support import overconfident

SCORES, LABELS = overconfident(300)
CLASSES = np.array(["bird", "cat", "dog"])
COLUMNS = [f"p_{name}" for name in CLASSES]
MODEL = rc.make("ts").fit(SCORES, CLASSES[LABELS])


def write_sheet(name, rows):
    """As Excel does, with shared texts and _xHHHH_. A tuple is a cell's attributes and content as XML."""
    texts = []

    def xml(value):
        match value:
            case tuple():
                return value
            case None:
                return "", ""
            case str():
                texts.append(
                    re.sub("[\0-\x08\x0b-\x1f\ufffe\uffff_]", lambda c: f"_x{ord(c[0]):04X}_", value)
                )
                return 't="s"', f"<v>{len(texts) - 1}</v>"
            case bool():
                return 't="b"', f"<v>{value:d}</v>"
            case datetime():
                return 's="1"', f"<v>{(value - datetime(1899, 12, 30)) / timedelta(1)!r}</v>"
        return "", f"<v>{value!r}</v>"

    cells = "".join("<row>" + "".join("<c {}>{}</c>".format(*xml(v)) for v in row) + "</row>" for row in rows)
    shared = "".join(f'<si><t xml:space="preserve">{escape(text)}</t></si>' for text in texts)
    (book := openpyxl.Workbook()).active.append([datetime(2000, 1, 1)])  # gives the style 1
    book.save("frame.xlsx")
    space = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
    with zipfile.ZipFile("frame.xlsx") as frame, zipfile.ZipFile(name, "w") as archive:
        parts = {part: frame.read(part) for part in frame.namelist()}
        parts["xl/worksheets/sheet1.xml"] = f"<worksheet {space}><sheetData>{cells}</sheetData></worksheet>"
        parts["xl/sharedStrings.xml"] = f"<sst {space}>{shared}</sst>"
        if b"sharedStrings" not in (types := parts["[Content_Types].xml"]):
            entry = f'<Override PartName="/xl/sharedStrings.xml" ContentType="{SHARED_STRINGS}"/></Types>'
            parts["[Content_Types].xml"] = types.replace(b"</Types>", entry.encode())
        for part, content in parts.items():
            archive.writestr(part, content)


def write(name, others):
    """A file with the scores first, and then those columns."""
    n = len(next(iter(others.values())))
    table = dict(zip(COLUMNS, SCORES[:n].T.tolist(), strict=True)) | others
    if name.endswith("npz"):
        with zipfile.ZipFile(name, "w") as archive:
            for key, array in ({"scores": SCORES[:n], "classes": CLASSES} | others).items():
                with archive.open(f"{key}.npy", "w") as member:
                    np.save(member, array)
    elif name.endswith("parquet"):
        pq.write_table(pa.table(table), name)
    elif name.endswith("xlsx"):
        write_sheet(name, [list(table), *zip(*table.values(), strict=True)])
    else:
        delimiter = "\t" if name.endswith("tsv") else ","

        def quoted(cell):
            return '"' + cell.replace('"', '""') + '"' if re.search(f'["\r\n{delimiter}]', cell) else cell

        rows = [table, *zip(*table.values(), strict=True)]
        content = "".join(delimiter.join(quoted(str(cell)) for cell in row) + "\r\n" for row in rows).encode()
        Path(name).write_bytes(gzip.compress(content) if name.endswith("gz") else content)


def read(name):
    """The columns of an output, each with its header first."""
    if name.endswith("parquet"):
        with pq.ParquetFile(name) as file:
            table = file.read()
        return [[header, *cells.to_pylist()] for header, cells in zip(table.schema.names, table, strict=True)]
    if name.endswith("xlsx"):
        rows = CalamineWorkbook.from_path(name).get_sheet_by_index(0).to_python()
        return [list(cells) for cells in zip(*rows, strict=True)]
    delimiter = "\t" if name.endswith("tsv") else ","
    return pd.read_csv(name, sep=delimiter, header=None, dtype=str, na_filter=False).T.to_numpy().tolist()

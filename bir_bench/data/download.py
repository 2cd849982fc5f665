"""Downloading from OpenML: a data set's description, and then the file that it names."""

import os
import re
from typing import Any
from xml.etree import ElementTree

from bir_bench.data.fetch import BusyError, DownloadError, Fetcher
from bir_bench.files.arff import MAX_ARFF_BYTES
from bir_bench.messages import notice

DEFAULT_SERVER = "https://www.openml.org"
API = "/api/v1/xml"
MAX_DESCRIPTION_BYTES = 10_000_000
#: OpenML's error code for an overloaded database.
TRY_AGAIN = "107"
#: How a file's address reports the same, in a line of text with status 200.
NO_DATABASE = re.compile(rb"[^@]{0,200}database connection error[^@]{0,1000}", re.IGNORECASE)


def download(name: str, openml_id: int, fetcher: Fetcher, optional: bool = False) -> dict[str, Any]:
    """A data set's checksummed ARFF `text`, with its `name`, `status`, `target` and `ignored` columns."""
    server = (os.environ.get("BIR_BENCH_OPENML_SERVER") or DEFAULT_SERVER).rstrip("/").removesuffix(API)

    def get(url: str, limit: int, checksum: str | None = None) -> bytes:
        return fetcher.fetch(
            name, url, limit=limit, checksum=checksum, optional=optional, inspect=_raise_error
        )

    description = _fields(get(f"{server}{API}/data/{openml_id}", MAX_DESCRIPTION_BYTES))
    first = {tag: texts[0] for tag, texts in description.items()}
    if "url" not in first:
        raise DownloadError("the server's reply is not a description of a data set")
    md5 = first.get("md5_checksum")
    content = get(first["url"], MAX_ARFF_BYTES, md5 and f"md5:{md5}")
    return {
        "name": first.get("name", "openml"),
        "status": first.get("status"),
        "target": first.get("default_target_attribute"),
        "ignored": description.get("ignore_attribute", []) + description.get("row_id_attribute", []),
        "text": _decode(name, content),
    }


def _fields(document: bytes) -> dict[str, list[str]]:
    """The texts of an XML document's top elements, by tag without its namespace. Empty if it is not XML."""
    try:
        root = ElementTree.fromstring(document.strip())
    except (ElementTree.ParseError, LookupError, ValueError):  # the last two for an unknown encoding
        return {}
    fields: dict[str, list[str]] = {}
    for element in root:
        if text := (element.text or "").strip():
            fields.setdefault(element.tag.rpartition("}")[2], []).append(text)
    return fields


def _raise_error(body: bytes) -> None:
    """Raise the error that a reply reports, if it does."""
    report = _fields(body) if b"<oml:error" in body[:200] else {}
    if "code" in report:
        words = "; ".join(report.get("message", []) + report.get("additional_information", []))
        cause = f"OpenML reports error {report['code'][0]}: {' '.join(words.split())}"[:200].rstrip(".: ")
        raise BusyError(cause) if report["code"] == [TRY_AGAIN] else DownloadError(cause)
    if NO_DATABASE.fullmatch(body) and not _fields(body).get("url"):
        raise BusyError("OpenML reports a database connection error")


def _decode(name: str, content: bytes) -> str:
    try:
        return content.decode()
    except UnicodeDecodeError:
        notice(f"{name} is not UTF-8; reading it as Latin-1.")
        return content.decode("latin-1")

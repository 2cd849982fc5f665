"""OpenML's catalogue, read by the `openml` package: names, descriptions and suites.

The package has no time limits, so its requests are carried by our `Fetcher`. That also gets the files.
"""

import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, Self
from unittest.mock import patch

import requests

from bir_bench.data.fetch import Answer, BusyError, DownloadError, Fetcher, raise_for_status, raise_if_busy
from bir_bench.files.arff import MAX_ARFF_BYTES
from bir_bench.messages import notice, one_line

DEFAULT_SERVER = "https://www.openml.org"
API = "/api/v1/xml"
#: The characters that OpenML allows in a name.
NAME = re.compile(r"[\w\-(),][\w\-(),.]*", re.ASCII)
MAX_REPLY_BYTES = 10_000_000
#: OpenML's error codes.
OVERLOADED, UNKNOWN_STUDY = 107, 601
#: How OpenML may also report an overloaded database: in a line of text, with status 200.
NO_DATABASE = re.compile(rb"[^@<]{0,200}database connection error[^@]{0,1000}", re.IGNORECASE)


def find_id(name: str, fetcher: Fetcher) -> int | None:
    """The first active version of the data set with this name, as the package's `get_dataset` takes it."""

    def first_version(openml: Any) -> int | None:
        versions = openml.datasets.list_datasets(data_name=name, status="active", output_format="dataframe")
        return None if versions.empty else int(versions["did"].min())

    return _ask(first_version, "a list of data sets", _Session(name, fetcher))


def suite_ids(suite: str, fetcher: Fetcher) -> list[int] | None:
    """The data sets of the benchmark suite with this id or alias, if there is one."""

    def members(openml: Any) -> list[int] | None:
        try:
            return openml.study.get_suite(suite).data or []
        except openml.exceptions.OpenMLServerException as error:
            if error.code == UNKNOWN_STUDY:
                return None
            raise

    return _ask(members, "a benchmark suite", _Session(suite, fetcher))


def download(name: str, openml_id: int, fetcher: Fetcher, optional: bool = False) -> dict[str, Any]:
    """A data set's checksummed ARFF `text`, with its `name`, `status`, `target` and `ignored` columns."""
    session = _Session(name, fetcher, optional)

    def description(openml: Any) -> tuple[str, str | None, dict[str, Any]]:
        found = openml.datasets.get_dataset(openml_id)
        is_deactivated = b"<oml:status>deactivated<" in session.last_reply  # the package drops the status
        about = {
            "name": found.name,
            "status": "deactivated" if is_deactivated else "active",
            "target": found.default_target_attribute,
            "ignored": [*(found.ignore_attribute or []), found.row_id_attribute],
        }
        return found.url, found.md5_checksum, about

    url, md5, about = _ask(description, "a description of a data set", session)
    content = fetcher.fetch(
        name,
        url,
        limit=MAX_ARFF_BYTES,
        checksum=md5 and f"md5:{md5}",
        optional=optional,
        inspect=_raise_if_overloaded,
    )
    return about | {"text": _decode(name, content)}


@dataclass
class _Session:
    """Stands in for the package's `requests.Session`, and sends its requests through the fetcher."""

    subject: str
    fetcher: Fetcher
    optional: bool = False
    last_reply: bytes = b""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def get(self, url: str, **_: Any) -> requests.Response:
        reply = self.fetcher.ask(self.subject, url, MAX_REPLY_BYTES, self.optional)
        raise_if_busy(reply)
        _raise_if_overloaded(reply.body)
        if b"<oml:error" not in reply.body[:200]:  # OpenML's own errors are for the package to read
            raise_for_status(reply)
        self.last_reply = reply.body
        response = requests.Response()
        response.status_code, response._content, response.encoding = reply.status, reply.body, "utf-8"
        response.headers["Content-Encoding"] = "gzip"  # or the package warns of each reply
        return response


def _ask(question: Callable[[Any], Answer], expected: str, session: _Session) -> Answer:
    """Put a question to the package, patiently. `expected` says in words what the reply should be."""

    def attempt() -> Answer:
        with _package(session) as openml:
            try:
                return question(openml)
            except DownloadError:
                raise
            except openml.exceptions.OpenMLServerException as error:
                words = " ".join(error.message.removesuffix(" - None").split())[:160].rstrip(".")
                raise DownloadError(f"OpenML reports error {error.code}: {words}") from None
            except openml.exceptions.OpenMLPrivateDatasetError:
                raise DownloadError("OpenML keeps it private") from None
            except Exception as error:  # the package checks no reply before it reads it
                if not session.last_reply:
                    raise _package_failure(error) from error
                raise DownloadError(f"the server's reply is not {expected}") from error

    return session.fetcher.patiently(session.subject, attempt)


@contextmanager
def _package(session: _Session) -> Iterator[Any]:
    """The package, set to our server and session. The user's own key and cache of it are left alone."""
    server = (os.environ.get("BIR_BENCH_OPENML_SERVER") or DEFAULT_SERVER).rstrip("/").removesuffix(API)
    with ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        try:
            import openml

            for change in (
                patch.multiple(openml.config, server=server + API, apikey="", connection_n_retries=1),
                patch.object(openml.config, "get_cache_directory", return_value=scratch),
                patch.object(requests, "Session", return_value=session),
            ):
                stack.enter_context(change)
        except (
            Exception
        ) as error:  # it reads a config file as it loads, and other releases have other settings
            raise _package_failure(error) from error
        yield openml


def _package_failure(error: Exception) -> DownloadError:
    """Like a failure of the whole server, it lets the bundled copies stand in."""
    return DownloadError(f"the openml package failed: {one_line(error)}; release 0.15 works", outage=True)


def _raise_if_overloaded(body: bytes) -> None:
    if NO_DATABASE.fullmatch(body) or f"<oml:code>{OVERLOADED}<".encode() in body[:400]:
        raise BusyError("OpenML reports a database connection error")


def _decode(name: str, content: bytes) -> str:
    try:
        return content.decode()
    except UnicodeDecodeError:
        notice(f"{name} is not UTF-8; reading it as Latin-1.")
        return content.decode("latin-1")

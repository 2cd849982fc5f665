"""The published predictions, from a server of our own on loopback."""

import hashlib
import math
import shutil
import socket
import threading
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest

from bir_bench.cache import Cache
from bir_bench.data import fetch, published
from bir_bench.data.sources import Sources
from bir_bench.experiments.runner import Study, prediction_scores
from bir_bench.experiments.settings import make_settings
from tests.support import SHARED_DATA, csv_rows, needs_shared_data, overconfident

LINE = "calibrate --method ts --metric brier --trials 1 --format csv --predictions"
NET = "/owner/repository/commit/net.npy"


class Mirror(SimpleHTTPRequestHandler):
    """Serves a folder, after the faults that `server.faults` lists."""

    def do_GET(self):
        self.server.requests.append(self.path)
        match self.server.faults.pop(0) if self.server.faults else None:
            case None:
                super().do_GET()
            case int(status):
                self.send_error(status)
            case fault:
                self.send_response(200)
                self.send_header("Content-Length", "100" if fault == "cut off" else "5")
                self.end_headers()
                self.wfile.write(b"other")

    def log_message(self, *_):
        pass


@contextmanager
def serving(folder, monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Mirror, directory=folder)) as server:
        server.faults, server.requests = [], []
        monkeypatch.setenv("BIR_BENCH_PUBLISHED_SERVER", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setenv("no_proxy", "*")
        monkeypatch.delenv("BIR_BENCH_SOURCE")
        monkeypatch.setattr(fetch, "Fetcher", partial(fetch.Fetcher, first_pause=0.01))
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


@pytest.fixture
def server(monkeypatch):
    """An index of two models on one data set, and its server."""
    (folder := Path("data/published/owner/repository/commit")).mkdir(parents=True)
    scores, labels = overconfident(200)

    def saved(name, array):
        np.save(path := folder / f"{name}.npy", array)
        return published.File(
            f"owner/repository/commit/{name}.npy", hashlib.sha256(path.read_bytes()).hexdigest()
        )

    entries = [
        replace(published.index()[0], dataset="toy", model=model, files=(saved(model, z), saved("y", labels)))
        for model, z in {"net": np.log(scores), "tree": scores}.items()
    ]
    monkeypatch.setattr(published, "index", lambda: entries)
    with serving(Path("data/published").resolve(), monkeypatch) as server:
        yield server


def test_each_file_is_downloaded_once_and_only_if_it_is_needed(cli, server):
    assert cli("datasets").stdout.count("download\n") == 2
    assert [row["model"] for row in csv_rows(cli(f"{LINE} toy/net").stdout)] == ["net"]
    assert server.requests == [NET, NET.replace("net", "y")]
    expected = cli(f"{LINE} published").stdout
    assert [row["model"] for row in csv_rows(expected)] == ["net", "tree"]
    assert cli(f"{LINE} toy --predictions toy/tree --source bundled").stdout == expected
    assert (len(server.requests), cli("datasets").stdout.count("cache\n")) == (3, 2)


def test_tasks_of_a_data_set_share_their_split(server):
    study = Study.prepare(make_settings("calibrate", predictions=("toy",)), Sources(Cache(Path("cache"))))
    (_, _, net), (_, _, tree) = prediction_scores(study, trial=1)
    np.testing.assert_allclose(np.exp(net.calibration), tree.calibration)


@pytest.mark.parametrize("fault", [503, 500, "cut off", "other content"])
def test_a_passing_fault_costs_another_try(cli, server, fault):
    server.faults = [fault]
    assert cli(f"{LINE} toy").stdout == cli(f"{LINE} toy --data-dir data --cache-dir other").stdout
    assert server.requests.count(NET) == 2


@pytest.mark.parametrize(
    ("fault", "words"), [(404, "404"), ("other content", "SHA256"), ("cut off", "broke off")]
)
def test_a_lasting_fault_is_named_and_nothing_is_cached(cli, server, fault, words):
    server.faults = [fault] * 9
    last = cli(f"{LINE} toy", status=1).stderr.splitlines()[-1]
    assert last.startswith("Error: could not download toy/net")
    assert (words in last, list(Path().glob("cache/*/*"))) == (True, [])


def test_a_damaged_download_is_fetched_again(cli, server):
    expected = cli(f"{LINE} toy/net").stdout
    for entry in Path("cache").glob("*downloads/*"):
        entry.write_bytes(entry.read_bytes()[:-1])
    assert (cli(f"{LINE} toy/net").stdout, len(server.requests)) == (expected, 4)


def test_without_a_network_or_a_copy_one_line_says_so(cli, server, monkeypatch):
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        monkeypatch.setenv("BIR_BENCH_PUBLISHED_SERVER", f"http://127.0.0.1:{unheard.getsockname()[1]}")
        (line,) = cli(f"{LINE} published", status=1).stderr.splitlines()
    assert all(words in line for words in ("cannot be reached", "no copy", "--data-dir"))


def test_the_data_folder_comes_first_and_bundled_never_downloads(cli, refused, server, monkeypatch):
    assert "forbids a download" in refused(f"{LINE} toy --source bundled")
    monkeypatch.setenv("BIR_BENCH_DATA", "data")
    assert cli(f"{LINE} toy").stdout == cli(f"{LINE} toy --source bundled").stdout
    shutil.copy(f"data/published{NET}".replace("net", "tree"), f"data/published{NET}")
    assert "net.npy does not have its SHA-256" in refused(f"{LINE} toy")
    assert server.requests == []


def test_the_listing_has_every_set_and_its_credit(cli):
    text = cli("datasets").stdout
    assert text.count("not here\n") == len({entry.name for entry in published.index()}) == 23
    assert all(credit in text for credit in published.CREDITS.values())
    assert max(map(len, text.splitlines())) <= 80


@needs_shared_data
@pytest.mark.parametrize("entry", published.index(), ids=lambda entry: entry.name)
def test_the_readers_reproduce_the_index(entry):
    found = published.load_published(entry, Sources(Cache(Path("cache")), SHARED_DATA, "bundled"))
    assert found.scores.shape == (entry.rows, entry.classes)
    assert round((found.scores.argmax(axis=1) == found.labels).mean(), 4) == entry.accuracy


@needs_shared_data
def test_real_files_download_and_give_every_cell(cli, monkeypatch):
    with serving(SHARED_DATA / "published", monkeypatch):
        rows = csv_rows(cli(f"{LINE} sst2 --predictions income --predictions cifar10/wideresnet").stdout)
    assert [row["model"] for row in rows] == ["gpt2", "gpt2-4shot", "mlp", "wideresnet"]
    assert all(math.isfinite(float(row["value"])) for row in rows)

"""The real download code, against a server of our own on loopback."""

import hashlib
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from bir_bench.cache import Cache
from bir_bench.data import download, sources
from bir_bench.data.sources import Sources
from bir_bench.messages import RunError

ROWS = "\n".join(f"{i},{i % 2 + i / 100},{'ab'[i % 2]},{'uv'[i % 3 == 0]}" for i in range(40))
HEAD = "@relation r\n@attribute id numeric\n@attribute x numeric\n@attribute y {a,b}\n@attribute z {u,v}"
ARFF = f"{HEAD}\n@data\n{ROWS}\n".encode()
DESCRIPTION = """<oml:data_set_description xmlns:oml="http://openml.org/openml">
<oml:id>{id}</oml:id><oml:name>toy</oml:name><oml:version>1</oml:version><oml:format>ARFF</oml:format>
<oml:url>{address}/file</oml:url><oml:md5_checksum>{md5}</oml:md5_checksum>
<oml:default_target_attribute>y</oml:default_target_attribute><oml:row_id_attribute>id</oml:row_id_attribute>
</oml:data_set_description>"""


class OpenML(BaseHTTPRequestHandler):
    def do_GET(self):
        server, is_file = self.server, self.path == "/file"
        server.requests.append(self.path)
        if server.fault == "hang" or (server.fault == "hang in the file" and is_file):
            server.released.wait(60)
            return
        md5 = hashlib.md5(ARFF + b"x" * (server.fault == "wrong checksum")).hexdigest()
        body = (
            ARFF
            if is_file
            else DESCRIPTION.format(id=self.path.split("/")[-1], address=server.address, md5=md5).encode()
        )
        self.send_response(503 if server.fault == "error status" else 200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[:100] if server.fault == "cut off" and is_file else body)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), OpenML) as server:
        server.address = f"http://127.0.0.1:{server.server_port}"
        server.fault, server.requests, server.released = None, [], threading.Event()
        monkeypatch.setenv("BIR_BENCH_OPENML_SERVER", server.address)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("BIR_BENCH_SOURCE")
        monkeypatch.setattr(download, "SILENCE", 1)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.released.set()
        server.shutdown()


def load(name, source="auto", target=None):
    return Sources(Cache(Path("cache")), source=source).load(name, target)


def test_a_download_is_cached_and_a_damaged_entry_is_fetched_again(server):
    dataset = load("glass")
    assert (dataset.source, dataset.classes, dataset.numeric.shape, dataset.nominal.shape) == (
        "openml",
        ("a", "b"),
        (40, 1),
        (40, 1),
    )
    assert set(server.requests) == {"/api/v1/xml/data/41", "/file"}
    server.fault, server.requests = "error status", []
    assert (load("glass").fingerprint, server.requests) == (dataset.fingerprint, [])
    (entry,) = Path("cache").glob("*downloads/*")
    entry.write_bytes(entry.read_bytes()[:-9])
    server.fault = None
    assert (load("glass").fingerprint, server.requests[-1]) == (dataset.fingerprint, "/file")


def test_any_id_with_its_own_target_or_another(server, cli):
    assert "OpenML (toy-7)" in cli("sim --dataset 7 --method log --trials 1").stdout
    assert load("7", target="z").classes == ("u", "v")


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("error status", "503"),
        ("hang", "no answer"),
        ("hang in the file", "timed out"),
        ("cut off", "IncompleteRead"),
        ("wrong checksum", "Checksum"),
    ],
)
def test_a_fault_is_named_and_nothing_is_cached(server, monkeypatch, fault, words):
    server.fault = fault
    monkeypatch.setattr(sources, "PATIENCE", 1)
    with pytest.raises(RunError, match=f"could not download glass.*{words}"):
        load("glass", "openml")
    assert not list(Path("cache").glob("*/*"))


@pytest.mark.parametrize("fault", ["hang", "refused", "error status"])
def test_the_bundled_copies_serve_with_one_notice(server, monkeypatch, cli, fault):
    server.fault = fault
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        if fault == "refused":
            monkeypatch.setenv("BIR_BENCH_OPENML_SERVER", f"http://127.0.0.1:{unheard.getsockname()[1]}")
        result = cli("sim --dataset glass --dataset cleveland --method log --trials 1")
    assert result.stderr.count("Using bundled data") == 1
    assert "bundled copy (glass, cleveland)" in " ".join(result.stdout.split())
    assert not any("194" in request for request in server.requests)

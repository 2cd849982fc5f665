"""The real download code, against a server of our own on loopback."""

import gzip
import hashlib
import json
import logging
import socket
import ssl
import threading
import time
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import openml
import pytest
import requests
import trustme

from bir_bench.cache import Cache
from bir_bench.data import fetch
from bir_bench.data.fetch import DownloadError, Fetcher
from bir_bench.data.sources import Sources
from bir_bench.messages import RunError

ROWS = "\n".join(f"{i},{i % 2 + i / 100},{'ab'[i % 2]},{'uv'[i % 3 == 0]}" for i in range(40))
HEAD = "@relation r\n@attribute id numeric\n@attribute x numeric\n@attribute y {a,b}\n@attribute z {u,v}"
ARFF = f"{HEAD}\n@data\n{ROWS}\n"
DESCRIPTION = """<oml:data_set_description xmlns:oml="http://openml.org/openml">
<oml:id>{id}</oml:id><oml:version>1</oml:version><oml:format>ARFF</oml:format>
<oml:name>toy</oml:name><oml:status>{status}</oml:status><oml:url>{address}/file/{id}</oml:url>
<oml:md5_checksum>{md5}</oml:md5_checksum><oml:row_id_attribute>id</oml:row_id_attribute>
<oml:ignore_attribute>{ignore}</oml:ignore_attribute>
<oml:default_target_attribute>{target}</oml:default_target_attribute></oml:data_set_description>"""
ERROR = """<oml:error xmlns:oml="http://openml.org/openml">
<oml:code>{}</oml:code><oml:message>Some words</oml:message></oml:error>"""
LIST = '<oml:data xmlns:oml="http://openml.org/openml">{}</oml:data>'
LISTED = """<oml:dataset><oml:did>{}</oml:did><oml:name>credit-g</oml:name><oml:version>{}</oml:version>
<oml:status>active</oml:status><oml:format>ARFF</oml:format></oml:dataset>"""
SUITE = """<oml:study xmlns:oml="http://openml.org/openml"><oml:id>99</oml:id>
<oml:alias>OpenML-CC18</oml:alias>
<oml:main_entity_type>{kind}</oml:main_entity_type><oml:name>A suite</oml:name>
<oml:description>…</oml:description><oml:status>active</oml:status>
<oml:creation_date>2019-02-21T18:47:13</oml:creation_date><oml:creator>1</oml:creator>
<oml:data><oml:data_id>31</oml:data_id><oml:data_id>32</oml:data_id><oml:data_id>33</oml:data_id></oml:data>
<oml:tasks><oml:task_id>1</oml:task_id></oml:tasks></oml:study>"""
CATALOGUE = {
    "/data/list/data_name/credit-g/": (200, LIST.format(LISTED.format(44096, 2) + LISTED.format(31, 1))),
    "/data/list/": (412, ERROR.format(372)),
    "/study/OpenML-CC18": (200, SUITE.format(kind="task")),
    "/study/99": (200, SUITE.format(kind="task")),
    "/study/14": (200, SUITE.format(kind="run")),
    "/study/": (412, ERROR.format(601)),
}
GLASS, GLASS_FILE = "/api/v1/xml/data/41", "/file/41"
ALWAYS = 1000
BOTH = "sim --dataset glass --dataset cleveland --method log --trials 1"
Quick = partial(Fetcher, first_pause=0.01)


class OpenML(BaseHTTPRequestHandler):
    """Serves `server.files` by id, or else `server.content`, after the path's `server.faults`."""

    def do_GET(self):
        server = self.server
        server.requests.append(self.path)
        fault = server.faults[self.path].pop(0) if server.faults.get(self.path) else None
        status = fault if isinstance(fault, int) else 200
        body = server.files.get(self.path.split("/")[-1], server.content)
        path = self.path.replace("/status/active", "")
        if listed := [reply for part, reply in CATALOGUE.items() if part in path]:
            status, body = fault or listed[0][0], listed[0][1].encode()
        elif not self.path.startswith("/file"):
            known = {"id": self.path.split("/")[-1], "md5": hashlib.md5(body).hexdigest()}
            body = DESCRIPTION.format(address=server.address, **known, **server.fields).encode()
        headers = {"Retry-After": "7"} if fault == 429 else {}
        match fault:
            case "slow":
                time.sleep(0.5)
            case "hang":
                server.released.wait(60)
                return
            case "hang up":
                return
            case "error 107" | "error 111":
                status, body = 412, ERROR.format(fault[-3:]).encode()
            case "no database":
                body = b"Database connection error. Usually due to high server load. Please wait N seconds."
            case "other content":
                body = b"<html>Please log in</html>"
            case "moved":
                status, headers = 302, {"Location": self.path}
            case "packed":
                body, headers = gzip.compress(body), {"Content-Encoding": "gzip"}
        self.send_response(status)
        for name, value in (headers | {"Content-Length": str(len(body))}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body[:100] if fault == "cut off" else body)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch, request):
    with ThreadingHTTPServer(("127.0.0.1", 0), OpenML) as server:
        scheme = getattr(request, "param", "http")
        if scheme == "https":
            authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            authority.issue_cert("127.0.0.1").configure_cert(context)
            authority.cert_pem.write_to_path("authority.pem")
            server.socket = context.wrap_socket(server.socket, server_side=True)
        server.address = f"{scheme}://127.0.0.1:{server.server_port}"
        server.files = {}
        server.faults, server.requests, server.released = {}, [], threading.Event()
        server.content, server.fields = ARFF.encode(), {"status": "active", "target": "y", "ignore": ""}
        monkeypatch.setenv("BIR_BENCH_OPENML_SERVER", server.address)
        monkeypatch.setenv("no_proxy", "*")
        monkeypatch.delenv("BIR_BENCH_SOURCE")
        monkeypatch.setattr(fetch, "Fetcher", Quick)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.released.set()
        server.shutdown()


@pytest.fixture
def notices(monkeypatch, caplog):
    monkeypatch.setattr(logging.getLogger("bir_bench"), "handlers", [caplog.handler])
    monkeypatch.setattr(logging.getLogger("bir_bench"), "propagate", False)
    return caplog


def load(name, source="auto", target=None, **waits):
    return Sources(Cache(Path("cache")), source=source, fetcher=Quick(**waits)).load(name, target)


def test_a_download_is_cached_and_a_damaged_entry_is_fetched_again(server, notices):
    dataset = load("glass")
    assert (dataset.source, dataset.classes, notices.text) == ("openml", ("a", "b"), "")
    assert dataset.numeric.shape == dataset.nominal.shape == (40, 1)
    assert (load("glass").fingerprint, server.requests) == (dataset.fingerprint, [GLASS, GLASS_FILE])
    (entry,) = Path("cache").glob("*downloads/*")
    entry.write_bytes(entry.read_bytes()[:-9])
    assert (load("glass").fingerprint, server.requests) == (dataset.fingerprint, [GLASS, GLASS_FILE] * 2)


def test_a_cache_entry_of_version_1_serves(server):
    entry = {"name": "toy", "target": "y", "ignored": ["id", None], "text": ARFF}
    Cache(Path("cache")).put("downloads", "7", json.dumps(entry).encode())
    dataset = load("7")
    assert (dataset.name, server.requests) == ("toy-7", [])
    assert dataset.fingerprint == load("8").fingerprint


def test_any_id_with_its_own_target_or_another(server, cli, monkeypatch):
    monkeypatch.setenv("BIR_BENCH_OPENML_SERVER", f"{server.address}/api/v1/xml/")
    assert "OpenML (toy-7)" in cli("sim --dataset 7 --method log --trials 1").stdout
    assert load("7", target="z").classes == ("u", "v")


@pytest.mark.parametrize("path", [GLASS, GLASS_FILE])
@pytest.mark.parametrize("fault", [504, 503, 502, 500, "error 107", "hang up", "cut off"])
def test_a_passing_fault_is_tried_again_with_a_notice(server, notices, path, fault):
    server.faults[path] = [fault, fault]
    assert (load("glass").source, notices.text.count("trying again")) == ("openml", 2)


@pytest.mark.parametrize("path", [GLASS, GLASS_FILE])
def test_pauses_grow_and_respect_retry_after(server, monkeypatch, path):
    server.faults[path], pauses = [503, 503, 429, 503], []
    monkeypatch.setattr(time, "sleep", pauses.append)
    assert (load("glass", first_pause=1).source, pauses) == ("openml", [1, 2, 7, 8])


@pytest.mark.parametrize("path", [GLASS, GLASS_FILE])
def test_a_slow_server_is_waited_for_with_a_notice(server, notices, path):
    server.faults[path] = ["slow"]
    assert load("glass", reach=0.25, quiet=0.1).source == "openml"
    assert "waiting for the server" in notices.text


def test_redirects_and_compression_are_followed(server):
    server.faults = {GLASS: ["moved", "packed"], GLASS_FILE: ["moved", "packed"]}
    assert load("glass").source == "openml"


def test_the_patience_is_set_by_the_environment_or_an_option(server, cli, refused, monkeypatch):
    line = "sim --dataset glass --method log --trials 1 --source openml"
    server.faults[GLASS] = ["slow", "slow"]
    monkeypatch.setenv("BIR_BENCH_PATIENCE", "0.2")
    assert "no answer in 0.2 s; --patience" in cli(line, status=1).stderr
    assert "OpenML (glass)" in cli(f"{line} --patience 30").stdout
    for value in ("0", "nan", "inf"):
        assert "--patience must be" in refused(f"{line} --patience {value}")


@pytest.mark.parametrize(
    ("path", "fault", "words"),
    [
        (GLASS, 503, "status 503, also after 0.3 s"),
        (GLASS, 429, "status 429, also after 0.3 s"),
        (GLASS, "error 111", "error 111: Some words"),
        (GLASS, "other content", "not a description"),
        (GLASS_FILE, "hang", "no answer in 0.3 s"),
        (GLASS_FILE, "cut off", "broke off"),
        (GLASS_FILE, "other content", "MD5 checksum"),
    ],
)
def test_a_lasting_fault_is_named_and_nothing_is_cached(server, path, fault, words):
    server.faults[path] = [fault] * ALWAYS
    with pytest.raises(RunError, match=f"could not download glass.*{words}"):
        load("glass", "openml", patience=0.3)
    assert not list(Path("cache").glob("*/*"))


@pytest.mark.parametrize("fault", ["hang", 504, "hang up"])
def test_in_an_outage_the_bundled_copies_serve_with_one_notice(server, cli, fault):
    server.faults[GLASS] = [fault] * ALWAYS
    result = cli(f"{BOTH} --patience 0.3")
    assert result.stderr.count("Using bundled data") == result.stderr.count("--source openml") == 1
    assert "bundled copy (glass, cleveland)" in " ".join(result.stdout.split())
    assert set(server.requests) == {GLASS}


@pytest.mark.parametrize(
    ("path", "fault"), [(GLASS, "error 111"), (GLASS, 500), (GLASS_FILE, 404), (GLASS_FILE, "other content")]
)
def test_one_data_sets_own_fault_does_not_swap_the_others(server, notices, path, fault):
    server.faults[path] = [fault] * ALWAYS
    sources = Sources(Cache(Path("cache")), fetcher=Quick())
    assert [sources.load(name).source for name in ("glass", "cleveland")] == ["bundled", "openml"]
    assert "Using bundled data for glass" in notices.text


@pytest.mark.parametrize("fault", ["refused", "unknown host", "hanging lookup", "malformed address"])
def test_without_a_server_the_bundled_copies_serve_with_no_second_try(server, monkeypatch, notices, fault):
    def look_up(*_):
        server.released.wait(60 if fault == "hanging lookup" else 0)
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")

    fetcher = Quick(reach=0.2, quiet=0.1) if fault == "hanging lookup" else Quick(reach=30)
    sources = Sources(Cache(Path("cache")), fetcher=fetcher)
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        scheme = "" if fault == "malformed address" else "http://"
        monkeypatch.setenv("BIR_BENCH_OPENML_SERVER", f"{scheme}127.0.0.1:{unheard.getsockname()[1]}")
        if fault != "refused":
            monkeypatch.setattr(socket, "getaddrinfo", look_up)
        assert {sources.load(name).source for name in ("glass", "cleveland")} == {"bundled"}
    (notice,) = notices.messages
    words = {"unknown host": "not known", "hanging lookup": "in 0.2 s", "malformed address": "127.0.0.1"}
    assert words.get(fault, "refused") in notice
    assert "--source openml" in notice


def test_a_slow_lookup_is_waited_for_where_no_copy_may_stand_in(server, monkeypatch):
    look_up = socket.getaddrinfo
    monkeypatch.setattr(socket, "getaddrinfo", lambda *place: time.sleep(0.2) or look_up(*place))
    assert load("glass", "openml", reach=0.01).source == "openml"


@pytest.mark.parametrize("server", ["https"], indirect=True)
@pytest.mark.parametrize("trust", ["REQUESTS_CA_BUNDLE", "certifi"])
def test_a_certificate_is_checked_as_requests_is_told_to(server, monkeypatch, trust):
    for name in ("REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE"):
        monkeypatch.delenv(name, raising=False)
    with pytest.raises(RunError, match=r"certificate is not trusted.*REQUESTS_CA_BUNDLE"):
        load("glass", "openml")
    if trust == "certifi":
        monkeypatch.setattr(requests.adapters, "DEFAULT_CA_BUNDLE_PATH", "authority.pem")
    else:
        monkeypatch.setenv(trust, "authority.pem")
    assert load("glass").source == "openml"


def test_several_targets_ask_for_one(server, cli, refused):
    server.fields["target"], line = "y,z", "sim --dataset 7 --method log --trials 1"
    assert "several targets for toy-7 (y, z); choose one with --target" in refused(line)
    assert "all but 'z' serve as features" in cli(f"{line} --target z").stderr


def test_a_deactivated_data_set_gets_a_notice_also_from_the_cache(server, notices):
    server.fields["status"] = "deactivated"
    assert load("7").fingerprint == load("7").fingerprint
    assert (notices.text.count("deactivated"), len(server.requests)) == (2, 2)


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8", "utf-8-sig"])
def test_a_download_may_be_latin_1(server, encoding):
    server.content = ARFF.replace("a,", "café,").encode(encoding)
    assert load("7").classes == ("b", "café")


def test_any_file_can_be_fetched_with_a_sha256_checksum(server):
    get = partial(Quick().fetch, "it", server.address + GLASS_FILE, limit=len(ARFF))
    server.faults[GLASS_FILE] = ["other content"]
    assert get(checksum=f"sha256:{hashlib.sha256(server.content).hexdigest()}") == server.content
    with pytest.raises(DownloadError, match="SHA256 checksum"):
        get(checksum=f"sha256:{'0' * 64}")


@pytest.mark.parametrize("fault", [None, "packed"])
def test_a_file_beyond_the_limit_is_refused_also_if_it_travels_packed(server, fault):
    server.content, server.faults[GLASS_FILE] = bytes(100_000), [fault]
    with pytest.raises(DownloadError, match="limit of 1,000 bytes"):
        Quick().fetch("it", server.address + GLASS_FILE, limit=1000)


@pytest.mark.parametrize("path", [GLASS, GLASS_FILE])
def test_a_line_about_the_database_is_waited_out(server, notices, path):
    server.faults[path] = ["no database"] * 5
    assert load("glass").source == "openml"
    assert notices.text.count("database connection error; trying again") == 5


@pytest.mark.parametrize("ignore", ["z,gone", '"z", "gone"'])
def test_one_entry_may_list_several_columns_to_leave_out(server, notices, ignore):
    server.fields["ignore"] = ignore
    assert load("7").nominal.shape == (40, 0)
    assert "leave out the column 'gone', but there is none" in notices.text


def test_a_name_is_the_first_active_version_and_then_needs_no_server(server, cli, monkeypatch):
    line = "sim --dataset credit-g --method log --trials 1"
    assert "OpenML (credit-g)" in cli(line).stdout
    assert "/status/active" in server.requests[0]
    assert server.requests[1:] == ["/api/v1/xml/data/31", "/file/31"]
    cli(line)
    assert len(server.requests) == 3


def test_an_unknown_name_is_refused_and_a_file_is_not_looked_up(server, refused):
    assert "OpenML has no active data set" in refused("sim --dataset glas")
    server.requests.clear()
    for name in ("mine.csv", "data/mine", "../x", ".."):
        assert "There is no such file" in refused("sim --dataset", name)
    assert "OpenML is not asked" in refused("sim --dataset credit-g --source bundled")
    assert not server.requests


def test_a_lookup_has_the_patience_of_a_download(server, cli):
    server.faults["/api/v1/xml/study/99"] = [503, 503]
    assert cli("sim --suite 99 --method log --trials 1").stderr.count("trying again") == 2
    server.faults["/api/v1/xml/study/OpenML-CC18"] = ["hang"]
    assert "no answer in 0.3 s" in cli("sim --suite OpenML-CC18 --patience 0.3", status=1).stderr


def test_a_suite_skips_what_cannot_be_used_and_says_why(server, cli):
    server.files["32"] = ARFF.replace("b,", "a,").replace("{a,a", "{a,b").encode()
    server.faults["/file/33"] = [404] * ALWAYS
    result = cli("calibrate --suite OpenML-CC18 --model nb --method ts --trials 1 --output suite.json")
    stored = json.loads(Path("suite.json").read_text())
    assert list(stored["datasets"]) == ["toy-31"]
    reasons = stored["settings"]["skipped_datasets"]
    assert ("needs at least two classes" in reasons["32"], "status 404" in reasons["33"]) == (True, True)
    assert result.stderr.count("needs at least two classes") == 1
    cli("report suite.json")
    assert "status 404" in Path("report.html").read_text()


def test_a_suite_beside_its_own_member_runs_it_once(server, cli):
    server.files |= {name: ARFF.replace("39,1.39", f"39,{name}").encode() for name in ("32", "33")}
    found = cli("sim --dataset credit-g --suite 99 --method log --trials 1 --format json").stdout
    assert list(json.loads(found)["datasets"]) == ["credit-g", "toy-32", "toy-33"]


def test_an_outage_does_not_shrink_a_suite(server, cli):
    server.faults["/api/v1/xml/data/32"] = [503] * ALWAYS
    assert "could not download data set 32" in cli("sim --suite 99 --patience 0.2", status=1).stderr


def test_what_is_no_suite_is_refused(server, cli, refused):
    assert "OpenML has no suite 'nope'" in refused("calibrate --suite nope")
    assert "not a benchmark suite" in cli("calibrate --suite 14", status=1).stderr
    assert "not bundled" in refused("calibrate --suite 99 --source bundled")
    assert "takes no --suite" in refused("calibrate --suite 99 --predictions published")


def test_the_users_key_and_settings_of_the_package_are_left_alone(server, monkeypatch):
    monkeypatch.setattr(openml.config, "apikey", "secret")
    before = openml.config.server, requests.Session
    load("7")
    assert "secret" not in "".join(server.requests)
    assert (openml.config.server, requests.Session, openml.config.apikey) == (*before, "secret")

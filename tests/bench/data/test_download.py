"""The real download code, against a server of our own on loopback."""

import hashlib
import json
import socket
import time
from functools import partial
from pathlib import Path

import pytest
import requests

from bir_bench.cache import Cache
from bir_bench.data.fetch import DownloadError
from bir_bench.data.sources import Sources
from bir_bench.messages import RunError
from tests.openml_server import ALWAYS, ARFF, BOTH, GLASS, GLASS_FILE, Quick, load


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
def test_retry_after_holds_beside_a_line_about_the_database(server, monkeypatch, path):
    server.faults[path], pauses = ["no database, for a while"], []
    monkeypatch.setattr(time, "sleep", pauses.append)
    assert (load("glass").source, pauses) == ("openml", [7])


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

"""Names and suites, looked up through the openml package on a server of our own."""

import json
from pathlib import Path
from unittest.mock import patch

import openml
import pytest
import requests

from bir_bench.data import sources
from tests.openml_server import ALWAYS, ARFF, load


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


@pytest.mark.parametrize("members", [(31, 32, 33), (41, 11, 33)], ids=["none bundled", "most bundled"])
def test_missing_files_all_over_are_an_outage(server, cli, monkeypatch, members):
    monkeypatch.setattr(sources, "suite_ids", lambda *_: members)
    server.faults |= {f"/file/{member}": [404] * ALWAYS for member in members}
    result = cli("sim --suite 99 --method log --trials 1", status=1)
    assert (result.stdout, "seems to have an outage" in result.stderr) == ("", True)


def test_a_suite_skips_a_data_set_that_is_too_small_for_the_split(server, cli):
    server.files["32"] = "\n".join(ARFF.splitlines()[:18]).encode()
    found = json.loads(cli("sim --suite 99 --method log --trials 1 --test-size 0.7 --format json").stdout)
    assert "--test-size 0.7 leaves" in found["settings"]["skipped_datasets"]["32"]


def test_options_for_columns_join_those_of_openml(server, cli):
    found = json.loads(
        cli("sim --dataset 7 --ignore z --group id --method log --trials 1 --format json").stdout
    )
    roles = {"target": ["y"], "numbers": ["x"], "group": ["id"], "left_out": ["z"]}
    assert found["datasets"]["toy-7"]["roles"] == roles


@pytest.mark.parametrize(
    ("owner", "name", "value"), [(openml, "config", object()), (openml.datasets, "get_dataset", lambda: None)]
)
def test_a_release_of_the_package_that_fails_is_like_a_server_that_does(server, cli, owner, name, value):
    with patch.object(owner, name, value):
        result = cli("sim --dataset glass --method log --trials 1")
        assert "Using bundled data: could not download glass (the openml package failed" in result.stderr
        assert "the openml package failed" in cli("sim --dataset 7", status=1).stderr

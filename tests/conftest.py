import os

import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from bir_bench.cli import main

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Each test has its own folder and cache, and uses the bundled data."""
    for name in [name for name in os.environ if name.startswith("BIR_BENCH_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("BIR_BENCH_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("BIR_BENCH_SOURCE", "bundled")
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli():
    """Run a command line in this process, and require its exit status."""

    def run(line, *more, status=0, stdin=None):
        words = [*line.split(), *map(str, more)]
        if (
            words[0] in ("calibrate", "sim", "timing", "tables", "figures", "check", "compare")
            and "--jobs" not in words
        ):
            words += ["--jobs", "1"]
        result = CliRunner().invoke(main, words, input=stdin, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run


@pytest.fixture
def refused(cli):
    """The message of a command that must end with status 2, one error line and no training."""

    def run(line, *more):
        result = cli(line, *more, status=2)
        assert result.stdout == ""
        assert "Training" not in result.stderr
        assert result.stderr.splitlines()[-1].startswith("Error: ")
        return result.stderr.splitlines()[-1]

    return run

"""Benchmarks of calibrators: `run` and `load` from Python, and the `bir-bench` command."""

from typing import TYPE_CHECKING, Any

from bir_bench.messages import InputError, RunError

if TYPE_CHECKING:
    from bir_bench.api import Benchmark, load, run

__all__ = ["Benchmark", "InputError", "RunError", "load", "run"]


def __getattr__(name: str) -> Any:
    """The numerical libraries load at the first use, so that the import and `--help` are quick."""
    if name not in __all__:
        raise AttributeError(f"module 'bir_bench' has no attribute {name!r}")
    from bir_bench import api

    return getattr(api, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

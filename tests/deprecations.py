"""A pytest plug-in that fails every test in which our code uses something deprecated.

The commands and the workers silence all warnings, which would defeat pytest's own `-W error`. So here no
blanket filter covers deprecations. They are recorded and not raised, so that no `except` can hide one.
"""

import sys
import traceback
import warnings

import pytest

OURS = ("recalibrators", "bir_bench")
KINDS = (DeprecationWarning, PendingDeprecationWarning, FutureWarning)
#: Only SVC(probability=True) gives the paper's uncalibrated SVM. Once it is gone, those cells are skipped.
ACCEPTED = "The `probability` parameter was deprecated"


def pytest_configure(config):
    for kind in KINDS:  # for what happens on import, before any test
        config.addinivalue_line("filterwarnings", rf"error::{kind.__name__}:({'|'.join(OURS)})\b")


def our_call(frame):
    """The line of ours that called the library which warns, or None if that was another library's call."""
    libraries = set()
    for caller, line in traceback.walk_stack(frame):
        package = caller.f_globals.get("__name__", "").partition(".")[0]
        if package in OURS:
            return f"{caller.f_code.co_filename}:{line}" if len(libraries) <= 1 else None
        if package.startswith(("importlib", "_frozen_importlib")) and libraries:
            return None  # what a library does while it loads is its own affair
        if package not in sys.stdlib_module_names:
            libraries.add(package)
    return None


@pytest.fixture(autouse=True)
def no_deprecations(monkeypatch):
    found, plain_filter = set(), warnings.simplefilter

    def filter_all_but_deprecations(action, category=Warning, *more, **options):
        plain_filter(action, category, *more, **options)
        if action == "ignore" and category is Warning:
            for kind in KINDS:
                plain_filter("always", kind)

    def record(message, category, *_):
        counts = issubclass(category, KINDS) and ACCEPTED not in str(message)
        if counts and (place := our_call(sys._getframe(1))):
            found.add(f"{place}: {category.__name__}: {message}")

    monkeypatch.setattr(warnings, "simplefilter", filter_all_but_deprecations)
    with warnings.catch_warnings(action="ignore"):
        warnings.showwarning = record
        yield
    if found:
        pytest.fail("\n".join(sorted(found)), pytrace=False)

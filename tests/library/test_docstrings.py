"""The library's docstrings are complete, the reference lists them, and their examples give what they show."""

import doctest
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import recalibrators
from recalibrators import contract, docstrings, metrics
from tests.support import ROOT

PACKAGE = Path(recalibrators.__file__).parent
WITH_EXAMPLES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
    for path in sorted(PACKAGE.rglob("*.py"))
    if b">>> " in path.read_bytes() and path != Path(docstrings.__file__)
]
#: These serve the package's own modules, and are not meant for users.
HELPERS = {"metrics.residuals", "metrics.top_class", "metrics.wilson_interval"}
HELPERS |= {"metrics.default_metrics", "metrics.row_scores"}


def public_names():
    found = {name: getattr(recalibrators, name) for name in recalibrators.__all__}
    for prefix, module in {"metrics": metrics, "contract": contract}.items():
        for name, function in inspect.getmembers(module, inspect.isfunction):
            if function.__module__.startswith(module.__name__) and not name.startswith("_"):
                found[f"{prefix}.{name}"] = function
    return {name: item for name, item in found.items() if callable(item) and name not in HELPERS}


def public_members():
    """The methods and properties of the public classes, each once, without those of scikit-learn."""
    found = {}
    for kind in filter(inspect.isclass, PUBLIC.values()):
        for name, member in inspect.getmembers(kind):
            function = member.fget if isinstance(member, property) else member
            is_ours = inspect.isfunction(function) and function.__module__.startswith("recalibrators.")
            if is_ours and not name.startswith("_"):
                found[function.__qualname__] = member
    return found


PUBLIC = public_names()
EVERYTHING = PUBLIC | public_members()


def sections(item):
    """The text under each heading, and under "" what comes before the first."""
    parts = ["", *re.split(r"(?m)^(\w+)\n-{3,}\n", inspect.getdoc(item) or "")]
    return dict(zip(parts[::2], parts[1::2], strict=True))


def described(section):
    """The names of those entries that have a type, and a description below it."""
    heads = re.findall(r"(?m)^(\S.*?) : \S.*\n    \S", section)
    return [name.lstrip("*") for head in heads for name in head.split(", ")]


@pytest.mark.filterwarnings("ignore:the top class is right in 0%")  # one check of the contract means that
@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_give_what_they_show(module):
    # Without the module's own names, an example must import what it uses, as a reader would.
    is_public = any(item.__module__ == module for item in PUBLIC.values())
    failed, attempted = doctest.testmod(importlib.import_module(module), globs={} if is_public else None)
    assert attempted and not failed


def test_the_reference_lists_every_public_name_and_no_other():
    page = (ROOT / "docs" / "reference" / "library.rst").read_text(encoding="utf-8")
    assert sorted(re.findall(r"(?m)^   ~?([\w.]+)$", page)) == sorted(PUBLIC)


@pytest.mark.parametrize("name", EVERYTHING)
def test_a_docstring_has_a_summary_and_describes_every_argument_and_the_result(name):
    item = EVERYTHING[name]
    found = sections(item)
    assert re.match(r".+\.(\n\n|$)", found[""]), "start with a sentence of one line"
    assert "$" not in inspect.getdoc(item), "add @with_shared_text"
    if isinstance(item, property):
        return
    signature = inspect.signature(item.__init__ if inspect.isclass(item) else item)
    arguments = [argument for argument in signature.parameters if argument != "self"]
    if hasattr(item, "__dataclass_fields__"):  # a result, which users read and never build
        assert sorted(described(found["Attributes"])) == sorted(arguments)
    else:
        assert described(found.get("Parameters", "")) == arguments
    if inspect.isfunction(item) and signature.return_annotation is not None:
        assert "Returns" in found


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_an_example_that_is_run(name):
    assert ">>> import recalibrators as rc" in sections(PUBLIC[name])["Examples"]
    assert PUBLIC[name].__module__ in WITH_EXAMPLES


@pytest.mark.parametrize("name", [name for name, item in PUBLIC.items() if hasattr(item, "_state")])
def test_a_calibrator_has_the_attributes_that_it_describes(name):
    kind = PUBLIC[name]
    unsaved = re.findall(r"self\.(\w+_) = ", inspect.getsource(kind)) if name == "TunedCalibrator" else []
    present = {*kind._state, *unsaved, "classes_", "n_features_in_"}
    assert set(described(sections(kind)["Attributes"])) <= present


def test_the_library_imports_without_docstrings():
    subprocess.run([sys.executable, "-OO", "-B", "-c", "import recalibrators.contract"], check=True)

"""Fingerprints of code, so that a changed method never gets a stale result.

A module's fingerprint covers its source and that of all it imports, directly or not. Installed libraries
count by their version instead.
"""

import ast
import hashlib
import platform
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib import metadata
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec, resolve_name
from pathlib import Path

import cloudpickle

from bir_bench.cache import digest
from bir_bench.rounding import chosen_kernels

OUR_PACKAGES = ("bir_bench", "recalibrators")
LIBRARIES = ("bir-bench", "numpy", "scipy", "scikit-learn", "numba", "POT")
#: Import names whose distribution is known, which saves a slow search.
DISTRIBUTIONS = {"sklearn": "scikit-learn", "ot": "POT"}


@cache
def versions() -> dict[str, str]:
    """The versions that decide results."""
    return {"python": platform.python_version()} | {name: _version(name) for name in LIBRARIES}


def extra_versions() -> dict[str, str]:
    """The versions that also decide the results of the dirichletcal extra."""
    return {name: _version(name) for name in ("dirichletcal", "jax")}


@cache
def installation() -> str:
    """A fingerprint of this package and its libraries, which a worker must share with the client."""
    roots = [Path(__file__).parents[2] / package for package in OUR_PACKAGES]
    sources = [_source(path) for root in roots for path in sorted(root.rglob("*.py"))]
    return digest(
        versions() | {"python": sys.version_info[:2]}, hashlib.sha256(b"".join(sources)).hexdigest()
    )


@cache
def code_fingerprint(module: str) -> str:
    """A hash of a module and everything it imports, and of the kernels that it is to run on."""
    return digest(_closure(module), chosen_kernels())


def file_fingerprint(path: str, package: str) -> str:
    """A hash of one module's source, without what it imports."""
    return _read(path, package)[0]


def ship_local_code(module: str) -> None:
    """Send a plug-in's own modules along with each task, as workers may have no such files."""
    for name in _closure(module):
        if name in sys.modules and name.partition(".")[0] not in OUR_PACKAGES and not _is_installed(name):
            cloudpickle.register_pickle_by_value(sys.modules[name])


def _closure(module: str) -> dict[str, str]:
    read_in_full = {*OUR_PACKAGES, module.partition(".")[0]} - DISTRIBUTIONS.keys()
    found: dict[str, str] = {}
    pending = [module]
    while pending:
        name = pending.pop()
        top = name.partition(".")[0]
        if name in found or top in sys.stdlib_module_names or _spec(top) is None:
            continue
        if top not in read_in_full and _is_installed(top):
            found[top] = _version(top)
        elif (spec := _spec(name)) and spec.origin and spec.has_location:
            found[name], imported = _read(spec.origin, spec.parent or "")
            pending.extend(imported)
    return found


@cache
def _spec(name: str) -> ModuleSpec | None:
    """Find a module without importing it or its parents."""
    if "." not in name:
        with suppress(ValueError, ImportError):
            return find_spec(name)
        return None
    parent = _spec(name.rpartition(".")[0])
    folders = list(parent.submodule_search_locations or []) if parent else []
    with suppress(KeyError):
        return PathFinder.find_spec(name, folders) if folders else None
    return None


def _is_installed(name: str) -> bool:
    spec = _spec(name.partition(".")[0])
    places = [spec.origin or "", *(spec.submodule_search_locations or [])] if spec else []
    return any({"site-packages", "dist-packages"} & set(Path(place).parts) for place in places)


def _source(path: Path) -> bytes:
    """The same whatever its line endings, which git changes on Windows."""
    return path.read_bytes().replace(b"\r\n", b"\n")


@cache
def _read(path: str, package: str) -> tuple[str, list[str]]:
    """A file's hash, and the names that it may import."""
    content = _source(Path(path))
    imported = list(_imports(ast.parse(content), package)) if path.endswith(".py") else []
    return hashlib.sha256(content).hexdigest(), imported


def _imports(tree: ast.AST, package: str) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level <= len(package.split(".")) * bool(package):
            base = resolve_name("." * node.level + (node.module or ""), package)
            yield from (base, *(f"{base}.{alias.name}" for alias in node.names))


@cache
def _version(name: str) -> str:
    with suppress(metadata.PackageNotFoundError):
        return metadata.version(DISTRIBUTIONS.get(name, name))
    return ",".join(map(metadata.version, metadata.packages_distributions().get(name, [])))

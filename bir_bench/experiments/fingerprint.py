"""Fingerprints of code, so that a changed method never gets a stale result.

A module's fingerprint covers its source and that of all it imports, directly or not. Installed libraries
count by their version instead. A plug-in's also covers what is in memory, as a notebook's class has no file,
and as a file may have changed since Python read it.
"""

import ast
import dis
import hashlib
import platform
import secrets
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache, cached_property
from importlib import metadata
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec, resolve_name
from pathlib import Path
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import cloudpickle

from bir_bench.cache import digest
from bir_bench.messages import notice
from bir_bench.rounding import chosen_kernels

OUR_PACKAGES = ("bir_bench", "recalibrators")
LIBRARIES = ("bir-bench", "numpy", "scipy", "scikit-learn", "numba", "POT")
#: Import names whose distribution is known, which saves a slow search.
DISTRIBUTIONS = {"sklearn": "scikit-learn", "ot": "POT"}
#: What Python adds to a class by itself, and which says nothing of what the class does.
BOOKKEEPING = {"__dict__", "__weakref__", "__slotnames__", "__firstlineno__", "__annotations__", "_abc_impl"}

#: For each of the user's modules: the import that loaded it, and its file's hash when that was first seen.
_loaded: dict[str, tuple[ModuleSpec | None, str]] = {}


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


def plug_in_fingerprint(plug_in: Any, module: str) -> str:
    """A hash of a class, a function or an estimator, and of all that it uses. It was found in `module`."""
    _spec.cache_clear()  # there may be new files
    in_memory = _InMemory()
    try:
        in_memory.dump(plug_in)
    except Exception:  # what cannot be told from another version of itself must not meet that in the cache
        in_memory.hash.update(secrets.token_bytes())
    home = getattr(plug_in, "__module__", None) or ""
    files = _closure(module, in_memory.modules, home.partition(".")[0])
    for name in filter(is_local, files):
        _warn_if_edited(name, files[name])
    return digest(in_memory.hash.hexdigest(), files, chosen_kernels())


def is_local(module: str | None) -> bool:
    """Whether it is the user's own: a notebook, a script or a file that is not installed."""
    top = (module or "__main__").partition(".")[0]
    is_known = top in OUR_PACKAGES or top in sys.stdlib_module_names
    return top == "__main__" or not (is_known or _is_installed(top))


def _warn_if_edited(module: str, file_hash: str) -> None:
    if module not in sys.modules:
        return
    spec = sys.modules[module].__spec__
    if module not in _loaded or _loaded[module][0] is not spec:
        _loaded[module] = spec, file_hash
    if _loaded[module][1] != file_hash:
        notice(
            f"Warning: the file of {module} has changed, but Python still runs what it loaded before. "
            f"Call importlib.reload({module}), or restart."
        )
        _loaded[module] = spec, file_hash


class _InMemory(cloudpickle.Pickler):
    """Hashes a pickle in which the user's code stands by its content, and other code by its name.

    Unlike a real pickle, it is the same in every process, and in whichever cell or line the code stands.
    """

    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        super().__init__(SimpleNamespace(write=self.hash.update), protocol=4)
        self.fast = True  # no memo, which would tell equal objects from identical ones
        self.modules: set[str] = set()
        self.seen: dict[int, tuple[int, Any]] = {}

    def persistent_id(self, item: Any) -> Any:
        """What is pickled in an item's place, or None for the item itself."""
        if isinstance(item, set | frozenset):
            return sorted(item, key=repr)
        if isinstance(item, CodeType):
            return self._code(item)
        if isinstance(item, cached_property):
            return [item.func]
        if not hasattr(item, "__dict__"):
            return None
        if id(item) in self.seen:
            return ["seen", self.seen[id(item)][0]]
        self.seen[id(item)] = len(self.seen), item
        if isinstance(item, ModuleType):
            return self._module(item)
        if isinstance(item, type | FunctionType):
            return self._definition(item)
        if "__wrapped__" in vars(item) and not is_local(type(item).__module__):  # numba.njit, functools.cache
            return [type(item), item.__wrapped__, getattr(item, "targetoptions", None)]
        return None

    def _module(self, module: ModuleType) -> list[Any]:
        self.modules.add(module.__name__)
        members = vars(module).items() if is_local(module.__name__) else ()
        return [module.__name__, [member for member in members if not member[0].startswith("__")]]

    def _definition(self, item: type | FunctionType) -> list[Any]:
        self.modules.add(item.__module__ or "")
        name = [item.__module__, item.__qualname__]
        is_made_at_run_time = isinstance(item, FunctionType) and "<locals>" in item.__code__.co_qualname
        if not (is_local(item.__module__) or is_made_at_run_time):
            return name
        members = [member for member in vars(item).items() if member[0] not in BOOKKEEPING]
        if isinstance(item, type):
            return [name, item.__bases__, members]
        scope = item.__globals__ if is_local(item.__globals__.get("__name__")) else {}
        used = [(key, scope[key]) for key in _names(item.__code__) if key in scope]
        return [name, item.__code__, item.__defaults__, item.__kwdefaults__, item.__closure__, used, members]

    def _code(self, code: CodeType) -> list[Any]:
        imported = [step.argval for step in dis.get_instructions(code) if step.opname == "IMPORT_NAME"]
        self.modules.update(imported)
        loaded = [sys.modules[name] for name in imported if name in sys.modules and is_local(name)]
        return [code.co_code, code.co_exceptiontable, code.co_consts, code.co_names, code.co_varnames, loaded]


def _names(code: CodeType) -> list[str]:
    """The global names and the attributes that it may read, also in the functions that it defines."""
    inner = [name for part in code.co_consts if isinstance(part, CodeType) for name in _names(part)]
    return sorted({*code.co_names, *inner})


def _closure(module: str, more: Iterable[str] = (), package: str = "") -> dict[str, str]:
    """The hash or version of all that a module and any `more` import.

    The module's own package and `package` are read in full, even if they are installed.
    """
    read_in_full = {*OUR_PACKAGES, module.partition(".")[0], package} - DISTRIBUTIONS.keys()
    found: dict[str, str] = {}
    pending = [module, *more]
    while pending:
        name = pending.pop()
        top = name.partition(".")[0]
        if name in found or top in ("", "__main__") or top in sys.stdlib_module_names or not _spec(top):
            continue
        if top not in read_in_full and _is_installed(top):
            found[top] = _version(top)
        elif (spec := _spec(name)) and spec.origin and spec.has_location:
            read = _read_again if is_local(top) else _read
            found[name], imported = read(spec.origin, spec.parent or "")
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


def _read_again(path: str, package: str) -> tuple[str, list[str]]:
    """A file's hash, and the names that it may import."""
    content, imported = _source(Path(path)), []
    with suppress(SyntaxError, ValueError):  # importing it will say so
        imported = list(_imports(ast.parse(content), package)) if path.endswith(".py") else []
    return hashlib.sha256(content).hexdigest(), imported


#: For the files that do not change while Python runs.
_read = cache(_read_again)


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

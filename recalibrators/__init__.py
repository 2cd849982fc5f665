"""Multiclass probability calibration in the style of scikit-learn, around Brenier isotonic regression."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from recalibrators.public import *  # noqa: F403

__version__ = "0.1.0"


def __getattr__(name: str) -> Any:
    """Import at the first use, as scikit-learn alone takes more than a second. `public` lists the names."""
    if name == "load":  # a server needs little else
        return import_module(f"{__name__}.persistence").load
    module = find_spec(f"{__name__}.{name}") if name.isidentifier() else None
    if module and not module.submodule_search_locations:
        return import_module(module.name)
    if name == "__all__" or not name.startswith("_"):
        public = import_module(f"{__name__}.public")
        globals().update({key: getattr(public, key) for key in public.__all__ if key not in globals()})
        globals()["__all__"] = [*public.__all__, "__version__"]
    if name not in globals():
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*__getattr__("__all__"), *globals()})

"""The built-in models. Each is defined by the function `build` in a module of its own name."""

import functools
import importlib
from typing import TYPE_CHECKING

from ecoexplore.model.names import unknown_name

if TYPE_CHECKING:
    from ecoexplore.model import definition
else:
    # The package loads `Model` on first use, so the annotations resolve and yet the names are listed without JAX.
    definition = importlib.import_module("ecoexplore")

__all__ = ["get", "names"]

_NAMES = (
    "alwan2024",
    "alwan2026",
    "hastings_powell",
    "host_parasitoid",
    "mackey_glass",
    "mohammed2024",
    "ricker",
    "rosenzweig_macarthur",
    "sahi2024",
    "sahi2025",
    "seir",
    "stochastic_sis",
)


def names() -> list[str]:
    """List the built-in models.

    Returns:
        The names that `get` and `load_model` accept, in alphabetical order.

    Examples:
        >>> "rosenzweig_macarthur" in names()
        True
    """
    return list(_NAMES)


def get(name: str) -> "definition.Model":
    """Return a built-in model.

    Every call with the same name returns the same immutable object, so its code is compiled only once.

    Args:
        name: One of the names that `names` lists.

    Returns:
        The model, with a `citation`, `descriptions` and a default `plane`. Its `notes` give any misprints in the
        source that affect it.

    Raises:
        InputValueError: If no built-in model has that name.

    Examples:
        >>> get("rosenzweig_macarthur").states
        ('prey', 'predator')
    """
    if name not in _NAMES:
        raise unknown_name(name, _NAMES, "built-in model")
    return _built(name)


@functools.cache
def _built(name: str) -> "definition.Model":
    return importlib.import_module(f"{__name__}.{name}").build()

"""The parts of the key under which a stepping kernel is kept on disk. They are known without tracing the kernel."""

import functools
import hashlib
import inspect
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ecoexplore.engine.backends.cache import package_hash


@functools.cache
def code_hash(*classes: type) -> str:
    """Return a hash of the package, of diffrax's version, and of the files that define those classes and their bases.

    The classes are those of the observers, which may be defined outside the package.
    """
    digest = hashlib.sha256(f"{package_hash()}{metadata.version('diffrax')}".encode())
    for each in classes:
        for base in each.__mro__[:-1]:
            digest.update(Path(inspect.getfile(base)).read_bytes())
    return digest.hexdigest()


def solver_description(solver: Any) -> str:
    """Return a diffrax solver's order and every coefficient in full, or "" for the default solver.

    A user's own solver may change under the same name, and a `repr` would round its numbers.
    """
    if solver is None:
        return ""
    tableaus = getattr(solver.tableau, "tableaus", [solver.tableau])
    numbers = [np.asarray(leaf).tolist() for tableau in tableaus for leaf in jax.tree.leaves(vars(tableau))]
    return f"{numbers}{solver.order(None, None)}"

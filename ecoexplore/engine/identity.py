"""The key under which a stepping kernel is kept on disk. It is known without tracing the kernel."""

import functools
import hashlib
import inspect
from importlib import metadata
from pathlib import Path

from ecoexplore.engine.lanes import Variant
from ecoexplore.model.equations import Equations

PACKAGE = Path(__file__).parent.parent


@functools.cache
def _package_hash() -> str:
    """Hash every source file of the package, since an observer may call code from any of them."""
    digest = hashlib.sha256(metadata.version("diffrax").encode())
    for path in sorted(PACKAGE.rglob("*")):
        if path.suffix in (".py", ".ll"):
            digest.update(path.read_bytes())
    return digest.hexdigest()


@functools.cache
def _source_hash(observer_type: type) -> str:
    """Hash the package, and the files that define an observer, which may lie outside it."""
    digest = hashlib.sha256(_package_hash().encode())
    for base in observer_type.__mro__[:-1]:
        digest.update(Path(inspect.getfile(base)).read_bytes())
    return digest.hexdigest()


def stepping_identity(equations: Equations, variant: Variant) -> str | None:
    """Return a text that covers all that the kernel computes, or None if the kernel must not be kept on disk."""
    if equations.fingerprint is None:
        return None
    tableau = getattr(variant.solver, "tableau", None)  # a user's own solver may change under its name
    return f"{equations.fingerprint}{variant!r}{tableau!r}{_source_hash(type(variant.observer))}"

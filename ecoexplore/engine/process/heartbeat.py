"""A signal at each call of a kernel, by which a progress bar follows work that has no count of its own.

No kernel is called while one is being compiled, so `is_compiling` accounts for the silence.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

_listener: ContextVar[Callable[[], None] | None] = ContextVar("heartbeat_listener", default=None)
# This holds one object for each kernel that some thread is building.
_builds: set[object] = set()


def beat() -> None:
    """Tell the listener, if there is one, that a kernel is about to be called."""
    listener = _listener.get()
    if listener is not None:
        listener()


@contextlib.contextmanager
def listening(listener: Callable[[], None]) -> Iterator[None]:
    """Call the listener at each beat within this context, on whichever of its threads the kernel is called."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Note that a kernel is being compiled, or read from the cache, within this context."""
    build = object()
    _builds.add(build)
    try:
        yield
    finally:
        _builds.discard(build)


def is_compiling() -> bool:
    """Return whether any thread of this process is compiling a kernel."""
    return bool(_builds)

"""Collect garbage rarely, in work that makes millions of Python objects, as imports, algebra and figures do."""

import contextlib
import gc
from collections.abc import Iterator

# Python looks for garbage after this many new objects. At the default of about a thousand, that takes a twentieth of
# such work's time.
COLLECTION_THRESHOLD = 200_000


@contextlib.contextmanager
def collecting_rarely() -> Iterator[None]:
    """Raise the collector's threshold for the whole process, until the block ends."""
    thresholds = gc.get_threshold()
    gc.set_threshold(COLLECTION_THRESHOLD)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)

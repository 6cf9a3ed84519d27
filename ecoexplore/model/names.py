"""Checks on the names that users give, and the message for one that is unknown."""

import difflib
from collections import Counter
from collections.abc import Iterable

import numpy as np

from ecoexplore.errors import InputTypeError, InputValueError


def unknown_name(name: object, known: Iterable[str], what: str) -> InputValueError:
    """The error for a name that is not among the known ones, with the nearest as a suggestion."""
    names = list(known)
    by_lower = {other.lower(): other for other in names}
    nearest = difflib.get_close_matches(str(name).lower(), list(by_lower), n=1, cutoff=0.5)
    hint = f" Did you mean {by_lower[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
    return InputValueError(f"Unknown {what} {name!r}.{hint} The choices are: {listed or 'none'}.")


def checked_names(names: Iterable[str], what: str) -> tuple[str, ...]:
    """The names as a tuple, once they are known to be distinct, non-empty strings."""
    if isinstance(names, str | set | frozenset) or not np.iterable(names):
        raise InputTypeError(f"The {what} names must be a list of strings such as ['x', 'y'], not {names!r}.")
    result = tuple(names)
    for name in result:
        if not isinstance(name, str) or not name.strip():
            raise InputTypeError(f"Each {what} name must be a non-empty string, not {name!r}.")
    for name, count in Counter(result).items():
        if count > 1:
            raise InputValueError(f"The {what} name {name!r} is given twice.")
    return tuple(str(name) for name in result)

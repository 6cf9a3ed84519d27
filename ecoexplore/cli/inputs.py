"""Turn the text of the shared options into a model, a grid and keyword arguments.

`--help` imports this module, so it imports the numerical libraries only inside its functions.
"""

import contextlib
import json
import math
import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from ecoexplore.cli.array_files import is_array_file, read_array
from ecoexplore.cli.without_noise import is_without_noise
from ecoexplore.errors import InputValueError
from ecoexplore.option_values import check_range_ends

if TYPE_CHECKING:
    import numpy as np

    from ecoexplore.model.definition import Model, Range
    from ecoexplore.options import Client

SET_FORM = "NAME=VALUE, such as K=3"
VARY_FORM = "NAME=LOW:HIGH:COUNT[:log], such as K=1:10:200"
TOGETHER_FORM = "AXIS=NAME,NAME, such as draw=r,K"
NAME_SEPARATOR = re.compile(r",(?![^\[]*\])")  # a comma, but not that of an entry such as A[0,1]
MAX_COUNT = 10**7  # values along one axis; a larger count is refused before its array can exhaust the memory
MAX_VALUE_TEXT = 100_000  # characters of one value; larger matrices belong in the model's file


class _AxisOption(NamedTuple):
    """What one --vary says."""

    range: "Range"
    points: int | None


def assignments(texts: Sequence[str] | None, option: str, form: str) -> dict[str, str]:
    """Split the NAME=TEXT values of a repeated option. `form` tells the user in a message what one should look like."""
    found: dict[str, str] = {}
    for text in texts or ():
        name, _, value = (part.strip() for part in text.rpartition("="))
        if not name or not value:
            raise InputValueError(f"{option} takes {form}, not {text!r:.80}.")
        if name in found:
            raise InputValueError(f"{option} names {name!r} twice.")
        found[name] = value
    return found


def finite_number(text: str, where: str) -> float:
    """Return the number that the text holds. `where` names its option in a message."""
    with contextlib.suppress(ValueError):
        if math.isfinite(float(text)):
            return float(text)
    raise InputValueError(f"{where}: {text!r:.60} is not a finite number.")


def _number_or_array(name: str, text: str) -> Any:
    """Return a number, or whatever JSON a text in brackets holds, which the model then checks."""
    if not text.startswith("["):
        return finite_number(text, f"--set {name}")
    with contextlib.suppress(ValueError, RecursionError):
        if len(text) <= MAX_VALUE_TEXT:
            return json.loads(text)
    raise InputValueError(
        f"--set {name}: write an array as [1,2] or [[1,2],[3,4]], in up to {MAX_VALUE_TEXT:,} characters."
    )


def set_values(set_options: Sequence[str] | None) -> dict[str, Any]:
    """Return the value that each --set gives, by name."""
    return {name: _number_or_array(name, text) for name, text in assignments(set_options, "--set", SET_FORM).items()}


def model_from(source: str, set_options: Sequence[str] | None = None) -> "Model":
    """Load the model that MODEL names, and give it the values of --set. It keeps to --without-noise."""
    values = set_values(set_options)
    from ecoexplore.formats.load_model import load_model

    return with_set_values(load_model(source), values)


def with_set_values(model: "Model", values: dict[str, Any]) -> "Model":
    """Return the model with the result of `set_values`. It keeps to --without-noise."""
    from ecoexplore.model.names import unknown_name

    if is_without_noise():
        model = model.without_noise()
    known = [*model.parameters, *model.derived, *model.states]
    for name in values:
        if name not in known and "[" not in name:  # the model itself checks the entries of arrays
            raise unknown_name(name, known, "parameter or state")
    initial = {name: value for name, value in values.items() if name in model.states}
    parameters = {name: value for name, value in values.items() if name not in initial}
    return model.with_parameters(**parameters).with_initial(initial)


def parsed_axis(name: str, text: str, option: str) -> tuple[tuple[float, float, str], int | None]:
    """Return the range and the count, if there is one, that LOW:HIGH[:COUNT][:log] gives."""
    if is_array_file(text):
        raise InputValueError(f"{option} {name} needs a range here, as in LOW:HIGH. For values from a file, use sweep.")
    parts = [part.strip() for part in text.split(":")]
    scale = parts.pop() if parts[-1] in ("log", "linear") else "linear"
    if len(parts) not in (2, 3):
        raise InputValueError(f"{option} takes {VARY_FORM}, not {f'{name}={text}'!r:.80}.")
    numbers = [finite_number(part, f"{option} {name}") for part in parts]
    count = numbers[2] if len(numbers) == 3 else None
    if count is not None and not (count.is_integer() and 2 <= count <= MAX_COUNT):
        raise InputValueError(f"{option} {name}: COUNT must be a whole number from 2 to {MAX_COUNT:,}, not {parts[2]}.")
    low, high = numbers[:2]
    check_range_ends(name, low, high, scale)
    return (low, high, scale), None if count is None else int(count)


def _axis_option(name: str, text: str, option: str) -> _AxisOption:
    from ecoexplore.model.definition import Range

    span, count = parsed_axis(name, text, option)
    return _AxisOption(Range(*span), count)


def _axis_texts(model: "Model", vary: Sequence[str] | None, option: str) -> dict[str, str]:
    """Split each value of a repeated option such as --vary. A bare name stands for the range that the model states."""
    stated = {name: f"{name}={low!r}:{high!r}:{scale}" for name, (low, high, scale) in model.ranges.items()}
    return assignments([stated.get(given, given) for given in vary or ()], option, VARY_FORM)


def ranges_from(model: "Model", vary: Sequence[str] | None, option: str = "--vary") -> dict[str, "Range"]:
    """Return the range that each --vary gives, and ignore any COUNT."""
    return {name: _axis_option(name, text, option).range for name, text in _axis_texts(model, vary, option).items()}


def grid_from(
    model: "Model", vary: Sequence[str] | None, default_count: int, *, plane: bool = False
) -> dict[str, "np.ndarray"]:
    """Return the grid that --vary gives. With `plane`, the default is the model's plane, and otherwise no axis."""
    if plane and not vary:
        if not model.plane:
            from ecoexplore.model.interface import parameter_entries

            example = vary_example(list(parameter_entries(model)), default_count) or "--vary NAME=LOW:HIGH"
            raise InputValueError(f"{model.name} has no default plane. Say what to vary: {example}")
        vary = list(model.plane)
    grid = {}
    for name, text in _axis_texts(model, vary, "--vary").items():
        if is_array_file(text):
            grid[name] = read_array(text, f"--vary {name}")
        else:
            axis = _axis_option(name, text, "--vary")
            grid[name] = axis.range.values(axis.points or default_count)
    return grid


def moving_together(model: "Model", grid: dict[str, "np.ndarray"], together: Sequence[str] | None) -> dict[str, Any]:
    """Return the grid in which the names that each --together lists lie along one axis."""
    import xarray as xr

    from ecoexplore.results.grid_axes import is_free_dimension

    joined: dict[str, Any] = {}
    for axis, text in assignments(together, "--together", TOGETHER_FORM).items():
        if not is_free_dimension(axis, [*model.parameters, *model.states]) or "[" in axis:
            raise InputValueError(f"--together cannot call an axis {axis!r}. Choose a name of its own, such as draw.")
        names = [name.strip() for name in NAME_SEPARATOR.split(text)]
        for name in names:
            if name not in grid or name in joined:
                raise InputValueError(f"--together {axis}: {name!r} needs a --vary, and can lie along only one axis.")
            joined[name] = xr.DataArray(grid[name]).rename(dim_0=axis)
        if len(names) < 2 or len({len(grid[name]) for name in names}) > 1:
            listed = ", ".join(f"{name} has {len(grid[name])}" for name in names)
            raise InputValueError(f"--together {axis} needs two or more names with equally many values, but {listed}.")
    return grid | joined


def vary_example(names: Sequence[str], count: int) -> str:
    """Return, for a message, the options that would vary the first two names."""
    return " ".join(f"--vary {name}=LOW:HIGH:{count}" for name in names[:2])


def refuse_set_and_varied(set_options: Sequence[str] | None, grid: dict[str, "np.ndarray"]) -> None:
    """Refuse a --set that an axis would silently override."""
    for name in assignments(set_options, "--set", SET_FORM):
        if name in grid:
            raise InputValueError(
                f"{name!r} is both set and varied. Leave out its --set, or choose other axes with --vary."
            )


def check_drawable(grid: dict[str, "np.ndarray"], limit: int | None = None) -> None:
    """Refuse, before it is computed, a grid with more cells than its figure takes. The default limit is a map's."""
    from ecoexplore.plot.selection import MAX_CELLS

    cells = math.prod(map(len, grid.values()))
    limit = limit or MAX_CELLS
    if cells > limit:
        raise InputValueError(f"A grid of {cells:,} cells is too large to draw; the limit is {limit:,}. Lower a COUNT.")


def check_heat_map(grid: dict[str, "np.ndarray"]) -> None:
    """Refuse, before it is computed, a grid that cannot be drawn as a heat map."""
    if len(grid) != 2:
        raise InputValueError(f"A heat map has two axes, not {len(grid)}. Give --vary twice, or use --save.")
    check_drawable(grid)


def given_options(**options: object) -> dict[str, Any]:
    """Return the options that are not None as keyword arguments, so that the others keep the function's defaults."""
    given = {name: value for name, value in options.items() if value is not None}
    devices = str(given.get("devices"))
    if devices.isdecimal():  # --devices is text, since it may also be "cpu" or "gpu"
        given["devices"] = int(devices)
    return given


@contextlib.contextmanager
def dask_client(scheduler: str | None) -> Iterator["Client"]:
    """Connect to the scheduler at --scheduler for this block. Yield None if that option was not given."""
    if scheduler is None:
        yield None
        return
    try:
        import distributed
    except ImportError as error:
        raise InputValueError('--scheduler needs Dask. Install it with: pip install "dask[distributed]"') from error
    try:
        client = distributed.Client(scheduler)
    except (OSError, ValueError) as error:
        raise InputValueError(
            f"No Dask scheduler answers at {scheduler!r}. Start one with `dask scheduler`."
        ) from error
    with client:
        yield client

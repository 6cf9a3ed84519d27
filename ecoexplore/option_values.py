"""The values that the shared options may take.

The command line checks its options with these before it loads JAX, so importing this module loads only the
standard library.
"""

import math

from ecoexplore.errors import InputTypeError, InputValueError

# Below this, rounding error decides the steps. Above the next, a run may end in another basin.
TIGHTEST_RTOL = 1e-14
LOOSEST_RTOL = 1e-2
# The least effort leaves a run about two hundred steps. The most keeps its count of steps within int32.
MIN_EFFORT = 1e-3
MAX_EFFORT = 1000
# This is far below any unit of time in use, and far above the smallest step that float64 can hold.
SHORTEST_MAX_STEP = 1e-100
# These ends of a run lie far outside any unit of time in use, and leave float64 room for the steps and the integrals.
EARLIEST_END = 1e-100
LATEST_END = 1e100
# This is above any machine's number of cores. Each worker holds a task of its own in memory.
MAX_WORKERS = 1024
# A million initial conditions fix a basin fraction to a thousandth.
MAX_STARTS = 2**20
# Ten million paths fix a probability to 0.0003, which is below the bias of the default step.
MAX_PATHS = 10**7
MAX_PORT = 2**16 - 1  # TCP numbers its ports with 16 bits

# The least and the greatest value of each option that is a plain number.
BOUNDS = {
    "rtol": (TIGHTEST_RTOL, LOOSEST_RTOL),
    "effort": (MIN_EFFORT, MAX_EFFORT),
    "max_step": (SHORTEST_MAX_STEP, math.inf),
    "workers": (1, MAX_WORKERS),
}
# The fastest back end comes first.
BACKEND_NAMES = ("cuda", "llvm", "diffrax")
# This environment variable names the back end that is tried first where a call names none.
BACKEND_VARIABLE = "ECOEXPLORE_BACKEND"
FIGURE_SUFFIXES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff")
# A legend goes outside the axes, inside them wherever it hides least, or in one of matplotlib's places there.
LEGEND_PLACES = (
    *("beside", "below", "inside"),
    *("upper left", "upper center", "upper right", "center left", "center", "center right"),
    *("lower left", "lower center", "lower right"),
)
COLOURINGS = ("regime", "kind", "survivors", "period")
REGION_LABELS = ("numbers", "names")
# These are measured of each state and observable on an attractor.
MEASURES = ("average", "minimum", "maximum")
# These are measured from the start of a run to a given time. Each has its words for a label.
TRANSIENT_MEASURES = {
    "maximum": "peak",
    "time_of_maximum": "time of the peak",
    "minimum": "minimum",
    "time_of_minimum": "time of the minimum",
    "final": "final size",
    "integral": "integral",
}


def check_until(until: float) -> None:
    """Refuse a time at which no run from time 0 can end."""
    if not EARLIEST_END <= until <= LATEST_END:
        hint = " For the long run, use sweep." if until == math.inf else ""
        raise InputValueError(f"`until` must be a finite time above 0, at which the runs begin, not {until:g}.{hint}")


def check_bounds(option: str, value: float) -> None:
    """Refuse a number that is outside its option's `BOUNDS`, or is NaN."""
    low, high = BOUNDS[option]
    if not low <= value <= high:
        raise InputValueError(f"`{option}` must be from {low:g} to {high:g}, not {value}.")


def check_boolean(option: str, value: object) -> None:
    """Refuse a value that is neither Python's nor NumPy's True or False."""
    import numpy as np  # The command line's early checks do not call this, so they do not wait for NumPy.

    if not isinstance(value, bool | np.bool_):
        raise InputTypeError(f"`{option}` must be True or False, not {value!r:.60}.")


def check_seed(seed: int) -> None:
    """Refuse a negative seed."""
    if seed < 0:
        raise InputValueError(f"`seed` must not be negative, but is {seed}.")


def check_start_count(count: int) -> None:
    """Refuse too few or too many initial conditions."""
    if not 1 <= count <= MAX_STARTS:
        raise InputValueError(f"There must be from 1 to {MAX_STARTS:,} `starts`, not {count:,}.")


def check_path_count(count: int) -> None:
    """Refuse too few or too many paths of a model with noise."""
    if not 1 <= count <= MAX_PATHS:
        raise InputValueError(f"`paths` must be from 1 to {MAX_PATHS:,}, not {count:,}.")


def check_port(port: object) -> None:
    """Refuse a value that is neither None nor the number of a port."""
    if isinstance(port, bool) or not isinstance(port, int | None):
        raise InputTypeError(f"`port` must be a whole number or None, not {port!r:.60}.")
    if port is not None and not 1 <= port <= MAX_PORT:
        raise InputValueError(f"`port` must be from 1 to {MAX_PORT}, not {port}.")


def check_range_ends(name: str, low: float, high: float, scale: str) -> None:
    """Refuse a range whose ends are out of order, or do not suit its scale."""
    if not low < high:
        raise InputValueError(f"The range of {name!r} must have low < high, not ({low:g}, {high:g}).")
    if scale == "log" and low <= 0:
        raise InputValueError(f"The range of {name!r} is logarithmic, so it must start above 0.")


def backend_refusal(backend: object) -> str:
    """Return the message for a value that names no back end."""
    return f"`backend` must be one of {', '.join(map(repr, BACKEND_NAMES))} or None, not {backend!r:.60}."

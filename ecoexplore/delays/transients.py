"""The extremes, final values and integrals of runs of a model with delays, with no trajectory kept.

They are read from the Chebyshev series of each segment of the method of steps. An observable gets a series of its own
through the same points, so one with a corner is measured less accurately than the states.
"""

import numpy as np
from numpy.polynomial import chebyshev

from ecoexplore.delays.method_of_steps import SOLUTION_POINTS, SOLUTION_TO_SERIES, MethodOfSteps, product_by_row
from ecoexplore.delays.segment_equations import TERMS
from ecoexplore.delays.stored_past import Segments
from ecoexplore.engine.observers.measure_transients import TIE, Transients
from ecoexplore.engine.settings import Settings
from ecoexplore.engine.status import Fault
from ecoexplore.engine.vector_field import just_inside, observed
from ecoexplore.model.equations import Equations
from ecoexplore.option_values import TRANSIENT_MEASURES

# An extremum is first sought among these points, which are close enough for Newton's method to converge from the best.
SEARCH_POINTS = chebyshev.chebpts2(4 * TERMS)
NEWTON_STEPS = 3
# The integral of each Chebyshev polynomial from -1 to 1.
INTEGRALS = np.array([0.0 if degree % 2 else 2 / (1 - degree**2) for degree in range(TERMS)])


def delayed_transients(
    equations: Equations, p: np.ndarray, y: np.ndarray, until: float, settings: Settings
) -> Transients:
    """Return the measures of the runs from `y` at the time 0 up to `until`. They are NaN for a run with a fault."""
    shape = (len(y), len(equations.states) + len(equations.observables))
    method = MethodOfSteps(equations, p, y, 0.0, settings)
    found = Transients(**{name: np.zeros(shape) for name in TRANSIENT_MEASURES}, fault=method.fault)
    found.maximum[:] = -np.inf
    found.minimum[:] = np.inf

    def measure(rows: np.ndarray, segments: Segments) -> None:
        series = _series_of_quantities(equations, p[rows], segments)
        found.integral[rows] += (series * INTEGRALS).sum(axis=2) * segments.length[:, None] / 2
        found.final[rows] = series.sum(axis=2)
        for sign, extreme, time in (
            (1, found.maximum, found.time_of_maximum),
            (-1, found.minimum, found.time_of_minimum),
        ):
            x, height = _maxima(sign * series, TIE * settings.rtol)
            is_higher = ~(height <= sign * extreme[rows] + TIE * settings.rtol * np.abs(height))
            time[rows] = np.where(
                is_higher, segments.start[:, None] + segments.length[:, None] * (1 + x) / 2, time[rows]
            )
            extreme[rows] = sign * np.maximum(height, sign * extreme[rows])

    method.run(np.full(len(y), until), measure)
    if equations.positive:
        found.minimum[:, : y.shape[1]] = np.maximum(found.minimum[:, : y.shape[1]], 0.0)
    for name in TRANSIENT_MEASURES:
        getattr(found, name)[found.fault != Fault.NONE] = np.nan
    return found


def _series_of_quantities(equations: Equations, p: np.ndarray, segments: Segments) -> np.ndarray:
    """Return the series (runs, quantities, terms) of the states and then of the observables."""
    series = segments.series * np.exp(segments.log_scale)[..., None]
    if not equations.observables:
        return series
    y = chebyshev.chebval(SOLUTION_POINTS, series.T).transpose(1, 2, 0).reshape(-1, series.shape[1])
    times = segments.start[:, None] + segments.length[:, None] * (1 + SOLUTION_POINTS) / 2
    y = just_inside(equations, np.maximum(y, 0.0)) if equations.positive else y
    values = observed(equations, y, p.repeat(TERMS, axis=0), times.ravel()).reshape(len(p), TERMS, -1)
    return np.concatenate([series, product_by_row(values.swapaxes(1, 2), SOLUTION_TO_SERIES)], axis=1)


def _maxima(series: np.ndarray, tie: float) -> tuple[np.ndarray, np.ndarray]:
    """Return where in [-1, 1] each series (..., terms) is greatest, and its value. A constant one is greatest at -1."""
    coefficients = np.moveaxis(series, -1, 0)
    samples = chebyshev.chebval(SEARCH_POINTS, coefficients)
    x = SEARCH_POINTS[samples.argmax(axis=-1)]
    slope = chebyshev.chebder(coefficients)
    curvature = chebyshev.chebder(slope)
    for _ in range(NEWTON_STEPS):
        bend = chebyshev.chebval(x, curvature, tensor=False)
        x = np.clip(x - np.where(bend < 0, chebyshev.chebval(x, slope, tensor=False) / bend, 0.0), -1, 1)
    height = np.maximum(chebyshev.chebval(x, coefficients, tensor=False), samples.max(axis=-1))
    is_constant = np.ptp(samples, axis=-1) <= tie * np.abs(height)
    return np.where(is_constant, -1.0, x), height

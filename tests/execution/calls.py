"""A small call of each verb that takes a grid. Each passes on the options that say where it runs."""

import functools

import numpy as np
from sweeps.systems import COMPETITION

import ecoexplore as eco

GRID = {"a": np.linspace(0.45, 1.65, 6), "b": np.linspace(0.45, 1.65, 5)}
POINTS = {"x": np.linspace(0, 1, 6), "z": np.linspace(0.1, 1.3, 5)}


def births(t, y, p):
    """The births of the second competitor. A cluster's workers can import neither this module nor the model's."""
    return y[1]


def births_vary(t, y, p):
    return y / 2


def _epidemic(t, y, p):
    cases = p["beta"] * y[0] * y[1]
    return [p["mu"] * (1 - y[0]) - cases, cases - y[1], cases]


# Its count of cases only accumulates, so the theory's verbs work on a smaller model and widen their results.
EPIDEMIC = eco.Model(_epidemic, states=["S", "I", "C"], parameters={"beta": 2.0, "mu": 0.5}, initial=[0.9, 0.1, 0])
# The endemic equilibrium exists only where beta > 1, so the first tile lacks a slot that the last one has.
OUTBREAKS = {"beta": np.linspace(0.45, 1.65, 6), "mu": np.linspace(0.2, 0.8, 5)}

NOISY = eco.Model(
    lambda t, y, p: y * (p["a"] - p["b"] * y), states=["n"], parameters={"a": 1, "b": 1}, initial=[1], noise=births_vary
)

CALLS = {
    "extinction_risk": functools.partial(eco.extinction_risk, NOISY, 2, GRID, below=0.5, paths=16),
    "simulate": functools.partial(eco.simulate, COMPETITION, [0, 1, 5], GRID),
    "transients": functools.partial(eco.transients, COMPETITION, 5, GRID),
    "peaks": functools.partial(eco.peaks, COMPETITION, GRID),
    "lyapunov_spectrum": functools.partial(eco.lyapunov_spectrum, COMPETITION, GRID),
    "basins": functools.partial(eco.basins, COMPETITION, POINTS),
    "equilibria": functools.partial(eco.equilibria, EPIDEMIC, OUTBREAKS),
    "invasion_rates": functools.partial(eco.invasion_rates, EPIDEMIC, OUTBREAKS),
    "permanence": functools.partial(eco.permanence, EPIDEMIC, OUTBREAKS),
    "reproduction_number": functools.partial(eco.reproduction_number, COMPETITION, ["z"], GRID, new_infections=births),
    "critical_value": functools.partial(
        eco.critical_value,
        EPIDEMIC,
        ["I"],
        "beta",
        (0.5, 2),
        {"mu": OUTBREAKS["beta"], "S": OUTBREAKS["mu"]},
        samples=2,
    ),
    "sensitivity": functools.partial(eco.sensitivity, COMPETITION, GRID),
    "trajectory_sensitivity": functools.partial(eco.trajectory_sensitivity, COMPETITION, [0, 1, 5], GRID),
    "global_sensitivity": functools.partial(eco.global_sensitivity, COMPETITION, {"a": (0.45, 0.9)}, samples=8),
}

"""Small models with events, switches and discrete time, and SciPy's event-driven runs of them."""

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import ecoexplore as eco


def model(f, states, parameters, initial, **options):
    return eco.Model(f, states=states.split(), parameters=parameters, initial=initial, **options)


def logistic(t, y, p):
    return p["r"] * y * (1 - y)


def cull(t, y, p):
    return (1 - p["h"]) * y


def pest_rates(t, y, p):
    pest, enemy = y
    return [pest * (p["r"] * (1 - pest / 10) - 0.4 * enemy), enemy * (0.1 * pest - 0.5)]


def spray(t, y, p):
    return [(1 - p["h"]) * y[0], 0.8 * y[1] + p["release"]]


def harvested_stages(t, y, p):
    young, adult = y
    return [3 * adult / (1 + adult) - 2 * young, young - adult - jnp.heaviside(adult - p["c"], 0.5) * adult]


PERIODIC_CULL = model(
    logistic, "n", {"r": 1, "h": 0.5, "T": 1, "at": 0.25}, [0.3], period="T", events=[eco.Event(cull, at="at")]
)
THRESHOLD_CULL = model(
    logistic, "n", {"r": 1, "h": 0.5, "c": 0.8}, [0.3], events=[eco.Event(cull, when=lambda t, y, p: y[0] - p["c"])]
)
PEST = {"r": 1.0, "h": 0.6, "release": 0.3}
SPRAYED_ON_DATES = model(
    pest_rates, "pest enemy", PEST | {"T": 3.0}, [1, 1], period="T", events=[eco.Event(spray, at="T")]
)
SPRAYED_AT_THRESHOLD = model(
    pest_rates, "pest enemy", PEST | {"c": 4.0}, [1, 1], events=[eco.Event(spray, when=lambda t, y, p: y[0] - p["c"])]
)
STAGES = model(
    harvested_stages,
    "young adult",
    {"c": 0.6},
    [1, 1],
    observables={"catch": lambda t, y, p: jnp.where(y[1] > p["c"], y[1], 0.0)},
)
RICKER = model(lambda t, y, p: y * jnp.exp(p["r"] * (1 - y / p["K"])), "n", {"r": 1, "K": 1}, [0.3], discrete=True)
HENON = model(
    lambda t, y, p: [1 - p["a"] * y[0] ** 2 + y[1], 0.3 * y[0]],
    "x y",
    {"a": 1.4},
    [0.1, 0.1],
    discrete=True,
    domain="real",
)


def sprayed_by_scipy(p, until):
    """Return the final states, and each stretch between two sprays as (duration, minima, maxima, integrals)."""

    def rates(t, y):
        return [*pest_rates(t, y[:2], p), *y[:2]]

    def threshold(t, y):
        return y[0] - p.get("c", np.inf) if "c" in p else -1.0

    threshold.terminal = True
    threshold.direction = 1
    turns = [lambda t, y, k=k: rates(t, y)[k] for k in range(2)]
    t = 0.0
    y = [1.0, 1.0]
    stretches = []
    while True:
        end = min(t + p.get("T", np.inf), until)
        run = solve_ivp(rates, (t, end), [*y, 0, 0], "DOP853", events=[threshold, *turns], rtol=1e-13, atol=1e-15)
        if run.t[-1] == until:
            return run.y[:2, -1], stretches
        points = np.vstack([run.y.T[[0, -1]], *(found.reshape(-1, 4) for found in run.y_events)])[:, :2]
        stretches.append(np.r_[run.t[-1] - t, points.min(axis=0), points.max(axis=0), run.y[2:, -1]])
        t = run.t[-1]
        y = spray(t, run.y[:2, -1], p)


def central_differences(function, p, step=1e-5):
    """Return the derivatives (parameters, ...) of `function(p)`."""
    return np.array([(function(p | {k: v + step}) - function(p | {k: v - step})) / (2 * step) for k, v in p.items()])

"""Models with noise whose distributions are known. The tests share them, so that each kernel is compiled once."""

import jax.numpy as jnp
import numpy as np
from scipy.stats import norm

import ecoexplore as eco

# With c = 0 this is geometric Brownian motion. The season has the mean 0.
LOGISTIC = eco.Model(
    lambda t, y, p: y * (p["r"] + p["season"] * jnp.cos(2 * jnp.pi * t) - p["c"] * y),
    states=["n"],
    parameters={"r": 1.0, "c": 1.0, "sigma": 0.8, "season": 0.0},
    initial=[1],
    observables={"square": lambda t, y, p: y[0] ** 2},
    noise=lambda t, y, p: p["sigma"] * y,
)
GEOMETRIC = LOGISTIC.with_parameters(r=0.05, c=0, sigma=0.5)
# Feller's branching diffusion, with immigration. With `floor` its noise does not vanish at zero.
BRANCHING = eco.Model(
    lambda t, y, p: p["inflow"] + p["r"] * y,
    states=["n"],
    parameters={"r": 0.5, "inflow": 0.0, "variance": 2.0, "floor": 0.0},
    initial=[1],
    noise=lambda t, y, p: jnp.sqrt(p["variance"] * y + p["floor"]),
)


def passage_probability(model, level, t):
    """Return the probability that geometric Brownian motion from 1 has fallen to the level by the time t."""
    sigma = model.parameters["sigma"]
    drift = model.parameters["r"] - sigma**2 / 2
    depth = np.log(level)
    spread = sigma * np.sqrt(t)
    reflected = np.exp(2 * drift * depth / sigma**2) * norm.cdf((depth + drift * t) / spread)
    return norm.cdf((depth - drift * t) / spread) + reflected


def assert_frequency(found, expected, paths, bias=0.0):
    """Assert that a fraction of the paths is within four standard errors of its probability, and that bias."""
    error = np.sqrt(expected * (1 - expected) / paths)
    np.testing.assert_array_less(np.abs(np.squeeze(np.asarray(found)) - expected), 4 * error + bias + 1 / paths)

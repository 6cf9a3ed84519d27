"""An infection without immunity, whose transmission coefficient fluctuates with the environment."""

import jax

from ecoexplore.model.definition import Model


def rates(t: jax.Array, state: jax.Array, p: dict[str, jax.Array]) -> jax.Array:
    return state * (p["beta"] * (p["N"] - state) - p["mu"] - p["gamma"])


def noise(t: jax.Array, state: jax.Array, p: dict[str, jax.Array]) -> jax.Array:
    return p["sigma"] * state * (p["N"] - state)


def build() -> Model:
    return Model(
        rates,
        name="stochastic_sis",
        states=["I"],
        parameters=dict(beta=0.5, N=100.0, mu=20.0, gamma=25.0, sigma=0.01),
        initial=[10],
        noise=noise,
        plane={"beta": (0.4, 0.7), "sigma": (0, 0.04)},
        descriptions={
            "I": "infectious",
            "beta": "transmission coefficient",
            "N": "population size",
            "mu": "birth and death rate",
            "gamma": "recovery rate",
            "sigma": "noise in transmission",
        },
        citation=(
            "A. Gray, D. Greenhalgh, L. Hu, X. Mao and J. Pan (2011). A stochastic differential equation SIS epidemic "
            "model. SIAM Journal on Applied Mathematics 71, 876-902."
        ),
        notes=[
            "The susceptible are N - I, and beta dt is replaced by beta dt + sigma dW.",
            "A rare infection grows at the rate beta N - mu - gamma - (sigma N)^2 / 2, and persists if that is > 0.",
            "So noise ends an infection that would persist without it. With these values that takes sigma > 0.0316.",
        ],
    )

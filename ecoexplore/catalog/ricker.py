"""One population with separate generations, which reaches chaos by period doubling."""

import jax
import jax.numpy as jnp

from ecoexplore.model.definition import Model


def next_generation(t: jax.Array, state: jax.Array, p: dict[str, jax.Array]) -> jax.Array:
    return state * jnp.exp(p["r"] * (1 - state / p["K"]))


def build() -> Model:
    return Model(
        next_generation,
        name="ricker",
        states=["N"],
        parameters=dict(r=2.3, K=1.0),
        initial=[0.3],
        discrete=True,
        plane={"r": (1.5, 3.6), "K": (0.5, 2)},
        descriptions={"N": "population", "r": "intrinsic growth rate", "K": "carrying capacity"},
        citation=(
            "W. E. Ricker (1954). Stock and recruitment. Journal of the Fisheries Research Board of Canada 11, 559-623."
        ),
        notes=[
            "Time counts generations. K only sets the scale of N, so the kind of attractor depends on r alone.",
            "The fixed point N = K has the multiplier 1 - r. The period doubles at r = 2 and again at r = 2.526468.",
        ],
    )

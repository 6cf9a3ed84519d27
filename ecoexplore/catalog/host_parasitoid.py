"""The Nicholson-Bailey model with a host that limits itself, which has invariant circles, cycles and chaos."""

import jax
import jax.numpy as jnp

from ecoexplore.model.definition import Model


def next_generation(t: jax.Array, state: jax.Array, p: dict[str, jax.Array]) -> jax.Array:
    H, P = state
    attacks = p["a"] * P  # on each host, on average
    return jnp.array([H * jnp.exp(p["r"] * (1 - H / p["K"]) - attacks), -p["c"] * H * jnp.expm1(-attacks)])


def build() -> Model:
    return Model(
        next_generation,
        name="host_parasitoid",
        states=["H", "P"],
        parameters=dict(r=2.0, K=1.0, a=4.0, c=1.0),
        initial=[0.5, 0.2],
        discrete=True,
        plane={"r": (0.2, 3.2), "a": (0.5, 5)},
        ranges={"K": (0.2, 1.5), "c": (0.2, 1.5)},
        descriptions={
            "H": "hosts",
            "P": "parasitoids",
            "r": "host growth rate",
            "K": "carrying capacity",
            "a": "searching efficiency",
            "c": "parasitoids from one parasitised host",
        },
        citation=(
            "J. R. Beddington, C. A. Free and J. H. Lawton (1975). Dynamic complexity in predator-prey models framed "
            "in difference equations. Nature 255, 58-60."
        ),
        notes=[
            "Time counts generations. The values are examples, not those of one pair of species.",
            "Without parasitoids the hosts follow Ricker's map and average K, but the parasitoid grows with their "
            "geometric mean. So for r < 2 it invades where a c K > 1, and beyond that it needs more.",
        ],
    )

"""The production of blood cells under a delayed feedback, which is chaotic with a single state."""

import jax

from ecoexplore.model.definition import Model


def rates(t: jax.Array, state: jax.Array, p: dict[str, jax.Array], past: jax.Array) -> jax.Array:
    return p["beta"] * past[0] / (1 + past[0] ** p["n"]) - p["gamma"] * state


def build() -> Model:
    return Model(
        rates,
        name="mackey_glass",
        states=["x"],
        parameters=dict(beta=0.2, gamma=0.1, n=10.0, tau=17.0),
        initial=[1.2],
        delays=["tau"],
        plane={"tau": (0, 30), "n": (4, 12)},
        descriptions={
            "x": "circulating cells",
            "beta": "greatest rate of production",
            "gamma": "rate of loss",
            "n": "steepness of the feedback",
            "tau": "time to mature",
        },
        citation=(
            "M. C. Mackey and L. Glass (1977). Oscillation and chaos in physiological control systems. "
            "Science 197, 287-289."
        ),
        notes=[
            "Time is in days, and x is in units of the density at which the production for each cell is halved.",
            "With these values the equilibrium x = 1 loses its stability at tau = arccos(-1/4) / sqrt(0.15) = 4.708.",
            "The cycle that is born there doubles its period repeatedly, and the attractor at tau = 17 is chaotic.",
        ],
    )

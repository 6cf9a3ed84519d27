"""The sentences of `explain` about a run of a model with delays."""

from collections.abc import Iterator

import numpy as np

from ecoexplore.attractors.labels import Kind, Labels


def describe_delayed(labels: Labels) -> Iterator[str]:
    """Yield the numbers that decided one run, as far as they belong to the delay equation itself."""
    if labels.kind == Kind.equilibrium and np.isfinite(labels.lyapunov):
        yield f"The rightmost root of the characteristic equation has the real part {labels.lyapunov:.6g}."
    elif labels.kind == Kind.cycle:
        yield f"Shooting closed an orbit whose minimal period is {labels.period:.6g}."
        if np.isfinite(labels.multiplier):
            yield f"Its largest non-trivial Floquet multiplier has the modulus {labels.multiplier:.3f}."
    elif labels.kind in (Kind.torus, Kind.chaos):
        yield f"The largest Lyapunov exponent is {labels.lyapunov:.3g} ± {labels.lyapunov_error:.2g}."
    if labels.kind != Kind.unbounded:
        yield "The label stood still when the past was resolved more finely."

"""Sentences about what jumps: whether an attractor slides along a switch, and where a run could not go on.

The classifier records none of this, so the run or its attractor is followed once more.
"""

from collections.abc import Iterator

import jax
import numpy as np

from ecoexplore.attractors.labels import Kind, Labels, Status
from ecoexplore.engine.backends.kernels import batched
from ecoexplore.engine.integrator.state import expected_size
from ecoexplore.engine.jumps.filippov import required_surfaces
from ecoexplore.engine.jumps.guards import sides_of_points
from ecoexplore.engine.jumps.surfaces import surfaces_of
from ecoexplore.engine.observers.save_at import save_at
from ecoexplore.engine.settings import Settings
from ecoexplore.engine.vector_field import just_inside
from ecoexplore.errors import InputValueError
from ecoexplore.model.definition import Model
from ecoexplore.model.equations import Equations
from ecoexplore.model.expressions.to_sympy import symbolic_form
from ecoexplore.model.interface import equations_of, parameter_vector, with_equations
from ecoexplore.model.tracing.sparsity import entries_read
from ecoexplore.model.tracing.traced import Traced, Values, traced_program

# An attractor is sampled at this many times, so a stretch of sliding that is a smaller fraction of it may be missed.
SAMPLES = 512
# A run that has failed is followed again to these fractions of its time.
PATH_FRACTIONS = np.append(np.linspace(0, 0.9, 32), 1 - np.geomspace(0.03, 1e-9, 16))
# It has ended at each switch within this fraction of the states' sizes, and in any case at the nearest.
AT_SWITCH = 1e-3
# A longer formula would not fit a line, so only the names that it reads are given.
MAX_FORMULA_LENGTH = 100


def _switching_functions(equations: Equations) -> Traced:
    """Return the switching functions (surfaces,) as a function of `(t, y, p)`."""
    functions = required_surfaces(equations).functions
    shapes = [(), (len(equations.states),), (equations.layout.size,)]
    return equations.remembered("switch names", lambda: Traced.of(traced_program(functions, shapes, "A switch")))


def switch_names(model: Model) -> list[str]:
    """Return a name for each switching surface, such as "the switch n - c = 0"."""
    equations = equations_of(model)
    if not surfaces_of(equations):
        return []
    functions = _switching_functions(equations)
    is_read = np.hstack([entries_read(functions, 1), entries_read(functions, 2)])
    names = np.array([*equations.states, *equations.layout.entries])
    return [
        f"the switch {formula} = 0"
        if 0 < len(formula) <= MAX_FORMULA_LENGTH
        else f"the switch that reads {', '.join(names[read])}"
        for formula, read in zip(_formulas(model, functions, len(is_read)), is_read)
    ]


def _formulas(model: Model, functions: Traced, count: int) -> list[str]:
    """Return the switching functions as text, or empty strings if they have no formulas."""
    equations = equations_of(model)

    def function(t: jax.Array, y: jax.Array, values: Values, number: int) -> jax.Array:
        return functions(t, y, equations.flat_parameters(values))[number]

    # They are made the observables of a model that does nothing else.
    observables = {f"switch {k}": lambda t, y, values, k=k: function(t, y, values, k) for k in range(count)}
    try:
        holder = Equations(equations.source._replace(field=lambda t, y, p: y, observables=observables, events=()))
        return [str(formula) for formula in symbolic_form(with_equations(model, holder)).observables.values()]
    except InputValueError:
        return [""] * count


def sliding(model: Model, labels: Labels, settings: Settings) -> Iterator[str]:
    """Yield a sentence for each switch along which the attractor with those labels slides."""
    equations = equations_of(model)
    if not surfaces_of(equations) or labels.kind not in (Kind.equilibrium, Kind.cycle, Kind.torus, Kind.chaos):
        return
    p = parameter_vector(model)[None]
    duration = labels.period if labels.kind == Kind.cycle else labels.elapsed
    times = np.arange(SAMPLES) / SAMPLES * duration
    if labels.kind == Kind.equilibrium:
        times = times[:1]
        y = labels.location[None]
    else:
        y = save_at(equations, p, labels.location[None], times, settings, labels.log_location[None], resumes=True)[0][0]
    # An accumulator has no location, and no switch reads it.
    y = just_inside(equations, np.where(np.isfinite(y), y, 1.0))
    size = y if equations.positive else np.abs(y) + expected_size(equations, model.initial[None], p, np.zeros(1))
    sides = sides_of_points(equations, y, p.repeat(len(y), axis=0), size, times)
    fractions = (sides == 0).mean(axis=0)
    for surface in np.flatnonzero(fractions):
        name = switch_names(model)[surface]
        if labels.kind == Kind.equilibrium:
            yield (
                f"It is a pseudo-equilibrium on {name}. The rates of both sides point at the switch, and their "
                "combination by Filippov's rule is zero."
            )
        else:
            subject = "It is a sliding cycle: it" if labels.kind == Kind.cycle else "It"
            yield f"{subject} slides along {name} for about {100 * fractions[surface]:.2g}% of the time."


def place_of_failure(model: Model, labels: Labels, settings: Settings) -> Iterator[str]:
    """Yield a sentence on where a run chattered, with the names of the switches, or on where its events piled up."""
    if labels.status not in (Status.chatters_at_switch, Status.events_pile_up):
        return
    equations = equations_of(model)
    p = parameter_vector(model)[None]
    times = labels.elapsed * PATH_FRACTIONS
    path = save_at(equations, p, model.initial[None], times, settings)[0][0]
    last = int(np.flatnonzero(np.isfinite(path).all(axis=1)).max(initial=0))
    point = ", ".join(f"{name} {value:.4g}" for name, value in zip(model.states, path[last]))
    where = f"near t = {labels.elapsed:.6g}, with {point}"
    if labels.status == Status.events_pile_up:
        yield f"The events piled up {where}."
        return
    if not surfaces_of(equations):
        yield f"The run chattered at a jump of its rates that is no switching surface, such as a rounding, {where}."
        return
    functions = _switching_functions(equations)
    kernel = batched(equations, "switches", lambda *at: (functions(*at), jax.jacfwd(functions, 1)(*at)))
    values, gradients = kernel(times[last, None], path[last, None], p)
    with np.errstate(all="ignore"):
        distances = np.nan_to_num(np.abs(values[0]) / (np.abs(gradients[0]) @ np.nanmax(np.abs(path), axis=0)))
    names = np.array(switch_names(model))[distances <= max(AT_SWITCH, distances.min())]
    yield f"The run chattered at {' and '.join(names)}, {where}."

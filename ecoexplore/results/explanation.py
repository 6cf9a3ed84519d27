"""`explain`: the evidence for one run's label, in words."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ecoexplore.attractors.equilibrium import live_eigenvalues
from ecoexplore.attractors.floquet import growth_rates
from ecoexplore.attractors.labels import Kind, Labels, Status
from ecoexplore.attractors.shooting import shoot
from ecoexplore.attractors.totals import conserved_totals
from ecoexplore.engine.field import flushed, inside, linearised
from ecoexplore.engine.settings import Settings, checked_settings
from ecoexplore.engine.workers import in_parallel, placement
from ecoexplore.errors import InputValueError
from ecoexplore.model.definition import Model
from ecoexplore.results.classification import label_plan
from ecoexplore.results.grids import scattered_plan
from ecoexplore.results.regimes import Outcome

ADVICE = {
    Status.out_of_budget: (
        "The budget of steps ended before any evidence was complete. That is usual very near a bifurcation, where "
        "runs settle slowly, and for weak chaos. Try effort=10, or move a parameter slightly."
    ),
    Status.not_finite: (
        "The model's rates, or its forcing period, became NaN or infinite. Look for a division by zero, or a root or "
        "logarithm of a negative number; simulate shows when it happens."
    ),
    Status.left_domain: (
        "A state was pushed below zero. Make each loss vanish with its state, or give domain='real' if negative "
        "values are meant."
    ),
    Status.step_too_small: (
        "The steps shrank to nothing, as at a pole of the equations or where a rate flips sign across a jump. "
        "simulate shows where; smoothing the jump helps."
    ),
    Status.not_periodic: "At these values the rates do not repeat after the model's `period`. Let it follow them.",
}


class Explanation(str):
    """Text that shows as itself at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)


def _listed(values: np.ndarray) -> str:
    shown = [f"{v.real:.6g} ± {v.imag:.6g}i" if v.imag else f"{v.real:.6g}" for v in values if v.imag >= 0]
    return ", ".join(shown[:12]) + (", ..." if len(shown) > 12 else "")


def _by_state(names: Sequence[str], values: np.ndarray, chosen: np.ndarray) -> str:
    return ", ".join(f"{name} {value:.6g}" for name, value, shown in zip(names, values, chosen) if shown)


def _equilibrium(model: Model, run: Labels, p: np.ndarray) -> Iterator[str]:
    equations, names = model._equations, model.states
    yield f"Newton's method converged to {_by_state(names, run.location[0], np.ones(len(names), bool))}."
    if equations.forced:
        yield f"The forcing leaves it constant. Its largest Floquet exponent is {run.lyapunov[0]:.6g}."
        return
    live = run.survives | (not equations.positive)
    jacobian = flushed(linearised(equations, inside(equations, run.location), p)[1])
    totals = conserved_totals(equations, p, np.maximum(np.abs(run.location), np.abs(model.initial)))
    if totals.shape[1]:
        yield f"The equations conserve {totals.shape[1]} linear total(s), whose zero eigenvalues are left out."
    values = live_eigenvalues(jacobian, live, totals)[0]
    if (values := values[np.isfinite(values)]).size:
        yield f"Eigenvalues{'' if live.all() else ' among the survivors'}: {_listed(-np.sort_complex(-values))}."
    if not live.all():
        across = np.linalg.eigvals(np.nan_to_num(jacobian[0][np.ix_(~live[0], ~live[0])]))
        gone = ", ".join(name for name, alive in zip(names, live[0]) if not alive)
        yield f"Invasion rates, the eigenvalues of {gone} when rare: {_listed(-np.sort_complex(-across))}."


def _cycle(model: Model, run: Labels, p: np.ndarray, settings: Settings) -> Iterator[str]:
    equations, names = model._equations, model.states
    forcing = f" ({run.period[0] / model.period:.6g} forcing periods)" if model.period else ""
    yield f"Shooting closed an orbit whose minimal period is {run.period[0]:.7g}{forcing}."
    yield f"Peaks in one period: {_by_state(names, run.peaks[0], run.survives[0])}."
    u = run.log_location if equations.positive else run.location
    live = u[0] > -np.inf
    shots = shoot(equations, u[:, None], run.period, p, settings, rtol=np.array([1e-10]))
    values = np.linalg.eigvals(np.nan_to_num(shots.monodromy[0, 0][np.ix_(live, live)])).astype(complex)
    trivial = "" if model.period else " (one of them is always 1)"
    yield f"Floquet multipliers{trivial}: {_listed(values[np.argsort(-np.abs(values))])}."
    if not live.all():
        rates = growth_rates(equations, u, np.where(live, -np.inf, 0.0)[None], p, run.period, settings)
        yield f"Invasion rates along it: {_by_state(names, rates[0], ~live)}."


def _account(model: Model, run: Labels, settings: Settings) -> Iterator[str]:
    kind, p = Kind(run.kind[0]), model._vector[None]
    if kind == Kind.undecided:
        yield ADVICE[Status(run.status[0])]
    elif kind == Kind.equilibrium:
        yield from _equilibrium(model, run, p)
    elif kind == Kind.cycle:
        yield from _cycle(model, run, p, settings)
    elif kind in (Kind.chaos, Kind.torus):
        yield f"The largest Lyapunov exponent across the flow is {run.lyapunov[0]:.4g} ± {run.lyapunov_error[0]:.2g}."
        yield "The run kept filling the same box, and no stable cycle closed."
        if kind == Kind.chaos:
            yield "A transient that lasts longer than the run cannot be ruled out; a higher `effort` looks for longer."
        else:
            yield "Nearby runs neither closed in nor parted, and late returns came closer than early ones."
    elif kind == Kind.heteroclinic:
        yield "The peaks have settled, while each dip is deeper than the last by a growing amount."
    else:
        yield "A state passed 1e100, ran away in finite time, or kept growing when set far larger."
    if run.neutral[0]:
        yield "It is one of a continuous family, so another start gives another result."
    elif run.attracting[0]:
        yield "It attracts: nearby starts come here too."
    elif kind not in (Kind.undecided, Kind.unbounded):
        yield "It is not shown to attract: a small disturbance, or an absent species that arrives, may not die away."
    yield f"The run was followed to t = {run.elapsed[0]:.4g}, and its evidence took {run.steps[0]:,} steps."


def explain(
    model: Model,
    parameters: Mapping[str, Any] | None = None,
    initial: Any = None,
    *,
    solver: Any = None,
    rtol: float | None = None,
    effort: float = 1.0,
) -> str:
    """Why one run has its label, or what to try if it has none. The label is the one that a sweep gives that cell.

    >>> import ecoexplore as eco
    >>> print(eco.explain(eco.load_model("rosenzweig_macarthur"), {"K": 0.2}))
    equilibrium: prey
    - Newton's method converged to prey 0.2, predator 0.
    - Eigenvalues among the survivors: -0.8.
    - Invasion rates, the eigenvalues of predator when rare: -0.191667.
    ...

    Raises:
        ValueError, TypeError: As for `classify`, or if the values make more than one run.
    """
    settings, plan = checked_settings(solver, rtol, effort), scattered_plan(model, parameters, initial)
    if plan.shape:
        raise InputValueError("explain takes one run: give each parameter a single value, and one start.")
    places = placement(None, 1)
    run = label_plan(plan, settings, places, lambda done: None)
    [(_, lines)] = in_parallel(lambda _: list(_account(plan.model, run, settings)), [None], places)
    if run.kind[0] == Kind.undecided:
        title = f"undecided ({Status(run.status[0]).word})"
    else:
        title = Outcome(Kind(run.kind[0]), tuple(run.survives[0])).words(model.states)
    return Explanation("\n- ".join([title, *lines]))

"""`explain`: the evidence for one run's label, in words.

The classifier hands over the records of the numbers that it compared. `explanations/` puts them into sentences.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ecoexplore.attractors.classifier import STEP_BUDGET, label_runs
from ecoexplore.attractors.evidence.decision import Criterion, ExtinctionCriterion
from ecoexplore.attractors.forcing import check_classifiable
from ecoexplore.attractors.labels import Kind, Labels, Status
from ecoexplore.delays.labels import label_delayed_runs
from ecoexplore.dynamics.accumulators import accumulators
from ecoexplore.engine.batch import Batch
from ecoexplore.engine.process.placement import worker_placements
from ecoexplore.engine.process.workers import in_parallel
from ecoexplore.engine.settings import Settings, checked_settings
from ecoexplore.errors import InputValueError
from ecoexplore.model.definition import Model
from ecoexplore.model.equations import Equations
from ecoexplore.model.interface import equations_of, parameter_vector
from ecoexplore.model.refusals import refuse_noise
from ecoexplore.options import BackendName, Solver, ValuesByName
from ecoexplore.results.grids import scattered_plan
from ecoexplore.results.recorded_backend import records_backend
from ecoexplore.results.regimes import Outcome
from ecoexplore.sweeps.explanations.delays import describe_delayed
from ecoexplore.sweeps.explanations.jumps import place_of_failure, sliding
from ecoexplore.sweeps.explanations.records import Run, describe

# An undecided run is tried again with this many times the effort.
MORE_EFFORT = 10
# It is not tried if that effort times the number of states is above this, since it would take minutes.
MAX_TRIED = 500

CRITERIA = {
    Criterion.STARTS_AT_EQUILIBRIUM: "the initial condition is an equilibrium, to within rounding error",
    Criterion.CONTRACTS_TO_EQUILIBRIUM: "the equilibrium is stable, and the run is where the flow contracts towards it",
    Criterion.APPROACHES_MULTIPLE_ROOT: "the equilibrium is a multiple root, and the run is near it and moving closer",
    Criterion.RESTS_AT_NEUTRAL_EQUILIBRIUM: "the leading eigenvalue is zero, and the run stood still for a window",
    Criterion.RESTS_AT_UNSTABLE_EQUILIBRIUM: (
        "the equilibrium is unstable, but the run stayed at it for longer than any disturbance would take to grow"
    ),
    Criterion.STARTS_ON_UNSTABLE_CYCLE: "the initial condition lies on an unstable cycle",
    Criterion.CONTRACTS_TO_CYCLE: "the orbit is stable, and the run is where the return map contracts towards it",
    Criterion.LIES_ON_NEUTRAL_CYCLE: "the run lies on a closed orbit that neither attracts nor repels",
    Criterion.STAYS_ON_UNSTABLE_CYCLE: (
        "the orbit is unstable, but the run stayed on it for longer than any disturbance would take to grow"
    ),
    Criterion.HAS_POSITIVE_EXPONENT: (
        "the exponent is clearly positive. The run kept filling the same box, and no stable cycle closed. A transient "
        "that lasts longer than the run cannot be ruled out; a higher `effort` follows it for longer"
    ),
    Criterion.ROTATES_RIGIDLY: (
        "the run turns like a rigid rotation. It kept filling the same box, and no stable cycle closed. Nearby runs "
        "neither closed in nor parted, and late returns came closer than early ones"
    ),
    Criterion.TROUGHS_DEEPEN: "the peaks have settled, while the troughs deepen by amounts that do not shrink",
    Criterion.OVERFLOWS: "a state passed 1e100, or ran away in finite time",
    Criterion.OUTGROWS_PRECISION: "the states grew so large that rounding error hides their growth",
    Criterion.GROWS_AFTER_LEAP: "a state rose higher in each of four windows, and kept growing when set far larger",
}
EXTINCTION_CRITERIA = {
    ExtinctionCriterion.DECAYS_EXPONENTIALLY: "the dying states cannot invade, and are already decaying exponentially",
    ExtinctionCriterion.DECAYS_FAR_BELOW_RECORD: "the dying states cannot invade, and have fallen too far to turn back",
    ExtinctionCriterion.DECAYS_ALGEBRAICALLY: (
        "the dying states are exactly at their invasion threshold, and are falling with no equilibrium below them"
    ),
    ExtinctionCriterion.DECLINES_ALONG_ORBIT: "the dying states have negative invasion rates along the attractor",
    ExtinctionCriterion.SINKS_WITHOUT_RETURN: "the dying states have fallen very far, and have never come back",
}
ADVICE = {
    Status.not_finite: (
        "The model's rates, or its forcing period, became NaN or infinite. Look for a division by zero, or a root or "
        "logarithm of a negative number; simulate shows when it happens."
    ),
    Status.left_domain: (
        "A state was pushed below zero. Make each loss vanish with its state, or give domain='real' if negative "
        "values are meant."
    ),
    Status.step_too_small: (
        "The steps shrank to nothing, as at a pole of the equations or where a rate flips sign across a jump that is "
        "not written as a comparison. simulate shows where; smoothing the jump helps."
    ),
    Status.not_periodic: (
        "At these values the rates do not repeat after the model's `period`. Make the period a function of the "
        "parameters."
    ),
    Status.events_pile_up: (
        "Events followed each other ever faster, or set each other off without end, so time could not go on. Let each "
        "action move the states well away from the zero of its condition."
    ),
    Status.event_outside_period: (
        "At these values the time of an event is not finite, or lies outside the model's `period`. Keep it from 0 to "
        "the period, for example by making it a fraction of the period."
    ),
    Status.chatters_at_switch: (
        "The run crossed a switch, at which its rates jump, ever faster. It could not slide along it, as happens where "
        "two switches meet. Smooth a switch, for example with tanh."
    ),
    Status.delay_unresolved: (
        "The label did not converge as the past was resolved ever more finely. That happens if a delay spans more "
        "than about seven of the fastest oscillations, at very sharp pulses, and very near a bifurcation. simulate "
        "still gives the trajectory."
    ),
}
# These take the place of that advice for a map, or follow it for a model with events.
ADVICE_FOR_MAPS = {
    Status.not_finite: (
        "The next state became NaN, or the period is not a whole number of steps. Look for a division by zero, or a "
        "root or logarithm of a negative number; simulate shows when it happens."
    ),
    Status.left_domain: (
        "The next value of a state would be negative. Bound it with jnp.maximum(..., 0), or give domain='real' if "
        "negative values are meant."
    ),
}
ADVICE_FOR_EVENTS = {
    Status.not_finite: "An event's action may also have returned NaN.",
    Status.left_domain: "An event may also have taken more than there was: bound its action with jnp.maximum(..., 0).",
}


class Explanation(str):
    """Text that is shown without quotes and escapes at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)


def _evidence(equations: Equations, labels: Labels, records: Sequence[Batch]) -> Iterator[str]:
    """Yield the numbers on which a run was decided, and then the criteria that they met."""
    is_core = ~accumulators(equations)
    run = Run(labels, np.array(equations.states)[is_core], is_core, equations.discrete)
    if equations.delayed:
        yield from describe_delayed(labels)
    for record in records:
        yield from describe(record[0], run)
    criterion = CRITERIA[Criterion(labels.criterion.item())]
    yield f"Criterion: {criterion.replace('the flow', 'the map') if equations.discrete else criterion}."
    extinction = ExtinctionCriterion(labels.extinction_criterion.item())
    if extinction != ExtinctionCriterion.NONE:
        yield f"Criterion for extinction: {EXTINCTION_CRITERIA[extinction]}."
    if equations.events and labels.kind in (Kind.cycle, Kind.torus, Kind.chaos):
        yield "These numbers take in the jump of every event on the way."
    can_die = run.states[(~labels.survives & (equations.extinct_below > 0))[is_core]]
    if can_die.size and labels.kind != Kind.unbounded:
        yield f"`extinct_below` applies to {', '.join(can_die)}. Growth when rare is measured as if it did not."


def _advice_on_budget(
    equations: Equations, p: np.ndarray, y: np.ndarray, settings: Settings, labels: Labels
) -> Iterator[str]:
    """Yield advice for a run that ended without a label. Only trying a larger budget can tell whether one helps."""
    yield "The budget of steps ended before any evidence was complete."
    if labels.steps < STEP_BUDGET * settings.effort and not equations.discrete:
        yield (
            "The run did not spend its whole budget, so a larger one would not help. Its step size collapsed again and "
            "again, or one forcing period took too many steps. Look for a jump in the rates, or for time scales that "
            "are more than 1e12 apart."
        )
        return
    effort = max(MORE_EFFORT * settings.effort, MORE_EFFORT)
    if effort * len(equations.states) > MAX_TRIED:
        yield "No larger budget was tried, since that would take long."
    else:
        again, _ = _labelled(equations, p, y, settings._replace(effort=effort))
        if again.kind != Kind.undecided:
            yield f"Give effort={effort:g}, with which it is decided: {_outcome(equations, again)}."
            return
        yield f"A budget {effort / settings.effort:g} times as large does not decide it either."
    advice = "That happens at or very near a bifurcation, and in very weak chaos: move a parameter slightly."
    unfound_switch = " It also happens along a jump of a rate that is not written as a comparison: smooth the jump."
    yield advice if equations.discrete else advice + unfound_switch


def _advice(equations: Equations, status: Status) -> Iterator[str]:
    """Yield advice for a run that has failed."""
    yield (ADVICE | ADVICE_FOR_MAPS if equations.discrete else ADVICE)[status]
    if equations.events and status in ADVICE_FOR_EVENTS:
        yield ADVICE_FOR_EVENTS[status]


def _accumulators(equations: Equations, labels: Labels) -> Iterator[str]:
    """Yield a sentence about each state that only accumulates."""
    for state in np.flatnonzero(accumulators(equations)):
        fate = ""
        if labels.accumulating[state]:
            fate = f" It is accumulating at the mean rate {labels.accumulation_rate[state]:.6g}."
        elif np.isfinite(labels.average[state]):
            fate = f" It ends at {labels.average[state]:.6g}."
        yield f"No rate reads {equations.states[state]}, so the other states were judged without it.{fate}"


def _outcome(equations: Equations, labels: Labels) -> str:
    """Return one run's kind and survivors as a legend gives them, or the status of an undecided run."""
    if labels.kind == Kind.undecided:
        return f"undecided ({Status(labels.status.item()).word})"
    return Outcome(Kind(labels.kind.item()), tuple(labels.survives)).words(equations.states)


def _labelled(equations: Equations, p: np.ndarray, y: np.ndarray, settings: Settings) -> tuple[Labels, Sequence[Batch]]:
    """Return the labels of one run, and the records of its evidence. With delays those would be about the nodes."""
    if equations.delayed:
        return label_delayed_runs(equations, p, y, settings).labels[0], ()
    recorded: list[Sequence[Batch]] = [()]
    labels = label_runs(equations, p, y, settings, record_evidence=lambda _, records: recorded.append(records))
    # A forced run may have been made twice, and its label is that of the last time.
    return labels[0], recorded[-1]


def _sentences(model: Model, p: np.ndarray, y: np.ndarray, settings: Settings) -> Iterator[str]:
    """Label the one run in `p` and `y`, and yield its outcome and then each point of its explanation."""
    equations = equations_of(model)
    labels, records = _labelled(equations, p, y, settings)
    yield _outcome(equations, labels)
    if labels.status == Status.ok:
        if not equations.delayed:
            yield from sliding(model, labels, settings)
        yield from _evidence(equations, labels, records)
    elif labels.status == Status.out_of_budget:
        yield from _advice_on_budget(equations, p, y, settings, labels)
    else:
        if not equations.delayed:
            yield from place_of_failure(model, labels, settings)
        yield from _advice(equations, Status(labels.status.item()))
    yield from _accumulators(equations, labels)
    if labels.neutral:
        yield "It is one of a continuous family, so another initial condition gives another result."
    elif labels.attracting:
        yield "It attracts: nearby initial conditions lead here too."
    elif labels.kind not in (Kind.undecided, Kind.unbounded):
        yield "It is not shown to attract: a small disturbance, or an absent species that arrives, may not die away."
    yield f"The run was followed to t = {labels.elapsed:.4g}, and its evidence took {labels.steps:,} steps."


@records_backend
def explain(
    model: Model,
    parameters: ValuesByName | None = None,
    initial: ValuesByName | None = None,
    *,
    solver: Solver = None,
    backend: BackendName = None,
    rtol: float | None = None,
    effort: float = 1.0,
    max_step: float | None = None,
) -> str:
    """Say in words why one run has its label, or what to try if it has none.

    The run is classified exactly as a cell of a sweep is. The text names the criterion that decided it, and gives the
    numbers that the criterion compared: eigenvalues, Floquet multipliers, invasion rates, or a Lyapunov exponent with
    its error. A run that exhausts its budget is tried once more with a larger one, before more `effort` is advised.

    For a map the text gives multipliers in place of eigenvalues. It says if the attractor is a pseudo-equilibrium or
    slides along a switch, and it names the switch at which a run chatters.

    Args:
        model: The model to study.
        parameters: The values, by name, that replace the model's own. Each is a single value.
        initial: The initial condition, as one value for each state or as values by name. The default is the model's.
        solver: A diffrax solver with an error estimate, as an instance, a class or a name. The default is Dopri8.
        backend: What takes the steps: "diffrax", "llvm" or "cuda". The default is the fastest that can run the model.
        rtol: The relative error that is allowed in each step. The default is 1e-7.
        effort: A factor on each run's budget of steps. A larger one leaves fewer runs undecided.
        max_step: The longest step, in the model's unit of time. Only a pulse whose timing depends on a state needs it.

    Returns:
        The text. Its first line gives the kind of attractor and the surviving states, and each further line gives one
        point of the evidence. It is meant for reading, and its wording may change.

    Raises:
        InputValueError: If the values describe more than one run, if a name or a value cannot be used, or if the model
            depends on time without repeating.
        InputTypeError: If an argument is of the wrong type.

    Examples:
        >>> import ecoexplore as eco
        >>> print(eco.explain(eco.load_model("rosenzweig_macarthur"), {"K": 0.2}))
        equilibrium: prey
        - Newton's method converged to prey 0.2, predator 0.
        - Eigenvalues among the survivors: -0.8.
        - Invasion rates, the eigenvalues of predator when rare: -0.191667.
        ...
        - Criterion: the equilibrium is stable, and the run is where the flow contracts towards it.
        ...
    """
    settings = checked_settings(solver, rtol, effort, max_step, backend)
    plan = scattered_plan(model, parameters, initial)
    refuse_noise(equations_of(model), "explain")
    if plan.shape:
        raise InputValueError("explain takes one run: give each parameter a single value, and one initial condition.")
    equations = equations_of(plan.model)
    check_classifiable(equations, parameter_vector(plan.model), plan.model.initial)

    def write(_: None) -> str:
        return "\n- ".join(_sentences(plan.model, *plan.arrays(), settings))

    # A worker thread has 64-bit arithmetic switched on, and can be interrupted.
    [(_, text)] = in_parallel(write, [None], worker_placements(None, 1))
    return Explanation(text)

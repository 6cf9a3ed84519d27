"""The names for what a run tends to, and the arrays that hold the labels of a batch of runs."""

import enum
from dataclasses import dataclass

import numpy as np

from ecoexplore.engine.batch import Batch
from ecoexplore.engine.per_run.symbolic import filled
from ecoexplore.engine.status import Fault


class _Flags(enum.IntEnum):
    """Codes that are stored in results, so that none may ever be renumbered."""

    @property
    def word(self) -> str:
        """The member's name in lower case, as a result's attribute `flag_meanings` spells it."""
        return self.name.lower()


class Kind(_Flags):
    """The kind of attractor that a run tends to.

    The variable `kind` of a result holds these codes. Each member also has an upper-case name, such as `Kind.CYCLE`.

    Attributes:
        undecided: The run has no label, and its `status` says why.
        equilibrium: The run tends to a constant state.
        cycle: The run tends to a periodic orbit.
        torus: The run is quasiperiodic: it never repeats, and nearby runs do not separate from it exponentially.
        chaos: The run is bounded and has a positive Lyapunov exponent.
        heteroclinic: The run visits a cycle of saddles, and stays longer near them in each loop.
        unbounded: A state grows without limit.

    Examples:
        >>> import ecoexplore as eco
        >>> runs = eco.classify(eco.load_model("rosenzweig_macarthur"), {"K": [1.0, 3.0]})
        >>> (runs.kind == eco.Kind.cycle).values.tolist()
        [False, True]
        >>> eco.Kind(runs.kind.values[0]).word
        'equilibrium'
    """

    undecided = UNDECIDED = 0
    equilibrium = EQUILIBRIUM = 1
    cycle = CYCLE = 2
    torus = TORUS = 3
    chaos = CHAOS = 4
    heteroclinic = HETEROCLINIC = 5
    unbounded = UNBOUNDED = 6


class Status(_Flags):
    """Whether a run has an answer, or why it has none.

    The variable `status` of a result holds these codes. A run that fails raises no error and affects no other run.
    Each member also has an upper-case name, such as `Status.OK`.

    Attributes:
        not_run: The cell was not computed: a refined map filled it in, its store is unfinished, or time ran out.
        ok: The run has an answer.
        out_of_budget: The budget of steps ended first. A larger `effort` may help.
        not_finite: The rates or the forcing period became NaN or infinite, or the linear algebra failed.
        left_domain: A state of a model with a positive domain became negative, or would have in a jump.
        step_too_small: The step size shrank to nothing, as it does at a pole of the equations.
        overflow: In a simulation, a state passed 1e100 or became infinite in finite time. The functions that label
            runs report this as `Kind.unbounded`, with the status `ok`.
        not_periodic: With this run's parameters, the rates do not repeat after the model's `period`.
        events_pile_up: Events followed each other ever faster, so that time could not go on, as a ball's bounces do.
        event_outside_period: With this run's parameters, the time of an event is outside the period, or not finite.
        chatters_at_switch: The run crossed a surface at which its rates jump ever faster, and could not slide along
            it, as where two such surfaces meet, or where a state is rounded. `explain` names the switch.
        delay_unresolved: A delay is so long, or the run so sharp, that the label did not converge as the past was
            resolved ever more finely. `simulate` still gives the trajectory.

    Examples:
        >>> import ecoexplore as eco
        >>> run = eco.classify(eco.load_model("rosenzweig_macarthur"), {"K": 1.0})
        >>> eco.Status(run.status.item()).word
        'ok'
    """

    not_run = NOT_RUN = 0
    ok = OK = 1
    out_of_budget = OUT_OF_BUDGET = 2
    not_finite = NOT_FINITE = 3
    left_domain = LEFT_DOMAIN = 4
    step_too_small = STEP_TOO_SMALL = 5
    overflow = OVERFLOW = 6
    not_periodic = NOT_PERIODIC = 7
    events_pile_up = EVENTS_PILE_UP = 8
    event_outside_period = EVENT_OUTSIDE_PERIOD = 9
    chatters_at_switch = CHATTERS_AT_SWITCH = 10
    delay_unresolved = DELAY_UNRESOLVED = 11


def status_of(fault: np.ndarray) -> np.ndarray:
    """Return the `Status` with the same name as each of the integrator's `Fault` codes, or `ok` for no fault."""
    status = np.zeros(fault.shape, np.int8)
    for code in Fault:
        status[fault == code] = Status.ok if code == Fault.NONE else Status[code.name]
    return status


@dataclass
class Labels(Batch):
    """The labels of many runs, which docs/labels.md defines.

    A field has the shape `(runs,)` unless its comment gives another. A number that does not apply is NaN.
    """

    kind: np.ndarray
    status: np.ndarray
    attracting: np.ndarray
    survives: np.ndarray  # (runs, states), as are the next four
    average: np.ndarray
    minimum: np.ndarray
    maximum: np.ndarray
    location: np.ndarray  # a point on the attractor; for a forced model, at a whole number of forcing periods
    period: np.ndarray  # the minimal period of a cycle
    peaks: np.ndarray  # (runs, states): the number of maxima in one period of a cycle, and otherwise 0
    multiplier: np.ndarray
    lyapunov: np.ndarray
    lyapunov_error: np.ndarray  # the standard error of an exponent that was estimated along the run
    neutral: np.ndarray  # whether the attractor is one of a continuous family
    observable_average: np.ndarray  # (runs, observables), as are the next two
    observable_minimum: np.ndarray
    observable_maximum: np.ndarray
    log_location: np.ndarray  # (runs, states): -inf for an extinct state, and NaN in the real domain
    steps: np.ndarray  # the number of integration steps that the run cost
    elapsed: np.ndarray  # the model time for which the run was followed
    # These two have the shape (runs, states) if the model has a state that only accumulates, and otherwise (runs, 0).
    accumulating: np.ndarray
    accumulation_rate: np.ndarray  # NaN for a state that is not an accumulator
    # These two hold the `Criterion` and the `ExtinctionCriterion` (evidence/decision.py) that decided the run. They are
    # not variables of a result, so they are 0 in labels that were read back from one.
    criterion: np.ndarray
    extinction_criterion: np.ndarray

    @classmethod
    def blank(cls, runs: int, states: int, observables: int, accumulates: bool = False) -> "Labels":
        """Return the labels of runs that have not been made: undecided, with the status `not_run`."""

        def unknown(*shape: int) -> np.ndarray:
            return filled((runs, *shape), np.nan)

        def zeros(dtype: type, *shape: int) -> np.ndarray:
            return filled((runs, *shape), 0, dtype)

        accumulator_columns = states if accumulates else 0
        return cls(
            kind=zeros(np.int8),
            status=zeros(np.int8),
            attracting=zeros(bool),
            survives=zeros(bool, states),
            average=unknown(states),
            minimum=unknown(states),
            maximum=unknown(states),
            location=unknown(states),
            period=unknown(),
            peaks=zeros(np.int16, states),
            multiplier=unknown(),
            lyapunov=unknown(),
            lyapunov_error=unknown(),
            neutral=zeros(bool),
            observable_average=unknown(observables),
            observable_minimum=unknown(observables),
            observable_maximum=unknown(observables),
            log_location=unknown(states),
            steps=zeros(np.int32),
            elapsed=unknown(),
            accumulating=zeros(bool, accumulator_columns),
            accumulation_rate=unknown(accumulator_columns),
            criterion=zeros(np.int8),
            extinction_criterion=zeros(np.int8),
        )

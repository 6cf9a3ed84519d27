"""The list of the criteria, and the form in which each kind of evidence hands its result to the classifier."""

import enum
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from ecoexplore.attractors.domain import to_logarithms, to_states
from ecoexplore.attractors.labels import Kind, Labels
from ecoexplore.engine.batch import Batch, row_all
from ecoexplore.engine.observers.measure_orbit import OrbitMeasures
from ecoexplore.engine.per_run.compiling import per_run
from ecoexplore.engine.per_run.packed import is_packed
from ecoexplore.model.equations import Equations

# An orbit is closed only to about this fraction of each state's typical size, so a smaller size or range counts as 0.
ORBIT_ERROR = 1e-9
# Float64 spans a factor of exp(745) below 1, so any disturbance that it can hold would show after this much growth in
# its logarithm. A run that stays on an unstable attractor for longer must lie in an invariant subspace.
OUTLASTS_ANY_DISTURBANCE = 800.0


class Criterion(enum.IntEnum):
    """The criterion that decided what a run's surviving states do. No result holds the codes, so they may change."""

    NONE = 0
    STARTS_AT_EQUILIBRIUM = enum.auto()
    CONTRACTS_TO_EQUILIBRIUM = enum.auto()
    APPROACHES_MULTIPLE_ROOT = enum.auto()
    RESTS_AT_NEUTRAL_EQUILIBRIUM = enum.auto()
    RESTS_AT_UNSTABLE_EQUILIBRIUM = enum.auto()
    STARTS_ON_UNSTABLE_CYCLE = enum.auto()
    CONTRACTS_TO_CYCLE = enum.auto()
    LIES_ON_NEUTRAL_CYCLE = enum.auto()
    STAYS_ON_UNSTABLE_CYCLE = enum.auto()
    HAS_POSITIVE_EXPONENT = enum.auto()
    ROTATES_RIGIDLY = enum.auto()
    TROUGHS_DEEPEN = enum.auto()
    OVERFLOWS = enum.auto()
    OUTGROWS_PRECISION = enum.auto()
    GROWS_AFTER_LEAP = enum.auto()


class ExtinctionCriterion(enum.IntEnum):
    """The criterion that decided that some states die out. It is `NONE` if none does, or if the run is unbounded."""

    NONE = 0
    DECAYS_EXPONENTIALLY = enum.auto()
    DECAYS_FAR_BELOW_RECORD = enum.auto()
    DECAYS_ALGEBRAICALLY = enum.auto()
    DECLINES_ALONG_ORBIT = enum.auto()
    SINKS_WITHOUT_RETURN = enum.auto()


class Decision(NamedTuple):
    """The result of trying one kind of evidence on some runs."""

    decided: np.ndarray  # the positions, among those runs, of the ones that get a label
    labels: Labels  # one row for each decided run
    # This returns the numbers that the criteria compared, with one row for each decided run. Only `explain` calls it,
    # so that a sweep does not pay for collecting them.
    records: Callable[[], Sequence[Batch]] = tuple
    steps: np.ndarray | int = 0  # the integration steps that each of the tried runs is charged
    hopeless: np.ndarray | bool = False  # whether each of them forfeits the rest of its budget

    @classmethod
    def about_no_run(cls, equations: Equations) -> "Decision":
        """Return the decision that leaves every run undecided."""
        return cls(np.zeros(0, int), Labels.blank(0, len(equations.states), len(equations.observables)))

    def among(self, positions: np.ndarray) -> "Decision":
        """Return the same decision for a larger batch, in which the runs that it is about have those positions."""
        return self._replace(decided=positions[self.decided])


def decided_per_run(decide: Callable[..., Decision]) -> Callable[..., Decision]:
    """Compile `decide(equations, runs, ...)` for packed runs, as `per_run` does. Their decision has no records."""

    @per_run
    @functools.wraps(decide)
    def all_labels(equations: Equations, runs: Batch, *arguments: object) -> Labels:
        decision = decide(equations, runs, *arguments)
        labels = Labels.blank(len(runs), len(equations.states), len(equations.observables))
        labels[decision.decided] = decision.labels
        return labels

    @functools.wraps(decide)
    def call(equations: Equations, runs: Batch, *arguments: object) -> Decision:
        if not is_packed(runs):
            return decide(equations, runs, *arguments)
        labels = all_labels(equations, runs, *arguments)
        decided = np.flatnonzero(labels.kind)
        return Decision(decided, labels[decided])

    return call


Code = TypeVar("Code", Criterion, ExtinctionCriterion)


def first_met(criteria: Mapping[Code, np.ndarray]) -> np.ndarray:
    """Return for each run the code of the first criterion that it meets, or 0, given whether it meets each."""
    code = np.zeros((), np.int8)
    for criterion, is_met in reversed(list(criteria.items())):
        code = np.where(is_met, np.int8(criterion), code)
    return code


def new_labels(equations: Equations, kind: Kind, survives: np.ndarray, criterion: Criterion | np.ndarray) -> Labels:
    """Return labels that hold the kind, the survivors `(runs, states)` and the criterion, and no numbers yet."""
    labels = Labels.blank(len(survives), len(equations.states), len(equations.observables))
    labels.kind[:] = kind
    labels.survives = survives
    labels.criterion[:] = criterion
    return labels


def orbit_labels(
    equations: Equations,
    kind: Kind,
    criterion: Criterion | np.ndarray,
    u: np.ndarray,
    measures: OrbitMeasures,
    survives: np.ndarray,
) -> Labels:
    """Return labels with the location, averages and extremes of orbits through `u`. Those of a lost state are 0."""
    labels = new_labels(equations, kind, survives, criterion)
    states = u.shape[1]
    for name in ("average", "minimum", "maximum"):
        values = getattr(measures, name)
        setattr(labels, name, np.where(survives, values[:, :states], 0.0))
        setattr(labels, f"observable_{name}", values[:, states:])
    labels.location = np.where(survives, to_states(equations, u), 0.0)
    labels.log_location = to_logarithms(equations, u)
    return labels


def is_shielded(equations: Equations, survives: np.ndarray) -> np.ndarray:
    """Return whether every lost state has an extinction threshold, so that no small amount of them can invade."""
    return row_all(survives | (equations.extinct_below > 0)) & bool(equations.extinct_below.any())


def survivors(equations: Equations, u: np.ndarray, size: np.ndarray, typical_size: np.ndarray) -> np.ndarray:
    """Return which states are not identically zero on the orbits through `u`, on which they reach |y| = `size`.

    A positive state is lost only if it is exactly absent, however small it is. A real state can only be compared with
    the typical size that it has had during the run. After a jump, a state may be absent at `u` and yet come back.
    """
    if equations.positive and equations.states_jump:
        return (u > -np.inf) | (size > 0)
    return u > -np.inf if equations.positive else size > ORBIT_ERROR * typical_size

"""The public function `global_checks`: positivity, boundedness, the absence of cycles, and global stability."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np

from ecoexplore.attractors.labels import Kind
from ecoexplore.engine.settings import Settings, checked_seed, checked_settings
from ecoexplore.execution.progress import Advance, ignore_progress, open_ended, progress_bar
from ecoexplore.model.definition import Model
from ecoexplore.model.interface import equations_of, omitted_states
from ecoexplore.options import BackendName, Solver
from ecoexplore.results.grids import checked_model
from ecoexplore.results.recorded_backend import records_backend
from ecoexplore.theory.algebra.exact_form import exact_form
from ecoexplore.theory.algebra.notation import Document, Line, point_text, with_symbols
from ecoexplore.theory.algebra.time_limit import TimedSubprocess, checked_time_limit
from ecoexplore.theory.persistence.face_runs import FaceRuns
from ecoexplore.theory.proofs.boundedness import boundedness
from ecoexplore.theory.proofs.certificates import Finding, VariableBounds
from ecoexplore.theory.proofs.dulac import dulac
from ecoexplore.theory.proofs.positivity import positivity, positivity_by_inspection
from ecoexplore.theory.proofs.sampling import Samples, sampled
from ecoexplore.theory.proofs.volterra import global_stability
from ecoexplore.theory.supported_models import check_supported
from ecoexplore.theory.without_accumulators import without_accumulators

Verdict = Literal["proved", "supported", "refuted", "unknown"]

# Two equilibria are one if they agree to this fraction of each state's size, as in the search for equilibria.
SAME_EQUILIBRIUM = 1e-5


@dataclasses.dataclass(frozen=True, repr=False)
class Check(Document):
    """One claim about a model at its present parameter values, with its verdict and the grounds for it.

    It prints as text and is typeset in a notebook. Its method `latex()` returns a fragment for a LaTeX document.

    Attributes:
        name: "positivity", "boundedness", "global stability", or "no cycles in x, y" for the plane of x and y.
        claim: The claim, in words.
        verdict: "proved" if an identity was checked in exact arithmetic. "supported" if no proof was found but every
            sample agrees, which is no proof. "refuted" if there is a witness. Otherwise "unknown".
        reason: The grounds for the verdict, in words.
        certificate: The parts of a proof as exact SymPy expressions, by name. It is empty for any other verdict.

            - Positivity has `rates`: each state's rate where that state is zero.
            - Boundedness has `total`, `supply`, `decay` and `slack`, with total′ = supply − decay × total − slack. A
              part that is not rational, such as exp(−x), is written in a new positive symbol, which `stand_ins`
              defines. Unless the decay is 0, `bounds` holds each state's bound in the long run, and `refinements` the
              further identities that tighten those bounds.
            - The absence of cycles has the Dulac `multiplier` B, and either the `divergence` of B f or, if B always
              falls, its own `rate`.
            - Global stability has the `equilibrium` and the Lyapunov `function` V. −V′ × `denominator` is the sum of
              the `terms` (squares and monomials) and the `means` (arithmetic minus geometric means).

            In the last two, `bounds` is the absorbing box in which the proof holds, or is empty if it holds everywhere.
        witness: The point at which the claim fails, or the initial condition of a run that contradicts it. It is None
            unless the verdict is "refuted".
        shown: The formulas that are printed with the check.
        model_symbols: The model's `symbols`, which say how its names are typeset.
    """

    name: str
    claim: str
    verdict: Verdict
    reason: str
    certificate: dict[str, Any] = dataclasses.field(default_factory=dict)
    witness: dict[str, float] | None = None
    shown: tuple[Line, ...] = ()
    model_symbols: dict[str, str] | None = None

    def lines(self) -> list[Line]:
        """Return the check as lines, in reading order."""
        verdict = "supported by sampling, not proved" if self.verdict == "supported" else self.verdict
        lines = [Line(f"{self.name[0].upper()}{self.name[1:]}: {verdict}", heading=True)]
        lines += [Line(f"Claim: {self.claim}"), Line(self.reason), *self.shown]
        if self.witness:
            lines.append(Line(f"Witness: {point_text(self.witness)}."))
        return with_symbols(lines, self.model_symbols)


@dataclasses.dataclass(frozen=True, repr=False)
class GlobalChecks(Document):
    """The result of `global_checks`. Iterate over it, or look up one `Check` by its name, as in `checks["positivity"]`.

    It prints as text and is typeset in a notebook. Its method `latex()` returns a fragment for a LaTeX document.

    Attributes:
        checks: The checks that apply to the model, in the order in which they were made.
    """

    checks: tuple[Check, ...]

    def __iter__(self) -> Iterator[Check]:
        return iter(self.checks)

    def __getitem__(self, name: str) -> Check:
        for check in self.checks:
            if check.name == name:
                return check
        raise KeyError(f"There is no check {name!r}. This model has: {'; '.join(c.name for c in self.checks)}.")

    def lines(self) -> list[Line]:
        """Return all the checks as lines, in reading order."""
        return [line for check in self.checks for line in check.lines()]


@without_accumulators
@records_backend
def global_checks(
    model: Model,
    *,
    time_limit: float = 30.0,
    solver: Solver = None,
    backend: BackendName = None,
    rtol: float | None = None,
    effort: float = 1.0,
    max_step: float | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> GlobalChecks:
    """Try to prove positivity, boundedness, the absence of cycles and global stability, at the present values.

    Boundedness is proved by a weighted total of the states, the absence of cycles in each invariant plane by the
    Bendixson–Dulac criterion, and global stability by a Volterra function with LaSalle's principle. Every proof is
    checked in exact arithmetic, with each parameter taken as the decimal that prints for it.

    The methods are sufficient and not necessary. Where no proof is found, runs from many initial conditions support or
    refute the claim. A check that does not apply is left out: positivity in a real domain, and the last two in a model
    that depends on time.

    Args:
        model: The model to study.
        time_limit: The seconds of processor time for all the algebra together, so that the verdicts do not depend on
            the machine's load. The runs are limited by `effort` instead.
        solver: A diffrax solver with an error estimate, as an instance, a class or a name. The default is Dopri8.
        backend: What takes the steps: "diffrax", "llvm" or "cuda". The default is the fastest that can run the model.
        rtol: The relative error that is allowed in each step. The default is 1e-7.
        effort: A factor on each run's budget of steps. A larger one leaves fewer runs undecided.
        max_step: The longest step, in the model's unit of time. Only a pulse whose timing depends on a state needs it.
        seed: The seed for the random initial conditions and sample points.
        progress: Whether to show a progress bar. By default one is shown in a terminal or a notebook.

    Returns:
        A `GlobalChecks`, which prints as text, is typeset in a notebook, and gives LaTeX with `latex()`. It holds a
            `Check` for each claim, with its `name`, `claim`, `verdict` and `reason`, and a `certificate` if it is
            proved or a `witness` if it is refuted.

    Raises:
        InputValueError: If the time limit or another option is out of range.
        InputTypeError: If an argument has the wrong type.

    Examples:
        >>> import ecoexplore as eco
        >>> checks = eco.global_checks(eco.load_model("rosenzweig_macarthur").with_parameters(K=1.2))
        >>> for check in checks:
        ...     print(f"{check.name}: {check.verdict}")
        positivity: proved
        boundedness: proved
        no cycles in prey, predator: proved
        global stability: proved
    """
    check_supported(equations_of(checked_model(model)), "global_checks")
    seconds = checked_time_limit(time_limit)
    settings = checked_settings(solver, rtol, effort, max_step, backend)
    seed = checked_seed(seed)
    with progress_bar(progress, 2, "global_checks") as advance:
        with open_ended(advance, 1):
            prove = prepared_checks(model, settings, seed, advance)
        with TimedSubprocess(seconds) as process:
            return prove(process)


@without_accumulators
def prepared_checks(
    model: Model, settings: Settings, seed: int, advance: Advance = ignore_progress
) -> Callable[[TimedSubprocess], GlobalChecks]:
    """Do the numerical work, and return the function that does the algebra. That needs no JAX, and suits any thread."""
    with np.errstate(all="ignore"):
        samples = sampled(model, settings, seed)
    return functools.partial(_Checker(model, samples, seed).result, advance)


class _Claim(NamedTuple):
    """The first two fields of a `Check`."""

    name: str
    words: str

    def proved(self, finding: Finding) -> Check:
        return Check(*self, "proved", finding.reason, finding.certificate, shown=finding.shown)

    def judged_by_runs(self, runs: FaceRuns, why_unproved: str, what_all_do: str) -> Check:
        """Return the check when no run contradicts the claim. It is supported only if every run was decided."""
        undecided = int((runs.labels.kind == Kind.undecided).sum())
        if undecided or not len(runs):
            return Check(*self, "unknown", f"{why_unproved} Of {len(runs)} runs, {undecided} were undecided.")
        return Check(*self, "supported", f"{why_unproved} All {len(runs)} sampled runs {what_all_do}.")


class _Checker:
    """The checks of one model. They are made in order, since each proof may use what the earlier ones established."""

    process: TimedSubprocess  # is given when the algebra begins

    def __init__(self, model: Model, samples: Samples, seed: int) -> None:
        self.model = model
        self.samples = samples
        self.seed = seed
        self.time_dependent = equations_of(model).time_dependent
        self.positive_domain = model.domain == "positive"
        self.proved_positive = False
        self.proved_bounded = False
        self.absorbing_box: VariableBounds = {}
        try:
            self.rates = exact_form(model).at_values()
            self.why_no_formulas = ""
        except ValueError as error:
            self.rates = {}
            self.why_no_formulas = str(error)

    def result(self, advance: Advance, process: TimedSubprocess) -> GlobalChecks:
        """Make all the checks, with the algebra in that process. They move a progress bar by 1."""
        self.process = process
        checks = []
        for check in self._checks():
            checks.append(dataclasses.replace(check, model_symbols=self.model.symbols))
            advance(1 / 2 ** len(checks))  # the number of checks that apply is not known yet
        advance(1 / 2 ** len(checks))
        return GlobalChecks(tuple(checks))

    def _checks(self) -> Iterator[Check]:
        """Yield each check that applies."""
        if self.positive_domain:
            yield self._positivity()
        yield self._boundedness()
        if not self.time_dependent:
            yield from map(self._no_cycles, self.samples.planes)
            yield self._global_stability()

    def _attempt(
        self,
        method: Callable[..., Iterator[Finding]],
        *arguments: object,
        presumes_positivity: bool = False,
        last: bool = False,
    ) -> tuple[Finding | None, str]:
        """Run a method on the rates. Return its finding or None, and a sentence to use if there is no proof."""
        if self.why_no_formulas:
            return None, f"No proof was tried. {self.why_no_formulas}"
        if presumes_positivity and not self.proved_positive:
            return None, "No proof was tried, because the method needs states that are proved to stay positive."
        finding, gave_up = self.process.attempt(method, self.rates, *arguments, last=last)
        return finding, f"The search for a proof gave up: {gave_up}." if gave_up else "No proof was found."

    def _by_name(self, point: np.ndarray) -> dict[str, float]:
        return dict(zip(self.model.states, point.tolist()))

    def _refuted(self, claim: _Claim, reason: str, witness: np.ndarray) -> Check:
        return Check(*claim, "refuted", reason, witness=self._by_name(witness))

    def _positivity(self) -> Check:
        claim = _Claim("positivity", "no rate drives a state below zero.")
        finding = None if self.why_no_formulas else positivity_by_inspection(self.rates)
        why_unproved = ""
        if finding is None:
            finding, why_unproved = self._attempt(positivity, self.samples.sizes, self.seed)
        if finding is None:
            return Check(*claim, "unknown", why_unproved)
        if finding.witness:
            return Check(*claim, "refuted", finding.reason, witness=finding.witness)
        if not finding.certificate:
            return Check(*claim, "supported", f"{why_unproved} {finding.reason}")
        self.proved_positive = True
        return claim.proved(finding)

    def _boundedness(self) -> Check:
        accumulators = ", ".join(omitted_states(self.model))
        exception = f", apart from {accumulators}, on which no rate depends" if accumulators else ""
        claim = _Claim("boundedness", f"every solution is bounded{exception}.")
        finding, why_unproved = self._attempt(boundedness, self.samples.sizes, presumes_positivity=True)
        if finding:
            bounds = finding.certificate["bounds"]
            self.proved_bounded = True
            self.absorbing_box = {state: bounds[state.name] for state in self.rates if state.name in bounds}
            return claim.proved(finding)
        runs = self.samples.runs
        if runs is None:
            return Check(*claim, "unknown", why_unproved)
        escaped = runs.start[runs.labels.kind == Kind.unbounded]
        if len(escaped):
            return self._refuted(claim, "The run from the witness grows without bound.", escaped[0])
        return claim.judged_by_runs(runs, why_unproved, "settle on a bounded set")

    def _no_cycles(self, plane: np.ndarray) -> Check:
        names = [name for name, present in zip(self.model.states, plane) if present]
        claim = _Claim(
            f"no cycles in {', '.join(names)}", f"no closed orbit lies in the plane of {' and '.join(names)}."
        )
        assert self.samples.runs is not None
        runs = self.samples.runs[((self.samples.runs.start != 0) == plane).all(axis=1)]
        cycles = runs.labels[runs.labels.kind == Kind.cycle]
        if len(cycles):  # The search for a proof would only spend the budget.
            reason = f"The witness lies on a cycle of period {cycles.period[0]:.6g}, closed numerically."
            return self._refuted(claim, reason, cycles.location[0])
        symbols = tuple(state for state in self.rates if state.name in names)
        finding, why_unproved = self._attempt(dulac, symbols, self.samples.sizes, self.absorbing_box)
        if finding:
            return claim.proved(finding)
        return claim.judged_by_runs(runs, why_unproved, "end on no cycle")

    def _global_stability(self) -> Check:
        """Look for a cheap refutation first. The proof needs a numerical equilibrium to start from in any case."""
        solutions = "initially positive solution" if self.positive_domain else "solution"
        claim = _Claim("global stability", f"one equilibrium attracts every {solutions}.")
        equilibria = self.samples.equilibria
        runs = self.samples.runs
        assert equilibria is not None and runs is not None
        runs = runs[self._is_interior(runs.start)]
        kind = runs.labels.kind
        elsewhere = np.flatnonzero(kind > Kind.equilibrium)
        if len(elsewhere):
            reason = f"The run from the witness ends on no equilibrium: its label is {Kind(kind[elsewhere[0]]).word}."
            return self._refuted(claim, reason, runs.start[elsewhere[0]])

        ends = runs.labels.location
        candidates = np.concatenate([ends[kind == Kind.equilibrium], equilibria.location[equilibria.stable]])
        if not len(candidates):
            return Check(*claim, "unknown", "No stable equilibrium was found, and no run was decided.")
        target = candidates[0]
        where = point_text(self._by_name(target))
        # An unstable equilibrium in the interior is itself a solution that does not tend to the target.
        rivals = equilibria.location[(equilibria.stable | self._is_interior(equilibria.location)) & ~equilibria.neutral]
        rivals = rivals[self._differ(rivals, target)]
        if len(rivals):
            reason = f"The witness is a second equilibrium. Some solutions end there, and not at {where}."
            return self._refuted(claim, reason, rivals[0])

        words = f"the equilibrium at {where} attracts every {solutions}"
        arguments = target.tolist(), self.samples.sizes, self.absorbing_box, self.proved_bounded
        finding, why_unproved = self._attempt(global_stability, *arguments, presumes_positivity=True, last=True)
        if finding:
            return claim._replace(words=f"{words}.").proved(finding)
        claim = claim._replace(
            words=f"{words} with the same conserved totals." if self.samples.conserves else f"{words}."
        )
        strays = runs.start[self._differ(ends, target)]
        if len(strays):
            return self._refuted(claim, "The run from the witness ends at another equilibrium.", strays[0])
        return claim.judged_by_runs(runs, why_unproved, "end there")

    def _is_interior(self, points: np.ndarray) -> np.ndarray:
        return (points > 0).all(axis=1) | (not self.positive_domain)

    def _differ(self, points: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Return whether each point is another equilibrium than the target. A point that is NaN is not."""
        sizes = np.maximum(points, target) if self.positive_domain else np.array(self.samples.sizes)
        return (np.abs(points - target) > SAME_EQUILIBRIUM * sizes).any(axis=1)

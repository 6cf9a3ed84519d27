"""The description of a stepping kernel that the integrator gives to a back end."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from ecoexplore.engine.backends.kernel_key import code_hash, solver_description
from ecoexplore.engine.backends.protocol import LaneFunction, LaneFunctions
from ecoexplore.engine.backends.table import TableLayout
from ecoexplore.engine.integrator.controller import ErrorController
from ecoexplore.engine.integrator.coordinates import Coordinates
from ecoexplore.engine.integrator.hybrid_step import HybridScheme
from ecoexplore.engine.integrator.lane import Lane
from ecoexplore.engine.integrator.map_step import MapScheme
from ecoexplore.engine.integrator.step import FlowScheme
from ecoexplore.engine.jumps.surfaces import is_hybrid
from ecoexplore.engine.newton import generic_direction
from ecoexplore.engine.observers.base import Observer
from ecoexplore.engine.steppers.solvers import CheckedSolver, SolverInstance
from ecoexplore.engine.steppers.stepper import RungeKutta, Stepper
from ecoexplore.model.equations import Equations

# Two back ends are compared over at most this many steps, too few for even a chaotic run to magnify rounding much.
PROBE_STEPS = 8
# They use this tolerance. At a tight one, the error estimate and so the next step would be mostly rounding error.
PROBE_RTOL = 1e-4


class KernelSpec(NamedTuple):
    """All that tells one stepping kernel of a model from another. It is a `SteppingProgram` (backends/protocol.py)."""

    solver: CheckedSolver
    log: bool
    stiff: bool
    observer: Observer
    layout: TableLayout

    @property
    def holds_matrices(self) -> bool:
        """Return whether a step holds a Jacobian, or compares all pairs of states as log coordinates do."""
        return self.stiff or self.log

    def identity(self, equations: Equations) -> str | None:
        """Return a text that covers all that the kernel computes, or None if it must not be kept on disk."""
        if equations.fingerprint is None or isinstance(self.solver, SolverInstance):
            return None
        code = code_hash(*self.observer.classes())
        return f"{equations.fingerprint}{self!r}{solver_description(self.solver)}{code}"

    def probes(self, rows: np.ndarray, nudge: float) -> np.ndarray:
        """Return a copy of the rows that take from one to `PROBE_STEPS` steps, with nudged states and parameters."""
        table = rows.copy()
        columns: Lane = self.layout.tree.unflatten(self.layout.columns())
        table[:, columns.inputs.pause] = table[:, columns.steps] + 1 + np.arange(len(table))[:, None] % PROBE_STEPS
        table[:, columns.inputs.rtol] = PROBE_RTOL
        for place in (columns.x, columns.inputs.p):
            table[:, place] *= 1 + nudge * generic_direction(place.stop - place.start)
        return table

    def functions(self, equations: Equations, unrolled: bool) -> LaneFunctions:
        """Return the `begin` and the `step` that suit the model, as functions of the table's entries."""
        scheme = self._scheme(equations, unrolled)

        def on_entries(function: Callable[[Lane], Lane]) -> LaneFunction:
            def call(entries: Sequence[jax.Array]) -> list[jax.Array]:
                lane = function(self.layout.tree.unflatten(entries))
                return jax.tree.leaves(lane)[: self.layout.carried]

            return call

        return LaneFunctions(on_entries(scheme.begin), on_entries(scheme.step))

    def _scheme(self, equations: Equations, unrolled: bool) -> FlowScheme | HybridScheme | MapScheme:
        if equations.discrete:
            return MapScheme.of(equations, self.log, self.observer)
        stepper = self._stepper(unrolled)
        flow = FlowScheme(Coordinates(equations, self.log), stepper, ErrorController(stepper.order), self.observer)
        return HybridScheme(equations, flow) if is_hybrid(equations) else flow

    def _stepper(self, unrolled: bool) -> Stepper:
        """Return the solver's Runge–Kutta pair if it is to be unrolled, and otherwise the solver's own step."""
        if unrolled:
            return RungeKutta.of(self.solver, self.stiff)
        from ecoexplore.engine.steppers.diffrax_step import DiffraxStepper  # diffrax is slow to import

        return DiffraxStepper.of(self.solver, self.stiff)

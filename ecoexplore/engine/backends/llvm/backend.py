"""The back end that compiles a function for a CPU with LLVM: unrolled, or as loops if the model has many states."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ecoexplore.engine.backends.lanewise import lanewise
from ecoexplore.engine.backends.llvm import linking, programs
from ecoexplore.engine.backends.llvm.emitting import LANES
from ecoexplore.engine.backends.loops import programs as loop_programs
from ecoexplore.engine.backends.loops.suitability import allows_loops, prefers_loops
from ecoexplore.engine.backends.protocol import MappedKernel, SteppingKernel, SteppingProgram
from ecoexplore.engine.backends.scalar.graph import Graph, Unsupported
from ecoexplore.engine.backends.scalar.lane_functions import inputs_of
from ecoexplore.engine.backends.scalar.unrolling import Unroller
from ecoexplore.engine.backends.tracing_context import tracing
from ecoexplore.engine.backends.verification import is_trusted
from ecoexplore.engine.magnitudes import has_fractional_powers
from ecoexplore.engine.process.workers import check_interrupt, parallel_for
from ecoexplore.engine.steppers.solvers import CheckedSolver, SolverInstance
from ecoexplore.model.equations import Equations

# Ctrl-C waits for a call of machine code, so steps × rows × columns stay below this: about a tenth of a second.
CALL_NUMBERS = 2**28
# But a call gets at least this many vectors of rows, so that lanes which stop can be refilled.
FEWEST_CALL_VECTORS = 4
# Waking a thread takes about as long as this many steps of one vector, and threads are woken one after another. So the
# best number of them is the square root of the work in these units.
WAKING_STEPS = 384


def check_unrolls(equations: Equations) -> None:
    """Raise `Unsupported` if the model's rates cannot be compiled. Those that can may still make too large a kernel."""
    shapes = [(*variable.aval.shape, 1) for variable in equations.rate.jaxpr.invars]
    traced = jax.make_jaxpr(lanewise(equations.rate))(*map(np.zeros, shapes))
    if allows_loops(equations):
        with contextlib.suppress(Unsupported):
            loop_programs.lowered(traced, shapes)
            return
    graph = Graph()
    Unroller(graph)(traced, *inputs_of(graph, shapes))


@dataclass(frozen=True)
class MachineKernel:
    """A stepping kernel that steps every row until it stops, with the help of any idle workers."""

    run: Callable[[np.ndarray, np.ndarray], None]
    is_unrolled: bool  # Only then does it step several rows at once, and round as a GPU's kernel does.
    matrix_work: int = 0  # the most that a step may compute beyond the numbers of its row

    def __call__(self, table: np.ndarray, rows: np.ndarray, most_steps: Callable[[], float]) -> None:
        lanes = LANES if self.is_unrolled else 1
        if len(rows) <= lanes:
            check_interrupt()
            self.run(table, rows)
            return
        steps = most_steps()
        threads = max(int(math.sqrt(steps * len(rows) / lanes / WAKING_STEPS)), 1)
        fewest_rows = max(len(rows) // threads, lanes)
        most_rows = max(int(CALL_NUMBERS / (steps * (table.shape[1] + self.matrix_work))), FEWEST_CALL_VECTORS * lanes)
        parallel_for(lambda part: self.run(table, np.ascontiguousarray(part)), rows, fewest_rows, most_rows)


class LlvmBackend:
    """Machine code whose vector registers hold one number of several runs, or in loops several numbers of one run."""

    name = "llvm"

    def check(self, equations: Equations, solver: CheckedSolver) -> None:
        """Raise unless code can be linked here, the solver is a tableau, and the model is unrolled correctly."""
        if not linking.available():
            raise Unsupported("this system cannot run the machine code that LLVM makes; that needs Linux or macOS")
        if isinstance(solver, SolverInstance):
            raise Unsupported("the solver has options or a step of its own, and only a Butcher tableau can be compiled")
        if equations.fingerprint is None:
            raise Unsupported("the model holds a callback or another library's primitive, which cannot be unrolled")
        if not is_trusted(equations):
            raise Unsupported("the model's machine code does not give the values that JAX gives")

    def compile_stepping(self, equations: Equations, program: SteppingProgram) -> SteppingKernel:
        """Return the kernel in the form that suits the model, or in the other if that one cannot hold it."""
        functions = functools.partial(program.functions, equations, unrolled=True)
        arguments = (functions, program.layout, program.identity(equations))
        if not prefers_loops(equations):
            try:
                return MachineKernel(
                    programs.stepping(*arguments, functools.partial(tracing, equations)), is_unrolled=True
                )
            except Unsupported:
                if not allows_loops(equations):
                    raise
        return MachineKernel(
            loop_programs.stepping(*arguments), is_unrolled=False, matrix_work=len(equations.states) ** 3
        )

    def compile_mapping(
        self, equations: Equations, function: Callable[..., Any], examples: Sequence[np.ndarray], block: int | None
    ) -> MappedKernel:
        """Return the function as machine code, which takes any number of runs in one call."""
        # The derivative of a root is infinite at 0, and only unrolled code keeps that out of a Jacobian's zeros.
        if not prefers_loops(equations) or has_fractional_powers(equations):
            try:
                return programs.mapping(function, examples)
            except Unsupported:
                if not allows_loops(equations):
                    raise
        return loop_programs.mapping(function, examples)

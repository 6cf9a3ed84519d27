"""Choose a back end, and compile each kernel once for each model.

A user's `backend` is binding: it is an error if that one cannot run a kernel. Otherwise each kernel goes to the fastest
back end that can run it, and every fall-back is logged with its reason.

Only steps leave the host. A function of single points, such as a Jacobian, costs less than its transfer would.
"""

import functools
import logging
import os
import threading
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np

from ecoexplore.engine.backends import usage
from ecoexplore.engine.backends.cuda.driver import has_bindings
from ecoexplore.engine.backends.cuda.gpus import has_given_up
from ecoexplore.engine.backends.cuda.offloading import OnFasterDevice, OnGpu, current_gpu
from ecoexplore.engine.backends.llvm.backend import LlvmBackend, MachineKernel, check_unrolls
from ecoexplore.engine.backends.protocol import Backend, MappedKernel, SteppingKernel, SteppingProgram
from ecoexplore.engine.backends.scalar.graph import Unsupported
from ecoexplore.engine.backends.tracing_context import tracing
from ecoexplore.engine.backends.xla.backend import DiffraxBackend
from ecoexplore.engine.per_run.jax_functions import unrolled_call
from ecoexplore.engine.per_run.symbolic import current_trace
from ecoexplore.engine.process import heartbeat
from ecoexplore.engine.process.workers import check_interrupt, current_placement
from ecoexplore.engine.steppers.solvers import CheckedSolver
from ecoexplore.errors import InputValueError
from ecoexplore.model.equations import Equations
from ecoexplore.option_values import BACKEND_VARIABLE

Kernel = TypeVar("Kernel")

# The compilers are tried in this order. The last can run every model and solver. The CUDA back end stands on the first.
BACKENDS: tuple[Backend, ...] = (LlvmBackend(), DiffraxBackend())

_logger = logging.getLogger(__name__)


def stepping_kernel(equations: Equations, program: SteppingProgram, backend: str | None) -> SteppingKernel:
    """Return the kernel that steps the rows of a table as the program says, compiling it on first use."""
    first = backend or _preferred()
    placement = current_placement()
    key = (program, placement.device, backend, first, placement.gpu is None)
    return cached(equations, key, lambda: _stepping_kernel(equations, program, first, is_binding=bool(backend)))


def batched(
    equations: Equations, key: Hashable, function: Callable[..., Any], block: int | None = None
) -> MappedKernel:
    """Turn a JAX function of one run into a float64 NumPy function of many, which is compiled on first use.

    Every argument is an array whose first axis counts runs, and the result is the function's pytree with that axis
    added. The number of runs never causes a compilation. Within a function that is compiled `per_run`, it becomes a
    part of that function.

    Args:
        equations: The model, which keeps the kernel.
        key: A value that tells this function from every other that is used with the same model.
        function: The function of one run.
        block: The number of runs in each call under XLA. By default it follows from the size of the model.
    """

    def call(*arguments: np.ndarray) -> Any:
        if current_trace() is not None:
            return unrolled_call(equations, key, function, arguments)
        check_interrupt()

        def compile_with(backend: Backend) -> MappedKernel:
            backend.check(equations, None)
            return backend.compile_mapping(equations, function, arguments, block)

        signature = (key, block, *[(argument.shape[1:], argument.dtype.char) for argument in arguments])
        kernel = cached(equations, signature, lambda: _build(equations, compile_with, BACKENDS, logging.DEBUG)[1])
        return kernel(*arguments)

    return call


def check_backend(equations: Equations, solver: CheckedSolver, backend: str | None) -> None:
    """Refuse a back end that this machine lacks, or a binding one that is known not to run the model and solver."""
    first = backend or _preferred()
    try:
        if first == "cuda" and not has_given_up():  # A fault has had its warning, and must not end a study midway.
            current_gpu()
        if backend in ("cuda", "llvm"):
            _check_compiles(equations, solver)
    except Unsupported as reason:
        raise _refusal(str(first), reason, "`backend`" if backend else BACKEND_VARIABLE) from None


def expected_backend(equations: Equations, solver: CheckedSolver) -> str:
    """Return the back end that would by default step a few runs of the model, without compiling its kernel."""
    return (_preferred() or "llvm") if _compiles(equations, solver) else "diffrax"


def can_unroll(equations: Equations) -> bool:
    """Return whether functions of the model can be made into machine code here."""
    return equations.remembered("can unroll", lambda: _compiles(equations, None))


def _compiles(equations: Equations, solver: CheckedSolver) -> bool:
    try:
        _check_compiles(equations, solver)
    except Unsupported:
        return False
    return True


def _check_compiles(equations: Equations, solver: CheckedSolver) -> None:
    with tracing(equations):
        BACKENDS[0].check(equations, solver)
        equations.remembered("unrolls", lambda: check_unrolls(equations))


def _preferred() -> str | None:
    """Return the back end that the environment asks for, if any."""
    name = os.environ.get(BACKEND_VARIABLE) or None
    if name is not None and name not in usage.NAMES:
        raise InputValueError(
            f"The variable {BACKEND_VARIABLE} must be one of {', '.join(usage.NAMES)}, not {name!r:.60}."
        )
    return name


def _refusal(backend: str, reason: Exception, option: str = "`backend`") -> InputValueError:
    return InputValueError(
        f"The back end {backend!r} cannot run this here: {reason}. Leave {option} out to get the fastest that can."
    )


def _stepping_kernel(
    equations: Equations, program: SteppingProgram, first: str | None, is_binding: bool
) -> SteppingKernel:
    """Return the kernel of the back end `first`, which by default is the fastest, or of the next that is able."""

    def compile_with(backend: Backend) -> SteppingKernel:
        backend.check(equations, program.solver)
        key = (program, current_placement().device, backend.name)
        return cached(equations, key, lambda: backend.compile_stepping(equations, program))

    candidates = BACKENDS[-1:] if first == "diffrax" else BACKENDS[:1] if is_binding else BACKENDS
    try:
        name, kernel = _build(equations, compile_with, candidates, logging.WARNING)
    except Unsupported as reason:
        raise _refusal(str(first), reason) from None
    if name == "llvm" and first == "cuda":
        return functools.partial(_refusing, OnGpu(equations, program, kernel, is_required=is_binding))
    # Loops round otherwise than a GPU does, and a run's numbers must not depend on how many others there are.
    rounds_as_gpu = isinstance(kernel, MachineKernel) and kernel.is_unrolled
    if rounds_as_gpu and first is None and current_placement().gpu is not None and has_bindings():
        return OnFasterDevice(equations, program, kernel)
    return functools.partial(_noting, name, kernel)


def _noting(name: str, kernel: SteppingKernel, *arguments: Any) -> None:
    usage.note(name)
    kernel(*arguments)


def _refusing(kernel: SteppingKernel, *arguments: Any) -> None:
    try:
        kernel(*arguments)
    except Unsupported as reason:
        raise _refusal("cuda", reason) from None


def cached(equations: Equations, key: tuple[Any, ...], build: Callable[[], Kernel]) -> Kernel:
    """Return the model's kernel with that key, building it on first use.

    Each kernel has its own lock, so threads compile different kernels at the same time, but never the same one twice.
    """
    slot = ("kernel", key)
    kernel = equations.compiled.get(slot)
    if kernel is not None:
        return kernel
    with equations.lock:
        lock = equations.compiled.setdefault(("lock", key), threading.Lock())
    with lock:
        if slot not in equations.compiled:
            with heartbeat.compiling():
                equations.compiled[slot] = build()
    return equations.compiled[slot]


def _build(
    equations: Equations, compile_with: Callable[[Backend], Kernel], candidates: Sequence[Backend], level: int
) -> tuple[str, Kernel]:
    """Return the name and the kernel of the first back end that is able to compile it.

    The reason of each that is not is logged at that level. One that fails unexpectedly also gets a warning.
    """
    failures: list[tuple[Backend, Exception]] = []
    with tracing(equations):
        for backend in candidates:
            try:
                kernel = compile_with(backend)
                break
            except Exception as error:
                if backend is candidates[-1]:
                    raise  # If the error was the model's own, this raises it again, and nothing warns.
                failures.append((backend, error))
    for failed, failure in failures:
        _logger.log(level, "A kernel runs under %s, and not under %s: %s.", backend.name, failed.name, failure)
        if not isinstance(failure, Unsupported):
            warnings.warn(
                f"ecoexplore could not make machine code of this model ({failed.name}: {type(failure).__name__}: "
                f"{failure!s:.200}). It uses {backend.name} instead, which is slower. This is a fault in ecoexplore, "
                "so please report it with the model.",
                RuntimeWarning,
                stacklevel=2,
            )
    return backend.name, kernel

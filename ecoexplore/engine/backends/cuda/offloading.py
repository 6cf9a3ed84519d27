"""The stepping kernels of the CUDA back end, which stand on a GPU's kernel and on the CPU's kernel of the same graph.

The CPU's kernel is the standard by which the GPU's is checked, and it takes over after any fault.
"""

import logging
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import Future

import numpy as np

from ecoexplore.engine.backends import cache, usage
from ecoexplore.engine.backends.cuda import emitting
from ecoexplore.engine.backends.cuda.comparison import Disagreement, compare, sample_of
from ecoexplore.engine.backends.cuda.driver import DriverError, OutOfMemory
from ecoexplore.engine.backends.cuda.gpus import Gpu, gpu_for, has_given_up
from ecoexplore.engine.backends.cuda.launching import TO_THE_END, GpuKernel, Pace
from ecoexplore.engine.backends.llvm import linking
from ecoexplore.engine.backends.protocol import SteppingKernel, SteppingProgram
from ecoexplore.engine.backends.scalar.graph import Unsupported
from ecoexplore.engine.backends.tracing_context import tracing
from ecoexplore.engine.process.workers import current_placement, in_background, usable_cores, worker_count
from ecoexplore.model.equations import Equations

# A GPU's thread takes a step many times as slowly as a core does, so fewer runs than this are never sent by default.
FEWEST_GPU_RUNS = 512
# The GPU's kernel is compiled once each worker has spent this many seconds in the CPU's, on calls of that size. That is
# about what compiling takes, so a short job does not pay for it.
PATIENCE = 1.0
# Until it is ready each core takes this many rows at a time, so that the GPU can join in the middle of a large call.
CPU_PIECE = 4096
# After a call in which the GPU lost, it gets only calls of this many times the size. That bound shrinks by the second
# factor with each call that it keeps away, since the loss may have been due to another program.
RAISED_BOUND = 2
BOUND_DECAY = 0.99
# A kernel for which the GPU had no memory is loaded again after this many seconds.
RETRY_SECONDS = 10.0

_logger = logging.getLogger(__name__)


def current_gpu() -> Gpu:
    """Return this thread's GPU, or raise `Unsupported` with the reason why it has none."""
    placement = current_placement()
    return gpu_for(placement.gpu, placement.is_named)


def kernel_ptx(equations: Equations, program: SteppingProgram, gpu: Gpu) -> str:
    """Return the PTX of a program, from the disk cache if it is there for this architecture and driver."""

    def compile_ptx() -> bytes:
        with tracing(equations):
            module = emitting.thread_module(program.functions(equations, unrolled=True), program.layout)
            return emitting.ptx_of(module).encode()

    identity = program.identity(equations)
    if identity is not None:
        identity += f"cuda {gpu.capability} {gpu.driver_version} {linking.version()}"
    return cache.read_or_compile(identity, compile_ptx).decode()


class OnGpu:
    """A stepping kernel that gives every run to this thread's GPU, and to the CPU only what the GPU cannot do.

    If the GPU `is_required`, the lack of one or a model that it cannot run raises `Unsupported`. A fault does not.
    """

    def __init__(
        self, equations: Equations, program: SteppingProgram, on_host: SteppingKernel, is_required: bool = False
    ) -> None:
        self._equations = equations
        self._program = program
        self._on_host = on_host
        self._is_required = is_required
        self._stop_column = program.layout.columns()[program.layout.stop].start
        self._kernels: dict[Gpu, Future[GpuKernel]] = {}
        self._begun: dict[Gpu, float] = {}  # when the making of each began
        self._lock = threading.Lock()
        self._ptx_lock = threading.Lock()
        self._has_logged = False

    def __call__(self, table: np.ndarray, rows: np.ndarray, most_steps: Callable[[], float]) -> None:
        kernel = self._gpu_kernel(table, rows, waits=True)
        if kernel is not None:
            rows = self._step_on_gpu(kernel, table, rows, TO_THE_END)
        self._step_on_host(table, rows, most_steps)

    def _step_on_host(self, table: np.ndarray, rows: np.ndarray, most_steps: Callable[[], float]) -> None:
        if len(rows):
            usage.note("llvm")
            self._on_host(table, rows, most_steps)

    def _step_on_gpu(self, kernel: GpuKernel, table: np.ndarray, rows: np.ndarray, pace: Pace) -> np.ndarray:
        """Step the rows on the GPU as far as it goes, and return those that have not stopped."""
        steps_before = self._steps(table, rows)
        try:
            kernel.step(table, rows, pace)
        except DriverError as error:
            kernel.gpu.give_up(str(error))
        if self._steps(table, rows) > steps_before:
            usage.note("cuda")
        return rows[table[rows, self._stop_column] == 0]

    def _steps(self, table: np.ndarray, rows: np.ndarray) -> float:
        layout = self._program.layout
        return table[rows, layout.columns()[layout.steps].start].sum()

    def _gpu_kernel(self, table: np.ndarray, rows: np.ndarray, waits: bool) -> GpuKernel | None:
        """Return the checked kernel on this thread's GPU, or None. The first call has it made from those rows."""
        try:
            gpu = current_gpu()
        except Unsupported as reason:
            if self._is_required and not has_given_up():
                raise
            self._log_once(logging.INFO, reason)  # If a fault is the cause, it has had its warning.
            return None
        with self._lock:
            if gpu not in self._kernels:
                sample = sample_of(table, rows)
                self._begun[gpu] = time.perf_counter()
                self._kernels[gpu] = in_background(lambda: self._checked_kernel(gpu, sample))
            future = self._kernels[gpu]
        if not waits and not future.done():
            return None
        try:
            return future.result()
        except Unsupported as reason:
            if self._is_required:
                raise
            self._log_once(logging.WARNING, reason)
        except OutOfMemory as reason:
            self._log_once(logging.WARNING, reason)
            with self._lock:
                if time.perf_counter() > self._begun[gpu] + RETRY_SECONDS:
                    self._kernels.pop(gpu, None)
        except (DriverError, Disagreement) as error:
            gpu.give_up(f"{error!s:.500}")
        except Exception as error:  # The fault is in making this kernel, and says nothing about the GPU.
            if self._log_once(logging.WARNING, error):
                warnings.warn(
                    f"ecoexplore could not make a GPU kernel of this model ({type(error).__name__}: {error!s:.200}), "
                    "and uses the CPU instead. This is a fault in ecoexplore, so please report it with the model.",
                    RuntimeWarning,
                    stacklevel=2,
                )
        return None

    def _checked_kernel(self, gpu: Gpu, sample: np.ndarray) -> GpuKernel:
        with self._ptx_lock:  # A second GPU of the same kind then finds the PTX in the cache.
            ptx = kernel_ptx(self._equations, self._program, gpu)
        kernel = GpuKernel(gpu, ptx, self._program.layout)
        compare(kernel, self._on_host, self._program, sample)
        return kernel

    def _log_once(self, level: int, reason: Exception) -> bool:
        """Log why the GPU is not used, and return True, unless that has been done before."""
        with self._lock:
            is_new = not self._has_logged
            self._has_logged = True
        if is_new:
            _logger.log(level, "A kernel runs under llvm, and not under cuda: %s.", reason)
        return is_new


class OnFasterDevice(OnGpu):
    """A stepping kernel that gives runs to the GPU only while that is measured to be faster than the free cores.

    Nothing waits for the GPU's kernel to be compiled. The GPU hands its runs back after a launch that took fewer steps
    than those cores would have, as happens with the last long runs of a call, or on a card with little float64.
    """

    def __init__(self, equations: Equations, program: SteppingProgram, on_host: SteppingKernel) -> None:
        super().__init__(equations, program, on_host)
        self._fewest_runs = float(FEWEST_GPU_RUNS)
        # These two are totals over the large calls on the CPU. Threads may lose an update, which changes only a choice.
        self._core_seconds = 0.0
        self._host_steps = 0.0

    def __call__(self, table: np.ndarray, rows: np.ndarray, most_steps: Callable[[], float]) -> None:
        while len(rows) >= self._fewest_runs:
            is_long_job = self._core_seconds > PATIENCE * worker_count()
            kernel = self._gpu_kernel(table, rows, waits=False) if is_long_job else None
            if kernel is not None:
                rows = self._race(kernel, table, rows)
                break
            piece = CPU_PIECE * usable_cores()
            self._time_on_host(table, rows[:piece], most_steps)
            rows = rows[piece:]
        if len(rows) >= FEWEST_GPU_RUNS:
            self._fewest_runs = max(BOUND_DECAY * self._fewest_runs, FEWEST_GPU_RUNS)
        self._step_on_host(table, rows, most_steps)

    def _time_on_host(self, table: np.ndarray, rows: np.ndarray, most_steps: Callable[[], float]) -> None:
        steps_before = self._steps(table, rows)
        cores = usable_cores()
        began = time.perf_counter()
        self._step_on_host(table, rows, most_steps)
        self._core_seconds += cores * (time.perf_counter() - began)
        self._host_steps += self._steps(table, rows) - steps_before

    def _race(self, kernel: GpuKernel, table: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Step the rows on the GPU while it is ahead of the free cores, and return those that have not stopped."""
        host_rate = usable_cores() * self._host_steps / self._core_seconds
        steps_before = self._steps(table, rows)
        began = time.perf_counter()
        unfinished = self._step_on_gpu(kernel, table, rows, Pace(FEWEST_GPU_RUNS, host_rate))
        seconds = time.perf_counter() - began
        if self._steps(table, rows) - steps_before < host_rate * seconds:
            self._fewest_runs = RAISED_BOUND * len(rows)
            _logger.info("%s was slower than the CPU on %d runs, so it gets only larger calls.", kernel.gpu, len(rows))
        return unfinished

"""List this machine's devices, and check and time each back end on a built-in model."""

import functools
import platform
import time
import warnings
from collections.abc import Callable, Iterator
from importlib import metadata
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr
from scipy.integrate import solve_ivp

from ecoexplore import catalog
from ecoexplore.engine.backends import cache
from ecoexplore.engine.backends.cuda.gpus import all_gpus
from ecoexplore.engine.backends.kernels import check_backend
from ecoexplore.engine.backends.scalar.graph import Unsupported
from ecoexplore.engine.process.cpu_quota import available_cores
from ecoexplore.engine.process.placement import has_float64, host_device
from ecoexplore.errors import InputValueError
from ecoexplore.model.definition import Model
from ecoexplore.model.interface import equations_of, parameter_vector
from ecoexplore.sweeps.simulate import simulate
from ecoexplore.sweeps.sweep import sweep

MODEL = "rosenzweig_macarthur"
PACKAGES = ("ecoexplore", "jax", "jaxlib", "diffrax", "llvmlite", "cuda-bindings")
# Trajectories end at this time, which is several turns of the model's cycles.
END = 100.0
# The reference has this tolerance. A back end's trajectory and averages must agree to the next two, which are a
# hundred times the errors that their default tolerances leave.
REFERENCE_RTOL = 1e-12
TRAJECTORY_AGREEMENT = 1e-6
AVERAGE_AGREEMENT = 1e-4
# The checks use a plane with this many values along each axis.
CHECKED_SIDE = 12
# A timing begins with the first side, which is doubled until the call is long enough or the side is the second.
FIRST_SIDE = 32
LONGEST_SIDE = 1024


class Candidate(NamedTuple):
    """A back end, with the `devices` that it is given."""

    backend: Any
    devices: Any
    where: str


class Finding(NamedTuple):
    """What the check of one candidate showed."""

    candidate: Candidate
    verdict: str  # "ok", "FAILED" or "unavailable"
    reason: str = ""
    first_seconds: float = np.nan  # of the first calls, which compile unless the cache has the kernels
    timings: tuple[str, str] = ("", "")  # of `simulate` and of `sweep`


def about_software() -> dict[str, str]:
    """Return the versions and settings that a report of a fault needs."""
    facts = {"system": platform.platform(), "Python": platform.python_version()}
    for package in PACKAGES:
        try:
            facts[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            facts[package] = "not installed"
    return facts | {"kernel cache": str(cache.folder() or "off")}


def about_devices() -> Iterator[tuple[str, str]]:
    """Yield the name and a description of the CPU, of each of JAX's other devices, and of each NVIDIA GPU."""
    yield "CPU", f"{platform.machine()}, {available_cores()} usable cores"
    for device in _accelerators():
        remark = "" if has_float64(device) else "; passed over, since it has no float64"
        yield f"JAX's {device}", device.device_kind + remark
    try:
        gpus = all_gpus()
    except Unsupported as reason:
        yield "GPU", str(reason)
        return
    for gpu in gpus:
        version = f"{gpu.driver_version // 1000}.{gpu.driver_version % 1000 // 10}"
        facts = [
            "compute capability {}.{}".format(*gpu.capability),
            f"{gpu.multiprocessors} multiprocessors",
            f"{gpu.memory_bytes / 2**30:.0f} GiB",
            f"float64 at 1/{gpu.float64_ratio} of float32",
            f"driver for CUDA {version}",
        ]
        yield str(gpu), ", ".join(facts) + (f"; passed over, since {gpu.fault}" if gpu.fault else "")


def findings(seconds: float) -> Iterator[Finding]:
    """Check each back end, and time it on a grid that takes about that many seconds.

    Its trajectory is compared with SciPy's. Its labels and averages are compared with those of the first candidate,
    which is diffrax on the CPU.
    """
    model = catalog.get(MODEL)
    exact_end = _end_by_scipy(model)
    reference: xr.Dataset | None = None
    for candidate in _candidates():
        try:
            check_backend(equations_of(model), None, candidate.backend)
        except InputValueError as error:
            yield Finding(candidate, "unavailable", str(error.__context__))
            continue
        options: dict[str, Any] = {"backend": candidate.backend, "devices": candidate.devices, "progress": False}
        trajectories = functools.partial(simulate, model, [0, END], **options)
        labels: Callable[..., xr.Dataset] = functools.partial(sweep, model, **options)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("error", "ecoexplore", RuntimeWarning)  # A fall-back is a failure here.
                began = time.perf_counter()
                end = trajectories()["y"].values[-1]
                found = labels(_plane(model, CHECKED_SIDE))
                first_seconds = time.perf_counter() - began
                reference = found if reference is None else reference
                _compare(candidate.backend, end, exact_end, found, reference)
                timings = (_timing(trajectories, model, seconds), _timing(labels, model, seconds))
        except Exception as error:
            yield Finding(candidate, "FAILED", f"{type(error).__name__}: {error}")
        else:
            yield Finding(candidate, "ok", "", first_seconds, timings)


def _accelerators() -> list[jax.Device]:
    return [device for device in jax.local_devices() if device.platform != "cpu"]


def _candidates() -> list[Candidate]:
    on_accelerators = [Candidate("diffrax", [each], str(each)) for each in _accelerators() if has_float64(each)]
    on_cpu = [Candidate(backend, [host_device()], "CPU") for backend in ("diffrax", "llvm")]
    return [*on_cpu, *on_accelerators, Candidate("cuda", None, "GPU")]


def _plane(model: Model, side: int) -> dict[str, np.ndarray]:
    return {name: span.values(side) for name, span in model.plane.items()}


def _end_by_scipy(model: Model) -> np.ndarray:
    p = parameter_vector(model)
    with jax.enable_x64(True), jax.default_device(host_device()):
        rate = jax.jit(lambda t, y: equations_of(model).rate(jax.numpy.float64(t), y, p))
        run = solve_ivp(rate, (0.0, END), model.initial, "DOP853", rtol=REFERENCE_RTOL, atol=0)
    return run.y[:, -1]


def _compare(backend: str, end: np.ndarray, exact_end: np.ndarray, found: xr.Dataset, reference: xr.Dataset) -> None:
    """Raise unless that back end alone took the steps, and its results agree with the references."""
    if found.attrs["backend"] != backend or "other_backends" in found.attrs:
        raise ArithmeticError("another back end had to take over")
    if not np.allclose(end, exact_end, rtol=TRAJECTORY_AGREEMENT, atol=0):
        raise ArithmeticError(f"a trajectory ends at {end}, but SciPy's ends at {exact_end}")
    decided = reference["kind"].values > 0
    differs = (found["kind"] != reference["kind"]) | (found["survives"] != reference["survives"]).any("state")
    is_close = np.isclose(found["average"], reference["average"], rtol=AVERAGE_AGREEMENT, atol=0).all(axis=-1)
    wrong = np.count_nonzero(decided & (differs.values | ~is_close))
    if wrong or not decided.any():
        raise ArithmeticError(f"{wrong} of {decided.sum()} labelled cells differ from those of diffrax on the CPU")


def _timing(verb: Callable[[dict[str, np.ndarray]], object], model: Model, seconds: float) -> str:
    """Return the time for each run on the first plane that takes that long, as the better of two calls."""

    def timed(side: int) -> float:
        began = time.perf_counter()
        verb(_plane(model, side))
        return time.perf_counter() - began

    side = FIRST_SIDE
    while True:
        taken = timed(side)
        if taken >= seconds or side >= LONGEST_SIDE:
            taken = min(taken, timed(side))  # The first may have compiled a kernel that few runs need.
            if taken >= seconds or side >= LONGEST_SIDE:
                return f"{1e6 * taken / side**2:.3g} ({side}²)"
        side *= 2

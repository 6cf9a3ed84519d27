"""Where each worker computes: how many workers there are, and the JAX device and the GPU of each.

Every worker is a thread on one of the host's cores, which makes the decisions about its runs. Only their steps may be
taken elsewhere.
"""

import functools
import itertools
import logging
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from ecoexplore.engine.process.cpu_quota import available_cores
from ecoexplore.errors import InputTypeError, InputValueError
from ecoexplore.option_values import check_bounds
from ecoexplore.options import Devices

# Only a device with the digits of float64 can add the first to 1, and only one with its range can hold the second.
LAST_DIGITS = 2.0**-50
TINY = 1e-200

_logger = logging.getLogger(__name__)


class Placement(NamedTuple):
    """What one worker may compute on, besides its core."""

    device: jax.Device  # for the diffrax back end
    gpu: int | None  # for the CUDA back end, or None if it may use none
    is_named: bool  # whether `gpu` is the driver's ordinal of a card that the user named, or is counted round all cards


@functools.cache
def host_devices() -> list[jax.Device]:
    """Return JAX's devices on the host's CPU, or its default ones if it was told to leave out the CPU."""
    try:
        return jax.local_devices(backend="cpu")
    except RuntimeError:
        return jax.local_devices()


def host_device() -> jax.Device:
    """Return the device for tracing, and for functions of single points, which cost less than a transfer would."""
    return host_devices()[0]


def worker_placements(devices: Devices = None, workers: int | None = None) -> list[Placement]:
    """Return the placement of each worker. By default each core has one, and the GPUs are dealt out in turn."""
    chosen = host_devices() if devices is None else _with_float64(_named_devices(devices))
    if workers is None:
        workers = max(len(chosen), available_cores())
    if isinstance(workers, bool) or not isinstance(workers, int | np.integer):
        raise InputTypeError(f"`workers` must be a whole number, not {workers!r}.")
    check_bounds("workers", workers)
    in_turn = itertools.islice(itertools.cycle(chosen), workers)
    if devices is None:
        return [Placement(device, number, is_named=False) for number, device in enumerate(in_turn)]
    return [
        Placement(device, device.local_hardware_id if device.platform == "gpu" else None, is_named=True)
        for device in in_turn
    ]


def _named_devices(devices: Devices) -> list[jax.Device]:
    local = jax.local_devices()
    if isinstance(devices, str):
        try:
            return jax.local_devices(backend=devices)
        except RuntimeError:
            raise InputValueError(
                f"JAX has no {devices!r} device here, only {local[0].platform!r}. "
                'For an NVIDIA GPU, install the `cuda` extra, or run: pip install "jax[cuda12]"'
            ) from None
    if isinstance(devices, int) and not isinstance(devices, bool):
        if not 1 <= devices <= len(local):
            raise InputValueError(f"`devices` asks for {devices} devices, but there are {len(local)}.")
        return local[:devices]
    given = list(devices) if isinstance(devices, Sequence) else [devices]
    chosen = [local[d] if isinstance(d, int) and 0 <= d < len(local) else d for d in given]
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
        raise InputValueError(
            f"`devices` must be 'cpu', 'gpu', a count, or a list of JAX devices or of their positions below "
            f"{len(local)}, not {devices!r}."
        )
    return chosen


@functools.cache
def has_float64(device: jax.Device) -> bool:
    """Return whether a device has the digits and the range of float64, which a TPU or Apple's GPU lacks."""
    if device.platform in ("cpu", "gpu"):
        return True
    try:
        with jax.enable_x64(True):
            sums = jax.device_put(np.array([1.0, TINY]), device) + np.array([LAST_DIGITS, TINY])
            return np.array_equal(sums, [1 + LAST_DIGITS, 2 * TINY])
    except Exception:  # Each plug-in refuses the type in its own way.
        return False


def _with_float64(devices: Sequence[jax.Device]) -> list[jax.Device]:
    """Return the devices that have float64, or the host's if none has, and say which were passed over."""
    lacking = sorted({device.device_kind for device in devices if not has_float64(device)})
    if lacking:
        message = f"The device {', '.join(lacking)} is passed over, since it cannot compute in float64."
        _logger.info(message)
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return [device for device in devices if has_float64(device)] or host_devices()

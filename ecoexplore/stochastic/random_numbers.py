"""Random numbers that are a function of a path's key and a counter, so that no order of computation can change them.

The generator is Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw 2011, "Parallel random numbers: as easy as
1, 2, 3"), which is JAX's own. It is written out here because XLA then fuses it with the step, while `jax.random` runs
it as a loop of its own on a CPU. The same lines serve NumPy on the host.
"""

import functools
import hashlib
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ecoexplore.stochastic.vectorising import materialised

# The constants of Threefry-2x32: the rotations of alternate groups of four rounds, and the parity of its key schedule.
ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
PARITY = np.uint32(0x1BD11BDA)
GROUPS = 5
# A cell's values count to 32 bits of their mantissas, so that axes which agree to rounding error give the same paths.
MANTISSA_BITS = 32
# The coefficients of sin(x) / x in x², from the highest power. They give 13 digits up to π/2.
SINE_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8, -1, -1))
# The second word of a counter numbers the sources of noise from 0, and the draws of Brownian bridges from here.
BRIDGE_STREAM = 2**31


def threefry(key: Any, first: Any, second: Any) -> tuple[Any, Any]:
    """Return two random words for a `key` (2, ...) and a counter of two words. All are arrays of uint32."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ PARITY)
    left = first + schedule[0]
    right = second + schedule[1]
    for group in range(GROUPS):
        for bits in ROTATIONS[group % 2]:
            left = left + right
            right = ((right << np.uint32(bits)) | (right >> np.uint32(32 - bits))) ^ left
        left = left + schedule[(group + 1) % 3]
        right = right + schedule[(group + 2) % 3] + np.uint32(group + 1)
    return left, right


def uniform(key: Any, first: Any, second: Any) -> Any:
    """Return a number that is uniform on (0, 1), to 52 bits, for each counter."""
    high, low = threefry(key, first, second)
    return (high.astype(np.float64) + ((low >> np.uint32(12)).astype(np.float64) + 0.5) * 2.0**-20) * 2.0**-32


def normal(key: jax.Array, step: jax.Array, sources: int) -> jax.Array:
    """Return the standard normal numbers (sources,) of one step of one path.

    They come from Box and Muller's transform of two words, which reaches 6.7 standard deviations. With the sine as a
    series, that takes a third of the time of the inverse error function.
    """
    words = threefry(key, step, np.arange(sources, dtype=np.uint32))
    first, second = ((word.astype(np.float64) + 0.5) * 2.0**-32 for word in words)
    angle = np.pi * (second - 0.5)
    series = functools.reduce(lambda total, coefficient: total * angle**2 + coefficient, SINE_SERIES)
    return materialised(jnp.sqrt(-2 * jnp.log(first)) * angle * series)


def bridge_uniform(key: Any, step: Any, count: int) -> Any:
    """Return uniform numbers that are independent of the Wiener increments, along a last axis of that length."""
    return uniform(key, step, np.arange(BRIDGE_STREAM, BRIDGE_STREAM + count, dtype=np.uint32))


def cell_keys(seed: int | None, p: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return a key (2, cells) from the seed and each cell's own parameters and initial condition.

    A cell thus has the same paths in any grid, and different cells have independent ones. The seed None gives the keys
    of the paths on which the step is checked.
    """
    mantissa, exponent = np.frexp(np.concatenate([p, y], axis=1))
    rounded = np.ldexp(np.round(np.ldexp(mantissa, MANTISSA_BITS)), exponent - MANTISSA_BITS) + 0.0  # -0 becomes 0
    prefix = f"{seed}:".encode()
    digests = b"".join(hashlib.blake2b(prefix + row.tobytes(), digest_size=8).digest() for row in rounded.astype("<f8"))
    return np.frombuffer(digests, "<u4").astype(np.uint32).reshape(-1, 2).T


def path_keys(keys: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Return the keys (2, paths) of the paths with those numbers, given the key of each one's cell."""
    return np.stack(threefry(keys, numbers.astype(np.uint32), np.uint32(0)))

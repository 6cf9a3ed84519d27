"""The linearisation y' = A y + Σ_k B_k y(t - τ_k) of a delay equation at a constant state, and bounds on its roots."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from ecoexplore.dynamics.spectra import spectrum
from ecoexplore.engine.backends.kernels import batched
from ecoexplore.engine.batch import Batch, row_max
from ecoexplore.engine.vector_field import delay_lengths, flushed, just_inside
from ecoexplore.model.equations import Equations

# The past is kept for at least this fraction of the fastest time scale, since a shorter interval would be stiff.
SHORTEST_INTERVAL = 0.5
# The loop gain is evaluated at this many frequencies, and at each natural frequency of A.
FREQUENCIES = 24
# A gain above this counts as 1, which leaves room for a peak between two of those frequencies.
CRITICAL_GAIN = 0.9


@dataclass
class DelayedJacobians(Batch):
    """The matrices of the linear equation at many points."""

    present: np.ndarray  # (points, states, states): A
    past: np.ndarray  # (points, delays, states, states): each B_k
    delays: np.ndarray  # (points, delays)

    @classmethod
    def at(cls, equations: Equations, y: np.ndarray, p: np.ndarray) -> "DelayedJacobians":
        """Linearise about the constant states `y` at the time 0. On a face, the limit from inside is taken."""
        rate = equations.delayed_rate
        assert rate is not None

        def jacobians(y: jax.Array, p: jax.Array) -> tuple[jax.Array, jax.Array]:
            past = jnp.stack([y] * len(equations.source.delays))
            by_present, by_past = jax.jacfwd(rate, (1, 3))(0.0, y, p, past)
            return by_present, by_past.swapaxes(0, 1)

        present, past = batched(equations, "delayed Jacobians", jacobians)(just_inside(equations, y), p)
        return cls(flushed(present), flushed(past), delay_lengths(equations, p))

    def of_states(self, states: np.ndarray) -> "DelayedJacobians":
        """Return the diagonal block of those states."""
        return DelayedJacobians(
            self.present[:, states[:, None], states], self.past[..., states[:, None], states], self.delays
        )

    def fastest_rate(self) -> np.ndarray:
        """Return ρ(|A| + Σ |B_k|), which bounds |λ| for every root with Re λ ≥ 0, in any units of the states."""
        return _spectral_radius(np.abs(self.present) + np.abs(self.past).sum(axis=1))

    def shortest_interval(self) -> np.ndarray:
        """Return the least time for which to keep the past, which matters only for a delay that is shorter still."""
        rate = self.fastest_rate()
        longest = row_max(self.delays)
        fallback = np.where(longest > 0, longest, 1.0)
        is_usable = (rate > 0) & (rate < np.inf)
        return np.where(is_usable, SHORTEST_INTERVAL / np.where(is_usable, rate, 1.0), fallback)

    def critical_phase(self, harmless: float = 0.0) -> np.ndarray:
        """Return the largest ωτ at which a delay could make an oscillation grow, or a bound on it below `harmless`.

        A root iω needs the loop gain ρ(Σ_k |(iω - A)⁻¹ B_k|) to reach 1. At any higher frequency, the delay and an
        approximation of it that amplifies nothing therefore agree that no root crosses the axis.
        """
        longest = row_max(self.delays * self.past.any(axis=(2, 3)))
        highest = np.nan_to_num(self.fastest_rate(), nan=0.0, posinf=0.0)
        rows = np.flatnonzero(highest * longest > harmless)
        if rows.size:
            highest[rows] = self[rows].highest_critical_frequency(highest[rows], longest[rows])
        return highest * longest

    def highest_critical_frequency(self, bound: np.ndarray, delay: np.ndarray) -> np.ndarray:
        """Return the next frequency above the highest with a critical gain, among some from 1 / delay to the bound."""
        size = self.present.shape[1]
        lowest = np.minimum(1 / delay, bound)
        scan = np.geomspace(lowest, bound, FREQUENCIES, axis=1)
        natural = np.abs(np.linalg.eigvals(self.present).imag)
        # The small real part keeps the matrix regular at a frequency of an undamped oscillator.
        roots = 1j * np.hstack([scan, natural]) + 1e-9 * bound[:, None]
        highest = np.zeros(len(bound))
        for root in roots.T:
            response = np.linalg.solve((root[:, None, None] * np.eye(size) - self.present)[:, None], self.past)
            is_critical = _spectral_radius(np.abs(response).sum(axis=1)) > CRITICAL_GAIN
            highest = np.where(is_critical, np.maximum(highest, root.imag), highest)
        return np.clip(highest * scan[:, 1] / scan[:, 0], lowest, bound)


def _spectral_radius(matrices: np.ndarray) -> np.ndarray:
    return row_max(np.abs(spectrum(matrices, np.ones(matrices.shape[:2], bool))))

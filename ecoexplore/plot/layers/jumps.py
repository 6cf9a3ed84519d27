"""Draw a sampled trajectory whose states jump: solid between the jumps, and dotted across them.

A result holds only the states at its times, so a jump is told from them, and only for a model that has events. One
that is no larger than the motion between two samples is drawn as that motion.
"""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

# A step holds a jump if it is this many times as long as it would be at the speed of either step beside it, and if it
# covers this fraction of the range, so that it can be seen.
JUMP_RATIO = 4.0
VISIBLE_FRACTION = 0.005
JUMP_STYLE: dict[str, Any] = {"linestyle": "dotted", "path_effects": []}


def is_discrete(result: xr.Dataset) -> bool:
    """Return whether a result is that of a map."""
    return bool(result.attrs.get("discrete"))


def jumps_in(result: xr.Dataset, line: np.ndarray, times: np.ndarray | None = None) -> np.ndarray:
    """Return which steps (samples - 1,) of a line (quantities, samples) hold a jump. Without times they are even."""
    changes = np.nan_to_num(np.abs(np.diff(line)))
    if not result.attrs.get("has_events") or is_discrete(result) or line.shape[1] < 4:
        return np.zeros(changes.shape[1], bool)
    durations = np.ones(changes.shape[1]) if times is None else np.diff(times)
    speeds = np.pad(changes / np.where(durations > 0, durations, np.inf), ((0, 0), (1, 1)))
    expected = np.maximum(speeds[:, :-2], speeds[:, 2:]) * durations
    ranges = np.fmax.reduce(line, axis=1) - np.fmin.reduce(line, axis=1)
    return ((changes > JUMP_RATIO * expected) & (changes > VISIBLE_FRACTION * ranges[:, None])).any(axis=0)


def draw_with_jumps(ax: Axes, points: np.ndarray, jumps: np.ndarray, **style: Any) -> None:
    """Draw a line through the points (coordinates, samples), with the steps that are `jumps` dotted."""
    at = np.flatnonzero(jumps)
    ax.plot(*(np.insert(points, at + 1, np.nan, axis=1) if at.size else points), **style)
    if at.size:
        segments = np.stack([points[:, at], points[:, at + 1], np.full(points[:, at].shape, np.nan)], axis=2)
        ax.plot(*segments.reshape(len(points), -1), **style | JUMP_STYLE)

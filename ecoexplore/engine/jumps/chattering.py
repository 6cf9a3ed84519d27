"""Recognise a run that is held at a jump of its rates which is none of the model's switching surfaces.

Such a run crosses the jump back and forth in tiny steps, until it is stuck or its budget is spent.
"""

import numpy as np

from ecoexplore.engine.batch import row_any, row_max
from ecoexplore.engine.vector_field import rates
from ecoexplore.model.equations import Equations
from ecoexplore.model.tracing.traced import operations

DISCONTINUOUS = frozenset({"lt", "le", "gt", "ge", "eq", "ne", "sign", "floor", "ceil", "round", "rem"})
# The rates are compared across these two fractions of the states, both of which are wider than the chattering.
NARROW = 1e-5
WIDE = 1e-4


def is_at_jump(equations: Equations, y: np.ndarray, p: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Return whether a rate changes its sign at each point, by a jump that does not shrink with the distance."""
    may_jump = any(step.primitive.name in DISCONTINUOUS for step in operations(equations.rate.jaxpr))
    if equations.discrete or not may_jump:
        return np.zeros(len(y), bool)
    rate = rates(equations, y, p, t)
    direction = rate / row_max(np.abs(rate) / np.where(y == 0, np.inf, np.abs(y)))[:, None]
    near, far = ([rates(equations, y + sign * width * direction, p, t) for sign in (-1, 1)] for width in (NARROW, WIDE))
    growth = np.abs(far[1] - far[0]) / np.abs(near[1] - near[0])
    return row_any((near[0] * near[1] < 0) & (np.abs(np.log2(growth)) < 1))

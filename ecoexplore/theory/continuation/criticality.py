"""Tell supercritical bifurcations from subcritical ones, and forward invasions from backward ones.

At an invasion the equation on the centre manifold is x′ = λ(μ) x + a x² / 2 + …, where x > 0 measures the invader and λ
is its growth rate when rare. The branch with the invader is x = −2λ / a. If a < 0 it lies where λ > 0 and is stable,
which is a *forward* bifurcation. If a > 0 it lies where the resident state is still stable and is itself unstable,
which is a *backward* one (Castillo-Chavez and Song 2004). Neither depends on whether λ rises or falls with μ.

The two words are given only where the resident state is an attractor on one side. A crossing of two branches with the
same species gets neither, because nothing then says which sign of x counts.
"""

from collections.abc import Sequence

import numpy as np

from ecoexplore.results.criticality import BACKWARD, FORWARD, SUBCRITICAL, SUPERCRITICAL, hopf_criticality, word_by_sign
from ecoexplore.theory.continuation.diagram import OSCILLATORY, Branch, SpecialPoint
from ecoexplore.theory.continuation.parameter_space import ParameterSpace

# A cycle lies clearly on one side of its bifurcation at this length of `ParameterSpace`, in which a range measures
# about 10. The bifurcation is bracketed to about that width.
CLEAR_OF_POINT = 1e-4


def equilibrium_criticality(points: SpecialPoint, is_invasion: np.ndarray, has_quadratic: np.ndarray) -> np.ndarray:
    """Return the criticality of bifurcations of equilibria, from the coefficients of their normal forms.

    An invasion that counts as a pitchfork gets none. Its usual cause is a term such as x^1.5, whose third derivative
    has the wrong sign.
    """
    conditions = [
        np.isin(points.type, OSCILLATORY),
        (points.type == "pitchfork") & ~is_invasion,
        (points.type == "transcritical") & is_invasion & points.on_attractor & has_quadratic,
    ]
    words = [
        hopf_criticality(points.first_lyapunov),
        word_by_sign(points.w_d3f_vvv, SUPERCRITICAL, SUBCRITICAL),
        word_by_sign(points.w_d2f_vv, FORWARD, BACKWARD),
    ]
    return np.select(conditions, words, "")


def cycle_criticality(space: ParameterSpace, points: SpecialPoint, branches: Sequence[Branch]) -> np.ndarray:
    """Return the criticality of bifurcations of cycles, of which only invasions and a map's doublings have one.

    No normal form is computed for a cycle, so the word is read off the branch that is born at the point.
    """
    words = np.full(len(points), "", object)
    pairs = {"cycle-transcritical": (FORWARD, BACKWARD)}
    if space.equations.discrete:
        pairs["period-doubling"] = (SUPERCRITICAL, SUBCRITICAL)
    for row in np.flatnonzero(np.isin(points.type, list(pairs)) & points.on_attractor):
        found = set()
        for branch in branches:
            for end, outwards in zip(branch.ends, (slice(None), slice(None, None, -1))):
                vertices = branch.vertices[outwards]
                is_born_here = vertices.value[0] == points.value[row]
                is_born_here &= (vertices.location[0] == points.location[row]).all()
                if end == points.type[row] and is_born_here:
                    offsets = space.position(0, vertices.value) - space.position(0, vertices.value[:1])
                    found.add(_direction(offsets * np.sign(points.transversality[row]), vertices.stable, pairs[end]))
        if len(found) == 1:
            words[row] = found.pop()
    return words


def _direction(offsets: np.ndarray, stable: np.ndarray, words: tuple[str, str]) -> str:
    """Return the word on which the side and the stability of a branch's first clear vertex agree, or "" if neither.

    The `offsets` from the bifurcation are positive on the side where the critical mode grows. The first of the
    `words` is for a stable branch on that side, and the second for an unstable one on the other.
    """
    for offset, is_stable in zip(offsets, stable):
        if abs(offset) > CLEAR_OF_POINT:
            return {(True, True): words[0], (False, False): words[1]}.get((offset > 0, is_stable), "")
    return ""

"""The words of a bifurcation's `criticality`, which say on which side of it the new branch lies."""

import numpy as np
import xarray as xr

from ecoexplore.engine.batch import finite_part

# At a Hopf point or a pitchfork, the new branch is stable in the critical direction, or it is unstable.
SUPERCRITICAL = "supercritical"
SUBCRITICAL = "subcritical"
# At an invasion, the branch with the invader lies where the invader can grow when rare, or where it cannot.
FORWARD = "forward"
BACKWARD = "backward"


def word_by_sign(coefficient: np.ndarray, negative: str, positive: str) -> np.ndarray:
    """Return one of the two words for each coefficient of a normal form, or "" where it is 0 or not finite."""
    finite = finite_part(coefficient)
    return np.select([finite < 0, finite > 0], [negative, positive], "").astype(object)


def hopf_criticality(first_lyapunov: np.ndarray) -> np.ndarray:
    """Return the criticality of Hopf points with these first Lyapunov coefficients."""
    return word_by_sign(first_lyapunov, SUPERCRITICAL, SUBCRITICAL)


def criticality_of(diagram: xr.Dataset) -> np.ndarray:
    """Return the criticality of each point of a diagram. One that was stored without it gives that of Hopf points."""
    if "criticality" in diagram:
        return diagram["criticality"].values
    return hopf_criticality(diagram["first_lyapunov"].values)

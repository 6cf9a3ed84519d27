"""Check the options of a call for a model with noise."""

import math
from typing import Any, NamedTuple

import numpy as np

from ecoexplore.engine.backends import usage
from ecoexplore.engine.settings import checked_seed, checked_settings
from ecoexplore.engine.steppers.solvers import solver_instance
from ecoexplore.errors import InputTypeError, InputValueError
from ecoexplore.model.definition import Model
from ecoexplore.option_values import check_path_count
from ecoexplore.options import BackendName, Solver

# A bias of this fraction of the paths' spread is a third of the sampling error of a thousand paths.
NOISE_RTOL = 1e-2


class NoiseSettings(NamedTuple):
    """How many paths to draw, and how to integrate them."""

    paths: int
    seed: int
    solver: type | None  # None stands for Heun's method
    rtol: float
    effort: float
    max_step: float

    def record(self) -> dict[str, Any]:
        """Return the settings as a result's attributes record them."""
        record = self._asdict() | {"solver": self.solver.__name__ if self.solver else "Heun"}
        return {name: value for name, value in record.items() if value != math.inf}


def checked_noise_settings(
    paths: object,
    seed: object,
    solver: Solver,
    rtol: float | None,
    effort: float,
    max_step: float | None,
    backend: BackendName,
) -> NoiseSettings:
    """Return the settings for a user's options."""
    if isinstance(paths, bool) or not isinstance(paths, int | np.integer):
        raise InputTypeError(f"`paths` must be a whole number, such as 1000, not {paths!r:.60}.")
    check_path_count(int(paths))
    shared = checked_settings(solver, NOISE_RTOL if rtol is None else rtol, effort, max_step, backend)
    if backend not in (None, "diffrax"):
        raise InputValueError(f"The back end {backend!r} cannot run a model with noise. Leave `backend` out.")
    usage.note("diffrax")
    kind = None if solver is None else _explicit_solver(shared.solver)
    return NoiseSettings(int(paths), checked_seed(seed), kind, shared.rtol, shared.effort, shared.max_step)


def _explicit_solver(solver: Any) -> type:
    import diffrax

    instance = solver_instance(solver)
    if not (isinstance(solver, type | None) and isinstance(instance, diffrax.AbstractERK)):
        raise InputValueError(
            "For a model with noise, `solver` must be an explicit Runge–Kutta solver with its default options, such as "
            f"diffrax.Heun() or diffrax.Tsit5(), not {instance.__class__.__name__}."
        )
    return instance.__class__


def require_noise(model: Model, what: str, advice: str) -> None:
    """Refuse a function or an option, which `what` names, for a model that has no noise."""
    if model.noise is None:
        raise InputValueError(f"{what} needs a model with noise, but {model.name!r} has none. {advice}")


def refuse_paths(model: Model, paths: object, seed: object) -> None:
    """Check the options `paths` and `seed` of a call for a model that has no noise."""
    checked_seed(seed)
    if paths is not None:
        require_noise(model, "`paths`", "Leave `paths` out, or build the model with `noise=`.")

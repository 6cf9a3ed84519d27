"""The refusal of a model with noise or delays by a verb that would ignore them.

`Equations.rate` of such a model leaves the noise out and takes every delay to be zero. So a verb that does not deal
with one of them asks here first.
"""

from ecoexplore.errors import InputValueError
from ecoexplore.model.equations import Equations

NOISE_WORDS = "a model with noise"
NOISE_ADVICE = "Pass `model.without_noise()`, or use `simulate`, `transients` or `extinction_risk`."
DELAYS_WORDS = "a model with delays"
DELAYS_ADVICE = "Use `simulate`, `sweep`, `equilibria`, `bifurcations`, `boundaries` or `sensitivity`."


def refuse_noise(equations: Equations, verb: str) -> None:
    """Raise an `InputValueError` that names the public function `verb` if the model has noise."""
    if equations.noise is not None:
        raise InputValueError(f"`{verb}` does not apply to {NOISE_WORDS}. {NOISE_ADVICE}")


def refuse_delays(equations: Equations, verb: str) -> None:
    """Raise an `InputValueError` that names the public function `verb` if the model has delays."""
    if equations.delayed:
        raise InputValueError(f"`{verb}` does not apply to {DELAYS_WORDS}. {DELAYS_ADVICE}")


def refuse_delays_and_noise(equations: Equations, verb: str) -> None:
    """Raise an `InputValueError` that names the public function `verb` if the model has either."""
    refuse_noise(equations, verb)
    refuse_delays(equations, verb)

"""Regime maps, bifurcations and sensitivities of small ODE models, with evidence for every label.

The public names load on first use, so that a sweep never waits for SymPy or matplotlib. Type checkers and editors read
the imports under `TYPE_CHECKING`, and Python reads `_HOMES`. A test keeps both in step with `__all__`.
"""

import importlib
import logging
import os
from typing import TYPE_CHECKING

from ecoexplore.moved_modules import redirect_moved_modules

if TYPE_CHECKING:
    from ecoexplore import catalog, plot
    from ecoexplore.attractors.labels import Kind, Status
    from ecoexplore.derivatives.find_cycle import find_cycle
    from ecoexplore.derivatives.find_equilibrium import find_equilibrium
    from ecoexplore.derivatives.global_sensitivity import global_sensitivity
    from ecoexplore.derivatives.reproduction_number import reproduction_number
    from ecoexplore.derivatives.sensitivity import sensitivity
    from ecoexplore.derivatives.solve import solve
    from ecoexplore.derivatives.tipping import tipping
    from ecoexplore.derivatives.trajectory_sensitivity import trajectory_sensitivity
    from ecoexplore.errors import InputError, InputTypeError, InputValueError
    from ecoexplore.explorer.explore import explore
    from ecoexplore.formats.from_equations import from_equations
    from ecoexplore.formats.load_model import load_model
    from ecoexplore.formats.save_model import save_model
    from ecoexplore.model.definition import Model
    from ecoexplore.model.events import Event
    from ecoexplore.reports.report import report
    from ecoexplore.results.ensemble_summary import ensemble_summary
    from ecoexplore.results.regimes import regimes
    from ecoexplore.results.to_csv import to_csv
    from ecoexplore.sweeps.basins import basins
    from ecoexplore.sweeps.classify import classify
    from ecoexplore.sweeps.explain import explain
    from ecoexplore.sweeps.extinction_risk import extinction_risk
    from ecoexplore.sweeps.lyapunov_spectrum import lyapunov_spectrum
    from ecoexplore.sweeps.peaks import peaks
    from ecoexplore.sweeps.simulate import simulate
    from ecoexplore.sweeps.stochastic_growth_rate import stochastic_growth_rate
    from ecoexplore.sweeps.sweep import sweep
    from ecoexplore.sweeps.transients import transients
    from ecoexplore.theory.bifurcations import bifurcations
    from ecoexplore.theory.boundaries import boundaries
    from ecoexplore.theory.critical_value import critical_value
    from ecoexplore.theory.equilibria import equilibria
    from ecoexplore.theory.global_checks import global_checks
    from ecoexplore.theory.intervals import intervals
    from ecoexplore.theory.invasion_rates import invasion_rates
    from ecoexplore.theory.permanence import permanence
    from ecoexplore.theory.r0_formula import r0_formula
    from ecoexplore.theory.symbolic import symbolic

__all__ = [
    "Event",
    "InputError",
    "InputTypeError",
    "InputValueError",
    "Kind",
    "Model",
    "Status",
    "basins",
    "bifurcations",
    "boundaries",
    "catalog",
    "classify",
    "critical_value",
    "ensemble_summary",
    "equilibria",
    "explain",
    "explore",
    "extinction_risk",
    "find_cycle",
    "find_equilibrium",
    "from_equations",
    "global_checks",
    "global_sensitivity",
    "intervals",
    "invasion_rates",
    "load_model",
    "lyapunov_spectrum",
    "peaks",
    "permanence",
    "plot",
    "r0_formula",
    "regimes",
    "report",
    "reproduction_number",
    "save_model",
    "sensitivity",
    "simulate",
    "solve",
    "stochastic_growth_rate",
    "sweep",
    "symbolic",
    "tipping",
    "to_csv",
    "trajectory_sensitivity",
    "transients",
]

_HOMES = {
    "Model": "model.definition",
    "Event": "model.events",
    "InputError": "errors",
    "InputValueError": "errors",
    "InputTypeError": "errors",
    "Kind": "attractors.labels",
    "Status": "attractors.labels",
    "load_model": "formats.load_model",
    "from_equations": "formats.from_equations",
    "save_model": "formats.save_model",
    "solve": "derivatives.solve",
    "simulate": "sweeps.simulate",
    "transients": "sweeps.transients",
    "extinction_risk": "sweeps.extinction_risk",
    "stochastic_growth_rate": "sweeps.stochastic_growth_rate",
    "classify": "sweeps.classify",
    "explain": "sweeps.explain",
    "lyapunov_spectrum": "sweeps.lyapunov_spectrum",
    "peaks": "sweeps.peaks",
    "regimes": "results.regimes",
    "ensemble_summary": "results.ensemble_summary",
    "sweep": "sweeps.sweep",
    "basins": "sweeps.basins",
    "to_csv": "results.to_csv",
    "equilibria": "theory.equilibria",
    "bifurcations": "theory.bifurcations",
    "intervals": "theory.intervals",
    "boundaries": "theory.boundaries",
    "invasion_rates": "theory.invasion_rates",
    "reproduction_number": "derivatives.reproduction_number",
    "r0_formula": "theory.r0_formula",
    "critical_value": "theory.critical_value",
    "permanence": "theory.permanence",
    "symbolic": "theory.symbolic",
    "global_checks": "theory.global_checks",
    "sensitivity": "derivatives.sensitivity",
    "trajectory_sensitivity": "derivatives.trajectory_sensitivity",
    "find_equilibrium": "derivatives.find_equilibrium",
    "find_cycle": "derivatives.find_cycle",
    "tipping": "derivatives.tipping",
    "global_sensitivity": "derivatives.global_sensitivity",
    "report": "reports.report",
    "explore": "explorer.explore",
}
_SUBPACKAGES = ("catalog", "plot")

# A type checker that saw `__getattr__` would accept any misspelled name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in _SUBPACKAGES:
            return importlib.import_module(f"ecoexplore.{name}")
        if name in _HOMES:
            return getattr(importlib.import_module(f"ecoexplore.{_HOMES[name]}"), name)
        raise AttributeError(f"module 'ecoexplore' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)


redirect_moved_modules()
# The log is silent until the user's program sets up logging.
logging.getLogger(__name__).addHandler(logging.NullHandler())
# JAX would otherwise claim three quarters of a GPU's memory at its first use, and leave too little for our own kernels
# and for other processes, such as Dask's workers. It reads the variable when it starts, so this cannot wait.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

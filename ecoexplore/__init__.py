"""Regime maps, bifurcations and sensitivities of small ODE models, with evidence for every label."""

import importlib
from typing import Any

# Each public name and its home. They load on first use: a sweep never waits for SymPy or matplotlib.
_HOMES = {
    "Model": "model.definition",
    "InputError": "errors",
    "InputValueError": "errors",
    "InputTypeError": "errors",
    "Kind": "attractors.labels",
    "Status": "attractors.labels",
    "load_model": "formats.loading",
    "from_equations": "formats.text",
    "save_model": "formats.saving",
    "solve": "engine.solving",
    "simulate": "results.simulation",
    "classify": "sweeps.scattered",
    "explain": "results.explanation",
    "peaks": "results.orbits",
    "regimes": "results.regimes",
    "sweep": "sweeps.sweeping",
    "basins": "sweeps.basins",
    "to_csv": "sweeps.export",
    "equilibria": "theory.equilibria",
    "bifurcations": "theory.bifurcations",
    "intervals": "theory.intervals",
    "boundaries": "theory.boundaries",
    "invasion_rates": "theory.invasion",
    "reproduction_number": "theory.reproduction",
    "permanence": "theory.permanence",
    "symbolic": "theory.symbolic",
    "global_checks": "theory.global_checks",
    "sensitivity": "derivatives.sensitivity",
    "trajectory_sensitivity": "derivatives.trajectories",
    "find_equilibrium": "derivatives.blocks",
    "find_cycle": "derivatives.blocks",
    "tipping": "derivatives.tipping",
    "global_sensitivity": "derivatives.global_sensitivity",
    "report": "reports.writing",
}
_MODULES = ("catalog", "plot")

__all__ = [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"ecoexplore.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"ecoexplore.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'ecoexplore' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)

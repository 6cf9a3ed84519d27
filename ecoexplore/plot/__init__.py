"""Figures of results. Each function takes a result, also one read back from a file, and `ax=`."""

import importlib
from typing import TYPE_CHECKING

__all__ = [
    "basin_fractions",
    "basin_map",
    "bifurcation_diagram",
    "elasticity_map",
    "ensemble",
    "heatmap",
    "influence_map",
    "orbit_diagram",
    "phase_portrait",
    "quantile_bands",
    "regime_map",
    "risk_map",
    "save",
    "stationary_histogram",
    "time_series",
    "tornado",
]

# Type checkers and editors read the imports. At run time a function is imported on first use, which spares a program
# that draws nothing the time to import matplotlib.
if TYPE_CHECKING:
    from ecoexplore.plot.figures.basin_fractions import basin_fractions as basin_fractions
    from ecoexplore.plot.figures.basin_map import basin_map as basin_map
    from ecoexplore.plot.figures.bifurcation_diagram import bifurcation_diagram as bifurcation_diagram
    from ecoexplore.plot.figures.elasticity_map import elasticity_map as elasticity_map
    from ecoexplore.plot.figures.ensemble import ensemble as ensemble
    from ecoexplore.plot.figures.heatmap import heatmap as heatmap
    from ecoexplore.plot.figures.influence_map import influence_map as influence_map
    from ecoexplore.plot.figures.orbit_diagram import orbit_diagram as orbit_diagram
    from ecoexplore.plot.figures.phase_portrait import phase_portrait as phase_portrait
    from ecoexplore.plot.figures.quantile_bands import quantile_bands as quantile_bands
    from ecoexplore.plot.figures.regime_map import regime_map as regime_map
    from ecoexplore.plot.figures.risk_map import risk_map as risk_map
    from ecoexplore.plot.figures.save import save as save
    from ecoexplore.plot.figures.stationary_histogram import stationary_histogram as stationary_histogram
    from ecoexplore.plot.figures.time_series import time_series as time_series
    from ecoexplore.plot.figures.tornado import tornado as tornado
else:

    def __getattr__(name: str) -> object:
        if name in __all__:
            return getattr(importlib.import_module(f"ecoexplore.plot.figures.{name}"), name)
        raise AttributeError(f"module 'ecoexplore.plot' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)

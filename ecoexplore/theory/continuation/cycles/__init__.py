"""Numerical continuation of periodic orbits.

`multiple_shooting` defines the curves, `seeds` finds their first points, and `branch_ends` says where they stop.
`bifurcation_test_functions` and `special_points` detect and describe their bifurcations. `cycle_branches` puts these
together for one free parameter. `stroboscopic_curves` places the nodes for maps and for periodic events.

With two parameters, `line_search` finds bifurcations on lines across the plane, and `cycle_boundaries` follows a curve
from each. `plane_curves` holds what those curves share. Their equations are in `invasion_curves`, `multiplier_curves`
and `loop_curves`.
"""

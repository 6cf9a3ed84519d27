"""Constant delays, as transformations of a model into ordinary differential equations for the one engine.

Trajectories come from the method of steps (`method_of_steps.py`), which honours the kinks that a history leaves.
Attractors and their bifurcations come from a collocation of the past (`discretisation.py`), whose degree is raised
until the answer converges. The stability of a steady state comes from its characteristic equation.
"""

"""Equilibria and continuation for a model with delays, through the transformations of `ecoexplore.delays`.

`discretised_model.py` makes a `Model` of a discretisation, and `resolution.py` chooses its degree and checks it. The
other modules put the results back into the terms of the delay equation itself.
"""

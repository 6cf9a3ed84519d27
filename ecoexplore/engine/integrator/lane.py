"""All that a kernel knows about a run, as one typed pytree.

A lane is one of the runs that a kernel steps side by side. Every leaf is float64, and the shapes below are those of
one run. Inside a kernel a leaf is a JAX array with a further last axis of lanes. On the host it is a NumPy array with a
further first axis of runs, or a number that all runs have in common. The table that the host hands to a kernel has one
row for each run, which holds the leaves in the order of the fields.
"""

import functools
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ecoexplore.engine.backends.lanewise import lane_max
from ecoexplore.engine.backends.table import TableLayout

# A leaf is a JAX array, a NumPy array or a number, as said above, and no one type has the operations of all three.
Leaf = Any
# This is a leaf, or tuples and NamedTuples of leaves, whose type an observer chooses. The empty tuple holds nothing.
PyTree = Any
Tree = TypeVar("Tree")


class IntegratedValues(NamedTuple):
    """The unknowns of the differential equations. The same type holds their slopes and their error estimates."""

    x: Leaf  # (states,): the coordinates, which are the states or their logarithms
    tangents: PyTree = ()  # each (directions, states): solutions of the tangent equations
    integrals: PyTree = ()  # quantities that no slope depends on


class LaneInputs(NamedTuple):
    """The part of a lane that a kernel only reads."""

    p: Leaf  # (parameters,)
    end: Leaf  # the time at which the run stops
    pause: Leaf  # the count of steps at which it goes back to the host
    rtol: Leaf
    longest: Leaf  # the longest step
    tiny: Leaf  # the logarithm below which the model is evaluated at a surrogate point (coordinates.py)
    one: Leaf  # 1, but unknown to XLA: see `fusion_barrier`
    epoch: Leaf | None  # the model's time when the lane's is 0, or None if the two are the same (fast_layers.py)
    observer: PyTree


class Lane(NamedTuple):
    """A run under way. A kernel may change every field but the last."""

    t: Leaf
    h: Leaf  # the step that the controller wants next
    floor: Leaf  # (states,): the size below which a state's error counts as absolute
    peak: Leaf  # (states,): the largest size that a real-valued state has had
    reach: Leaf  # the forcing's bound on the next step, or infinity if the last trial found none
    steps: Leaf  # accepted and rejected
    stop: Leaf  # a code of `Stop`
    values: IntegratedValues
    slopes: IntegratedValues
    record: PyTree  # what the observer has noted
    memory: PyTree  # what a solver with a state of its own keeps between steps (steppers/diffrax_step.py)
    jumps: PyTree  # the `JumpState` of a hybrid flow (triggers.py), and otherwise ()
    inputs: LaneInputs

    @property
    def x(self) -> Leaf:
        """Return the coordinates."""
        return self.values.x


def has_jump_due(lane: Lane) -> jax.Array:
    """Return the lanes that have reached a jump, but have not made it yet."""
    return lane_max(lane.jumps.due > 0) if lane.jumps else jnp.zeros(lane.t.shape, bool)


def fusion_barrier(lane: Lane, value: jax.Array) -> jax.Array:
    """Return the value, marked so that XLA computes it only once.

    XLA repeats a chain of cheap operations inside each of its users, but it never repeats a division. The other back
    ends know that the divisor is 1, and leave the division out.
    """
    return value / lane.inputs.one


def select(condition: jax.Array, new: Tree, old: Tree) -> Tree:
    """Return the new pytree in the lanes where the condition holds, and the old one in the others."""
    return jax.tree.map(lambda a, b: b if a is b else jnp.where(condition, a, b), new, old)


def pack(lane: Lane, runs: int) -> tuple[np.ndarray, TableLayout, Lane]:
    """Copy runs into a new table. Return the table, its layout, and a `Lane` whose leaves are views of its columns."""
    layout = table_layout(lane)
    table = np.empty((runs, layout.columns()[-1].stop))
    views = lane_of(table, layout)
    for view, leaf in zip(jax.tree.leaves(views), jax.tree.leaves(lane)):
        view[...] = leaf
    return table, layout, views


def table_layout(lane: Lane) -> TableLayout:
    """Return the layout of a table for runs like these."""
    leaves, tree = jax.tree.flatten(lane)
    return _layout(tree, tuple([getattr(leaf, "shape", ())[1:] for leaf in leaves]))


def lane_of(table: np.ndarray, layout: TableLayout) -> Lane:
    """Return the `Lane` whose leaves are views of the table's columns."""
    views = []
    for shape, place in zip(layout.shapes, layout.columns()):
        view = table[:, place if shape else place.start]
        views.append(view.reshape(len(table), *shape) if len(shape) > 1 else view)
    return jax.tree.unflatten(layout.tree, views)


@functools.cache
def first_columns(layout: TableLayout) -> Lane:
    """Return the `Lane` whose leaves are the numbers of their first columns in the table."""
    return layout.tree.unflatten([place.start for place in layout.columns()])


@functools.cache
def _layout(tree: Any, shapes: tuple[tuple[int, ...], ...]) -> TableLayout:
    """Return the layout of lanes with that structure and those shapes."""
    position: Lane = tree.unflatten(range(len(shapes)))
    carried = len(shapes) - len(jax.tree.leaves(position.inputs))
    return TableLayout(tree, shapes, carried, stop=position.stop, steps=position.steps, one=position.inputs.one)

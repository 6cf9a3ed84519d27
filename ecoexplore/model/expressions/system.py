"""A whole model as expression trees, with conversions to and from a `Model`."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from ecoexplore.errors import InputTypeError, InputValueError
from ecoexplore.model.definition import Model
from ecoexplore.model.delays import Delay
from ecoexplore.model.events import Event
from ecoexplore.model.expressions.delays import delays_in, past_entry, with_delayed_states, with_past_entries
from ecoexplore.model.expressions.evaluation import Formulas, evaluate
from ecoexplore.model.expressions.event_formulas import EventFormulas
from ecoexplore.model.expressions.from_jaxpr import trees_of
from ecoexplore.model.expressions.tree import TIME, ZERO, Node, number, parameter, rewritten, state, walk
from ecoexplore.model.interface import equations_of, initial_values, stated_ranges
from ecoexplore.model.parameters import Layout
from ecoexplore.model.tracing.frozen import as_written
from ecoexplore.model.tracing.traced import Traced, Values, traced_program

# The arguments of `Model` that do not affect the equations.
ABOUT = ("name", "descriptions", "symbols", "ranges", "plane", "citation", "notes")


@dataclasses.dataclass
class System:
    """A model whose functions are expression trees. Readers of model files build one, and writers start from one.

    The fields correspond to the arguments of `Model`. `rates` and `initial` are keyed by state. If the model is
    `discrete`, `rates` holds the states one step later. A derived parameter depends only on the free parameters and on
    the derived ones before it. A `domain` of None is not yet decided.

    The rates hold their delays themselves, as "delayed" trees. `history` has a formula of the time for some states, and
    the others are constant before the start. With `noise` the rates are the drift. Each of its entries is one Wiener
    process, with its coefficient in the equation of each state that it drives.
    """

    rates: dict[str, Node]
    initial: dict[str, Node]
    parameters: dict[str, Any]
    derived: dict[str, Node] = dataclasses.field(default_factory=dict)
    observables: dict[str, Node] = dataclasses.field(default_factory=dict)
    domain: str | None = None
    period: Node | None = None
    name: str = "model"
    descriptions: dict[str, str] = dataclasses.field(default_factory=dict)
    symbols: dict[str, str] = dataclasses.field(default_factory=dict)
    ranges: dict[str, Any] = dataclasses.field(default_factory=dict)
    plane: dict[str, Any] = dataclasses.field(default_factory=dict)
    citation: str = ""
    notes: list[str] = dataclasses.field(default_factory=list)
    events: list[EventFormulas] = dataclasses.field(default_factory=list)
    extinct_below: float | Mapping[str, float] | None = None
    discrete: bool = False
    history: dict[str, Node] = dataclasses.field(default_factory=dict)
    noise: list[dict[str, Node]] = dataclasses.field(default_factory=list)

    def dynamics(self) -> list[Node]:
        """Return the formulas of the states and the time that decide a run: the rates, noise, actions and guards."""
        of_events = [tree for event in self.events for tree in event.of_states()]
        return [*self.rates.values(), *(tree for column in self.noise for tree in column.values()), *of_events]

    def delays(self) -> list[Node]:
        """Return the formula of each delay, in the order in which the rates first use them."""
        return delays_in(self.rates.values())

    def has_diagonal_noise(self) -> bool:
        """Return whether each Wiener process drives one state, and no state has more than one."""
        driven = [name for column in self.noise for name in column]
        return len(self.noise) == len(driven) == len(set(driven))

    def source_names(self) -> list[str]:
        """Return a name for each Wiener process: W, or W1, W2 and so on. The letter is one that is not in use."""
        suffixes = [""] if len(self.noise) == 1 else range(1, len(self.noise) + 1)
        taken = {name.lower() for name in (*self.rates, *self.parameters, *self.derived, *self.observables)}
        taken |= {part.value.lower() for part in walk(self.dynamics()) if part.op == "named"}
        letters = itertools.chain("WBZ", ("W" * count for count in itertools.count(2)))
        choices = ([f"{letter}{suffix}" for suffix in suffixes] for letter in letters)
        return next(names for names in choices if taken.isdisjoint(map(str.lower, names)))

    def values(self) -> dict[str, Any]:
        """Return the current values of the free and the derived parameters."""
        derived = evaluate(self.expanded(list(self.derived.values())), 0.0, {}, self.parameters)
        return {**self.parameters, **dict(zip(self.derived, derived))}

    def start(self) -> dict[str, float]:
        """Return the initial condition at the current parameter values."""
        values = evaluate(self.expanded(list(self.initial.values())), 0.0, {}, self.parameters)
        return dict(zip(self.initial, map(float, values)))

    def expanded(self, trees: list[Node]) -> list[Node]:
        """Return the trees with each derived parameter replaced by its formula."""
        formulas: dict[Node, Node] = {}
        for name, rule in self.derived.items():
            formulas[parameter(name)] = _substituted([rule], formulas)[0]
        return _substituted(trees, formulas)

    def changed(self, change: Callable[[Node], Node]) -> "System":
        """Return a copy with `change` applied to every subtree of every formula."""
        parts: dict[str, Any] = {}
        for key in ("rates", "initial", "derived", "observables", "history"):
            trees = getattr(self, key)
            parts[key] = dict(zip(trees, rewritten(list(trees.values()), change)))
        parts["events"] = [event.mapped(lambda trees: rewritten(trees, change)) for event in self.events]
        parts["noise"] = [dict(zip(column, rewritten(list(column.values()), change))) for column in self.noise]
        return dataclasses.replace(self, period=self.period and rewritten([self.period], change)[0], **parts)

    def model(self) -> Model:
        """Return the `Model` with these equations. An undecided domain becomes "real"."""
        states = list(self.rates)
        starts = [self.initial[name] for name in self.rates]
        fixed = all(tree.op == "number" for tree in starts)
        delays = self.delays()
        history = [self.history.get(name, self.initial[name]) for name in states]
        model = Model(
            Formulas(with_past_entries(list(self.rates.values()), delays), states),
            states=states,
            parameters=self.values(),
            initial=[tree.value for tree in starts] if fixed else Formulas(starts),
            observables={name: Formulas(tree, states) for name, tree in self.observables.items()},
            domain=self.domain or "real",
            period=Formulas(self.period) if self.period else None,
            events=[event.event(states) for event in self.events],
            extinct_below=self.extinct_below,
            discrete=self.discrete,
            delays=[_as_delay(tree) for tree in delays],
            history=Formulas(history) if self.history else None,
            noise=self._noise_function() if self.noise else None,
            **{key: getattr(self, key) for key in ABOUT},
        )
        rules = {name: Formulas(tree) for name, tree in self.derived.items()}
        return model.with_derived(**rules) if rules else model

    def _noise_function(self) -> Formulas:
        """Return the `noise` of the Model, which gives one number for each state if that is enough."""
        states = list(self.rates)
        if self.has_diagonal_noise():
            own = {name: tree for column in self.noise for name, tree in column.items()}
            return Formulas([own.get(name, ZERO) for name in states], states)
        return Formulas([column.get(name, ZERO) for name in states for column in self.noise], states, len(self.noise))


def _as_delay(tree: Node) -> Delay:
    """Return a delay as `Model` takes it: a number or a parameter's name if it is one, or else a function."""
    if tree.op == "number":
        return tree.value
    return tree.value[0] if tree.op == "parameter" and not tree.value[1] else Formulas(tree)


def _noise_columns(states: tuple[str, ...], trees: list[Node], is_diagonal: bool) -> list[dict[str, Node]]:
    """Return `System.noise` from the entries of a model's noise. A coefficient that is plainly 0 is left out."""
    if is_diagonal:
        columns = [{name: tree} for name, tree in zip(states, trees)]
    else:
        count = len(trees) // len(states)
        columns = [dict(zip(states, trees[position::count])) for position in range(count)]
    columns = [{name: tree for name, tree in column.items() if tree is not ZERO} for column in columns]
    return [column for column in columns if column] or [{states[0]: ZERO}]


def _substituted(trees: list[Node], formulas: dict[Node, Node]) -> list[Node]:
    """Return the trees with each leaf that is a key of `formulas` replaced by its formula."""
    return rewritten(trees, lambda tree: formulas.get(tree, tree)) if formulas else trees


def _recovered_trees(function: Any, arguments: list[np.ndarray], layout: Layout, what: str) -> list[Node]:
    """Return the trees of a frozen JAX function, given symbolic arguments with the parameter vector in place of `p`."""
    shapes = [argument.shape for argument in arguments]
    at = len(function.signature.leading)

    def of_vector(evaluated: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *given: evaluated(*given[:at], Values(layout.unpack(given[at])), *given[at + 1 :])

    program = traced_program(of_vector(as_written(function)), shapes, what)
    try:
        return list(trees_of(Traced.of(program).closed, arguments, what).ravel())
    except InputValueError:
        # The frozen program holds `jnp.interp` only as its separate operations. A plain trace shows it as one call.
        source = of_vector(function.unchanged_source("to recover its formulas"))
    with jax.enable_x64(True):
        closed = jax.make_jaxpr(lambda *given: function.signature.to_array(source(*given)))(*map(np.zeros, shapes))
    return list(trees_of(closed, arguments, what).ravel())


def _event_formulas(
    event: Event, name: str, states: tuple[str, ...], trees_for: Callable[[Any, str], list[Node]], times: list[Node]
) -> EventFormulas:
    """Return the formulas of a frozen event. `times` are those of its `at`, unless that is a function."""
    values = trees_for(event.action, f"The action of {name}")
    action = {key: tree for key, tree in zip(states, values) if tree is not state(key)}
    if event.when is not None:
        return EventFormulas(action, when=trees_for(event.when, f"The condition of {name}")[0])
    return EventFormulas(action, tuple(trees_for(event.at, f"The time of {name}") if callable(event.at) else times))


def _listed_times(at: Any, shapes: Mapping[str, tuple[int, ...]]) -> list[Node]:
    """Return the trees of an event's `at` that is given as numbers, arrays and names of parameters."""
    if at is None or callable(at):
        return []
    if isinstance(at, str):
        return [parameter(at, index) for index in np.ndindex(shapes[at])]
    if isinstance(at, list | tuple):
        return [tree for entry in at for tree in _listed_times(entry, shapes)]
    return [number(time) for time in np.ravel(at)]


def system_of(model: Model, *, with_events: bool = True) -> System:
    """Return the formulas of any model, with its current values. Without events, they hold between the jumps.

    Raise an `InputValueError` if the model uses an operation that has no formula.
    """
    if not isinstance(model, Model):
        raise InputTypeError(
            f"This needs a Model, not {type(model).__name__}. For a name or a file, call load_model first."
        )
    source = equations_of(model).source
    shapes = equations_of(model).shapes
    layout = Layout(shapes)
    leaves = [parameter(name, index) for name, shape in layout.shapes.items() for index in np.ndindex(shape)]
    arguments = [np.array(trees, object) for trees in (TIME, [state(name) for name in model.states], leaves)]
    past = [[past_entry(position, name) for name in model.states] for position in range(len(source.delays))]
    # A file cannot hold a derived array, so each of its entries is replaced by its formula wherever it is used.
    array_formulas: dict[Node, Node] = {}

    def trees_for(function: Any, what: str) -> list[Node]:
        """Return a tree for each entry of a frozen function's result."""
        if isinstance(function.source, Formulas) and function.source.states in ((), model.states):
            found = list(function.source.trees)
        else:
            used = [*arguments[: len(function.signature.leading)], arguments[-1]]
            used += [np.array(past, object)] * len(function.signature.trailing)
            found = _recovered_trees(function, used, layout, what)
        return _substituted(found, array_formulas)

    derived = {}
    for name, rule in source.derived.items():
        found = trees_for(rule, f"The derived parameter {name!r}")
        if shapes[name]:
            array_formulas.update(zip(leaves[layout.slices[name]], found))
        else:
            [derived[name]] = found
    initial = initial_values(model)
    starts = [number(value) for value in initial.fixed]
    if initial.rule is not None:
        ruled = trees_for(initial.rule, "The initial condition")
        starts = [by_rule if np.isnan(tree.value) else tree for tree, by_rule in zip(starts, ruled)]

    def constant(given: Any, what: str) -> Node:
        """Return the tree of a number, a parameter's name or a frozen function of the parameters."""
        if callable(given):
            return trees_for(given, what)[0]
        return parameter(given) if isinstance(given, str) else number(given)

    period = None if source.period is None else constant(source.period, "The period")
    delays = [constant(delay, f"`delays[{position}]`") for position, delay in enumerate(source.delays)]
    rates = with_delayed_states(trees_for(source.field, "The model"), delays)
    # A history has no effect if the rates read none of the past.
    history = trees_for(source.history, "`history`") if source.history and delays_in(rates) else []
    noise = equations_of(model).noise
    columns = _noise_columns(model.states, trees_for(source.noise, "`noise`"), len(noise.shape) == 1) if noise else []
    events = []
    for position, event in enumerate(source.events if with_events else ()):
        times = _substituted(_listed_times(event.at, shapes), array_formulas)
        events.append(_event_formulas(event, f"`events[{position}]`", model.states, trees_for, times))
    # A derived array has no name in the formulas, and so no symbol.
    unnamed = {name for name in source.derived if shapes[name]}
    return System(
        rates=dict(zip(model.states, rates)),
        initial=dict(zip(model.states, starts)),
        parameters=model.parameters,
        derived=derived,
        observables={name: trees_for(g, f"The observable {name!r}")[0] for name, g in source.observables.items()},
        domain=model.domain,
        period=period,
        symbols={name: text for name, text in model.symbols.items() if name.partition("[")[0] not in unnamed},
        ranges=stated_ranges(model),
        notes=list(model.notes),
        events=events,
        extinct_below=model.extinct_below,
        discrete=model.discrete,
        history=dict(zip(model.states, history)),
        noise=columns,
        **{key: getattr(model, key) for key in ("name", "descriptions", "plane", "citation")},
    )

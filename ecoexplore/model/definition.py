"""The `Model` class: differential equations with named states, parameter values and an initial condition."""

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

from ecoexplore.errors import InputTypeError, InputValueError
from ecoexplore.model.delays import Delay, check_delay_values, delay_as_given
from ecoexplore.model.display import model_html
from ecoexplore.model.equations import Equations, OfParameters, per_state
from ecoexplore.model.events import Event, as_given, check_event_times
from ecoexplore.model.labelled import by_name, by_state, first_parameter_values, in_state_order, parameter_value
from ecoexplore.model.names import checked_names, unknown_name
from ecoexplore.model.parameters import finite_array
from ecoexplore.model.source_checks import checked_source, with_delays_and_noise, with_jumps
from ecoexplore.model.symbols import checked_symbols
from ecoexplore.model.tracing.frozen import FrozenFunction, Signature, as_written, frozen
from ecoexplore.model.tracing.traced import Traced
from ecoexplore.option_values import check_range_ends
from ecoexplore.options import Ranges, ValuesByName

# A function `(t, y, p)` as a user writes it, for the rates or for an observable.
ModelFunction: TypeAlias = Callable[[jax.Array, jax.Array, dict[str, jax.Array]], ArrayLike]
# The rates `(t, y, p, past)` of a model with delays.
DelayedFunction: TypeAlias = Callable[[jax.Array, jax.Array, dict[str, jax.Array], jax.Array], ArrayLike]
History: TypeAlias = Callable[[jax.Array, dict[str, jax.Array]], ValuesByName]
# A function of `p` alone, for a derived parameter or the forcing period.
ParameterRule: TypeAlias = Callable[[dict[str, jax.Array]], ArrayLike]
Initial: TypeAlias = ValuesByName | Callable[[dict[str, jax.Array]], ValuesByName]


class Range(NamedTuple):
    """The interval over which a parameter is explored, with a `scale` that is "linear" or "log"."""

    low: float
    high: float
    scale: str = "linear"

    def values(self, count: int) -> np.ndarray:
        """Return `count` values from `low` to `high`, evenly spaced on the scale."""
        if self.scale == "log":
            return np.geomspace(self.low, self.high, count)
        return np.linspace(self.low, self.high, count)


def checked_range(name: str, given: Any) -> Range:
    """Return the `Range` that a user gave as `(low, high)` or `(low, high, "log")`, or raise an `InputValueError`."""
    if not isinstance(given, Sequence | np.ndarray) or isinstance(given, str) or len(given) not in (2, 3):
        raise InputValueError(f"The range of {name!r} must be (low, high) or (low, high, 'log'), not {given!r:.80}.")
    ends = finite_array(list(given[:2]), f"The range of {name!r}")
    if ends.shape != (2,):
        raise InputValueError(f"Each end of the range of {name!r} must be one number, not {given!r:.80}.")
    low, high = ends.tolist()
    scale = given[2] if len(given) == 3 else "linear"
    if scale not in ("linear", "log"):
        raise unknown_name(scale, ["linear", "log"], "scale")
    check_range_ends(name, low, high, scale)
    return Range(low, high, scale)


class Model:
    r"""A system of differential equations `dy/dt = f(t, y, p)`, with parameter values and an initial condition.

    The states may also jump at `events`. With `discrete=True` the model is a map, `y(t + 1) = f(t, y(t), p)`. With
    `delays` the rates also read the past, and with `noise` the equations are stochastic.

    The functions are traced with JAX when the model is built, so a wrong name or shape is reported at once, and later
    changes to their global variables have no effect. A model is immutable: `with_parameters`, `with_initial` and
    `with_derived` return copies.

    Args:
        f: A JAX function `f(t, y, p)` that returns the rate of change of each state, as an array or a sequence. `y` is
            the array of states, and `p` is a dict of the parameters.
        states: The names of the entries of `y`. A parameter may not have the same name as a state.
        parameters: The value of each parameter, as a number or an array. The entries of an array have names such as
            "A[0,1]". A pandas or xarray object is read by its labels.
        initial: The initial condition, as a sequence, a dict by state, or a function of `p` that returns either. A
            pandas or xarray object is read by its labels.
        observables: Functions `g(t, y, p)` by name. Each returns one number, which is measured on every attractor.
        domain: Either "positive", for states that are never negative, or "real".
        period: The forcing period of a model that depends on `t`, as a number, a parameter's name or a function of `p`.
        events: A list of `Event`s, at which the states jump.
        extinct_below: The size below which a state becomes exactly 0, as one number or a dict by state. By default
            there is none, and a population can recover from any size.
        discrete: Whether `f` returns the states one step later, in place of their rates. Time then counts steps.
        delays: Constant delays, each a number, a parameter's name or a function of `p`. One may be 0. The function is
            then `f(t, y, p, past)`, where `past[k]` is the array of states at the time `t - delays[k]`.
        history: A function `history(t, p)` that gives the states before a run starts. By default they equal `initial`.
        noise: A function `g(t, y, p)` that makes the model Itô's equation `dy = f dt + g dW`. It returns one number for
            each state, which then has a Wiener process of its own, or a matrix `(states, sources)`.
        name: The name of the model in results and figures. The default is the name of `f`.
        descriptions: The meanings of states, parameters and observables by name, for axis labels and reports.
            They are shown as plain text.
        symbols: How names are typeset in figures, reports and LaTeX, as mathematics such as `{"b1": r"\beta_1"}`.
            Without an entry, names such as "beta", "β", "alpha_1" and "k2" are typeset by rule, and words stay text.
        ranges: The range of each parameter, as `(low, high)` or `(low, high, "log")`. An analysis uses it when the
            call gives no range.
        plane: The one or two axes of the default regime map, in the same form as `ranges`.
        citation: The publication that the model comes from.
        notes: Any remarks for the model's users, such as misprints in its source.

    Raises:
        InputValueError: If a name is unknown or repeated, a value is not finite or has the wrong shape, the initial
            condition lies outside the domain, or a symbol cannot be typeset.
        InputTypeError: If an argument has the wrong type, or JAX cannot trace a function, as when it uses `numpy` or a
            Python `if` on a state.

    Examples:
        >>> def logistic(t, y, p):
        ...     return p["r"] * y * (1 - y / p["K"])
        >>> Model(logistic, states=["n"], parameters={"r": 1.0, "K": 4.0}, initial=[0.1])
        <Model logistic: states n=0.1; parameters r=1, K=4>
    """

    # Pickles hold these names. Other folders read the attributes through `interface.py`.
    _equations: Equations
    _vector: np.ndarray  # the free parameters as one flat vector
    _start: np.ndarray  # the initial condition, with NaN where `_start_rule` gives the value
    _start_rule: OfParameters | None  # the initial condition as a function of the dict of parameters
    _start_traced: Traced | None  # the same function, of the flat vector and in float64
    _about: dict[str, Any]  # the name, descriptions, ranges and other entries that do not affect the equations

    def __init__(
        self,
        f: ModelFunction | DelayedFunction,
        *,
        states: Sequence[str],
        parameters: ValuesByName,
        initial: Initial,
        observables: Mapping[str, ModelFunction] | None = None,
        domain: str = "positive",
        period: float | str | ParameterRule | None = None,
        name: str | None = None,
        descriptions: Mapping[str, str] | None = None,
        symbols: Mapping[str, str] | None = None,
        ranges: Ranges | None = None,
        plane: Ranges | None = None,
        citation: str = "",
        notes: str | Sequence[str] = (),
        events: Sequence[Event] = (),
        extinct_below: float | Mapping[str, float] | None = None,
        discrete: bool = False,
        delays: Sequence[Delay] = (),
        history: History | None = None,
        noise: ModelFunction | None = None,
    ) -> None:
        for key, table in {"descriptions": descriptions, "symbols": symbols, "ranges": ranges, "plane": plane}.items():
            if not isinstance(table, Mapping | None):
                raise InputTypeError(f"`{key}` must be a dict by name, not {type(table).__name__}.")
        if not np.iterable(notes):
            raise InputTypeError(f"`notes` must be a string or a list of strings, not {type(notes).__name__}.")
        states = checked_names(states, "state")
        values = first_parameter_values(checked_parameters(parameters), states)
        shapes = {key: finite_array(value, f"Parameter {key!r}").shape for key, value in values.items()}
        source = checked_source(f, states, shapes, observables or {}, domain, period)
        source = with_jumps(source, events, extinct_below, discrete)
        equations = Equations(with_delays_and_noise(source, delays, history, noise))
        about = {
            "name": str(name or getattr(f, "__name__", "model")).replace("<lambda>", "model"),
            "descriptions": {key: str(text) for key, text in (descriptions or {}).items()},
            "symbols": checked_symbols(symbols or {}, [*states, *shapes, *equations.observables], equations.layout),
            "ranges": {key: checked_range(key, given) for key, given in (ranges or {}).items()},
            "plane": {key: checked_range(key, given) for key, given in (plane or {}).items()},
            "citation": str(citation),
            "notes": (notes,) if isinstance(notes, str) else tuple(notes),
        }
        for key in [*about["ranges"], *about["plane"]]:
            if key not in equations.states:
                equations.layout.index(key)  # This raises if there is no such parameter.
        vector = equations.layout.updated(np.zeros(equations.layout.size), values)
        self.__dict__.update(_equations=equations, _vector=vector, _about=about, **_read_start(equations, initial))
        self._check_start()

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A Model is immutable. Use with_parameters, with_initial or with_derived for a copy.")

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_start_traced": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, **_start_rules(state["_equations"], state["_start_rule"]))

    def __copy__(self) -> "Model":
        other = object.__new__(Model)
        other.__dict__.update(self.__dict__)
        return other

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states, in the order of the entries of `y`."""
        return self._equations.states

    @property
    def parameters(self) -> dict[str, float | np.ndarray]:
        """The values of the free parameters, as a new dict of numbers and arrays."""
        values = self._equations.layout.unpack(self._vector.copy())
        return {name: value if np.ndim(value) else float(value) for name, value in values.items()}

    @property
    def derived(self) -> dict[str, np.float64 | np.ndarray]:
        """The current values of the parameters that `with_derived` made functions of the others."""
        rules: Mapping[str, Any] = self._equations.source.derived
        values: dict[str, Any] = self.parameters
        for name, rule in rules.items():
            values[name] = rule.for_users(values)
        return {name: values[name] for name in rules}

    @property
    def initial(self) -> np.ndarray:
        """The initial condition at the current parameter values, as a new array of shape `(states,)`."""
        if self._start_traced is None:
            return self._start.copy()
        with jax.enable_x64(True):
            return np.where(np.isnan(self._start), np.asarray(self._start_traced(self._vector)), self._start)

    @property
    def observables(self) -> dict[str, Callable[..., ArrayLike]]:
        """The functions `g(t, y, p)` of the observables by name, as they were when the model was built."""
        functions: Mapping[str, Any] = self._equations.source.observables
        return {name: function.for_users for name, function in functions.items()}

    @property
    def domain(self) -> str:
        """Either "positive", if the states are never negative, or "real"."""
        return self._equations.source.domain

    @property
    def period(self) -> float | None:
        """The forcing period at the current parameter values, or None if the model was given no period."""
        with jax.enable_x64(True):
            return float(self._equations.period(self._vector)) if self._equations.forced else None

    @property
    def events(self) -> tuple[Event, ...]:
        """The events at which the states jump."""
        return tuple(map(as_given, self._equations.source.events))

    @property
    def extinct_below(self) -> float | Mapping[str, float] | None:
        """The size below which a state becomes 0, as one number or a dict by state, or None if there is none."""
        return copy.copy(self._equations.source.extinct_below)

    @property
    def discrete(self) -> bool:
        """Whether the model is a map, whose function gives the states one step later."""
        return self._equations.discrete

    @property
    def delays(self) -> tuple[Delay, ...]:
        """The delays, each as it was given: a number, a parameter's name or a function of `p`."""
        return tuple(map(delay_as_given, self._equations.source.delays))

    @property
    def history(self) -> Callable[..., ArrayLike] | None:
        """The function `history(t, p)` of the states before the start, or None if they equal `initial`."""
        history: Any = self._equations.source.history
        return history and history.for_users

    @property
    def noise(self) -> Callable[..., ArrayLike] | None:
        """The function `g(t, y, p)` that multiplies the Wiener increments, or None if the model has no noise."""
        noise: Any = self._equations.source.noise
        return noise and noise.for_users

    @property
    def name(self) -> str:
        """The name of the model in results and figures."""
        return self._about["name"]

    @property
    def descriptions(self) -> dict[str, str]:
        """The meanings of those states, parameters and observables that have a description."""
        return dict(self._about["descriptions"])

    @property
    def symbols(self) -> dict[str, str]:
        """The LaTeX of those states, parameters and observables that were given a symbol."""
        return dict(self._about.get("symbols", {}))  # Older pickles have no such entry.

    @property
    def ranges(self) -> dict[str, Range]:
        """The `(low, high, scale)` of each parameter that has a range, including the axes of `plane`."""
        return {**self._about["plane"], **self._about["ranges"]}

    @property
    def plane(self) -> dict[str, Range]:
        """The `(low, high, scale)` of each axis of the default regime map. It is empty if there is no such map."""
        return dict(self._about["plane"])

    @property
    def citation(self) -> str:
        """The publication that the model comes from, or an empty string."""
        return self._about["citation"]

    @property
    def notes(self) -> tuple[str, ...]:
        """Remarks for the model's users, such as misprints in its source."""
        return self._about["notes"]

    def with_parameters(self, parameters: ValuesByName | None = None, /, **values: ArrayLike) -> "Model":
        """Return a copy with other parameter values.

        The copy uses this model's compiled code, so it costs far less than a new `Model`.

        Args:
            parameters: The new values by name, as a dict or a pandas Series. A name such as "A[0,1]" sets one entry of
                an array.
            **values: More new values by name. They take precedence over those in `parameters`.

        Returns:
            A model in which the other parameters keep their values.

        Raises:
            InputValueError: If a name is not that of a free parameter, or a value is not finite or has the wrong shape.
            InputTypeError: If a value is not a real number or an array of real numbers.

        Examples:
            >>> model = Model(lambda t, y, p: p["b"] - p["d"] * y, states=["n"], parameters=dict(b=1, d=2), initial=[1])
            >>> model.with_parameters(d=8).parameters
            {'b': 1.0, 'd': 8.0}
        """
        if parameters is not None:
            values = checked_parameters(parameters) | values
        for name in values:
            self._refuse_derived(name)
            if name in self.states:
                raise InputValueError(f"{name!r} is a state. Set its initial value with with_initial({name}=...).")
        values = {name: parameter_value(value, self.states, f"Parameter {name!r}") for name, value in values.items()}
        return self._replaced(_vector=self._equations.layout.updated(self._vector, values))

    def with_initial(self, initial: Initial | None = None, /, **values: float) -> "Model":
        """Return a copy with another initial condition. The copy uses this model's compiled code.

        Args:
            initial: The whole initial condition, as a sequence or a function of `p`, or the values of some states by
                name, as a dict or a pandas Series. A function is evaluated again wherever the parameters change.
            **values: The initial values of some states by name. They take precedence over those in `initial`.

        Returns:
            A model in which the other states keep their initial values.

        Raises:
            InputValueError: If a name is not that of a state, the number of values is wrong, or a value is not finite
                or lies outside the domain.
            InputTypeError: If a value is not a real number, or JAX cannot trace the function.

        Examples:
            >>> model = Model(lambda t, y, p: -p["d"] * y, states=["a", "b"], parameters={"d": 2}, initial=[1, 1])
            >>> model.with_initial(b=3).initial.tolist()
            [1.0, 3.0]
        """
        given = by_state(initial, self.states, "`initial`", single=True)
        if isinstance(given, Mapping):
            values = {**given, **values}
            given = None
        changes = {"_start": self._start.copy()} if given is None else _read_start(self._equations, given)
        for name, value in values.items():
            if name not in self.states:
                raise unknown_name(name, self.states, "state")
            number = finite_array(value, f"The initial value of {name!r}")
            if number.shape != ():
                raise InputValueError(
                    f"The initial value of {name!r} must be one number, but has shape {number.shape}."
                )
            changes["_start"][self.states.index(name)] = number
        return self._replaced(**changes)

    def with_derived(self, /, **rules: ParameterRule) -> "Model":
        """Return a copy in which some parameters are functions of the others.

        A derived parameter is no longer free, so it cannot be set or varied. The copy has new equations, which are
        compiled again on first use.

        Args:
            **rules: A JAX function of `p` for each parameter that is to be derived. It may read the free parameters,
                and those that were derived before it.

        Returns:
            A model that lists these parameters under `derived`, and no longer under `parameters`, `ranges` or `plane`.

        Raises:
            InputValueError: If a name is not that of a parameter, or a rule reads a parameter that it may not read.
            InputTypeError: If a rule is not a function that JAX can trace.

        Examples:
            >>> model = Model(lambda t, y, p: p["b"] - p["d"] * y, states=["n"], parameters=dict(b=1, d=2), initial=[1])
            >>> float(model.with_derived(d=lambda p: p["b"] / 4).derived["d"])
            0.25
        """
        source = self._equations.source
        for name, rule in rules.items():
            if name not in source.shapes and name not in source.derived:
                raise unknown_name(name, source.shapes, "parameter")
            if not callable(rule):
                raise InputTypeError(
                    f"The rule for {name!r} must be a function of p. For a value, use with_parameters."
                )
        free = {name: value for name, value in self.parameters.items() if name not in rules}
        shapes = {name: source.shapes[name] for name in free}
        equations = Equations(source._replace(shapes=shapes, derived={**source.derived, **rules}))
        about = dict(self._about)
        for key in ("ranges", "plane"):
            about[key] = {name: bounds for name, bounds in about[key].items() if name not in rules}
        return self._replaced(
            _equations=equations,
            _vector=equations.layout.updated(np.zeros(equations.layout.size), free),
            _about=about,
            **_start_rules(equations, self._start_rule),
        )

    def without_noise(self) -> "Model":
        """Return the deterministic model `dy/dt = f`, which is what every analysis of attractors needs.

        Returns:
            A copy with no `noise`, or the model itself if it has none. The parameters of the noise remain.

        Examples:
            >>> noisy = Model(lambda t, y, p: -y, states=["n"], parameters={}, initial=[1], noise=lambda t, y, p: y / 4)
            >>> noisy.without_noise().noise is None
            True
        """
        equations = self._equations
        if equations.noise is None:
            return self
        drift = equations.remembered("without noise", lambda: Equations(equations.source._replace(noise=None)))
        return self._replaced(_equations=drift)

    def __repr__(self) -> str:
        values = ", ".join(
            f"{name}=<array {np.shape(value)}>" if np.ndim(value) else f"{name}={value:g}"
            for name, value in self.parameters.items()
        )
        starts = ", ".join(f"{name}={value:g}" for name, value in zip(self.states, self.initial))
        lengths = [f"{delay:g}" if isinstance(delay, float) else delay for delay in self.delays]
        delays = ", ".join(length if isinstance(length, str) else "<function>" for length in lengths)
        kind = f"; delays {delays}" if delays else "; with noise" if self.noise else ""
        return f"<Model {self.name}: states {starts}; parameters {values or 'none'}{kind}>"

    def _repr_html_(self) -> str:
        return model_html(self)

    def _refuse_derived(self, name: str) -> None:
        if name in self._equations.source.derived:
            raise InputValueError(f"{name!r} is derived from other parameters. Set or vary those instead.")

    def _with_fewer_states(self, equations: Equations) -> "Model":
        """Return a copy with equations that have the same parameters and only some of the states."""
        kept = np.flatnonzero(np.isin(self.states, equations.states))
        rule = self._start_rule

        def rule_for_kept_states(values: Any) -> list[jax.Array]:
            start = ruled_start(self._equations, rule, values)  # type: ignore[arg-type]
            return [start[position] for position in kept]

        rules = _start_rules(equations, None if rule is None else rule_for_kept_states)
        about = {**self._about, "left out": [name for name in self.states if name not in equations.states]}
        return self._replaced(_equations=equations, _start=self._start[kept], _about=about, **rules)

    def _with_further_states(
        self, equations: Equations, further: Sequence[float], start: np.ndarray, rule: OfParameters | None
    ) -> "Model":
        """Return a copy with equations that have more states, and the values of `further` parameters after these."""
        vector = np.r_[self._vector, further]
        return self._replaced(_equations=equations, _vector=vector, _start=start, **_start_rules(equations, rule))

    def _replaced(self, **changes: Any) -> "Model":
        """Return a checked copy in which some private attributes have other values."""
        other = copy.copy(self)
        other.__dict__.update(changes)
        other._check_start()
        return other

    def _check_start(self) -> None:
        """Refuse an initial condition outside the domain, and an unusable period, delay or time of an event."""
        check_starts(self._equations, self.initial)
        if self._equations.delays is not None:
            with jax.enable_x64(True):
                check_delay_values(self._equations.source.delays, np.asarray(self._equations.delays(self._vector)))
        if self._equations.forced and not 0 < (self.period or 0) < np.inf:
            raise InputValueError(f"The forcing period must be positive and finite, not {self.period}.")
        if self.discrete and (self.period or 1) % 1:
            raise InputValueError(f"The period of a discrete model must be a whole number of steps, not {self.period}.")
        for number, event in enumerate(self._equations.events):
            if event.times is not None:
                with jax.enable_x64(True):
                    check_event_times(np.asarray(event.times(self._vector)), self.period, number)


def checked_parameters(parameters: Any) -> dict[str, Any]:
    """Return parameter values as a dict, from a dict or from a pandas or xarray object labelled by their names."""
    parameters = by_name(parameters, "`parameters`", single=True)
    if not isinstance(parameters, Mapping):
        raise InputTypeError(f"`parameters` must be a dict such as {{'r': 1.0}}, not {type(parameters).__name__}.")
    return dict(parameters)


def check_starts(equations: Equations, starts: np.ndarray, place: Callable[[int], str] | None = None) -> None:
    """Refuse initial conditions, (states,) or (rows, states), that are not finite or lie outside the model's domain.

    The message names the first row that is wrong. `place` gives the words for a row's number, such as "run 3".
    """
    rows = starts.reshape(-1, len(equations.states))
    is_wrong = ~np.isfinite(rows) | (equations.positive & (rows < 0))
    if not is_wrong.any():
        return
    row, state = divmod(int(is_wrong.argmax()), rows.shape[1])
    words = place(row) if place else f"row {row}" if starts.ndim > 1 else ""
    where = f" in {words}" if words else ""
    subject = f"The initial value of {equations.states[state]!r}"
    if not np.isfinite(rows[row, state]):
        raise InputValueError(f"{subject} is NaN or infinite{where}.")
    raise InputValueError(
        f"{subject} is negative ({rows[row, state]:g}){where}, but the model's domain is 'positive'. "
        "If its states may be negative, build it with domain='real'."
    )


def ruled_start(equations: Equations, rule: OfParameters, values: Any) -> jax.Array:
    """Return the initial condition `(states,)` that a function of the parameters gives, in the caller's precision."""
    return _frozen_start(equations, rule)(values)


def _start_array(states: tuple[str, ...], result: Any) -> jax.Array:
    return per_state(states, in_state_order(result, states, "`initial`"))


def _frozen_start(equations: Equations, rule: OfParameters) -> FrozenFunction:
    return frozen(rule, Signature((), equations.shapes, functools.partial(_start_array, equations.states), "`initial`"))


def _start_rules(equations: Equations, rule: OfParameters | None) -> dict[str, Any]:
    """Return the attributes of a `Model` that hold the function for its initial condition, in both of its forms."""
    if rule is None:
        return {"_start_rule": None, "_start_traced": None}
    rule = _frozen_start(equations, rule)
    return {"_start_rule": rule, "_start_traced": equations.of_parameters(as_written(rule), "`initial`")}


def _read_start(equations: Equations, initial: Initial) -> dict[str, Any]:
    """Return the attributes of a `Model` that hold its initial condition, from the `initial` that a user gave."""
    count = len(equations.states)
    rule = initial if callable(initial) else None
    if rule:
        start = np.full(count, np.nan)
    else:
        start = np.atleast_1d(finite_array(in_state_order(initial, equations.states, "`initial`"), "`initial`"))
    if start.shape != (count,):
        raise InputValueError(
            f"`initial` must hold one number for each of the {count} states, but has shape {start.shape}."
        )
    return {"_start": start, **_start_rules(equations, rule)}

"""Freeze a user's function when the model is built, so that later changes to its globals and arrays have no effect.

The function is traced into a `Program`, which owns copies of its constants. Where it has to be traced again, the new
trace is compared with the old by its hash, and if need be by its values at fixed random points, the probes.
"""

import contextlib
import functools
import pickle
import uuid
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ecoexplore.errors import InputError, InputValueError
from ecoexplore.model.expressions.evaluation import Formulas
from ecoexplore.model.tracing.cancellation import without_cancellation
from ecoexplore.model.tracing.monomials import Dependence
from ecoexplore.model.tracing.program import Program
from ecoexplore.model.tracing.traced import Values, checked_program

# Where two programs cannot be compared step by step, their values are compared at this many points.
PROBES = 16
# The probes are log-uniform within this many powers of ten to either side of 1.
DECADES = 2
# This relative tolerance is far above the differences between compilers, and far below a deliberate change.
AGREEMENT = 1e-10

Shape = tuple[int, ...]

# The frozen functions of this process by token, so that unpickling one of them gives the same object again.
_ALIVE: "weakref.WeakValueDictionary[str, FrozenFunction]" = weakref.WeakValueDictionary()


class Signature(NamedTuple):
    """The shapes of the arguments of a user's function, and the conversion of its result to an array."""

    leading: tuple[Shape, ...]  # the shapes of `t` and `y`, or none for a function of `p` alone
    parameters: Mapping[str, Shape]
    to_array: Callable[[Any], jax.Array]  # checks the result; it must pickle
    what: str  # the subject of a message about the function
    trailing: tuple[Shape, ...] = ()  # the shape of `past`, which follows `p` in the rates of a model with delays


class _Record(NamedTuple):
    """What a pickle keeps of a frozen function, besides the user's own."""

    token: str
    jax_version: str
    digest: str
    probes: np.ndarray | None
    program: bytes | None  # a pickle of its own, which another version of JAX may fail to read


class FrozenFunction:
    """A function `(t, y, p)`, `(t, y, p, past)`, `(t, p)` or `(p)`, traced once. It computes in the caller's precision.

    The user's own function, `source`, runs again only where the trace cannot be used: for arguments of other shapes,
    and for an opaque operation in float32 or in another process. It is first checked to give the same trace as before.
    """

    def __init__(self, source: Callable[..., Any], signature: Signature, program: Program | None = None) -> None:
        self.source = source
        self.signature = signature
        self.program = program or _traced(source, signature)
        # This also traces the derivative rules, while the globals are still as they were.
        self._runs_in_float32 = self.program.runs_in_float32()
        self._used = set(self.program.used_arguments())
        self._token = uuid.uuid4().hex
        _ALIVE[self._token] = self

    @property
    def shape(self) -> Shape:
        """The shape of the result."""
        return self.program.types[self.program.results[0]].shape

    @property
    def parameters_read(self) -> list[str]:
        """The names of the parameters on which the result depends."""
        count = len(self.signature.leading)
        return [name for position, name in enumerate(self.signature.parameters, count) if position in self._used]

    def __call__(self, *arguments: Any) -> jax.Array:
        """Evaluate the function, in a form that keeps its digits where a state is tiny."""
        return self.evaluate(self._accurate_program, arguments)

    def for_users(self, *arguments: Any) -> Any:
        """Evaluate the function as arithmetic on these arguments would: in float64, unless one is a JAX array."""
        if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(arguments)):
            return self(*arguments)
        operands = self._operands(arguments, np)
        results = None if operands is None else self._accurate_program.in_numpy(*operands)
        with jax.enable_x64(True):
            return np.array(self(*arguments) if results is None else results[0])[()]

    @functools.cached_property
    def _accurate_program(self) -> Program:
        leading = [Dependence.TIME, Dependence.STATE][: len(self.signature.leading)]
        constant = [Dependence.NONE] * len(self.signature.parameters)
        trailing = [Dependence.STATE] * len(self.signature.trailing)
        return without_cancellation(self.program, [*leading, *constant, *trailing])

    def evaluate(self, program: Program, arguments: Sequence[Any]) -> jax.Array:
        """Evaluate one form of the function's program on the arguments that the user's function takes."""
        operands = self._operands(arguments, jnp)
        if operands is None:
            return jnp.asarray(self.unchanged_source("for arguments of other shapes")(*arguments))
        if not self._runs_in_float32 and jnp.result_type(float) != np.float64:
            return self.signature.to_array(self.unchanged_source("in float32")(*arguments))
        return program(*operands)[0]

    def _operands(self, arguments: Sequence[Any], xp: Any) -> list[Any] | None:
        """Return the program's arguments as arrays of that library, or None if one has another shape than it had."""
        after_p = len(arguments) - len(self.signature.trailing)
        *leading, values = arguments[:after_p]
        names = list(self.signature.parameters)
        arrays = dict(enumerate(leading)) | dict(enumerate(arguments[after_p:], len(leading) + len(names)))
        operands: list[Any] = [None] * self.program.arity
        for position in sorted(self._used):
            given = arrays[position] if position in arrays else values[names[position - len(leading)]]
            operands[position] = xp.asarray(given, float)
        fits = all(operands[position].shape == self.program.types[position].shape for position in self._used)
        return operands if fits else None

    def unchanged_source(self, purpose: str) -> Callable[..., Any]:
        """Return the user's own function, or refuse if it no longer computes what it did."""
        try:
            now = _traced(self.source, self.signature)
        except InputError as error:
            raise _changed(self.signature, purpose) from error
        same = now.digest() == self.program.digest()
        if not same or not (now.is_transparent() or _agree(_probes(now), self._record.probes)):
            raise _changed(self.signature, purpose)
        return self.source

    @functools.cached_property
    def _record(self) -> _Record:
        program = pickle.dumps(self.program) if self.program.is_transparent() else None
        return _Record(self._token, jax.__version__, self.program.digest(), _probes(self.program), program)

    def __reduce__(self) -> tuple[Any, ...]:
        if isinstance(self.source, Formulas):  # Formulas cannot change, so they need no record.
            return _restore_formulas, (self.source, self.signature, self._token)
        return _restore, (self.source, self.signature, self._record)

    def __deepcopy__(self, memo: dict[int, Any]) -> "FrozenFunction":
        return self


def frozen(function: Callable[..., Any], signature: Signature) -> FrozenFunction:
    """Trace a function now, unless it was frozen before for arguments of these shapes."""
    owner = getattr(function, "__self__", None)
    if isinstance(owner, FrozenFunction):  # It is another model's observable, which is a bound `for_users`.
        function = owner
    if not isinstance(function, FrozenFunction):
        return FrozenFunction(function, signature)
    before = function.signature
    same_shapes = all(before.parameters[name] == signature.parameters.get(name) for name in function.parameters_read)
    if same_shapes and before.leading == signature.leading and before.trailing == signature.trailing:
        return function
    return FrozenFunction(function.unchanged_source("for arguments of other shapes"), signature)


def as_written(function: Callable[..., Any]) -> Callable[..., jax.Array]:
    """Return a frozen function with the very operations that its author wrote, for formulas and for composition."""
    assert isinstance(function, FrozenFunction)
    return lambda *arguments: function.evaluate(function.program, arguments)


def _traced(source: Callable[..., Any], signature: Signature) -> Program:
    count = len(signature.leading)

    def flat(*arguments: Any) -> jax.Array:
        values = Values(zip(signature.parameters, arguments[count:]))
        return signature.to_array(source(*arguments[:count], values, *arguments[count + len(values) :]))

    shapes = [*signature.leading, *signature.parameters.values(), *signature.trailing]
    return checked_program(flat, shapes, signature.what)


def _changed(signature: Signature, purpose: str) -> InputValueError:
    return InputValueError(
        f"{signature.what} must be traced again {purpose}, but it no longer computes what it did when the model was "
        "built. A global variable or an array that it reads has changed. Build the model again, and put whatever may "
        "change in `parameters`."
    )


def _probes(program: Program) -> np.ndarray | None:
    """Return the values at fixed random points, or None if the program fails there or might never end."""
    if any(step.name == "while" for part in program.parts(0) for step in part.steps):
        return None
    random = np.random.default_rng(0)
    shapes = [argument.shape for argument in program.types[: program.arity]]
    points = [[10 ** random.uniform(-DECADES, DECADES, shape) for shape in shapes] for _ in range(PROBES)]
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        function = jax.jit(lambda *arguments: program(*arguments)[0])
        try:
            return np.array([function(*point) for point in points])
        except (jax.errors.JaxRuntimeError, InputError):  # A process that may not use XLA raises the second.
            return None


def _agree(found: np.ndarray | None, expected: np.ndarray | None) -> bool:
    """Return whether two sets of values at the probes are equal to within `AGREEMENT`, or are both missing."""
    if found is None or expected is None:
        return found is expected
    # Where terms cancel, the error is on the scale of the terms, which the other probes show.
    typical = np.median(np.abs(np.where(np.isfinite(expected), expected, 0)), axis=0)
    if found.shape != expected.shape:
        return False
    return np.allclose(found, expected, rtol=AGREEMENT, atol=AGREEMENT * typical, equal_nan=True)


def _registered(function: FrozenFunction, token: str) -> FrozenFunction:
    function._token = token
    _ALIVE[token] = function
    return function


def _restore_formulas(source: Formulas, signature: Signature, token: str) -> FrozenFunction:
    return _ALIVE.get(token) or _registered(FrozenFunction(source, signature), token)


def _restore(source: Callable[..., Any], signature: Signature, record: _Record) -> FrozenFunction:
    alive = _ALIVE.get(record.token)
    if alive is not None:
        return alive
    return _registered(FrozenFunction(source, signature, _restored_program(source, signature, record)), record.token)


def _restored_program(source: Callable[..., Any], signature: Signature, record: _Record) -> Program:
    """Return the pickled program if this JAX can run it, or else a new trace that is shown to be the same."""
    same_jax = record.jax_version == jax.__version__
    if record.program is not None:
        with contextlib.suppress(Exception):  # another JAX may lack a primitive, or give it other parameters
            program = pickle.loads(record.program)
            if same_jax:
                return program
            with jax.enable_x64(True):
                if _agree(_probes(program), record.probes) and _differentiates(program):
                    return program
    program = _traced(source, signature)
    is_comparable = program.digest() == record.digest if same_jax else record.probes is not None
    if not is_comparable or not _agree(_probes(program), record.probes):
        raise _changed(signature, "in this process")
    return program


def _differentiates(program: Program) -> bool:
    """Return True if the derivative can be traced, or else raise. Its rules may need parameters that values do not."""
    point = tuple(np.ones(argument.shape) for argument in program.types[: program.arity])
    return bool(jax.eval_shape(lambda: jax.jvp(program, point, point)))

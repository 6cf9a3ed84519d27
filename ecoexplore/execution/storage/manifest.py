"""The manifest, by which a store recognises the call that made it, and its differences from another call.

It has two files. The *record* is JSON, and holds the names, values and options, which must be equal. The other holds
arrays that must agree to rounding error. Among them are the *probes*: points at which the model's functions were
evaluated, with their values. The equations are recognised by those values and not by their text, which changes with a
rearranged formula or another version of JAX. A change to the equations that affects none of the probes goes unseen.
"""

import hashlib
import json
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ecoexplore.engine import vector_field
from ecoexplore.engine.backends.kernels import batched
from ecoexplore.engine.batch import finite_part
from ecoexplore.execution.storage import journal
from ecoexplore.execution.tiles import spread_runs
from ecoexplore.model.equations import Equations
from ecoexplore.model.interface import equations_of, initial_values
from ecoexplore.results.grids import GridPlan, initial_conditions
from ecoexplore.results.names import FORMAT_VERSION

# The paths of the two files in a store.
RECORD_FILE = f"{journal.FOLDER}/record.json"
PROBES_FILE = f"{journal.FOLDER}/probes.npz"

# The number of probes. Their parameters are kept, so a model with a large interaction matrix gets fewer, to hold the
# count of stored numbers near the limit.
PROBES = 512
FEWEST_PROBES = 16
PROBE_NUMBERS = 2**17
# Probes reach this many powers of ten from the initial condition. Further out, rounding would swamp some models.
DECADES = 4
# Their times lie between these powers of ten, unless the call has times of its own.
TIME_DECADES = (-2, 3)
# Values agree to this relative error. It is far above the differences between compilers and processors, and far below
# any change that a modeller means.
AGREEMENT = 1e-10

# Where terms cancel, values agree to this fraction of a typical value instead.
ABSOLUTE_AGREEMENT = 1e-3 * AGREEMENT
# `geomspace` rounds its last bits differently on another processor, as on another node of a cluster.
AXIS_AGREEMENT = 2e-15
# An argument such as `times` may have been computed, and its last digits rounded otherwise, on another processor.
ARGUMENT_AGREEMENT = 1e-13
# More states than this in one message would bury the rest.
SHOWN_NAMES = 8

# The arrays that every store has.
PROBED = ("t", "y", "p", "equations", "observables", "forcing period", "initial values")

KeptArrays = Mapping[str, np.ndarray]


class Call(NamedTuple):
    """All that decides the result of one call of a verb.

    Attributes:
        plan: The model and the runs.
        verb: The name of the function.
        settings: The options, which must be equal once they are written as JSON.
        arguments: Further arrays, such as the times of trajectories, which must agree to rounding error.
    """

    plan: GridPlan
    verb: str
    settings: Mapping[str, Any]
    arguments: Mapping[str, np.ndarray]


def record_of(call: Call) -> dict[str, Any]:
    """Return the part of a call that is compared exactly, as it comes back from JSON."""
    plan = call.plan
    model = plan.model
    starts = {} if plan.starts is None else {"initial": plan.starts}
    record = {
        "format version": FORMAT_VERSION,
        "function": call.verb,
        "states": model.states,
        "observables": equations_of(model).observables,
        "domain": model.domain,
        "axes": [*plan.values, *starts],
        "runs": "scattered" if plan.scattered and plan.shape else "a grid",
        "parameters": list(model.parameters),
        "axis": {name: summary(values) for name, values in (plan.values | starts).items()},
        "parameter": {name: summary(v) if isinstance(v, np.ndarray) else v for name, v in model.parameters.items()},
        "initial value": {
            name: "a rule" if np.isnan(y) else y for name, y in zip(model.states, initial_values(model).fixed)
        },
        "setting": dict(call.settings),
    }
    equations = equations_of(model)
    if equations.states_jump:
        record["events"] = ["at" if event.times else "when" for event in equations.events]
        record["extinct_below"] = equations.extinct_below
        record["discrete"] = equations.discrete
    if equations.delayed:
        record["delays"] = len(equations.source.delays)
        record["history"] = "a function" if equations.history else "constant"
    if equations.noise is not None:
        record["shape of the noise"] = equations.noise.shape
    if plan.joint_axes is not None:
        axes, along = plan.joint_axes
        record["dimensions"] = [axis.name for axis in axes]
        record["dimensions of"] = {name: [axes[number].name for number in along[name]] for name in along}
        record["coordinate"] = {
            axis.name: _labels_summary(axis.labels) for axis in axes if axis.name not in plan.scalar_values
        }
    return json.loads(json.dumps(record, default=lambda value: np.asarray(value).tolist()))


def record_files(record: Mapping[str, Any], probes: bytes) -> dict[str, bytes]:
    """Return the two files of a manifest. The record also says that every step's marker has checksums."""
    return {PROBES_FILE: probes, RECORD_FILE: json.dumps({**record, "checksums": "crc32"}, indent=1).encode()}


def summary(values: np.ndarray) -> str:
    """Return a few words that tell an array from any other. Adding 0.0 makes -0.0 the same as 0.0."""
    digest = hashlib.sha256(np.ascontiguousarray(values + 0.0, "<f8").data).hexdigest()[:12]
    return f"{values.size} values from {values.flat[0]:g} to {values.flat[-1]:g} (checksum {digest})"


def _labels_summary(labels: np.ndarray) -> str:
    """Return a few words that tell a coordinate of numbers or of text from any other. Last digits do not count."""
    words = [f"{label:.12g}" if isinstance(label, float) else str(label) for label in labels.tolist()]
    digest = hashlib.sha256(json.dumps(words).encode()).hexdigest()[:12]
    return f"{len(words)} labels from {words[0]:.20} to {words[-1]:.20} (checksum {digest})"


def differences_from(
    call: Call, stored: Mapping[str, Any], kept: KeptArrays, stored_axis: Callable[[str], np.ndarray]
) -> list[str]:
    """Return one phrase for each way in which a call differs from the one that made a store.

    Args:
        call: The present call.
        stored: The store's record of its call.
        kept: The store's arrays.
        stored_axis: Reads a coordinate by its name, for the stores of release 0.1, whose arrays hold no axes.
    """
    asked = record_of(call)
    axes = dict(stored["axis"])
    numbers = call.plan.scalar_values  # a stack of arrays is not kept, so it must have the same checksum
    for coordinate, values in call.plan.coords().items():
        name = values.attrs["long_name"]
        if name in numbers and name in axes and axes[name] != asked["axis"][name]:
            old = kept[_axis_key(name)] if _axis_key(name) in kept else stored_axis(coordinate)
            if _agree(old, values.data, AXIS_AGREEMENT):
                axes[name] = asked["axis"][name]
    if "solver_options" not in stored["setting"]:  # Release 0.1 knew a solver by its class alone.
        asked["setting"].pop("solver_options", None)
    # Release 0.1 did not record how the runs are arranged, since each verb that had a store knew only one way.
    found = _changed_entries({"runs": asked["runs"], **stored, "axis": axes}, asked)
    # The probes can be evaluated only by a model with the same states and parameters.
    return found or _changed_functions(call.plan, kept) + _changed_arguments(call, kept)


def _agree(old: np.ndarray, new: np.ndarray, rtol: float) -> bool:
    return old.shape == new.shape and np.allclose(old, new, rtol=rtol, atol=0, equal_nan=True)


def _changed_entries(stored: Mapping[str, Any], asked: Mapping[str, Any], within: str = "") -> list[str]:
    """Return one phrase for each entry in which two records differ."""
    found = []
    for key in {**stored, **asked}:
        old = stored.get(key)
        new = asked.get(key)
        name = f"{within} {key!r}" if within else key
        if isinstance(old, Mapping) and isinstance(new, Mapping):
            found += _changed_entries(old, new, name)
        elif old != new:
            found.append(f"{name}: {old!s:.100} in the store, {new!s:.100} now")
    return found


def _probes_of(plan: GridPlan, times: np.ndarray | None) -> dict[str, np.ndarray]:
    """Return probes, ordered from near the plan's initial conditions to far from them, with the model's values.

    If the call integrates over given `times`, such as calendar years, every other probe lies within their span.
    """
    equations = equations_of(plan.model)
    random = np.random.default_rng(0)
    count = int(np.clip(PROBE_NUMBERS // (equations.layout.size + 3 * len(equations.states)), FEWEST_PROBES, PROBES))
    p, y = plan.arrays(np.resize(spread_runs(plan, count), count))
    reach = np.linspace(0, 1, count)[:, None]
    y = np.where(y == 0, 1.0, y) * 10 ** (DECADES * reach * random.uniform(-1, 1, y.shape))
    if not equations.positive:
        y *= random.choice([-1, 1], y.shape)
    t = 10 ** random.uniform(*TIME_DECADES, count)
    if times is not None:
        # They are shuffled so that every part of the span has probes near the initial conditions.
        t[::2] = random.permutation(np.linspace(times[0], times[-1], len(t[::2])))
    return {"t": t, "y": y, "p": p, **_function_values(plan, t, y, p)}


def kept_arrays(call: Call) -> dict[str, np.ndarray]:
    """Return the arrays that a store compares to rounding error: the probes, the axes and the further arguments."""
    axes = {} if call.plan.scattered else call.plan.scalar_values
    return (
        _probes_of(call.plan, call.arguments.get("times"))
        | {_axis_key(name): values for name, values in axes.items()}
        | {_argument_key(name): values for name, values in call.arguments.items()}
    )


def _axis_key(name: str) -> str:
    """Return the name under which an axis is kept. The axis's own name may hold any character."""
    return f"axis {name.encode(errors='surrogatepass').hex()}"


def _argument_key(name: str) -> str:
    return f"argument {name}"


def _changed_arguments(call: Call, kept: KeptArrays) -> list[str]:
    """Return one phrase for each of the call's further arrays that is not the stored one."""
    return [
        f"`{name}`: other values than when the store was made"
        for name, new in call.arguments.items()
        if not _agree(kept.get(_argument_key(name), np.zeros(0)), new, ARGUMENT_AGREEMENT)
    ]


def _changed_functions(plan: GridPlan, probes: KeptArrays) -> list[str]:
    """Return one phrase for each of the model's functions that does not give the stored values."""
    found = []
    with np.errstate(all="ignore"):
        for name, new in _function_values(plan, probes["t"], probes["y"], probes["p"]).items():
            old = probes[name]
            if old.shape != new.shape:
                found.append(f"the model's {name}: {old.shape[-1]} in the store, {new.shape[-1]} now")
                continue
            # Where terms cancel, the error is on the scale of the terms, which the nearest quarter of the probes show.
            typical = np.median(np.abs(finite_part(old)[: len(old) // 4]), axis=0)
            wrong = ~np.isclose(new, old, rtol=AGREEMENT, atol=ABSOLUTE_AGREEMENT * typical, equal_nan=True)
            if wrong.any():
                names = equations_of(plan.model).observables if name == "observables" else plan.model.states
                is_named = wrong.ndim > 1 and not name.startswith(("times", "delays"))
                which = f" for {', '.join(np.array(names)[wrong.any(axis=0)][:SHOWN_NAMES])}" if is_named else ""
                found.append(f"the model's {name}{which}: other values than when the store was made")
    return found


def _function_values(plan: GridPlan, t: np.ndarray, y: np.ndarray, p: np.ndarray) -> dict[str, np.ndarray]:
    equations = equations_of(plan.model)
    of_events = {}
    for number, event in enumerate(equations.events):
        of_events[f"action of event {number}"] = batched(equations, ("action", number), event.action)(t, y, p)
        if event.times:
            of_events[f"times of event {number}"] = batched(equations, ("times", number), event.times)(p)
        elif event.guard:
            of_events[f"condition of event {number}"] = batched(equations, ("guard", number), event.guard)(t, y, p)
    return (
        of_events
        | _delay_and_noise_values(equations, t, y, p)
        | {
            "equations": vector_field.rates(equations, y, p, t),
            "observables": vector_field.observed(equations, y, p, t),
            "forcing period": vector_field.declared_periods(equations, p),
            "initial values": initial_conditions(plan.model, p),
        }
    )


def _delay_and_noise_values(equations: Equations, t: np.ndarray, y: np.ndarray, p: np.ndarray) -> dict[str, np.ndarray]:
    values = {}
    if equations.delayed_rate is not None and equations.delays is not None:
        # Each probe's past is the states of the probes before it.
        past = np.stack([np.roll(y, shift + 1, axis=0) for shift in range(len(equations.source.delays))], axis=1)
        values["delayed equations"] = batched(equations, "delayed rate", equations.delayed_rate)(t, y, p, past)
        values["delays"] = vector_field.delay_lengths(equations, p)
    if equations.history is not None:
        values["history"] = batched(equations, "history", equations.history)(-t, p)
    if equations.noise is not None:
        noise = batched(equations, "noise", equations.noise)(t, y, p).reshape(*y.shape, -1)
        values["noise"] = noise @ np.sqrt(np.arange(1.0, noise.shape[-1] + 1))  # Each source has its own weight.
    return values

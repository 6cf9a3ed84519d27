"""Load a model by its built-in name, or from a Python, TOML, XPPAUT or SBML file."""

import hashlib
import importlib
import numbers
import os
import runpy
import sys
import traceback
from pathlib import Path
from typing import Any, Literal

from ecoexplore import catalog
from ecoexplore.errors import InputError, InputTypeError, InputValueError
from ecoexplore.formats.events.period_override import events_for_period
from ecoexplore.formats.model_source import MODEL_FILE_PREFIX, READERS, model_source
from ecoexplore.model.definition import Model
from ecoexplore.model.equations import Equations, OfParameters
from ecoexplore.model.events import checked_thresholds
from ecoexplore.model.interface import equations_of, with_equations
from ecoexplore.model.names import unknown_name
from ecoexplore.options import FilePath


def load_model(
    source: FilePath,
    *,
    domain: str | None = None,
    period: float | str | OfParameters | Literal[False] | None = None,
) -> Model:
    """Load a built-in model by its name, or read a model from a file.

    TOML, XPPAUT and SBML files are parsed and never run. Their readers infer the domain and the forcing period from the
    equations, unless the file states them. A Python file is run, so load only those that you trust.

    Args:
        source: The name of a built-in model, or the path of a TOML (`.toml`), XPPAUT (`.ode`, `.xpp`), SBML (`.xml`,
            `.sbml`) or Python (`.py`) file. If a Python file defines several models, pick one with "file.py:name".
        domain: Either "positive" or "real". It overrules the domain that the model states or the reader infers.
        period: The forcing period, as a number, a parameter's name or a function of `p`, or False for no period. It
            overrules the period that the model states or the reader infers. Events that repeat keep their times, so
            for them it must be a whole multiple of the old period.

    Returns:
        The model, with the parameter values and the initial condition that its source gives.

    Raises:
        InputValueError: If there is no such model or file, if the file has a mistake, or if it uses something that
            cannot be run, such as a delay that varies or an algebraic rule.
        InputTypeError: If `source` is neither a string nor a path, or if `period` is of the wrong type.

    Examples:
        >>> load_model("seir").states
        ('S', 'E', 'I', 'R')
    """
    if not isinstance(source, str | os.PathLike):
        raise InputTypeError(f"load_model takes a built-in model's name or a file's path, not {type(source).__name__}.")
    text = os.fspath(source)
    return with_overrides(_from_name_or_path(text), domain, period, text)


def with_overrides(
    model: Model, domain: str | None, period: float | str | OfParameters | None, source: str = ""
) -> Model:
    """Return the model with another domain or period. The arguments mean what they do in `load_model`."""
    if not isinstance(domain, str | None) or domain not in (None, "positive", "real"):
        raise unknown_name(domain, ["positive", "real"], "domain")
    if period is True or not (period is None or isinstance(period, numbers.Real | str) or callable(period)):
        raise InputTypeError(
            f"`period` must be a number, a parameter's name, a function of p or False, not {period!r:.40}."
        )
    changes: dict[str, Any] = {} if domain in (None, model.domain) else {"domain": domain}
    if changes:
        checked_thresholds(model.extinct_below, model.states, changes["domain"])
    if period is not None:
        changes["period"] = None if period is False else period
        # Only in TOML and Python does an event's time repeat with whatever period the model has.
        may_repeat = not source or model_source(source).suffix in ("", ".py", ".toml")
        changes["events"] = events_for_period(model, changes["period"], may_repeat=may_repeat)
    if not changes:
        return model
    return with_equations(model, Equations(equations_of(model).source._replace(**changes)))


def _from_name_or_path(text: str) -> Model:
    source = model_source(text)
    if source.path is None:
        return catalog.get(source.name)
    if source.suffix == ".py":
        return _from_python(source.path, source.name)
    module, function = READERS[source.suffix]
    return getattr(importlib.import_module(f"ecoexplore.formats.{module}"), function)(source.path)


def _from_python(path: Path, name: str) -> Model:
    """Run a Python file and return its model of that name, or its only model if `name` is empty."""
    defined = _run_file(path)
    models = {key: value for key, value in defined.items() if isinstance(value, Model)}
    if name in models:
        return models[name]
    if name in defined:
        raise InputValueError(
            f"{name!r} in {path} is a {type(defined[name]).__name__}, not a Model. "
            + (f"Its models are: {', '.join(models)}." if models else "Wrap the equations in ecoexplore.Model(...).")
        )
    if not models:
        raise InputValueError(f"{path} defines no Model. Add one at the top level: model = ecoexplore.Model(...).")
    if name:
        raise InputValueError(f"{path}: {unknown_name(name, models, 'model')}")
    if len({id(model) for model in models.values()}) > 1:
        raise InputValueError(
            f"{path} defines several models ({', '.join(models)}). Pick one: {path}:{next(iter(models))}"
        )
    return next(iter(models.values()))


def _is_internal_error(error: BaseException) -> bool:
    """Return whether an error points to a bug in this package, and not to a mistake in the user's file.

    An AttributeError is the file's mistake even where this package's `__getattr__` raises it.
    """
    package = Path(__file__).parents[1]
    origin = Path(traceback.extract_tb(error.__traceback__)[-1].filename)
    return origin.is_relative_to(package) and not isinstance(error, InputError | AttributeError)


def _run_file(path: Path) -> dict[str, Any]:
    """Run a Python file and return its globals. An error in the file is raised again with its line number.

    The file is never left in `sys.modules`, so its functions are pickled by value and reach other processes.
    """
    folder = str(path.resolve().parent)
    filename = str(path)
    sys.path.insert(0, folder)  # Like a script, the file may import the modules beside it.
    try:
        digest = hashlib.sha256(path.read_bytes()).hexdigest()
        return runpy.run_path(filename, run_name=MODEL_FILE_PREFIX + digest[:12])
    except SyntaxError as error:
        raise InputValueError(f"{error.filename or path}, line {error.lineno}: {error.msg}.") from error
    except (Exception, SystemExit) as error:
        if _is_internal_error(error):
            raise
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == filename]
        place = f"{path}, line {lines[-1]}" if lines else filename
        raise InputValueError(f"{place}: {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(folder)

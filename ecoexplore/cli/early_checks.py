"""Refuse the mistakes in a command line that can be seen without JAX, which takes seconds to load.

The checks go by the names of a command's arguments. None is the only guard: the function that the command calls makes
the same check later, so what cannot be known here is simply let through.
"""

import functools
import importlib.util
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from ecoexplore import option_values
from ecoexplore.catalog.summaries import ModelSummary, built_in_summaries
from ecoexplore.cli import inputs, outputs
from ecoexplore.cli.array_files import is_array_file
from ecoexplore.errors import InputTypeError, InputValueError
from ecoexplore.formats.model_source import model_source
from ecoexplore.model.names import unknown_name
from ecoexplore.plot.appearance.print_size import width_in_inches

# The arguments that hold NAME=LOW:HIGH, and the option that sets each.
RANGE_OPTIONS = {"vary": "--vary", "ranges": "--range", "along": "--along"}


def checked_early(command: Callable[..., None]) -> Callable[..., None]:
    """Return the command with the same signature, but preceded by these checks."""

    @functools.wraps(command)
    def checked(**arguments: Any) -> None:
        given = {name: value for name, value in arguments.items() if value is not None}
        _check_model_options(given)
        _check_settings(given)
        # A report's --output is a page, and no figure.
        outputs.check_outputs(None if "files" in arguments else given.get("output"), given.get("save"))
        width_in_inches(given.get("width"))
        command(**arguments)

    return checked


def _check_model_options(given: Mapping[str, Any]) -> None:
    """Check that the model exists, the form of the options that name its parts, and a built-in model's names."""
    if "source" not in given:
        return
    names = list(inputs.set_values(given.get("set_options")))
    source = model_source(given["source"])
    summary = built_in_summaries()[source.name] if source.path is None else None
    for argument, option in RANGE_OPTIONS.items():
        texts = given.get(argument, ())
        ranges = inputs.assignments([text for text in texts if "=" in text], option, inputs.VARY_FORM)
        for name, text in ranges.items():
            if argument != "vary" or not is_array_file(text):
                inputs.parsed_axis(name, text, option)
        names += ranges
        bare_names = [text for text in texts if "=" not in text]
        if argument == "along":
            names += bare_names
        elif summary is not None:
            # A bare name stands for a range that the model states, and any other has the wrong form.
            inputs.assignments([name for name in bare_names if name not in summary.ranges], option, inputs.VARY_FORM)
    if summary is not None:
        _check_names(summary, [*names, *given.get("parameters", ())], given)


def _check_names(summary: ModelSummary, names: Iterable[str], given: Mapping[str, Any]) -> None:
    """Check those names of parameters and states, and the states and observables that are to be drawn."""
    known = [*summary.parameters, *summary.derived, *summary.states]
    arrays = {name.partition("[")[0] for name in summary.parameters}
    for name in names:
        if name not in known and name not in arrays and "[" not in name:  # the model itself checks arrays' entries
            raise unknown_name(name, known, "parameter or state")
    drawable = [*summary.states, *summary.observables]
    if "infected" in given:
        drawable.append("R0")
    for name in given.get("states", ()):
        if name not in drawable:
            raise unknown_name(name, drawable, "state")
    if given.get("state", drawable[0]) not in drawable:
        raise unknown_name(given["state"], drawable, "state or observable")


def _check_settings(given: Mapping[str, Any]) -> None:
    """Check the options that say how to compute."""
    for option in option_values.BOUNDS:
        if option in given:
            option_values.check_bounds(option, given[option])
    if "until" in given and "points" not in given:  # `simulate` has words of its own
        option_values.check_until(given["until"])
    if "seed" in given:
        option_values.check_seed(given["seed"])
    if isinstance(given.get("paths"), int):
        option_values.check_path_count(given["paths"])
    if "starts" in given:
        option_values.check_start_count(given["starts"])
    if "backend" in given and given["backend"] not in option_values.BACKEND_NAMES:
        raise InputValueError(option_values.backend_refusal(given["backend"]))
    if "solver" in given and not _diffrax_may_have(given["solver"]):
        raise InputTypeError(
            "`solver` must be a diffrax ODE solver with an error estimate, such as the Runge–Kutta solvers "
            f"Tsit5, Dopri8 and Kvaerno5, not {given['solver']!r:.60}."
        )


def _diffrax_may_have(name: str) -> bool:
    """Return whether diffrax may export that name. Its `__init__.py` lists each one, and is read but not run."""
    spec = importlib.util.find_spec("diffrax")
    if spec is None or not (spec.origin or "").endswith(".py"):
        return True
    text = Path(str(spec.origin)).read_text(encoding="utf-8")
    return "import *" in text or name in re.findall(r"\w+", text)

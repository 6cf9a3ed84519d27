"""The section "Repeating this report": the settings, the versions, and a script that makes the report again."""

import json
import platform
import tempfile
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

import numpy as np

import ecoexplore as eco
from ecoexplore.model.definition import Model
from ecoexplore.model.interface import equations_of, parameter_entries
from ecoexplore.reports.elements import Block, Code, Paragraph, Part, Table
from ecoexplore.reports.study import ALGEBRA_TIME, Study

PACKAGES = ("ecoexplore", "jax", "diffrax", "numpy", "scipy", "sympy", "xarray", "matplotlib")
MODEL_FILE = "model.toml"


def parts(study: Study) -> list[Part]:
    """Return the section's parts."""
    return study.parts({"The settings": _settings_and_versions, "The script": _script})


def _settings(study: Study) -> dict[str, object]:
    """Return the options on which the numbers depend, with their defaults filled in."""
    backend = {"backend": study.options["backend"]} if "backend" in study.options else {}
    return study.settings().record() | backend | {"seed": study.options.get("seed", 0)}


def _settings_and_versions(study: Study) -> Iterator[Block]:
    settings = _settings(study) | {"initial conditions in a cell": study.starts}
    settings["processor time for each derivation"] = f"{study.algebra_time:g} s"
    yield Table("settings", "Settings.", ["setting", "value"], [[key, str(value)] for key, value in settings.items()])
    versions = [["Python", platform.python_version()], *([name, metadata.version(name)] for name in PACKAGES)]
    yield Table("versions", "Versions.", ["program", "version"], versions)


def _axis_code(values: np.ndarray) -> str:
    """Return Python that gives exactly these values: a call of linspace or geomspace if one does, or else a list."""
    arguments = float(values[0]), float(values[-1]), len(values)
    if np.array_equal(np.linspace(*arguments), values):
        return f"np.linspace{arguments!r}"
    if values[0] > 0 and np.array_equal(np.geomspace(*arguments), values):
        return f"np.geomspace{arguments!r}"
    return repr(values.tolist())


def _model_code(model: Model) -> tuple[list[str], str | None]:
    """Return lines of Python that make the model, and the text of the file that they read, if they need one."""
    built_in = eco.catalog.get(model.name) if model.name in eco.catalog.names() else None
    if built_in is not None and equations_of(built_in) is equations_of(model):
        lines = [f"model = eco.load_model({model.name!r})"]
        defaults = parameter_entries(built_in)
        changed = {name: value for name, value in parameter_entries(model).items() if value != defaults[name]}
        if changed:
            lines.append(f"model = model.with_parameters(**{changed!r})")
        if not np.array_equal(model.initial, built_in.initial):
            lines.append(f"model = model.with_initial({model.initial.tolist()!r})")
        return lines, None
    try:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, MODEL_FILE)
            eco.save_model(model, path)
            return [f"model = eco.load_model({MODEL_FILE!r})"], path.read_text("utf-8")
    except ValueError:
        return ["model = ...  # yours, with the values above: its function cannot be written as a text file"], None


def _script(study: Study) -> Iterator[Block]:
    lines, model_text = _model_code(study.model)
    arguments = ["model"]
    if study.grid:
        lines += ["grid = {", *(f"    {name!r}: {_axis_code(values)}," for name, values in study.grid.items()), "}"]
        arguments.append("grid")
    lines += ["ranges = {", *(f"    {name!r}: {span and tuple(span)!r}," for name, span in study.ranges.items()), "}"]
    arguments += ["parameters=ranges", f"starts={study.starts}"]
    if study.infected:
        arguments.append(f"infected={list(study.infected)!r}")
    if study.until is not None:
        arguments.append(f"until={study.until!r}")
    if study.sections is not None:
        arguments.append(f"sections={list(study.sections)!r}")
    if study.algebra_time != ALGEBRA_TIME:
        arguments.append(f"algebra_time={study.algebra_time!r}")
    settings = _settings(study)
    code = {key: json.dumps(value) for key, value in settings.items() if key in study.options}
    if "solver_options" in settings:
        lines.append("solver = ...  # yours, as the table of settings describes it")
        code["solver"] = "solver"
    arguments += [f"{key}={value}" for key, value in code.items()]
    lines.append(f"eco.report({', '.join(arguments)})")
    imports = ["import numpy as np"] if any("np." in line for line in lines) else []
    source = f", from the {MODEL_FILE} below it" if model_text else ""
    yield Paragraph(f"This script makes the report again{source}.")
    yield Code("report.py", "\n".join([*imports, "import ecoexplore as eco", "", *lines, ""]))
    if model_text:
        yield Code(MODEL_FILE, model_text)

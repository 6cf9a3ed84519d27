"""Write a model to a TOML or XPPAUT file."""

import os

from ecoexplore.errors import InputTypeError
from ecoexplore.formats.ode.writer import ode_text
from ecoexplore.formats.toml.writer import toml_text
from ecoexplore.model.definition import Model
from ecoexplore.model.expressions.system import system_of
from ecoexplore.options import FilePath
from ecoexplore.results.files import checked_output, replacing

WRITERS = {".toml": toml_text, ".ode": ode_text}


def save_model(model: Model, path: FilePath) -> None:
    """Write a model, with its present values, to a TOML or XPPAUT file that `load_model` can read.

    A model that is written in JAX is traced to recover its formulas. An existing file is replaced, but only once the
    new one is complete. In an XPPAUT file, each entry of an array becomes a parameter of its own, and the initial
    values become plain numbers.

    Args:
        model: The model to write.
        path: The file to write. Its suffix, `.toml` or `.ode`, chooses the format.

    Raises:
        InputValueError: If the path has another suffix or cannot be written, or if the model uses a JAX operation that
            has no formula, such as `sort`. A table of data, or `jnp.interp`, can be written only to TOML, and so can
            an extinction threshold, or a history that is longer than XPPAUT takes.
        InputTypeError: If `model` is not a Model, or if `path` is neither a string nor a path.

    Examples:
        >>> import tempfile
        >>> from ecoexplore import load_model
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save_model(load_model("seir"), f"{folder}/seir.ode")
        ...     load_model(f"{folder}/seir.ode").states
        ('S', 'E', 'I', 'R')
    """
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"save_model takes a model and then a file's path, not {type(path).__name__}.")
    target = checked_output(path, WRITERS)
    text = WRITERS[target.suffix.lower()](system_of(model))
    with replacing(target) as draft:
        draft.write_text(text, encoding="utf-8", newline="\n")

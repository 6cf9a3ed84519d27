"""`explore`: a page on which a model's regime map follows its sliders."""

import sys

from ecoexplore.explorer.running import Explorer, frame_html, serve_until_interrupted
from ecoexplore.explorer.watched_model import WatchedModel
from ecoexplore.model.definition import Model
from ecoexplore.option_values import check_boolean
from ecoexplore.options import BackendName, FilePath, Ranges


def explore(
    model: Model | FilePath,
    ranges: Ranges | None = None,
    *,
    port: int | None = None,
    show: bool = True,
    solver: str | None = None,
    backend: BackendName = None,
    rtol: float | None = None,
    effort: float = 1.0,
    max_step: float | None = None,
    workers: int | None = None,
) -> Explorer:
    """Show a page on which the regime map follows sliders, and a click shows one cell's run and its evidence.

    In a notebook the page appears below the cell, and the call returns at once. In a script it opens in a browser, and
    the call returns after Ctrl-C. The page is served from this process, on loopback only, and its address holds a
    secret token. It needs Bokeh, which the extra `explore` installs.

    Args:
        model: The model to study, or what `load_model` takes. A file is loaded again whenever it changes.
        ranges: The range `(low, high)` or `(low, high, "log")` of some parameters or initial values, by name. The first
            two are the map's axes, and the others set the ends of sliders. The default is the model's own ranges.
        port: The port to listen on. The default is any free one.
        show: Whether to show the page. With False the call only starts the server, and returns at once.
        solver: The name of a diffrax solver with an error estimate. The default is Dopri8.
        backend: What takes the steps: "diffrax", "llvm" or "cuda". The default is the fastest that can run the model.
        rtol: The relative error that is allowed in each step. The default is 1e-7.
        effort: A factor on each run's budget of steps. A larger one leaves fewer runs undecided.
        max_step: The longest step, in the model's unit of time. Only a pulse whose timing depends on a state needs it.
        workers: The number of threads. The default is one for each core.

    Returns:
        The running explorer. Its attribute `url` is the page's address, and its method `close()` stops it, as do the
        end of a `with` block and the end of the process.

    Raises:
        InputValueError: If Bokeh is missing, the port is taken, a name or a value is wrong, or the model has noise or
            depends on time without repeating.
        InputTypeError: If an argument has the wrong type.

    Examples:
        >>> import ecoexplore as eco
        >>> model = eco.load_model("rosenzweig_macarthur")
        >>> explorer = eco.explore(model, {"K": (0.5, 10), "m": (0.1, 1)})  # doctest: +SKIP
    """
    check_boolean("show", show)
    given = {"solver": solver, "backend": backend, "rtol": rtol, "max_step": max_step, "workers": workers}
    options = {name: value for name, value in given.items() if value is not None}
    explorer = Explorer(WatchedModel(model), ranges, port, options | ({} if effort == 1 else {"effort": effort}))
    if show and "ipykernel" in sys.modules:
        from IPython.display import display

        display({"text/html": frame_html(explorer)}, raw=True)
    elif show:
        serve_until_interrupted(explorer, browser=True)
    return explorer

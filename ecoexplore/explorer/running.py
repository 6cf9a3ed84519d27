"""A running explorer: its server, its watcher and its workers, and the ways in which its page is shown."""

import atexit
import contextlib
import html
import importlib.util
import tempfile
import threading
import time
import webbrowser
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ecoexplore.engine.backends.kernels import check_backend
from ecoexplore.engine.settings import checked_settings
from ecoexplore.errors import InputTypeError, InputValueError
from ecoexplore.execution.run_options import checked_run_options
from ecoexplore.explorer.view import checked_ranges
from ecoexplore.explorer.watched_model import WatchedModel
from ecoexplore.explorer.worker import Worker
from ecoexplore.model.interface import equations_of
from ecoexplore.option_values import check_port
from ecoexplore.options import Ranges

FRAME_HEIGHT = 860  # pixels of a notebook's frame, which holds the map, its legend and its buttons
WAITING_SPELL = 0.2  # seconds; waiting in spells lets Ctrl-C through on every platform


class Explorer:
    """A running explorer, which `explore` returns. At the end of a `with` block it is closed."""

    def __init__(
        self, watched: WatchedModel, ranges: Ranges | None, port: int | None, options: Mapping[str, Any]
    ) -> None:
        model = watched.current.model
        spans = checked_ranges(model, ranges)
        check_port(port)
        if not isinstance(options.get("solver", ""), str):
            raise InputTypeError("The explorer takes a solver's name, such as 'Tsit5', which its script can repeat.")
        settings = checked_settings(**{name: value for name, value in options.items() if name != "workers"})
        check_backend(equations_of(model), settings.solver, options.get("backend"))
        checked_run_options(model, None, None, None, options.get("workers"), False)
        if importlib.util.find_spec("bokeh") is None:
            raise InputValueError('The explorer needs Bokeh. Install it with: pip install "bokeh>=3.8.2"')
        from ecoexplore.explorer.page.session import Session
        from ecoexplore.explorer.server import PageServer

        self._watched = watched
        self._workers: set[Worker] = set()
        self._is_closed = False

        def fill(document: Any) -> None:
            Session(document, watched, spans, options, self._workers)

        self._server = PageServer(fill, port or 0)
        watched.start()
        atexit.register(self.close)

    @property
    def url(self) -> str:
        """The page's address. It holds the token, so whoever has it can drive the explorer."""
        return self._server.url

    def close(self) -> None:
        """Stop the server and its computations. A kernel that is being compiled is waited for."""
        atexit.unregister(self.close)
        self._is_closed = True
        self._watched.close()
        self._server.close()
        workers = list(self._workers)
        for worker in workers:
            worker.close()
        for worker in workers:
            worker.join()

    def __enter__(self) -> "Explorer":
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return "<Explorer, closed>" if self._is_closed else f"<Explorer at {self.url}>"


def frame_html(explorer: Explorer) -> str:
    """Return the HTML that shows the page within a notebook."""
    style = f"width: 100%; height: {FRAME_HEIGHT}px; border: none"
    return f'<iframe src="{html.escape(explorer.url)}" title="ecoexplore" style="{style}"></iframe>'


def serve_until_interrupted(explorer: Explorer, *, browser: bool) -> None:
    """Print the page's address, perhaps open it in a browser, and return after Ctrl-C has closed the explorer."""
    with explorer, contextlib.suppress(KeyboardInterrupt), tempfile.TemporaryDirectory(prefix="ecoexplore-") as folder:
        print(f"The explorer is at {explorer.url}\nPress Ctrl-C to stop it.", flush=True)
        if browser:
            # A browser that runs in the terminal would not return until it is closed.
            address = _redirecting_file(explorer.url, Path(folder)).as_uri()
            threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()
        while True:
            time.sleep(WAITING_SPELL)


def _redirecting_file(url: str, folder: Path) -> Path:
    """Write a page that leads to the address, in a folder that only this user can read.

    Other users can read a browser's command line, so the token must not be on it.
    """
    path = folder / "explorer.html"
    path.write_text(f'<!doctype html><meta http-equiv="refresh" content="0; url={html.escape(url)}">', "utf-8")
    return path

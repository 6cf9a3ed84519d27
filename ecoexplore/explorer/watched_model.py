"""The explorer's model, which is loaded again whenever its file changes."""

import contextvars
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from ecoexplore.attractors.forcing import check_classifiable
from ecoexplore.explorer.view import first_view
from ecoexplore.explorer.worker import error_words
from ecoexplore.formats.load_model import load_model
from ecoexplore.formats.model_source import model_source
from ecoexplore.model.definition import Model
from ecoexplore.model.interface import equations_of, parameter_vector
from ecoexplore.model.refusals import refuse_noise
from ecoexplore.options import FilePath
from ecoexplore.results.grids import checked_model

# The file is looked at every so many seconds. It is read once it has stood still for that long, since an editor may
# write it in several steps.
WATCH_INTERVAL = 0.2


class LoadedModel(NamedTuple):
    """One version of the model."""

    number: int  # of versions before it
    model: Model
    source: str | None  # what `load_model` takes for it, or None if it was given as an object
    original: Model  # as the source has it, before options such as --set


class WatchedModel:
    """The last good version of a model, and the mistake in its file if there is one now.

    `adjust` is applied to each version. A mistake in the first version is raised.
    """

    def __init__(self, given: Model | FilePath, adjust: Callable[[Model], Model] = lambda model: model) -> None:
        self.mistake = ""
        self.is_loading = False
        self._adjust = adjust
        self._path: Path | None = None
        self._closed = threading.Event()
        source = None
        if isinstance(given, str | os.PathLike):
            path, _, name = model_source(os.fspath(given))
            # The path is made absolute, since a notebook may change its working folder.
            self._path = path and path.absolute()
            source = ":".join(str(part) for part in (self._path, name) if part)
        self._loaded_stamp = self._stamp()
        self.current = self._checked(0, checked_model(given) if source is None else load_model(source), source)

    def start(self) -> None:
        """Watch the file, if there is one, from a thread that has the caller's context variables."""
        if self._path is not None:
            context = contextvars.copy_context()
            threading.Thread(target=context.run, args=(self._watch,), name="ecoexplore-watcher", daemon=True).start()

    def close(self) -> None:
        """Stop watching."""
        self._closed.set()

    def _checked(self, number: int, original: Model, source: str | None) -> LoadedModel:
        """Return a version, once it is known that the explorer can map it."""
        model = self._adjust(original)
        refuse_noise(equations_of(model), "explore")
        check_classifiable(equations_of(model), parameter_vector(model), model.initial)
        first_view(model, {})
        return LoadedModel(number, model, source, original)

    def _stamp(self) -> tuple[int, ...] | None:
        """Return numbers that change when the file does, or None if there is no file."""
        try:
            status = self._path.stat() if self._path else None
        except OSError:
            return None
        return status and (status.st_mtime_ns, status.st_size, status.st_ino)

    def _watch(self) -> None:
        previous = self._loaded_stamp
        while not self._closed.wait(WATCH_INTERVAL):
            stamp = self._stamp()
            if stamp == previous and stamp != self._loaded_stamp:
                self._loaded_stamp = stamp
                self._reload()
            previous = stamp

    def _reload(self) -> None:
        source = str(self.current.source)
        self.is_loading = True
        try:
            self.current = self._checked(self.current.number + 1, load_model(source), source)
            self.mistake = ""
        except Exception as error:
            self.mistake = error_words(error)
        finally:
            self.is_loading = False

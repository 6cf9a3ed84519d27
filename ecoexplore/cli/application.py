"""Find the commands, run one, and turn a user's mistake into one short message."""

import contextlib
import gc
import importlib
import inspect
import io
import os
import pkgutil
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Sequence
from importlib import metadata
from typing import Annotated

import typer

from ecoexplore.cli import commands
from ecoexplore.cli.early_checks import checked_early
from ecoexplore.cli.interruption import INTERRUPTED, Interruption
from ecoexplore.cli.without_noise import in_command_words, offering_without_noise
from ecoexplore.errors import InputError
from ecoexplore.formats.model_source import MODEL_FILE_PREFIX

# These are exit codes. FAULT is a bug of ours and MISTAKE is the user's.
# CLOSED_PIPE is 128 plus the number of SIGPIPE, as a shell reports it.
FAULT = 1
MISTAKE = 2
CLOSED_PIPE = 141
TRACEBACK_VARIABLE = "ECOEXPLORE_TRACEBACK"  # if this is set in the environment, a mistake shows its traceback too
FIRST_COMMANDS = ("map", "explore", "report", "simulate", "models")  # a new user needs these, so they head the help


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"ecoexplore {metadata.version('ecoexplore')}")
        raise typer.Exit


def _overview(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version and exit.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    """Find what an ODE model does in the long run, at every point of a parameter grid, with evidence.

    Examples:
      ecoexplore map sahi2024
      ecoexplore map --help
    """


def _help_text(function: Callable[..., None]) -> str:
    """Return a command's docstring, with the backspace that tells Typer not to wrap its examples."""
    return (inspect.getdoc(function) or "").replace("\n\nExample", "\n\n\b\nExample")


def application() -> typer.Typer:
    """Return the application, with the commands of every module in `commands`."""
    app = typer.Typer(
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    app.callback(help=_help_text(_overview))(_overview)
    found: dict[str, Callable[..., None]] = {}
    for module in pkgutil.iter_modules(commands.__path__):
        found |= importlib.import_module(f"{commands.__name__}.{module.name}").COMMANDS
    for name in [*FIRST_COMMANDS, *sorted(found.keys() - FIRST_COMMANDS)]:
        text = _help_text(found[name])
        app.command(name, help=text, short_help=text.partition("\n")[0])(
            offering_without_noise(checked_early(found[name]))
        )
    return app


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, by default the process's own, and return its exit code.

    A user's mistake, or a failure of the system such as a full disk, is one line and code 2. Any other exception is
    a fault of this package: its traceback is shown, and the code is 1.
    """
    is_own_process = arguments is None
    interruption = Interruption(may_exit=is_own_process)
    _escape_what_streams_cannot_encode()
    try:
        with interruption.watching():
            code = _run(list(sys.argv[1:] if arguments is None else arguments))
    except KeyboardInterrupt:
        code = INTERRUPTED
    except Exception as error:
        # A library may have turned the interrupt into an error of its own, such as ImportError.
        code = INTERRUPTED if interruption.was_requested else _print_error(error)
    if interruption.was_requested:
        code = INTERRUPTED
    _flush_or_drop_output()
    if is_own_process and code == INTERRUPTED and threading.active_count() > 1:
        os._exit(code)  # Python would wait for the workers, and one may be in the middle of compiling
    if is_own_process:
        gc.freeze()  # Python would spend up to a second on collecting garbage before it exits.
    return code


def _run(arguments: list[str]) -> int:
    """Run the command, with each warning printed as one line, and return its exit code."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
        if not sys.warnoptions:
            # What one library deprecates for another is no news for the user, whatever filters the caller has set.
            warnings.simplefilter("ignore", DeprecationWarning)
        try:
            code = application()(arguments or ["--help"], prog_name="ecoexplore", standalone_mode=False)
        except (typer.Abort, SystemExit) as stop:
            # Typer takes an EOFError for the user's wish to stop, and exits with 1 when a pipe closes.
            if isinstance(stop.__context__, EOFError | KeyboardInterrupt | BrokenPipeError):
                raise stop.__context__ from None
            raise
    if sys.stdout is not None:
        sys.stdout.flush()
    return code or 0


def _print_error(error: Exception) -> int:
    """Print what went wrong, and return the exit code."""
    if isinstance(error, BrokenPipeError):
        return CLOSED_PIPE
    if os.environ.get(TRACEBACK_VARIABLE):
        raise error
    mistake = _mistake_in_words(error)
    with contextlib.suppress(OSError):  # the messages may go to the disk that is full
        if mistake is None:
            traceback.print_exception(error)
            print(f"This is a fault in ecoexplore {metadata.version('ecoexplore')}, not in its input.", file=sys.stderr)
        else:
            print(f"Error: {mistake}", file=sys.stderr)
    return FAULT if mistake is None else MISTAKE


def _mistake_in_words(error: Exception) -> str | None:
    """Return what the user or the system did wrong, or None if the fault is ours."""
    # Typer has moved its usage errors from one package to another, but they all have this method.
    if hasattr(error, "format_message"):
        return error.format_message()
    notes = getattr(error, "__notes__", [])
    if isinstance(error, OSError) and error.strerror:
        place = "" if error.filename is None else f": {str(error.filename)!r}"
        return " ".join([f"{error.strerror}{place}.", *notes])
    if isinstance(error, InputError | OSError):
        return " ".join([in_command_words(str(error)), *notes])
    # A model file's functions run again after it has been loaded, and may fail only then.
    frames = [
        (frame.f_code.co_filename, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__", "").startswith(MODEL_FILE_PREFIX)
    ]
    if frames:
        file, line = frames[-1]
        return f"{file}, line {line}: {type(error).__name__}: {error}"
    return None


def _escape_what_streams_cannot_encode() -> None:
    """Print a letter that the output's encoding lacks as an escape, as for β where Windows redirects to a file."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def _flush_or_drop_output() -> None:
    """Leave nothing for Python to complain of as it exits, where a pipe has closed or the disk is full."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())

"""A child process that exchanges pickles with this one, through its standard input and output.

The child is a fresh interpreter. It is neither forked, which is unsafe once JAX has threads, nor started by
`multiprocessing`, which would run the user's script again. This module imports neither JAX nor NumPy.
"""

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping
from typing import IO, Any

from ecoexplore.engine.process.garbage import COLLECTION_THRESHOLD

# A child that has closed its pipe ends at once. It is given this many seconds, so that we learn why it has ended.
EXIT_WAIT = 5.0
# Idle threads of BLAS would spin, and take processor time from the work.
ONE_BLAS_THREAD = {"OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}

_END_OF_REPLIES = object()


class ChildProcess:
    """The parent's side of a child that runs the function `serve` of a module, with these environment variables too."""

    def __init__(self, module: str, variables: Mapping[str, str]) -> None:
        statements = (
            "import gc, sys",
            f"gc.set_threshold({COLLECTION_THRESHOLD})",
            "sys.path[:] = sys.argv[1:]",
            f"import {module}",
            f"{module}.serve()",
        )
        self._process = subprocess.Popen(
            [sys.executable, "-c", "; ".join(statements), *map(str, sys.path)],
            env={**os.environ, **ONE_BLAS_THREAD, **variables},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        self._replies: queue.SimpleQueue[Any] = queue.SimpleQueue()
        threading.Thread(target=self._listen, args=(self._process.stdout,), daemon=True).start()

    def send(self, pickled: bytes) -> None:
        """Send a message without waiting for the child to read it. Send no other until the child has replied."""
        threading.Thread(target=_write, args=(self._process.stdin, pickled), daemon=True).start()

    def receive(self, timeout: float | None = None) -> Any:
        """Return the next reply. Raise `queue.Empty` if none comes in time, and `EOFError` if the child has gone."""
        reply = self._replies.get(timeout=timeout)
        if reply is _END_OF_REPLIES:
            self._replies.put(reply)  # for the next call
            raise EOFError
        return reply

    def exit_status(self) -> int | None:
        """Return the status of a child that has gone, or None if its process is still there."""
        with contextlib.suppress(subprocess.TimeoutExpired):
            return self._process.wait(EXIT_WAIT)
        return None

    def stop(self) -> None:
        """End the child, whatever it is doing."""
        self._process.kill()
        self._process.wait()
        with contextlib.suppress(OSError):
            self._process.stdin.close()  # type: ignore[union-attr]

    def _listen(self, pipe: IO[bytes]) -> None:
        read_until_closed(pipe, self._replies)
        self._replies.put(_END_OF_REPLIES)


def connect_to_parent() -> Callable[[Any], None]:
    """In the child, return the function that sends a reply. Ctrl-C is left to the parent, which stops the child."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever a library prints must not reach the pipe.
    return lambda reply: _write(replies, pickle.dumps(reply))


def read_until_closed(pipe: IO[bytes], messages: queue.SimpleQueue[Any]) -> None:
    """Unpickle one message after another into the queue, and return once the other process has closed the pipe."""
    # A process that is killed in the middle of a message leaves bytes that can raise any error.
    with pipe, contextlib.suppress(Exception):
        while True:
            messages.put(pickle.load(pipe))


def _write(pipe: IO[bytes], content: bytes) -> None:
    """Write to a pipe, unless the other process has gone."""
    with contextlib.suppress(OSError, ValueError):
        pipe.write(content)
        pipe.flush()

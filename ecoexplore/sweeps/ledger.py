"""The folder of a store that says who is writing and which steps are done, whenever the writer is killed.

A step's files are first written to `draft`, and its marker after them. They are then moved into place, the
marker last. So the next writer finds either a draft with no marker, which it discards, or one that it can finish.
"""

import contextlib
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

import filelock

from ecoexplore.errors import InputValueError

FOLDER = "ledger"
MARKER = f"{FOLDER}~done~"
# A draft's file is named by its path in the store, with ~ for the separator.
CHUNK = re.compile(r"\w+~c(~\d+)*")


class Ledger:
    """The ledger of the store at `root`."""

    def __init__(self, root: Path) -> None:
        self.root, self.folder = root, root / FOLDER
        self.draft, self.done = self.folder / "draft", self.folder / "done"

    def is_done(self, step: str) -> bool:
        """Whether all of that step's files are in place."""
        return (self.done / step).exists()

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Be the only writer. The system frees the lock of a process that dies."""
        lock = filelock.FileLock(self.folder / "lock", timeout=0)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise InputValueError(
                f"Another process is writing to the store {str(self.root)!r} and holds its lock. "
                "Wait for it or stop it; the same call then resumes."
            ) from None
        try:
            self.draft.mkdir(exist_ok=True)
            self._settle()
            yield
        finally:
            lock.release()

    def commit(self, step: str, files: Mapping[str, bytes]) -> None:
        """Put those files in the store and mark the step as done."""
        try:
            for key, content in files.items():
                write_durably(self.draft / key.replace("/", "~"), content)
            write_durably(self.draft / f"{MARKER}{step}", b"")
        finally:
            self._settle()

    def _settle(self) -> None:
        names = os.listdir(self.draft)
        markers = [name for name in names if re.fullmatch(rf"{MARKER}[\w-]+", name)]
        # A reader who sees a cell's status can then trust the rest of it.
        chunks = sorted(filter(CHUNK.fullmatch, names), key=lambda name: name.startswith("status~"))
        for name in chunks + markers:
            if markers:
                target = self.root.joinpath(*name.split("~"))
                if not target.parent.is_dir():
                    target.parent.mkdir(parents=True)
                os.replace(self.draft / name, target)
            else:
                (self.draft / name).unlink()


def write_durably(path: Path, content: bytes) -> None:
    """Write a file through to the disk, so that it is there, or has failed, before anything is marked done."""
    with open(path, "wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())

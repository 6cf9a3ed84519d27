"""A result on disk: a Zarr folder that is written a chunk at a time, and that the same call resumes."""

import contextlib
import functools
import io
import json
import math
import os
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Final, NamedTuple

import numpy as np
import xarray as xr

from ecoexplore.errors import InputTypeError, InputValueError
from ecoexplore.results.files import replacing
from ecoexplore.results.grids import Plan
from ecoexplore.results.names import axis_name
from ecoexplore.sweeps import ledger, recognition
from ecoexplore.sweeps.sheets import GROWING, Sheet, Variables, fill_value, filled
from ecoexplore.sweeps.windows import Shape, Window, extent, windows

try:
    import zarr
    from numcodecs import blosc
    from zarr.codecs import BloscCodec
except ImportError as error:
    raise InputValueError('`store` needs Zarr. Install it with: pip install "zarr>=3.1.2"') from error

RECORD, PROBES = "record.json", "probes.npz"
# The last step of every store.
FINISHED = "finished"
# LZ4 after a byte shuffle packs smooth float64 fields nearly as well as Zstandard does, several times as fast.
COMPRESSOR: Final = "lz4"
LEVEL = 5
# More differences than this would bury the first.
SHOWN_DIFFERENCES = 6
# `geomspace` rounds its last bits differently on another processor, as on another node of a cluster.
AXIS_ROUNDING = 2e-15


class Chunks(NamedTuple):
    """A window's variables, as the files that hold them."""

    files: dict[str, bytes]
    slots: int


class Store(Sheet):
    """A Zarr folder that this process may write."""

    def __init__(self, root: Path, frame: xr.Dataset, shape: Shape, tile: Shape) -> None:
        super().__init__(frame, shape, tile)
        self.root, self.ledger = root, ledger.Ledger(root)
        self._load()

    @property
    def pack(self) -> Callable[[Window, Variables], Chunks]:
        return functools.partial(_encoded, self.tile)

    def is_done(self, step: str) -> bool:
        return self.ledger.is_done(step)

    def put(self, step: str, window: Window, packed: Chunks) -> None:
        if packed.slots > self.slots:
            with self._changing() as group:
                for name, array in self.arrays.items():
                    if GROWING in _dims(array):
                        sizes = zip(_dims(array), array.shape)
                        group[name].resize(tuple(packed.slots if dim == GROWING else size for dim, size in sizes))
        self.ledger.commit(step, packed.files)

    def read(self, window: Window, names: Iterable[str] | None = None) -> dict[str, np.ndarray]:
        return {name: np.asarray(self.arrays[name][window]) for name in names or self.arrays}

    def describe(self, name: str, attributes: Mapping[str, Any]) -> None:
        with self._changing() as group:
            group[name].update_attributes(_plain(attributes))

    def result(self) -> xr.Dataset:
        if not self.is_done(FINISHED):
            self.ledger.commit(FINISHED, {})
        return xr.open_zarr(self.root)

    def _load(self) -> None:
        # The consolidated metadata is written last and in one piece, so it is what counts after a kill.
        group = zarr.open_consolidated(self.root, mode="r")
        self.arrays = {name: array for name, array in group.arrays() if name not in self.frame.coords}
        self.slots = max((dict(zip(_dims(a), a.shape)).get(GROWING, 0) for a in self.arrays.values()), default=0)

    @contextlib.contextmanager
    def _changing(self) -> Iterator[Any]:
        yield zarr.open_group(self.root, mode="r+", use_consolidated=False)
        _consolidate(self.root)
        self._load()


def checked_path(store: Any) -> Path:
    """Where a store is or may be made."""
    if not isinstance(store, str | os.PathLike):
        raise InputTypeError(f"`store` must be a folder's path, such as 'run.zarr', not {type(store).__name__}.")
    text = os.fspath(store)
    if not text or "://" in text:
        raise InputValueError(f"`store` must be a path on a mounted file system, such as 'run.zarr', not {text!r}.")
    root = Path(text).expanduser().resolve()
    if not root.parent.is_dir():
        raise InputValueError(
            f"Cannot make the store {text!r}: the folder {str(root.parent)!r} does not exist. Create it."
        )
    if not _is_vacant(root) and not (root / ledger.FOLDER / RECORD).is_file():
        raise InputValueError(
            f"{text!r} exists and is not an ecoexplore store, so it was left alone. Choose another name."
        )
    if root == Path.cwd() and _is_vacant(root):
        raise InputValueError("The store cannot be the current folder. Name a new one, such as 'run.zarr'.")
    return root


def stored_record(root: Path) -> dict[str, Any] | None:
    """What a store says about its sweep, or None if there is no store yet."""
    if _is_vacant(root):
        return None
    with _reading(root):
        content = json.loads((root / ledger.FOLDER / RECORD).read_text())
        if not isinstance(content["sweep"]["setting"], dict) or min(map(int, content["tile"]), default=1) < 1:
            raise InputValueError("its record is not in the expected form")
    return content


def completion(root: Path) -> str:
    """How far a store has got, in words."""
    book, record = ledger.Ledger(root), stored_record(checked_path(root)) or {}
    if book.is_done(FINISHED):
        return "finished"
    with _reading(root):
        total = math.prod(math.ceil(size / side) for size, side in zip(record["shape"], record["tile"]))
    done = sum(1 for _ in book.done.glob("chunk-*"))
    return f"unfinished, with {done:,} of {total:,} chunks; the call that made it resumes it"


@contextlib.contextmanager
def opened_store(
    root: Path, plan: Plan, frame: xr.Dataset, tile: Shape, blank: Callable[[], Variables]
) -> Iterator[Store]:
    """The store of this sweep, made if need be, and locked unless it is finished.

    `blank` gives variables like the result's, over any part of the grid.
    """
    record = recognition.record_of(plan, frame.attrs["verb"], json.loads(frame.attrs["settings"]))
    if _is_vacant(root):
        _create(root, plan, frame, {"sweep": record, "shape": plan.shape, "tile": tile}, blank)
    tile = _recognised(root, plan, record)
    book = ledger.Ledger(root)
    with contextlib.ExitStack() as stack:
        if not book.is_done(FINISHED):
            _check_writable(root, book.folder)
            stack.enter_context(book.writing())
        with _reading(root):
            store = Store(root, frame, plan.shape, tile)
        try:
            yield store
        except OSError as error:
            error.add_note(f"The finished chunks in {str(root)!r} are safe. Mend the cause; the same call resumes.")
            raise


def _is_vacant(root: Path) -> bool:
    return not root.exists() or (root.is_dir() and not any(root.iterdir()))


def _check_writable(root: Path, folder: Path) -> None:
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputValueError(f"Cannot write the store {str(root)!r}: permission is denied.")


@contextlib.contextmanager
def _reading(root: Path) -> Iterator[None]:
    try:
        yield
    except (
        OSError,
        ValueError,
        KeyError,
        TypeError,
        AttributeError,
        EOFError,
        RecursionError,
        zipfile.BadZipFile,
    ) as error:
        raise InputValueError(
            f"The store {str(root)!r} is damaged ({error!r:.200}) and was left alone. Choose another name."
        ) from error


def _recognised(root: Path, plan: Plan, record: Mapping[str, Any]) -> Shape:
    """The store's own tile shape, once it is known to hold this sweep."""
    stored = stored_record(root) or {}
    with _reading(root):
        for name, values in plan.values.items():
            if stored["sweep"]["axis"].get(name, record["axis"][name]) != record["axis"][name] and values.ndim == 1:
                kept = np.asarray(zarr.open_array(root / axis_name(name), mode="r")[...])
                if kept.shape == values.shape and np.allclose(kept, values, rtol=AXIS_ROUNDING, atol=0):
                    stored["sweep"]["axis"][name] = record["axis"][name]
    found = recognition.differences(stored["sweep"], record)
    if not found:
        with _reading(root), np.load(root / ledger.FOLDER / PROBES) as probes:
            kept_probes = {name: probes[name] for name in recognition.PROBED}
        found = recognition.changed_functions(plan, kept_probes)
    if found:
        listed = "; ".join(found[:SHOWN_DIFFERENCES])
        raise InputValueError(
            f"The store {str(root)!r} holds a different sweep, so it was left alone. It differs in {listed}. "
            "Repeat the first call to resume it, or choose another name."
        )
    return tuple(stored["tile"])


def _create(root: Path, plan: Plan, frame: xr.Dataset, record: dict[str, Any], blank: Callable[[], Variables]) -> None:
    """Make an empty store beside its place and then move it there, so that it either opens or does not exist."""
    _check_writable(root, root.parent)
    variables, probes = blank(), io.BytesIO()
    np.savez_compressed(probes, **recognition.probes_of(plan))  # type: ignore[arg-type]
    try:
        with replacing(root) as draft:
            frame.to_zarr(draft, zarr_format=3, consolidated=False)
            group = zarr.open_group(draft, mode="r+")
            for name, variable in variables.items():
                extra = variable.shape[len(plan.shape) :]
                beside = [str(c) for c in frame.coords if c not in frame.dims and frame[c].dims[0] in variable.dims]
                group.create_array(
                    name,
                    shape=plan.shape + extra,
                    dtype=variable.dtype,
                    chunks=_chunk_shape(record["tile"], variable),
                    compressors=BloscCodec(cname=COMPRESSOR, clevel=LEVEL, shuffle="shuffle"),
                    fill_value=fill_value(variable.dtype),
                    dimension_names=[str(dim) for dim in variable.dims],
                    attributes=_plain(variable.attrs) | ({"coordinates": " ".join(beside)} if beside else {}),
                )
            group.create_group(ledger.FOLDER)  # readers pass over a group, and would warn of a plain folder
            _consolidate(draft)
            ledger.write_durably(draft / ledger.FOLDER / PROBES, probes.getvalue())
            ledger.write_durably(draft / ledger.FOLDER / RECORD, json.dumps(record, indent=1).encode())
    except OSError:
        if not (root / ledger.FOLDER / RECORD).is_file():  # otherwise another process was quicker
            raise


def _consolidate(root: Path) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata|Object at")
        zarr.consolidate_metadata(root)


def _dims(array: Any) -> tuple[str, ...]:
    return array.metadata.dimension_names or ()


def _plain(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    return {key: value.tolist() if isinstance(value, np.ndarray) else value for key, value in attributes.items()}


def _chunk_shape(tile: Shape, variable: xr.Variable) -> Shape:
    extra = list(variable.sizes.items())[len(tile) :]
    return (*tile, *(1 if dim == GROWING else size for dim, size in extra))


def _encoded(tile: Shape, window: Window, variables: Variables) -> Chunks:
    """Zarr's chunk files for a window of whole tiles.

    They are made here rather than by Zarr's arrays so that the workers do the compression, need no access to
    the store, and leave the ledger to put a step's files in place together.
    """
    files = {}
    origin = [cut.start // side for cut, side in zip(window, tile)]
    for name, variable in variables.items():
        chunk, firsts = _chunk_shape(tile, variable), origin + [0] * (variable.ndim - len(tile))
        for box in windows(variable.shape, chunk):
            values = np.asarray(variable.data[box], variable.dtype.newbyteorder("<"))
            if extent(box) != chunk:
                values, inner = filled(chunk, values.dtype), values
                values[tuple(map(slice, inner.shape))] = inner
            index = [first + cut.start // side for first, cut, side in zip(firsts, box, chunk)]
            key = "/".join([name, "c", *map(str, index)])
            files[key] = blosc.compress(np.ascontiguousarray(values), COMPRESSOR.encode(), LEVEL, blosc.SHUFFLE)
    return Chunks(files, max((variable.sizes.get(GROWING, 0) for variable in variables.values()), default=0))

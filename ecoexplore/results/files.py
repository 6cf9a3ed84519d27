"""Writing files so that a failure loses nothing, and reading saved results."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Collection, Iterator
from pathlib import Path

import xarray as xr

from ecoexplore.errors import InputValueError


def checked_output(path: str | os.PathLike[str], suffixes: Collection[str] = ()) -> Path:
    """The path, once a file of one of those formats (any, if there are none) can be written there."""
    target = Path(path).expanduser()
    if suffixes and target.suffix.lower() not in suffixes:
        raise InputValueError(f"Cannot write {str(path)!r}: the name must end in one of {', '.join(suffixes)}.")
    folder = target.resolve().parent
    if not folder.is_dir():
        raise InputValueError(
            f"Cannot write {str(path)!r}: the folder {str(target.parent)!r} does not exist. Create it."
        )
    if target.exists() and not target.is_file():
        raise InputValueError(f"Cannot write {str(path)!r}: it exists and is not a plain file. Choose another name.")
    if not os.access(folder, os.W_OK | os.X_OK) or (target.exists() and not os.access(target, os.W_OK)):
        raise InputValueError(f"Cannot write {str(path)!r}: permission is denied. Choose another place.")
    return target


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path whose contents take the place of `path` only if the block succeeds."""
    target = Path(path).resolve()
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".writing-") as folder:
        draft = Path(folder, Path(path).name)
        yield draft
        if target.is_file():
            shutil.copymode(target, draft)
        os.replace(draft, target)


def open_result(path: str | os.PathLike[str]) -> xr.Dataset:
    """A netCDF file or a Zarr folder, opened lazily, so that a slice of a large result is cheap."""
    source = Path(path).expanduser()
    if not source.exists():
        raise InputValueError(f"There is no result at {str(path)!r}.")
    try:
        if source.is_dir():
            import zarr  # noqa: F401

            with contextlib.suppress(ValueError, KeyError):
                return xr.open_dataset(source, engine="zarr", consolidated=True)
            return xr.open_dataset(source, engine="zarr", consolidated=False)
        return xr.open_dataset(source, engine="h5netcdf")
    except ImportError as error:
        raise InputValueError('Reading a store needs Zarr. Install it with: pip install "zarr>=3.1.2"') from error
    except (OSError, ValueError, KeyError) as error:
        raise InputValueError(f"{str(path)!r} cannot be read as a netCDF file or a Zarr store: {error}") from error

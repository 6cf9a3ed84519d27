"""Compiled kernels on disk, so that a second process starts fast. The folder is safe to delete."""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import tempfile
from collections.abc import Callable
from importlib import resources
from pathlib import Path

import jax
import jaxlib
from jax.experimental import serialize_executable

# This is room for the kernels of several hundred models. Beyond it, the least recently used are deleted.
MAX_BYTES = 512 * 2**20
# A full cache has tens of thousands of files, and listing them takes longer than compiling a kernel. So this fraction
# of `MAX_BYTES` is written between two prunings, on average. The cache can exceed its limit by a few times as much.
PRUNING_INTERVAL = 1 / 64
# Each file begins with the SHA-256 digest of the rest.
DIGEST_BYTES = 32


def folder() -> Path | None:
    """Return the folder in ECOEXPLORE_CACHE, or else the user's cache folder. It is None if that variable is "off"."""
    chosen = os.environ.get("ECOEXPLORE_CACHE")
    if chosen:
        return None if chosen.lower() == "off" else Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "ecoexplore"


@functools.cache
def processor_features() -> str:
    """Return the processor's instruction sets where the system lists them, or else its name."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return platform.processor()


@functools.cache
def _machine() -> str:
    """Describe all that compiled code depends on besides its source. A cluster's nodes may differ in instructions."""
    versions = jax.__version__, jaxlib.__version__, platform.python_version()
    return f"{versions}{platform.machine()}{processor_features()}{os.environ.get('XLA_FLAGS')}"


def source_hash(root: Path) -> str:
    """Return a hash of every Python and LLVM source file in a folder and in its sub-folders."""
    digest = hashlib.sha256()
    for path in sorted(root.rglob("*")):
        if path.suffix in (".py", ".ll"):
            digest.update(path.read_bytes())
    return digest.hexdigest()


@functools.cache
def package_hash() -> str:
    """Return a hash of every source file of the package, since a kernel may hold code from any of them."""
    return source_hash(Path(str(resources.files("ecoexplore"))))


def _path(identity: str) -> Path | None:
    root = folder()
    return root and root / f"{hashlib.sha256(f'{identity}{_machine()}'.encode()).hexdigest()}.kernel"


def read(identity: str) -> bytes | None:
    """Return what was written under that identity, or None if it is missing or damaged."""
    path = _path(identity)
    if path is None:
        return None
    try:
        # A kernel is machine code, so take only the user's own.
        if hasattr(os, "getuid") and path.stat().st_uid != os.getuid():
            return None
        content = path.read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    kernel = content[DIGEST_BYTES:]
    return kernel if hashlib.sha256(kernel).digest() == content[:DIGEST_BYTES] else None


def write(identity: str, content: bytes) -> None:
    """Keep a kernel if that is possible; a cache that cannot be written costs only time."""
    path = _path(identity)
    if path is None:
        return
    digest = hashlib.sha256(content).digest()
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor, draft = tempfile.mkstemp(dir=path.parent, suffix=".kernel")
        try:
            with open(descriptor, "wb") as file:
                file.write(digest + content)
            os.replace(draft, path)
        finally:
            Path(draft).unlink(missing_ok=True)
        if _is_due_to_prune(digest, DIGEST_BYTES + len(content)):
            _prune(path.parent)


def read_or_compile(identity: str | None, compile_kernel: Callable[[], bytes]) -> bytes:
    """Return the kernel with that identity, compiling and keeping it if it is missing. None bypasses the cache."""
    if identity is None:
        return compile_kernel()
    content = read(identity)
    if content is None:
        content = compile_kernel()
        write(identity, content)
    return content


def load(identity: str, device: jax.Device) -> jax.stages.Compiled | None:
    """Return the XLA executable that was saved under that identity, or None."""
    content = read(f"{identity}{device.device_kind}{device.id}")
    if content is None:
        return None
    try:
        code, inputs, outputs = pickle.loads(content)
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, backend=device.client, execution_devices=[device]
        )
    except Exception:  # whatever is wrong with the file, compiling again replaces it
        return None


def save(identity: str, device: jax.Device, kernel: jax.stages.Compiled) -> None:
    """Keep an XLA executable, if it is of a kind that can be serialised."""
    with contextlib.suppress(Exception):
        write(f"{identity}{device.device_kind}{device.id}", pickle.dumps(serialize_executable.serialize(kernel)))


def _is_due_to_prune(digest: bytes, size: int) -> bool:
    """Return whether to prune after writing a file, which happens with a probability in proportion to its size.

    The file's digest serves as the uniform random number. The alternative, a count of the bytes written, would have to
    be shared among all the processes that use the folder.
    """
    uniform = int.from_bytes(digest) / 256**DIGEST_BYTES
    return uniform < size / (PRUNING_INTERVAL * MAX_BYTES)


def _prune(root: Path) -> None:
    """Delete the least recently used kernels, until the rest fit in `MAX_BYTES`.

    Other threads and processes may rename or delete files meanwhile.
    """
    statuses = {}
    for path in root.glob("*.kernel"):
        with contextlib.suppress(FileNotFoundError):
            statuses[path] = path.stat()
    total = 0
    for path in sorted(statuses, key=lambda path: -statuses[path].st_mtime):
        total += statuses[path].st_size
        if total > MAX_BYTES:
            path.unlink(missing_ok=True)

import contextlib
import functools
import os
import shutil
import tempfile

import matplotlib
import pytest

matplotlib.use("Agg")


def pytest_addoption(parser):
    parser.addoption(
        "--backend",
        choices=["diffrax", "llvm", "cuda"],
        help="the back end that is tried first; without a GPU, cuda runs on a test double of the driver",
    )
    parser.addoption("--exhaustive", action="store_true", help="also run the tests that are marked `exhaustive`")


def pytest_configure(config):
    """Keep compiled kernels out of the user's own cache, and share them among the processes of one run."""
    if "ECOEXPLORE_CACHE" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="ecoexplore-tests-")
        os.environ["ECOEXPLORE_CACHE"] = folder.name
        config.add_cleanup(folder.cleanup)
    if config.getoption("backend"):
        os.environ["ECOEXPLORE_BACKEND"] = config.getoption("backend")
    # The processes of `-n` inherit this. They fill the cores, so further threads of BLAS would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@functools.cache
def why_no_gpu():
    from ecoexplore.engine.backends.cuda.gpus import all_gpus
    from ecoexplore.engine.backends.scalar.graph import Unsupported

    try:
        all_gpus()
    except Unsupported as reason:
        return str(reason)
    return None


def pytest_collection_modifyitems(config, items):
    if not config.getoption("exhaustive"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("exhaustive")])
        items[:] = [item for item in items if not item.get_closest_marker("exhaustive")]
    for item in items:
        if item.get_closest_marker("gpu") and why_no_gpu():
            item.add_marker(pytest.mark.skip(reason=f"needs a GPU: {why_no_gpu()}"))


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if program is None:
        pytest.skip("needs Chromium on the PATH")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


@pytest.fixture(scope="session", autouse=True)
def rare_garbage_collection():
    """Tracing makes millions of objects, and a process that has run many tests has many to search."""
    from ecoexplore.engine.process.garbage import collecting_rarely

    with collecting_rarely():
        yield


@pytest.fixture(scope="session", autouse=True)
def chosen_backend(request):
    """With --backend, fail unless that back end took steps. A GPU must take them all, without a fault."""
    backend = request.config.getoption("backend")
    if backend is None:
        yield
        return
    import driver_double

    from ecoexplore.engine.backends import usage
    from ecoexplore.engine.backends.cuda import gpus

    needs_double = backend == "cuda" and why_no_gpu()
    with (
        driver_double.installed(driver_double.Card()) if needs_double else contextlib.nullcontext(),
        usage.recording() as used,
    ):
        yield
        assert not gpus.has_given_up()
    assert backend in used
    assert backend == "llvm" or "llvm" not in used

import contextlib

import pytest
from explorer_page import HARVEST, ExplorerPage

import ecoexplore as eco


@pytest.fixture
def harvest_file(tmp_path):
    path = tmp_path / "harvest.toml"
    path.write_text(HARVEST)
    return path


@pytest.fixture
def explored(browser, caplog):
    """Open a model's explorer. The test fails if the page or the server logs a problem, or another server is asked."""
    pytest.importorskip("bokeh")
    pages = []
    with contextlib.ExitStack() as stack:

        def opened(model, ranges=None, width=1366, **options):
            explorer = stack.enter_context(eco.explore(model, ranges, show=False, **options))
            pages.append(ExplorerPage(browser, explorer.url, width))
            stack.callback(pages[-1].tab.close)
            return pages[-1]

        yield opened
    assert not [line for page in pages for line in page.noise]
    records = [record for phase in ("setup", "call", "teardown") for record in caplog.get_records(phase)]
    assert not [record.getMessage() for record in records if record.levelname == "ERROR"]

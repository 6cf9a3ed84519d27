import pytest

from ecoexplore.cli import main

# Rosenzweig–MacArthur with m = 0.4: the predator invades at K = 8/17, and cycles begin at K = 33/17.
REPORT = "report rosenzweig_macarthur --vary K=0.2:4:8 --vary m=0.3:0.6:4 --along K --starts 2"


@pytest.fixture(scope="session")
def written(tmp_path_factory):
    """The folder with one small report, made by the command, and with its figures and tables in `files`."""
    folder = tmp_path_factory.mktemp("report")
    assert main([*REPORT.split(), "-o", str(folder / "report.html"), "--files", str(folder / "files")]) == 0
    return folder


@pytest.fixture
def visit(browser):
    """Open a file. The test fails if the page logs anything, opens a dialog or asks for another file."""
    noise, pages = [], []

    def opened(path, **options):
        pages.append(page := browser.new_page(**options))
        for event in ("console", "pageerror", "dialog"):
            page.on(event, noise.append)
        page.on("request", lambda ask: ask.url.startswith(("data:", path.as_uri())) or noise.append(ask.url))
        page.goto(path.as_uri())
        return page

    yield opened
    for page in pages:
        page.close()
    assert not noise

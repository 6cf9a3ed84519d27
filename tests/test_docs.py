"""The examples in the README, the docs and the docstrings run, and the site builds."""

import doctest
import importlib
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import ecoexplore as eco
from ecoexplore.results.names import RESERVED

ROOT = Path(__file__).parents[1]
PACKAGE = Path(eco.__file__).parent
# A block that must not run, such as one that needs a cluster, is fenced as `py`.
BLOCK = re.compile(r"^```python\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def text(path):
    return path.read_text(encoding="utf-8")


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if BLOCK.search(text(page))]
SLOW_PAGES = {"figures.md"}
MODULES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(PACKAGE.rglob("*.py"))
    if re.search(r"^\s*>>> ", text(path), re.MULTILINE)
]


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def check_session(session):
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    assert not runner.run(session, out=report.append, clear_globs=False).failed, "".join(report)


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.exhaustive] if page.name in SLOW_PAGES else []) for page in PAGES],
    ids=lambda page: page.relative_to(ROOT).as_posix(),
)
def test_a_pages_examples_run_in_order(page):
    source, namespace = text(page), {"__name__": "example"}
    for block in BLOCK.finditer(source):
        line = source.count("\n", 0, block.start(1))
        if block[1].startswith(">>> "):
            session = doctest.DocTestParser().get_doctest(block[1], {}, page.name, str(page), line)
            session.globs = namespace
            check_session(session)
        else:
            exec(compile("\n" * line + block[1], str(page), "exec"), namespace)


@pytest.mark.parametrize("name", MODULES)
def test_docstring_examples_print_what_they_say(name):
    sessions = [session for session in doctest.DocTestFinder().find(importlib.import_module(name)) if session.examples]
    assert sessions
    for session in sessions:
        check_session(session)


@pytest.mark.parametrize("page", ["CONTRIBUTING.md", "docs/architecture.md"])
def test_the_paths_that_guide_a_contributor_exist(page):
    paths = re.findall(r"(?<![\w/.])(\w+/[\w/]*(?:\.py|\.md)?)[` ]", text(ROOT / page))
    assert len(paths) > 20
    assert not [path for path in paths if not (PACKAGE / path).exists() and not (ROOT / path).exists()]


def test_the_documented_reserved_names_are_those_in_use():
    listed = re.search(r"## Reserved names\n.*?```text\n(.*?)```", text(ROOT / "docs/results.md"), re.DOTALL)
    assert listed[1].split() == sorted(RESERVED)


def test_the_site_builds_with_every_public_name_in_its_reference(tmp_path):
    pytest.importorskip("mkdocs")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", str(tmp_path)]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=600)
    assert built.returncode == 0, built.stderr
    public = {*eco.__all__, "Model.with_derived", "Model.states"} - {"plot", "catalog"}
    public |= {f"plot.{name}" for name in eco.plot.__all__} | {f"catalog.{name}" for name in eco.catalog.__all__}
    assert public <= set(re.findall(r'<h\d id="ecoexplore\.([\w.]+)"', text(tmp_path / "api/index.html")))

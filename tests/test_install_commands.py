"""The package is on no index, so a command that asks an index for it would fail, or fetch a stranger's package."""

import re
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FILES = [
    ROOT / "README.md",
    *(
        path
        for folder in ("docs", "ecoexplore", "experiments")
        for path in sorted((ROOT / folder).rglob("*"))
        if path.suffix in (".md", ".py", ".toml", ".html")
    ),
]
FROM_AN_INDEX = re.compile(
    r"(?:(?:pip[3x]?|conda|mamba|uv tool) install|(?:uv|poetry|pixi) add|uvx)\s+(?:[^\s`&;#]+[ \t]+)*?"
    r"""\\?["']?ecoexplore(?![\w./])(?!(?:\[[\w,]+\])?\s*@)"""
)


@pytest.mark.parametrize(
    ("command", "asks_an_index"),
    [
        ("pip install ecoexplore", True),
        ("pip install -U zarr 'ecoexplore[store]'", True),
        ('uv add "ecoexplore[dask,sbml]>=0.1"', True),
        ("pip install . && ecoexplore map seir", False),
        ('pip install "ecoexplore[store] @ git+URL"', False),
    ],
)
def test_a_command_that_asks_an_index_is_recognised(command, asks_an_index):
    assert bool(FROM_AN_INDEX.search(command)) == asks_an_index


def test_no_page_or_message_asks_an_index_for_the_package():
    assert [path.name for path in FILES if FROM_AN_INDEX.search(path.read_text("utf-8"))] == []


def test_every_extra_and_requirement_that_a_command_names_is_declared():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["optional-dependencies"]
    text = "\n".join(path.read_text("utf-8") for path in FILES)
    named = {extra for group in re.findall(r'pip install "\.\[([\w,]+)\]', text) for extra in group.split(",")}
    assert named and named <= set(extras)
    bounded = set(re.findall(r'pip install "(\w+>=[\d.]+)"', text))
    assert bounded <= {requirement for group in extras.values() for requirement in group}

"""Print pip constraints that hold each run-time dependency to the lower bound that pyproject.toml declares."""

import re
import tomllib
from pathlib import Path

EXTRAS = ("store", "dask", "sbml", "explore", "cuda-kernels")

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text("utf-8"))["project"]
requirements = [*project["dependencies"], *(each for name in EXTRAS for each in project["optional-dependencies"][name])]
for requirement in dict.fromkeys(requirements):
    bounded = re.fullmatch(r"([\w-]+)(?:\[\w+\])?>=([\d.]+)(?:[,;].*)?", requirement)
    if bounded is None:
        raise SystemExit(f"{requirement!r} declares no lower bound.")
    print(f"{bounded[1]}=={bounded[2]}")

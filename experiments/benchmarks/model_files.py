"""Whether a model read from a file runs as fast as the same model written in JAX.

python experiments/benchmarks/model_files.py [--quick]
"""

import argparse
import tempfile
from pathlib import Path

from timing import default_plane, timed

import ecoexplore as eco


def seconds(model: eco.Model, side: int, repeats: int) -> float:
    """The best time to simulate the model's plane, once it is compiled."""
    return timed(eco.simulate, model, [0, 500], default_plane(model, side), progress=False, repeats=repeats + 1)[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    names, side, repeats = (["sahi2024"], 8, 1) if quick else (["alwan2024", "sahi2024", "sahi2025"], 100, 3)
    print("µs a run:          JAX     .toml      .ode")
    with tempfile.TemporaryDirectory() as folder:
        for name in names:
            models = [eco.load_model(name)]
            for suffix in (".toml", ".ode"):
                eco.save_model(models[0], path := Path(folder, name + suffix))
                models.append(eco.load_model(path))
            print(f"{name:12}" + "".join(f"{1e6 * seconds(model, side, repeats) / side**2:10.1f}" for model in models))


if __name__ == "__main__":
    main()

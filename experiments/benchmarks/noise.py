"""`extinction_risk` beside a plain `jit(vmap(diffeqsolve))` at equal bias, and its memory against the count of paths.

    python experiments/benchmarks/noise.py

Times are of the processor, so they do not depend on the number of cores. The plain solver is given all that an expert
would add by hand: logarithms with Itô's term, Heun's method, the quickest of diffrax's Brownian paths, and a Brownian
bridge between its saved steps. It is also given the step that `extinction_risk` has found, at no cost. So both have the
same scheme and the same bias. A third row shows the bias of the usual recipe, which has Euler's method and no bridge.
The first call includes compilation. `extinction_risk` compiles once for any number of paths.
"""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

os.environ["ECOEXPLORE_CACHE"] = "off"  # The first call then includes all compilation.

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from timing import heading, peak_memory, row

import ecoexplore as eco

PATHS = (1000, 20_000)
REFERENCE_PATHS = 100_000
REFERENCE_RTOL = 1e-3
MEMORY_PATHS = (10**3, 10**5, 10**6)


def predation(t: Any, y: Any, p: Any) -> Any:
    eaten = y[0] * y[1] / (1 + y[0])
    return jnp.array([y[0] * (1 - y[0] / p["K"]) - eaten, eaten - p["m"] * y[1]])


def environmental(t: Any, y: Any, p: Any) -> Any:
    return p["sigma"] * y


LOGISTIC = eco.Model(
    lambda t, y, p: y * (1 - y),
    name="logistic",
    states=["n"],
    parameters={"sigma": 0.8},
    initial=[1],
    noise=environmental,
)
PREDATION = eco.Model(
    predation,
    name="Rosenzweig–MacArthur",
    states=["prey", "predator"],
    parameters={"K": 3.0, "m": 0.4, "sigma": 0.2},
    initial=[1, 1],
    noise=environmental,
)
# Each has its rates, its end and its threshold. The risk is that of the first state.
CASES = [(LOGISTIC, lambda t, y, p: y * (1 - y), 30.0, 0.05), (PREDATION, predation, 50.0, 0.02)]


def plain_risk(
    model: eco.Model, rates: Any, until: float, below: float, steps: int, paths: int, *, expert: bool
) -> Callable[[], float]:
    """Return a function that estimates the risk with diffrax alone."""
    sigma = model.parameters["sigma"]
    h = until / steps

    def has_crossed(key: jax.Array) -> jax.Array:
        path_key, bridge_key = jax.random.split(key)
        path = diffrax.UnsafeBrownianPath((len(model.states),), path_key)
        drift = diffrax.ODETerm(lambda t, x, _: rates(t, jnp.exp(x), model.parameters) * jnp.exp(-x) - sigma**2 / 2)
        noise = diffrax.ControlTerm(lambda t, x, _: sigma * jnp.eye(len(x)), path)
        solution = diffrax.diffeqsolve(
            diffrax.MultiTerm(drift, noise),
            diffrax.Heun(scan_kind="lax") if expert else diffrax.Euler(),
            0.0,
            until,
            h,
            jnp.log(model.initial),
            saveat=diffrax.SaveAt(t0=True, steps=True, fn=lambda t, x, _: x[0]),
            adjoint=diffrax.ForwardMode(),
            max_steps=steps,
        )
        height = jnp.maximum(solution.ys - np.log(below), 0.0)
        if not expert:
            return height.min() == 0
        return jnp.prod(1 - jnp.exp(-2 * height[:-1] * height[1:] / (sigma**2 * h))) < jax.random.uniform(bridge_key)

    estimate = jax.jit(lambda keys: jax.vmap(has_crossed)(keys).mean())

    def run() -> float:
        with jax.enable_x64(True):
            return float(estimate(jax.random.split(jax.random.key(0), paths)))

    return run


def first_and_later(work: Callable[[], float]) -> tuple[float, float, float]:
    """Return the result, the seconds of the first call, and the least of two later ones."""
    seconds = []
    for _ in range(3):
        began = time.process_time()
        result = work()
        seconds.append(time.process_time() - began)
    return result, seconds[0], min(seconds[1:])


def compare(model: eco.Model, rates: Any, until: float, below: float, paths: int) -> None:
    def risk(**options: Any) -> Any:
        return eco.extinction_risk(model, until, below={model.states[0]: below}, workers=1, **options).isel(state=0)

    timings = {"`extinction_risk`": first_and_later(lambda: risk(paths=paths).probability.item())}
    steps = round(until / risk(paths=1).step.item())
    for name, expert in {"diffrax, Heun and bridge": True, "diffrax, Euler": False}.items():
        timings[name] = first_and_later(plain_risk(model, rates, until, below, steps, paths, expert=expert))
    reference = risk(paths=REFERENCE_PATHS, rtol=REFERENCE_RTOL, seed=1).probability.item()
    error = np.sqrt(reference * (1 - reference) * (1 / paths + 1 / REFERENCE_PATHS))
    ours = timings["`extinction_risk`"][2]
    for name, (probability, first, later) in timings.items():
        bias = f"{probability - reference:+.3f} ± {error:.3f}"
        seconds = (f"{first:.2f}", f"{later:.3f}", f"{later / ours:.1f}")
        row(model.name, name, f"{paths:,}", steps, f"{probability:.3f}", bias, *seconds)


def main() -> None:
    if len(sys.argv) > 1:
        eco.extinction_risk(LOGISTIC, 30, below=0.05, paths=int(sys.argv[1]), workers=1)
        print(f"{peak_memory():.0f}")
        return
    # A child starts from its parent's peak, so the memory is measured before this process has grown.
    heading("Paths", "Peak memory of the process, MiB")
    for paths in MEMORY_PATHS:
        row(f"{paths:,}", subprocess.check_output([sys.executable, __file__, str(paths)], text=True).strip())
    heading("Model", "Solver", "Paths", "Steps", "Risk", "Bias", "First call, s", "Later calls, s", "Ratio")
    for case in CASES:
        for paths in PATHS:
            compare(*case, paths)


if __name__ == "__main__":
    main()

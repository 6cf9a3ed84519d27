"""NVIDIA's assembler takes the kernels, for a consumer card (Ada) and for a data centre's (Hopper)."""

import re

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from stepping_kernels import assembled, ptx_of, ptxas, specs_of

import ecoexplore as eco
from ecoexplore.delays.discretisation import discretised
from ecoexplore.engine.backends.cuda.divisions import with_shared_reciprocals
from ecoexplore.engine.backends.cuda.driver import has_bindings
from ecoexplore.engine.backends.llvm import emitting, linking, programs
from ecoexplore.engine.backends.scalar.unrolling import LIBRARY
from ecoexplore.model.interface import equations_of
from ecoexplore.theory.delayed.discretised_model import discretised_model

ARCHITECTURES = ("sm_89", "sm_90")
pytestmark = pytest.mark.skipif(not linking.available(), reason="this platform cannot link machine code")
needs_ptxas = pytest.mark.skipif(not (ptxas() and has_bindings()), reason="needs ptxas and NVIDIA's bindings")


@needs_ptxas
@pytest.mark.exhaustive
@pytest.mark.parametrize("name", [name for name in eco.catalog.names() if name != "mackey_glass"])
def test_every_kernel_of_a_catalog_model_assembles(name):
    model = eco.load_model(name).without_noise()  # Only XLA steps noise.
    for spec in specs_of(model).values():
        ptx = ptx_of(model, spec)
        for architecture in ARCHITECTURES:
            assert assembled(ptx, architecture)[0] <= 255


@needs_ptxas
@pytest.mark.exhaustive
def test_the_explicit_kernels_that_label_a_model_with_delays_assemble():
    """They are those of its discretisations. The implicit ones take minutes to assemble, or are too large to unroll."""
    delayed = eco.load_model("mackey_glass")
    model = discretised_model(delayed, discretised(equations_of(delayed), 4), 1.0, with_integral=False)
    for spec in specs_of(model, ["at times", "section", "extrema", "tangents"]).values():
        if not spec.stiff:
            assert assembled(ptx_of(model, spec), ARCHITECTURES[-1])[0] <= 255


@needs_ptxas
def test_kernels_of_a_sweep_of_three_species_spill_little_and_share_their_divisions():
    model = eco.load_model("sahi2024")
    specs = specs_of(model)
    # Older releases of JAX differentiate a quotient through the square of its divisor, which is a further divisor. The
    # tangents do so for two quotients in 13 stages. The extrema do so twice, for three quotients at the end of a step.
    rule = str(jax.make_jaxpr(lambda x, y: jax.jvp(jax.lax.div, (x, y), (x, y)))(1.0, 2.0))
    further = {"tangents": 2 * 13, "extrema": 2 * 3} if "integer_pow" in rule else {}
    for name, most_bytes in {"section": 0, "extrema": 0, "tangents": 128}.items():
        ptx = ptx_of(model, specs[name])
        assert all(assembled(ptx, architecture)[1] <= most_bytes for architecture in ARCHITECTURES), name
        assert len(re.findall(r"(?:div|rcp)\.rn\.f64", ptx)) < 60 + further.get(name, 0)
        # Without a rounding mode, the assembler may fuse a product and a sum that the CPU rounds apart.
        assert not re.search(r"(?:add|sub|mul)\.f64", ptx)


@needs_ptxas
def test_every_function_of_the_c_library_is_linked_from_libdevice():
    unary = [getattr(jax.lax, name) for name in LIBRARY if name not in ("fmod", "pow", "atan2", "log2")]

    def f(t, y, p):
        return sum(function(y) for function in unary) + jnp.arctan2(y, t) + jnp.fmod(y, 3.0) + jnp.log2(y)

    model = eco.Model(f, states=["x"], parameters={"a": 1.0}, initial=[0.5], domain="real")
    ptx = ptx_of(model, specs_of(model, ["plain"])["plain"]._replace(solver=diffrax.Heun))
    assert ".extern" not in ptx
    assert all(assembled(ptx, architecture)[0] for architecture in ARCHITECTURES)


def test_quotients_from_a_shared_reciprocal_are_those_of_a_division_to_the_last_bit(monkeypatch):
    listing = emitting._dialect(emitting.LANES).listing

    def rewritten(graph, results):
        found = listing(graph, results)
        instructions = with_shared_reciprocals(found.instructions, emitting._dialect(emitting.LANES))
        assert [each.operation for each in instructions].count("div") == 1
        return found._replace(instructions=instructions)

    monkeypatch.setattr(emitting._dialect(emitting.LANES), "listing", rewritten)
    random = np.random.default_rng(0)
    edges = [0.0, 1.0, -3.0, np.nextafter(2, 0), np.nextafter(1, 2), 1e-140, 1e140, np.inf, -np.inf, np.nan]
    x, y = (random.normal(size=10**6) * 10.0 ** random.integers(-99, 99, 10**6) for _ in range(2))
    x[:100], y[:100] = (each.ravel() for each in np.meshgrid(edges, edges))
    x[100:2000] = random.normal(size=1900) * 1e-305
    y[100:2000] = random.normal(size=1900) * np.geomspace(1e-320, 1e-280, 1900)
    with jax.enable_x64(True), np.errstate(all="ignore"), linking.keeping_subnormals():
        found = programs.mapping(lambda x, y: (x / y, y / y), [x, y])(x, y)
        np.testing.assert_array_equal(found, [x / y, y / y])

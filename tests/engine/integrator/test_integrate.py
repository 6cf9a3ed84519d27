import os
import signal
import subprocess
import sys
import textwrap

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import model_of
from scipy.integrate import solve_ivp
from stepping_kernels import specs_of

import ecoexplore as eco
from ecoexplore.engine.backends.xla import stepping
from ecoexplore.engine.observers.flow_map import flow_map
from ecoexplore.engine.settings import Settings
from ecoexplore.model.interface import equations_of, parameter_vector

ROSENZWEIG = eco.load_model("rosenzweig_macarthur")


def run_python(code, **environment):
    command = [sys.executable, "-c", textwrap.dedent(code)]
    return subprocess.Popen(
        command, env=os.environ | environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


@pytest.mark.parametrize(
    "solver", [None, diffrax.Tsit5(), diffrax.Heun(), diffrax.Kvaerno3(), diffrax.KenCarp4(), "Sil3"]
)
def test_lanes_agree_with_vmapped_diffeqsolve(solver):
    K, times = np.linspace(0.3, 4, 70), np.linspace(0, 20, 21)
    with jax.enable_x64(True):
        expected = np.asarray(jax.vmap(lambda k: eco.solve(ROSENZWEIG, times, {"K": k}, rtol=1e-11))(K))
    runs = eco.simulate(ROSENZWEIG, times, {"K": K}, solver=solver, rtol=1e-8)
    assert (runs.status == eco.Status.ok).all()
    np.testing.assert_allclose(runs.y, expected, rtol=1e-4)


def test_error_follows_the_tolerance():
    exact = solve_ivp(
        lambda t, y: [
            0.8 * y[0] * (1 - y[0] / 3) - 2.5 * y[0] * y[1] / (1 + y[0]),
            1.25 * y[0] * y[1] / (1 + y[0]) - 0.4 * y[1],
        ],
        (0, 100),
        [1, 1],
        "DOP853",
        rtol=1e-13,
        atol=0,
    ).y[:, -1]
    for rtol in 1e-5, 1e-8, 1e-11:
        np.testing.assert_allclose(eco.simulate(ROSENZWEIG, [0, 100], rtol=rtol).y[-1], exact, rtol=100 * rtol)


def test_pair_returns_from_1e_minus_2000_with_its_ratio():
    # Both shrink at a common rate that later turns into growth, and each feeds the other.
    model = model_of(lambda t, e, i, clock: [(clock - 102) * e + 4 * i, e + (clock - 102) * i, 1.0], [2, 1, 0])
    run = eco.simulate(model, [0, 100, 200])
    np.testing.assert_allclose(run.y[:, :2], [[2, 1], [0, 0], [2, 1]], rtol=1e-5)


def test_pulse_feeds_an_empty_state_and_zero_stays_zero():
    model = model_of(lambda t, x, z: [jnp.where((t > 40) & (t < 41), 3.0, 0.0) - 0.1 * x, z * (1 + x)], [0, 0])
    run = eco.simulate(model, [0, 39, 50])
    np.testing.assert_allclose(run.y, [[0, 0], [0, 0], [30 * (1 - np.exp(-0.1)) * np.exp(-0.9), 0]], rtol=1e-6)


def test_failed_trajectories_keep_their_past_and_say_why():
    model = model_of(lambda t, x, a, h: [a * x * x - h], [1], a=0, h=0)
    runs = eco.simulate(model, [0, 0.5, 2], parameters={"a": np.array([1, 0, -1]), "h": np.array([0, 1, 0])})
    assert [eco.Status(code).word for code in runs.status.values] == ["overflow", "left_domain", "ok"]
    np.testing.assert_allclose(runs.y[..., 0], [[1, 2, np.nan], [1, 0.5, np.nan], [1, 2 / 3, 1 / 3]], rtol=1e-7)


@pytest.mark.parametrize("log", [False, True])
def test_tangents_agree_with_differences(log):
    equations, settings = equations_of(ROSENZWEIG), Settings(rtol=1e-11)
    u, p, duration = np.log([[1.0, 0.5]]), parameter_vector(ROSENZWEIG)[None], np.array([12.0])
    du, dp = np.eye(5)[None, :, :2], np.eye(5)[None, :, 2:]
    found = flow_map(equations, u, p, duration, settings, du=du, dp=dp, log=log).tangents[0]
    ends = [flow_map(equations, u + s * du[0], p + s * dp[0], duration.repeat(5), settings).end for s in (1e-5, -1e-5)]
    np.testing.assert_allclose(found, (ends[0] - ends[1]) / 2e-5, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    "f",
    [
        lambda y, A: y * (1 - A @ y) + (y @ A).sum() - jnp.roll(y, 1).max(),
        lambda y, A: jnp.zeros(4).at[0].set(y[1]).at[1:3].add(y[2:] * A[0, :2]).at[3].subtract(y[0]),
        lambda y, A: y[jnp.array([3, 0, 0, 1])] * A.T[1] + jnp.outer(y, y).reshape(2, 8)[1, ::2],
        lambda y, A: jax.lax.cond(y[0] > 0.5, jnp.negative, jnp.square, y),
        lambda y, A: jnp.linalg.inv(np.eye(4) + 1) @ y * jnp.sort(np.array([3.0, 1, 2, 0])),
    ],
)
def test_products_indexing_branches_and_any_function_of_constants_are_unrolled(f):
    model = eco.Model(lambda t, y, p: f(y, p["A"]), states=list("abcd"), parameters={"A": np.eye(4)}, initial=[1] * 4)
    with jax.enable_x64(True):
        expected = eco.solve(model, [0, 0.1], rtol=1e-11)
    run = eco.simulate(model, [0, 0.1], solver="Bosh3")
    assert run.attrs["backend"] == "llvm"
    np.testing.assert_allclose(run.y, expected, rtol=1e-7)


@pytest.mark.parametrize("name", ["section", "tangents, log", "extrema, log, stiff"])
def test_diffrax_kernels_lower_for_cuda(name):
    equations = equations_of(ROSENZWEIG)
    spec = specs_of(ROSENZWEIG, [name.partition(",")[0]])[name]
    with jax.enable_x64(True):
        geometry = stepping.choose_geometry(equations, spec, "gpu")
        table = jax.ShapeDtypeStruct((geometry.lanes, spec.layout.width), float)
        function = jax.jit(stepping.block_loop(equations, spec, geometry.lanes))
        text = jax.export.export(function, platforms=["cuda"])(table, np.int64(1), 0.0).mlir_module()
    assert "stablehlo.while" in text
    assert "custom_call" not in text


def test_sweep_uses_every_device_and_leaves_jax_alone():
    code = """
        import jax, numpy as np, ecoexplore as eco
        model = eco.load_model("rosenzweig_macarthur")
        grid = {"K": np.linspace(0.6, 1.5, 400)}
        ds = eco.sweep(model, grid)
        used = {key[1][1].id for key in model._equations.compiled if key[0] == "kernel" and key[1][-1] == "llvm"}
        print(sorted(used), ds.equals(eco.sweep(model, grid, devices=1)), ds.average.dtype, jax.numpy.ones(1).dtype)
    """
    out, err = run_python(code, XLA_FLAGS="--xla_force_host_platform_device_count=3").communicate(timeout=600)
    assert out.strip() == "[0, 1, 2] True float64 float32", err


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_ctrl_c_stops_a_sweep_that_would_take_hours():
    code = """
        import signal, numpy as np, ecoexplore as eco
        signal.signal(signal.SIGINT, signal.default_int_handler)
        model = eco.load_model("rosenzweig_macarthur")
        eco.simulate(model, [0, 1])
        try:
            print("ready", flush=True)
            eco.simulate(model, [0, 1e9], {"K": np.linspace(3, 4, 4000)}, effort=1000)
        except KeyboardInterrupt:
            print("stopped")
    """
    process = run_python(code)
    try:
        assert process.stdout.readline() == "ready\n"
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(1)
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=60)[0] == "stopped\n"
    finally:
        process.kill()

"""Random models, held to what must be true of any model. Each family is one compiled model with random parameters."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ecoexplore as eco

RUNS = 24
SEED = 2026


def sometimes_zero(random, low, high, shape, chance=0.3):
    return np.exp(random.uniform(np.log(low), np.log(high), shape)) * (random.random(shape) > chance)


def web(xp, t, y, p):
    """A resource and three consumers, each of which may eat any species below it by Ivlev's law."""
    eaten = p["attack"] * (1 - xp.exp(-p["hunger"] * y))[None, :] * y[:, None]
    growth = xp.array([1.0, 0, 0, 0]) * y * (1 - y / p["K"])
    return growth + 0.6 * eaten.sum(axis=1) - eaten.sum(axis=0) - p["death"] * y + p["inflow"]


def web_respelled(xp, t, y, p):
    intake = -xp.expm1(-y * p["hunger"])
    per_head = 0.6 * p["attack"] @ intake - p["death"] + (np.arange(4) == 0) * (p["K"] - y[0]) / p["K"]
    return p["inflow"] + y * per_head - intake * (y @ p["attack"])


def random_webs(random, count):
    parameters = {
        "attack": sometimes_zero(random, 0.2, 2, (count, 4, 4)) * np.tri(4, k=-1),
        "hunger": random.uniform(0.5, 3, count),
        "K": random.uniform(0.3, 4, count),
        "death": random.uniform(0.05, 0.4, (count, 4)) * [0, 1, 1, 1],
        "inflow": sometimes_zero(random, 1e-40, 1e-2, (count, 4), 0.9),
    }
    return parameters, sometimes_zero(random, 0.05, 1, (count, 4), 0.1)


def epidemic(xp, t, y, p):
    """SIRS with a leaky vaccine and a count of cases. With no births it is closed, and with no waning an outbreak."""
    S, V, I, R, _ = y
    force = p["beta"] * I / (S + V + I + R)
    cases = force * (S + p["leak"] * V)
    return xp.array(
        [
            p["mu"] * (1000 * (1 - p["cover"]) - S) - force * S + p["waning"] * R,
            p["mu"] * (1000 * p["cover"] - V) - p["leak"] * force * V,
            cases - (1 + p["mu"]) * I,
            I - (p["mu"] + p["waning"]) * R,
            cases,
        ]
    )


def epidemic_respelled(xp, t, y, p):
    contact = p["beta"] * y[2] / y[:4].sum()
    infected = contact * y[:2] * xp.array([1, p["leak"]])
    births = 1000 * p["mu"] * xp.array([1 - p["cover"], p["cover"], 0, 0])
    moves = xp.array([p["waning"] * y[3] - infected[0], -infected[1], infected.sum() - y[2], y[2] - p["waning"] * y[3]])
    return xp.append(births + moves - p["mu"] * y[:4], infected.sum())


def random_epidemics(random, count):
    parameters = {
        "beta": random.uniform(0.3, 8, count),
        "leak": sometimes_zero(random, 0.05, 0.6, count),
        "mu": sometimes_zero(random, 0.002, 0.1, count),
        "cover": sometimes_zero(random, 0.1, 0.9, count),
        "waning": sometimes_zero(random, 0.005, 0.3, count, 0.5),
    }
    vaccinated = 1000 * parameters["cover"]
    starts = [999 - vaccinated, vaccinated, np.ones(count), np.zeros(count), sometimes_zero(random, 1, 10, count)]
    return parameters, np.stack(starts, axis=1)


def managed(xp, t, y, p):
    """A predator and its seasonal prey. For a short time each year the prey is culled and the predator stocked."""
    x, z = y
    phase = t % 10
    on = (phase >= p["day"]) * (phase < p["day"] + p["days"]) / p["days"]
    eaten = x * z / (1 + x)
    growth = x * (1 + p["season"] * xp.sin(np.pi * t / 5) - x / p["K"])
    return xp.array([growth - eaten - p["cull"] * on * x, eaten - p["death"] * z + p["stock"] * on])


def managed_respelled(xp, t, y, p):
    x, z = y
    since = (t - p["day"]) / 10
    on = xp.where(10 * (since - xp.floor(since)) < p["days"], 1 / p["days"], 0.0)
    saturation = x * (x + 1) ** -1
    season = 2 * p["season"] * xp.sin(np.pi * t / 10) * xp.cos(np.pi * t / 10)
    return xp.array(
        [
            x + x * (season - p["cull"] * on) - x**2 / p["K"] - z * saturation,
            p["stock"] * on + z * (saturation - p["death"]),
        ]
    )


def random_managements(random, count):
    parameters = {
        "day": random.uniform(0, 9, count),
        "days": 10 ** random.uniform(-4, 0, count),
        "season": sometimes_zero(random, 0.05, 0.6, count, 0.5),
        "cull": sometimes_zero(random, 0.3, 14, count),
        "stock": sometimes_zero(random, 1e-6, 1, count, 0.6),
        "K": random.uniform(0.5, 3, count),
        "death": random.uniform(0.3, 0.8, count),
    }
    return parameters, sometimes_zero(random, 0.05, 1, (count, 2), 0.1)


class Family(NamedTuple):
    rates: Callable
    respelled: Callable
    draw: Callable
    period: float | None = None

    def model(self, rates):
        parameters, starts = self.draw(np.random.default_rng(0), 1)
        return eco.Model(
            lambda t, y, p: rates(jnp, t, y, p),
            states=[f"x{i}" for i in range(starts.shape[1])],
            parameters={name: values[0] for name, values in parameters.items()},
            initial=starts[0],
            period=self.period,
        )


FAMILIES = {
    "food webs": Family(web, web_respelled, random_webs),
    "epidemics": Family(epidemic, epidemic_respelled, random_epidemics),
    "forced": Family(managed, managed_respelled, random_managements, 10.0),
}


def labelled(family, seed, count):
    parameters, starts = family.draw(np.random.default_rng(seed), count)
    model = family.model(family.rates)
    return family, model, parameters, starts, eco.classify(model, parameters, starts)


@pytest.fixture(scope="module", params=FAMILIES)
def sample(request):
    return labelled(FAMILIES[request.param], SEED, RUNS)


def test_a_run_alone_is_the_same_as_in_any_company(sample):
    _, model, parameters, starts, together = sample
    for run in range(len(starts)):
        alone = eco.classify(model, {name: values[[run]] for name, values in parameters.items()}, starts[[run]])
        for name in "kind", "status", "survives", "attracting", "neutral":
            np.testing.assert_array_equal(alone[name][0], together[name][run], f"{name} of run {run}")
        np.testing.assert_allclose(alone.average[0], together.average[run], rtol=1e-9, err_msg=f"run {run}")


def test_equal_formulas_give_equal_labels(sample):
    family, _, parameters, starts, first = sample
    second = eco.classify(family.model(family.respelled), parameters, starts)
    decided = (first.kind != eco.Kind.undecided) & (second.kind != eco.Kind.undecided)
    assert decided.mean() > 0.9
    for name in "kind", "survives", "attracting", "neutral":
        np.testing.assert_array_equal(first[name][decided], second[name][decided], name)
    regular = decided & (first.kind <= eco.Kind.cycle)
    np.testing.assert_allclose(first.average[regular], second.average[regular], rtol=1e-4)


def under_scipy(family, p, start, duration):
    """The logarithms of the surviving states after that time. The integration stops at each switch of the forcing."""
    live = start > 0

    def slopes(t, u):
        y = np.zeros(len(start))
        y[live] = np.exp(u)
        return np.asarray(family.respelled(np, t, y, p), float)[live] / y[live]

    stops = [0.0, duration]
    if family.period:
        years = np.arange(0, duration, family.period)
        stops = np.unique([*stops, *(years + p["day"]), *(years + p["day"] + p["days"])])
    u = np.log(start[live])
    for begin, end in itertools.pairwise(stops):
        u = solve_ivp(slopes, (begin + 1e-12, end - 1e-12), u, "DOP853", rtol=1e-10, atol=1e-10).y[:, -1]
    return u


def test_a_labelled_equilibrium_or_cycle_stays_put_under_scipy(sample):
    family, _, parameters, _, ds = sample
    regular = np.flatnonzero(np.isin(ds.kind, (eco.Kind.equilibrium, eco.Kind.cycle)) & ds.survives.any("state"))
    assert len(regular) > ds.sizes["run"] / 2
    for number in regular:
        run = ds.isel(run=number)
        p = {name: values[number] for name, values in parameters.items()}
        start = run.location.values
        duration = run.period.item() if run.kind == eco.Kind.cycle else 20.0
        moved = under_scipy(family, p, start, duration) - np.log(start[start > 0])
        judged = ~run.accumulating.values if "accumulating" in run else np.ones(len(start), bool)
        assert np.abs(moved[judged[start > 0]]).max() < 1e-4, f"run {number}"

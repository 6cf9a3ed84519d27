"""Events and extinction thresholds in TOML files and in `from_equations`, and the domain and period that they give."""

import math

import jax.numpy as jnp
import numpy as np
import pytest

import ecoexplore as eco
from ecoexplore.cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

GROWTH = '[equations]\nN = "r*N"\nM = "0"\n[states]\nN = 1\nM = 0\n[parameters]\nr = 1\nK = 4\nT = 2\n'
PARAMETERS = {"r": 1.0, "K": 4.0, "T": 2.0, "days": [0.25, 0.5]}


def growth(lines="", rate="r*N", **options):
    return eco.from_equations(f"N' = {rate}; M' = 0\n{lines}", parameters=PARAMETERS, initial=[1, 0], **options)


def test_a_threshold_cull_in_a_toml_file_follows_its_closed_form(load):
    model = load(GROWTH + '[[events]]\nwhen = "N > K"\naction = { N = "N/2", M = "M + N/2" }', "m.toml")
    # The culls come at log 4, log 8 and log 16, and each takes 2.
    assert eco.simulate(model, [0, 3]).y[-1].values == pytest.approx([math.exp(3) / 8, 6], rel=1e-6)


def test_pulses_at_two_intervals_share_one_period_and_none_is_lost(load):
    text = '[[events]]\nevery = "T"\naction.M = "M + 1"\n[[events]]\nat = 0.5\nevery = "1.5*T"\n[events.action]\nN = 1'
    model = load(GROWTH + text, "m.toml")
    assert (model.period, model.with_parameters(T=1).period) == (6, 3)
    assert eco.simulate(model, [0, 13]).y[-1].values == pytest.approx([math.exp(0.5), 6], rel=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"lines": "when N > K: N = min(N, K)/2, M = M + N"},
        {"lines": "when K <= N:\n    N = min(N, K)/2,\n    M = M + N  # the catch"},
        {"events": ["when not N < K: M = M + N, N = min(N, K)/2"]},
        {"events": [{"when": "N - K", "action": {"N": "min(N, K)/2", "M": "M + N"}}]},
        {
            "events": [
                eco.Event(
                    lambda t, y, p: [jnp.minimum(y[0], p["K"]) / 2, y[1] + y[0]], when=lambda t, y, p: y[0] - p["K"]
                )
            ]
        },
    ],
)
def test_every_spelling_of_an_event_has_the_same_guard_and_a_simultaneous_action(options, jump, guard):
    model = growth(**options)
    assert (jump(model, [3, 1]), guard(model, [3, 1])) == ([1.5, 4], -1)


@pytest.mark.parametrize(
    ("condition", "inside", "outside"),
    [
        ("N < K", [3, 0], [5, 0]),
        ("N > K and M == 1", [5, 1], [5, 0]),
        ("N > K or N < 1", [0.5, 0], [2, 0]),
        ("1 < N < K", [2, 0], [5, 0]),
        ("not (N > K and t > 1)", [5, 0], None),
    ],
)
def test_a_guard_is_positive_where_its_condition_holds(condition, inside, outside, guard):
    model = growth(f"when {condition}: N = 1")
    assert guard(model, inside) > 0
    assert guard(model, outside or inside, t=0 if outside else 2) < 0


@pytest.mark.parametrize(
    ("rate", "lines", "options", "period", "times"),
    [
        ("r*N", "at 5, T: N = 1", {}, None, [5, 2]),
        ("r*N", "at t = days: N = 1", {}, None, [0.25, 0.5]),
        ("r*N", "at 0.5: N = 1", {"period": "T"}, 2, [0.5]),
        ("r*N", "every T: N = 1", {}, 2, [2]),
        ("r*N", "at 0 every T: N = 1", {"period": "2*T"}, 4, [0, 2]),
        ("N*sin(2*pi*t)", "every 0.25: N = 1", {}, 1, [0.25, 0.5, 0.75, 1]),
        ("N*sin(2*pi*t)", "at 1 every 3: N = 1", {}, 3, [1]),
        ("N*sin(2*pi*t)", "at 7: N = 1", {"period": False}, None, [7]),
        ("r*N", "every 1: N = N*(2 + cos(pi*t))", {}, 2, [1, 2]),
        ("r*N", "when N > K + sin(pi*t): N = 1", {}, 2, None),
        ("N*sin(2*pi*t)", "when t > 5: N = 1", {}, None, None),
    ],
)
def test_the_period_takes_in_the_events(rate, lines, options, period, times, event_times):
    model = growth(lines, rate, **options)
    assert (model.period, event_times(model)) == (period, times)


def test_a_single_event_in_a_seasonal_model_is_not_repeated_unasked():
    with pytest.warns(UserWarning, match="only once"):
        assert growth("at 0.5: N = 1", "N*sin(2*pi*t)").period is None


def test_pulses_go_on_in_a_model_that_has_no_period():
    model = growth("at 0 every 0.7: M = M + 1\nat 3: N = 2", "0", period=False)
    assert model.period is None
    assert eco.simulate(model, [0, 70.1]).y[-1].values == pytest.approx([2, 101])


@pytest.mark.parametrize(
    ("line", "domain"),
    [
        ("every T: N = N/2", "positive"),
        ("every T: N = N - 1", "real"),
        ("when N > K: N = N - 1", "positive"),
        ("when N > K: N = N - 5", "real"),
        ("when N > 1e30: N = -1", "real"),
    ],
)
def test_the_domain_is_positive_only_if_no_jump_leaves_it(line, domain):
    assert growth(line).domain == domain


def test_a_new_period_keeps_the_events_at_their_times(load, event_times):
    text = GROWTH + '[[events]]\nevery = "T"\naction = { N = 1 }'
    model = load(text, "m.toml", period=6, domain="real")
    assert (model.period, model.domain, event_times(model)) == (6, "real", [2, 4, 6])
    assert event_times(load(text, "m.toml", period=lambda p: 2 * p["T"]).with_parameters(T=1)) == [1, 2]
    for period in (3, 1, False):
        with pytest.raises(eco.InputValueError, match="whole multiple"):
            load(text, "m.toml", period=period)


def test_thresholds_are_read_and_need_a_positive_domain(load):
    assert load("extinct_below = 1e-6\n" + GROWTH, "m.toml").extinct_below == 1e-6
    assert load(GROWTH + "[extinct_below]\nN = 1e-3", "m.toml").extinct_below == {"N": 1e-3}
    assert growth(extinct_below={"M": 0.5}).extinct_below == {"M": 0.5}
    with pytest.raises(eco.InputValueError, match="needs domain='positive'"):
        load("extinct_below = 1e-6\n" + GROWTH, "m.toml", domain="real")
    with pytest.warns(UserWarning, match="only defines a name"):
        load(GROWTH + "extinct_below = 1e-6", "m.toml")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[[events]]\naction = { N = 1 }", "line 11.*either `when`"),
        ('[[events]]\nat = 1\nwhen = "N > 1"\naction = { N = 1 }', "either `when`"),
        ("[[events]]\nat = 1", "needs the new value"),
        ("[[events]]\nat = 1\nN = 2", "belong in the action"),
        ('[[events]]\nat = 1\naction = { N = 1 }\n[[events]]\nat = 1\naction = { N = "2N" }', r"line 16.*2\*N"),
        ("[[events]]\nat = 1\naction = { n = 1 }", "'n'.*'N'"),
        ("[[events]]\nat = 1\naction = { K = 1 }", "'K' is not a state"),
        ("[[events]]\nat = 1\naction = { N = [1, 2] }", "one number"),
        ('[[events]]\nat = "N"\naction = { N = 1 }', "line 12.*not on the states"),
        ("[[events]]\nat = []\naction = { N = 1 }", "from 1 to 512"),
        ("[[events]]\nat = inf\naction = { N = 1 }", "finite"),
        ("[[events]]\nat = 3\nevery = 2\naction = { N = 1 }", "outside its period"),
        ("[[events]]\nevery = 0\naction = { N = 1 }", "must be positive"),
        ('[[events]]\nwhen = "N == K"\naction = { N = 1 }', "line 12.*for equality"),
        ("[[events]]\nwhen = 5\naction = { N = 1 }", "condition in quotes"),
        ("[events]\nat = 1", "double brackets"),
        ("[[events]]\nat = 1\naction = { N = 1 }\n" * 65, "the limit is 64"),
        ("[extinct_below]\nN = -1", "not negative"),
        ("[extinct_below]\nK = 1", "not a state"),
    ],
    ids=lambda value: value[:60],
)
def test_a_mistake_in_an_event_is_named(text, message, load):
    with pytest.raises(eco.InputValueError, match=message):
        load(GROWTH + text, "m.toml")


@pytest.mark.parametrize(
    ("line", "options", "message"),
    [
        ("at 0,5: N = 1", {}, "decimal"),
        ("at 1: N = 1, N = 2", {}, "twice"),
        ("at 1: N += 1", {}, "as in N = N/2"),
        ("at 1: N = 1; M = M + 1", {}, "an event or impulse"),
        ("at 3: N = 1", {"period": 2}, "outside its period"),
        ("every T: N = 1", {"period": 3}, "whole multiple"),
        ("", {"events": ["N = 1"]}, "Write an event as"),
    ],
)
def test_a_mistake_in_an_events_line_is_named(line, options, message):
    with pytest.raises(eco.InputValueError, match=message):
        growth(line, **options)


def patches(**options):
    """Two patches that exchange migrants in each period, and of which the first is culled at a threshold."""
    events = [
        eco.Event(lambda t, y, p: y + p["m"] * (y[::-1] - y), at=["early", 1.0]),
        eco.Event(lambda t, y, p: y.at[0].mul(0.5), when=lambda t, y, p: y[0] - 2),
        eco.Event(lambda t, y, p: y.at[1].add(0.1), at=lambda p: p["early"] - 0.3),
    ]
    return eco.Model(
        lambda t, y, p: jnp.array([1.0, -0.5]) * y,
        states=["a b", "β"],
        parameters={"m": 0.1, "early": 0.3},
        initial=[1, 1],
        period=1,
        events=events,
        **options,
    )


def test_events_written_in_jax_survive_a_toml_file(tmp_path, jump, guard, event_times):
    model = patches(extinct_below={"β": 1e-9})
    eco.save_model(model, tmp_path / "m.toml")
    back = eco.load_model(tmp_path / "m.toml").with_parameters(early=0.5)
    assert (back.period, back.extinct_below) == (1, {"β": 1e-9})
    assert [jump(back, [1, 3], number) for number in range(3)] == [[1.2, 2.8], [0.5, 3], [1, 3.1]]
    assert (event_times(back), guard(back, [3, 0], 1), event_times(back, 2)) == ([0.5, 1], 1, [0.2])


def test_xppaut_runs_exported_events_to_the_same_solution(tmp_path, xppaut):
    model = patches()
    eco.save_model(model, tmp_path / "m.ode")
    text = (tmp_path / "m.ode").read_text(encoding="utf-8")
    theirs = xppaut(text.replace("total=100", "total=6"))[125::250]
    ours = eco.simulate(model, [0, *theirs[:, 0]]).y[1:]
    np.testing.assert_allclose(ours, theirs[:, 1:3], rtol=1e-4)
    back = eco.load_model(tmp_path / "m.ode")
    assert (back.states, back.period) == (model.states, 1)
    np.testing.assert_allclose(eco.simulate(back, [0, *theirs[:, 0]]).y[1:], ours, rtol=1e-6)


def test_what_a_file_cannot_hold_is_refused_by_name(tmp_path):
    with pytest.raises(eco.InputValueError, match="`extinct_below` cannot be written for XPPAUT"):
        eco.save_model(growth(extinct_below=1e-6), tmp_path / "m.ode")
    with pytest.raises(eco.InputValueError, match=r"events\[0\]` is too long for XPPAUT"):
        eco.save_model(growth("at 1: N = " + "+".join(f"N^{k}" for k in range(99))), tmp_path / "m.ode")
    sorting = [eco.Event(lambda t, y, p: jnp.sort(y), at=1)]
    model = eco.Model(lambda t, y, p: y, states=["a", "b"], parameters={}, initial=[1, 1], events=sorting)
    with pytest.raises(eco.InputValueError, match=r"action of `events\[0\]`.*sort"):
        eco.save_model(model, tmp_path / "m.toml")


def test_show_prints_events_and_thresholds(tmp_path, capsys):
    eco.save_model(growth("when N < K: N = 2*N\nat 1 every T: M = 0", extinct_below=1e-6), tmp_path / "m.toml")
    main(["show", str(tmp_path / "m.toml")])
    printed = capsys.readouterr().out
    assert "when N < K: N = 2*N\n  at 1 every T: M = 0\n" in printed
    assert "Extinct below: 1e-06" in printed

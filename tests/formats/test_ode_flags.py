"""XPPAUT's `global` flags."""

import contextlib
import math

import numpy as np
import pytest

import ecoexplore as eco

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DECAY = "x'=-x\ny'=0\ninit x=1\npar a=0.25,per=2\n"


@pytest.mark.parametrize(
    ("flag", "period", "times"),
    [
        ("1 t-5", None, [5]),
        ("-1 {a - t}", None, [0.25]),
        ("1 t/per-3", None, [6]),
        ("1 mod(t,per)-a", 2, [0.25]),
        ("-1 mod(t,per)-a", 2, [2]),
        ("1 mod(t+1,4)-3", 4, [2]),
        ("1 sin(2*pi*t/per)", 2, [2]),
        ("-1 sin(2*pi*t/per)", 2, [1]),
        ("1 cos(pi*t)", 2, [1.5]),
        ("1 sin(-pi*t)-.5", 2, [7 / 6]),
        ("-1 2*cos(pi*(t-a))-1", 2, [0.25 + 1 / 3]),
    ],
)
def test_a_flag_on_the_time_alone_acts_at_set_times(flag, period, times, load, event_times):
    model = load(f"{DECAY}global {flag} {{x=x+1}}", "m.ode")
    assert (model.period, event_times(model)) == (pytest.approx(period), pytest.approx(times))


def test_a_flag_does_not_act_at_values_for_which_its_condition_never_crosses(load, jump):
    model = load(DECAY + "global 1 mod(t,per)-a {x=x+1}", "m.ode")
    assert [jump(model.with_parameters(a=a), [1, 0])[0] for a in (0.5, 0, 3)] == [2, 1, 1]
    with pytest.warns(UserWarning, match="never acts"):
        assert not load(DECAY + "global -1 t-5 {x=0}", "m.ode").events


def test_a_single_flag_never_repeats(load):
    text = "x'=sin(2*pi*t)\nglobal 1 t-.5 {x=0}\n"
    assert load(text, "m.ode").period is None
    assert load(text + "#: period = 1", "m.ode").events[0].at is None
    with pytest.raises(eco.InputValueError, match="only once"):
        load(text, "m.ode", period=1)


def test_assignments_are_made_in_turn_but_parameters_and_fixed_quantities_lag(load, jump):
    """XPPAUT 6.11 gives y = 5, w = 1 and a = 3, and for z twice the x of its last step."""
    text = "x'=1\ny'=0\nz'=0\nw'=0\nq=2*x\npar a=1\nglobal 1 x-1 {x=5; y=x; z=q; a=3; w=a; out_put=1}"
    model = load(text, "m.ode")
    assert model.states == ("x", "y", "z", "w", "a")
    assert jump(model, [1, 0, 0, 0, 1]) == [5, 5, 2, 1, 3]


def test_the_sign_0_at_time_0_sets_initial_values_that_follow_the_parameters(load):
    model = load(DECAY + "global 0 t {x=sin(a); y=2*x}", "m.ode")
    assert not model.events
    assert model.with_parameters(a=1).initial == pytest.approx([math.sin(1), 2 * math.sin(1)])
    with pytest.warns(UserWarning, match="XPPAUT applies it twice"):
        assert load(DECAY + "global 0 t {x=x+5}", "m.ode").initial[0] == 6


@pytest.mark.parametrize(("condition", "period", "times"), [("t-5", None, [5]), ("mod(t,per)", 2, [2])])
def test_the_sign_0_on_the_time_acts_at_its_zeros_with_a_warning(condition, period, times, load, event_times):
    with pytest.warns(UserWarning, match="only if a step ends exactly"):
        model = load(f"{DECAY}global 0 {condition} {{y=y+1}}", "m.ode")
    assert (model.period, event_times(model), model.initial[1]) == (period, times, period is not None)


PULSE_COUPLED = """u'=1.2-u
v'=1.2-v
global 1 u-1 {u=0;v=v+.1}
global 1 v-1 {v=0;u=u+.1}
global 0 u-1 {u=0}
global 0 v-1 {v=0}
init v=.15
"""
SWITCHED = """x'=b-x
n'=0
par a=1,on=3
!b=2*a
global 0 t {a=on}
global -1 {1.234 - t} {a=a/8}
global -1 x-1 {x=x+1;n=n+x}
"""


@pytest.mark.parametrize("text", [PULSE_COUPLED, SWITCHED], ids=["pulse-coupled", "switched"])
def test_xppaut_runs_flags_to_the_same_solution(text, load, xppaut):
    theirs = xppaut(text + "@ total=8,dt=.001003,njmp=200,meth=rk4\ndone\n")
    with pytest.warns(match="in both directions") if text is PULSE_COUPLED else contextlib.nullcontext():
        model = load(text, "m.ode")
    ours = eco.simulate(model, theirs[:, 0]).y[:, :2]
    np.testing.assert_allclose(ours, theirs[:, 1:3], atol=1e-4)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("global 2 x-1 {x=0}", "with the sign 1, -1 or 0"),
        ("global 1 x-1 x=0", "Write a flag as"),
        ("global 1 x-1 {x=0,y=1}", "comma"),
        ("global 1 x-1 {0}", "name=formula"),
        ("global 1 x-1 {z=0}", "'z' is neither"),
        ("global 1 x-k {x=0}", "line 5, column 12.*'k' is not defined"),
        ("global 1 x-1 {x=ran(1)}", "noise"),
        ("global 1 delay(x,1) {x=0}", "a delay"),
        ("global 1 x-1 {arret=1}", "ends the run"),
        ("global 1 x-1 {x=0}\nglobal 0 x-1 {y=y+1}", "line 6.*sign 0"),
        ("global 1 x-1 {x=0}\n@ meth=discrete", "in a map"),
        ("global 1 x-[1..65] {x=0}", "the limit is 64"),
        ('global 1 x-1 {per=1}\n#: period = "per"', "period may depend on parameters"),
    ],
)
def test_a_flag_that_cannot_be_run_is_refused_by_name(line, message, load):
    with pytest.raises(eco.InputValueError, match=message):
        load(DECAY + line, "m.ode")

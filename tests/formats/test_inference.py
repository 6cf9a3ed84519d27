import math
import random

import numpy as np
import pytest

import ecoexplore as eco


def model(text, **options):
    return eco.from_equations(
        text, **{"parameters": {"a": 0.3, "T": 12}, "initial": [0.2] * text.count("'"), **options}
    )


@pytest.mark.parametrize(
    ("text", "domain"),
    [
        ("x' = x*(1 - y); y' = y*(x - 1)", "positive"),
        ("x' = -x*y/(x + y); y' = x*y/(x + y) - y", "positive"),
        ("x' = -a*x*log(x/T)", "positive"),
        ("x' = -a*x*log(x/T) - 0.01", "real"),
        ("S' = a*(S + I + R) - a*S - a*I - a*R - S*I; I' = S*I - I; R' = I", "positive"),
        ("S' = a*(1 - S - I) - T*S*I; I' = T*S*I - I", "positive"),  # S + I never passes 1
        ("x' = x*(1 - x) - a/10", "real"),
        ("x' = -x^0.1*y; y' = y", "positive"),
        ("x' = -a*(x > 0)", "real"),  # a solver has to cross 0 to find the switch
        ("x' = y; y' = -x", "real"),
        ("x' = 1 - x - 1e-9*y; y' = y", "real"),
        ("x' = 1 + sin(t) - x", "positive"),
        ("x' = 0.9 + sin(t) - x", "real"),
        ("x' = 1 - x - 50*(t > T)*(t < T + 0.001)", "real"),
    ],
)
def test_the_domain_follows_from_the_equations(text, domain):
    assert model(text).domain == domain


def test_a_negative_start_or_a_stated_range_makes_the_domain_real():
    assert model("x' = -x", initial=[-1]).domain == "real"
    assert model("x' = a - x", plane={"a": (-1, 1)}).domain == "real"


@pytest.mark.parametrize(
    ("forcing", "period", "with_longer_year"),
    [
        ("cos(2*pi*t/T)", 12, 24),
        ("sin(a*(t - 3) + x)", 2 * math.pi / 0.3, 2 * math.pi / 0.3),
        ("cos(4*pi*t/T) + sin(6*pi*t/T)", 12, 24),
        ("cos(t) + cos(t/3)", 6 * math.pi, 6 * math.pi),
        ("(mod(t, T) < 3)", 12, 24),
        ("t - T*floor(t/T)", 12, 24),
        ("cos(-t/T)", 24 * math.pi, 48 * math.pi),
        ("cos(pi*t/T)^2", 12, 24),
        ("exp(-a*cos(pi*(t/T - a))^2)", 12, 24),
        ("a + cos(pi*t/T)^4 + cos(pi*t/T)^(-2)", 12, 24),
        ("sin(pi*t/T)*cos(pi*t/T)", 12, 24),
        ("(sin(pi*t/T)*cos(pi*t/T))^2", 6, 12),
        ("abs(sin(pi*t/T))^a", 12, 24),
        ("abs(sin(pi*t/T)) + abs(cos(pi*t/T))", 6, 12),
        ("max(sin(pi*t/T), -sin(pi*t/T))", 12, 24),
        ("(sin(pi*t/T) > a) + (sin(pi*t/T) < -a)", 12, 24),
        ("where(sin(pi*t/T)^2 > a, x, 1)", 12, 24),
        ("cosh(tanh(a*sin(pi*t/T)))", 12, 24),
        ("cos(pi*t/T)*cos(3*pi*t/T)", 12, 24),
        ("4*cos(pi*t/T)^3 - 3*cos(pi*t/T)", 8, 16),
        ("atan(tan(pi*t/T))", 12, 24),
        ("sin(pi*t/T)/cos(pi*t/T)", 12, 24),
        ("(mod(t, T) < a) + (mod(t - T/3, T) < a) + (mod(t + T/3, T) < a)", 4, 8),
        ("cos(pi*mod(t, T)/T)^2", 12, 24),
        ("cos(pi*t/T)^3", 24, 48),
        ("cos(pi*t/T)^2 + 1e-30*cos(pi*t/T)", 24, 48),
        ("cos(pi*t/T)^2 + max(a - 1000, 0)*cos(pi*t/T)", 24, 48),
        ("cos(pi*t/T)^2 + (mod(t, 2*T) < 1e-9)", 24, 48),
        ("(1 + cos(pi*t/T))^2", 24, 48),
        ("max(sin(pi*t/T), 0)^2", 24, 48),
        ("cos(t) + cos(t*2^0.5)", None, None),
        ("cos(t) + cos(2.0001234*t)", None, None),
        ("cos(t) + cos(t/T)", None, None),  # a common period at T = 12 only by chance
        ("cos(t*x)", None, None),
        ("cos(t^2)", None, None),
        ("exp(-t)*cos(t)", None, None),
        ("floor(t)", None, None),
        ("cos(0*t)", None, None),
        ("cos(x)", None, None),
    ],
)
def test_the_period_follows_from_the_equations_and_the_parameters(forcing, period, with_longer_year):
    forced = model(f"x' = {forcing} - x")
    assert forced.period == pytest.approx(period)
    assert forced.with_parameters(T=24).period == pytest.approx(with_longer_year)


def test_the_period_holds_at_every_exponent_and_amplitude(tmp_path):
    power = model("x' = cos(pi*t)^a - x", parameters={"a": 4})
    for name in ("m.toml", "m.ode"):
        eco.save_model(power, tmp_path / name)
        assert [eco.load_model(tmp_path / name).with_parameters(a=a).period for a in (4, 3, 2)] == [1, 2, 1]
    assert model("x' = cos(pi*t)^2 + a*cos(pi*t) - x", parameters={"a": 0}).with_parameters(a=1).period == 2
    assert model("x' = cos(pi*t)^2 - x; y' = sin(pi*t) - y").period == 2


def test_random_forcing_repeats_after_its_period_and_not_after_a_half_or_a_third(rates):
    generator = random.Random(1)

    def formula(depth):
        if not depth:
            phase = generator.choice(["", " + pi/2", " - pi/3", " + a"])
            return f"{generator.choice(['sin', 'cos'])}({generator.choice([1, 1, -1, 2, 3])}*t{phase})"
        form = generator.choice(["{}*{}", "({} + {})", "abs({})", "({})^2", "tanh({})", "exp({})", "max({}, {})"])
        return form.format(formula(depth - 1), formula(depth - 1))

    for text in [formula(2) for _ in range(25)]:
        forced = model(f"x' = {text} - x", domain="real")
        times = np.linspace(0, 2 * math.pi, 11)[1:] + 0.1
        now, whole, half, third = (
            np.array([rates(forced, t + forced.period * share) for t in times]) for share in (0, 1, 1 / 2, 1 / 3)
        )
        assert np.allclose(now, whole), text
        # That one argument of max always wins is not an identity that the test knows.
        assert "max" in text or not (np.allclose(now, half) or np.allclose(now, third)), text


def test_the_user_overrules_both(load):
    text = "par w=2\nx'=x*cos(w*t)\ninit x=1"
    assert (load(text, "m.ode").domain, load(text, "m.ode").period) == ("positive", math.pi)
    overruled = load(text, "m.ode", domain="real", period="w")
    assert (overruled.domain, overruled.period, overruled.with_initial(x=-1).initial) == ("real", 2, -1)
    assert load(text, "m.ode", period=False).period is None
    assert model("x' = x*cos(t)", period="2*T", domain="real").period == 24
    assert eco.load_model("seir", domain="real").domain == "real"
    with pytest.raises(ValueError, match="Unknown domain"):
        eco.load_model("seir", domain="reals")
    with pytest.raises(ValueError, match="positive and finite"):
        eco.load_model("seir", period=-1)

"""SBML's events. The model is A -> 3 B at the rate k A, in a compartment c of size 2."""

import numpy as np
import pytest
from sbml_documents import A, K, document, mathml, rule, species

import ecoexplore as eco

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MORE = K + '<parameter id="T" value="3" constant="true"/><parameter id="n" value="0" constant="false"/>'


def event(trigger, initial="true", early="true", persistent="true", more="", **assignments):
    changes = [
        f'<eventAssignment variable="{name}">{mathml(formula)}</eventAssignment>'
        for name, formula in assignments.items()
    ]
    return (
        f'<event useValuesFromTriggerTime="{early}">'
        f'<trigger initialValue="{initial}" persistent="{persistent}">{mathml(trigger)}</trigger>{more}'
        f"<listOfEventAssignments>{''.join(changes)}</listOfEventAssignments></event>"
    )


def with_events(*events, **changes):
    return document(**{"Parameters": MORE, "Events": "".join(events), **changes})


@pytest.fixture
def read(load):
    return lambda *events, **changes: load(with_events(*events, **changes), "m.xml")


@pytest.mark.parametrize(
    ("trigger", "times"),
    [
        ("time >= 5", [5]),
        ("5 < time", [5]),
        ("time == T", [3]),
        ("2*time - T >= 1", [2]),
        ("time > 0", [0]),
        ("time >= 0", []),
        ("time < 5", []),
        ("time >= 1 && time < 2", [1]),
        ("!(time < 1) || time >= 2", [1]),
        ("time == 1 || time == 2", [1, 2]),
        ("xor(time >= 1, time >= 2, time >= 4)", [1, 4]),
    ],
)
def test_a_trigger_on_the_time_alone_gives_set_times(trigger, times, read, event_times):
    model = read(event(trigger, A="1"))
    assert [event_times(model, number)[0] for number in range(len(model.events))] == pytest.approx(times)
    assert model.period is None


def test_a_periodic_trigger_gives_the_model_its_period(read, event_times):
    model = read(event("sin(2*pi*time/T) > 0.5", A="1"))
    assert (model.period, event_times(model)) == (3, pytest.approx([0.25]))


def test_a_state_is_tested_at_the_instant_of_an_equality_with_the_time(read, jump):
    model = read(event("time == 1 && A > 2", B="0"))
    assert (jump(model, [3, 1]), jump(model, [1, 1])) == ([3, 0], [1, 1])


@pytest.mark.parametrize(
    ("trigger", "true", "false"),
    [
        ("A > 2", [2.1, 0, 0], [2, 0, 0]),
        ("A >= 2", [2, 0, 0], [1.9, 0, 0]),
        ("!(A > 2)", [2, 0, 0], [2.1, 0, 0]),
        ("A < 2 && n == 1", [1, 0, 1], [1, 0, 2]),
        ("xor(A > 2, B > 2)", [1, 3, 0], [3, 3, 0]),
        ("piecewise(A > 2, n > 0, B > 2)", [1, 3, 0], [1, 3, 1]),
    ],
)
def test_a_guard_is_negative_exactly_where_its_trigger_is_false(trigger, true, false, read, guard):
    model = read(event(trigger, n="n + 1"))
    assert guard(model, true) >= 0 > guard(model, false)


def test_a_trigger_that_starts_false_sets_the_initial_values_and_may_set_off_another(read):
    events = [event("A > T", initial="false", B="7"), event("B > 5", n="B + 1")]
    model = read(*events)
    assert (model.initial.tolist(), model.with_parameters(T=5).initial.tolist()) == ([4, 7, 8], [4, 1, 0])
    assert read(event("A > T", B="7")).initial.tolist() == [4, 1]


def test_a_compartment_keeps_its_amounts_when_it_jumps(read, jump):
    amount = species("B", 'initialAmount="2"', "true")
    assert jump(read(event("A < 1", c="8"), Species=A + amount), [1, 2, 2]) == [0.25, 2, 8]
    assert jump(read(event("A < 1", n="1"), Rules=rule("assignment", "c", "2 + 6*n")), [1, 2, 0]) == [0.25, 0.5, 1]


@pytest.mark.parametrize(
    ("second", "after"),
    [({}, [2, 1]), ({"early": "false"}, [2, 2]), ({"persistent": "false"}, [2, 5])],
)
def test_events_with_one_trigger_see_the_values_that_they_ask_for(second, after, read, jump):
    model = read(event("A <= 1", A="2"), event("A <= 1", B="A", **second))
    assert jump(model, [1, 5]) == after


def test_an_event_acts_before_another_that_changes_what_it_reads(read, jump):
    model = read(event("time >= T", A="0"), event("time >= 3", B="A"))
    assert jump(model, jump(model, [1, 5], 0), 1) == [0, 1]


def test_events_that_could_meet_only_by_chance_get_a_note(read):
    assert "at one instant" in read(event("A < 1", n="n + 1"), event("B > 5", n="n + 1")).notes[0]


TREATMENT = with_events(
    event("A < 2 && time > 2.2", A="A + 3", n="n + 1"),
    event("n >= 2", c="2*c", k="k/4"),
    event("time > 1", B="B/2", more=f"<delay>{mathml('0')}</delay>"),
)
# A, B, c, k and n at the times 1, 2, 4 and 8, by libRoadRunner 2.12 with a relative tolerance of 1e-12.
ROADRUNNER = [
    [2.426122639, 5.721632083, 2.0, 0.5, 0.0],
    [1.471517765, 5.724630664, 2.0, 0.5, 0.0],
    [2.42172842, 6.80440672, 4.0, 0.125, 2.0],
    [3.67213134, 12.05319796, 4.0, 0.125, 3.0],
]


def test_libroadrunner_runs_events_to_the_same_solution(load):
    ours = eco.simulate(load(TREATMENT, "m.xml"), [0, 1, 2, 4, 8]).y[1:]
    np.testing.assert_allclose(ours, ROADRUNNER, rtol=1e-6)


@pytest.mark.parametrize(
    ("events", "message"),
    [
        ([event("A < 1", A="2", more=f"<delay>{mathml('1')}</delay>")], "line 10.*an event with a delay"),
        ([event("A < 1", A="2", more=f"<priority>{mathml('1')}</priority>")] * 2, "an event with a priority"),
        ([event("A == 1", A="2")], "for equality"),
        ([event("A < 1", z="2")], "'z', which is not defined"),
        ([event("A < 1", J="2")], "cannot set 'J'"),
        ([event("time >= T", A="B"), event("time >= 3", B="A")], "simultaneous events"),
        ([event("A < 1", n="n + 1"), event("A < 1 && B > 1", n="n + 1")], "simultaneous events"),
        ([event("A > 1", initial="false", A="0"), event("A < 1", A="2")], "set each other off"),
        ([event("A < 1", A="2")] * 65, "the limit is 64"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_event_that_cannot_be_exact_is_refused_by_name(events, message, read):
    with pytest.raises(eco.InputValueError, match=message):
        read(*events)

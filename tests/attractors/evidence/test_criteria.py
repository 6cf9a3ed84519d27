"""The criteria as plain inequalities, on numbers that need no integration."""

from dataclasses import replace

import numpy as np
import pytest

from ecoexplore.attractors.evidence.chaos import has_positive_exponent
from ecoexplore.attractors.evidence.cycle import CycleApproach, contracts_to_cycle
from ecoexplore.attractors.evidence.cycle_candidates import prime_factors
from ecoexplore.attractors.evidence.decision import Criterion, first_met
from ecoexplore.attractors.evidence.extinction import Decline, ratios_have_settled
from ecoexplore.attractors.evidence.heteroclinic import Troughs, troughs_deepen
from ecoexplore.attractors.evidence.torus import Recurrence, has_zero_exponent, returns_ever_closer
from ecoexplore.attractors.evidence.unbounded import Growth, grows_as_power_of_time, grows_exponentially
from ecoexplore.attractors.lyapunov import BLOCKS, LyapunovEstimate


def test_the_first_criterion_that_holds_is_the_one_recorded():
    code = first_met(
        {Criterion.OVERFLOWS: np.array([True, False, False]), Criterion.TROUGHS_DEEPEN: np.array([True, True, False])}
    )
    assert code.tolist() == [Criterion.OVERFLOWS, Criterion.TROUGHS_DEEPEN, Criterion.NONE]


def test_a_run_beyond_the_unstable_fixed_point_of_a_return_map_does_not_contract():
    # The map x → 0.9 x + x² attracts to 0 only from below 0.1.
    x = np.array([0.01, 0.11])
    approach = CycleApproach(np.ones(2, bool), np.full(2, 0.9), 0.9 + 2 * x, x, x**2, np.zeros(2))
    assert contracts_to_cycle(approach).tolist() == [True, False]
    assert not contracts_to_cycle(replace(approach, closed=np.zeros(2, bool))).any()


@pytest.mark.parametrize(("slope", "deepens"), [(0.99, False), (1.0, True), (1.5, True)])
def test_troughs_deepen_for_ever_only_if_their_map_has_no_attracting_fixed_point(slope, deepens):
    depths = [400.0]
    for _ in range(2):
        depths.insert(0, slope * depths[0] + 50)
    depth = np.reshape(depths, (1, 3, 1))
    assert troughs_deepen(Troughs(depth, np.zeros_like(depth))).item() == deepens
    assert not troughs_deepen(Troughs(depth, 1e-4 * depth)).item()


@pytest.mark.parametrize(
    ("log_size", "exponential", "power"),
    [(lambda t: 0.01 * t, True, False), (np.log, False, True), (lambda t: np.log(t / (t + 3000)), False, False)],
    ids=["exponential", "linear", "saturating"],
)
def test_a_law_of_growth_is_told_from_the_gains_of_four_windows(log_size, exponential, power):
    gains = np.diff(log_size(1000 * 1.5 ** np.arange(5))).reshape(1, 4, 1)
    growth = Growth(np.ones((1, 1)), gains[:, -1], gains[:, :-1])
    assert growth.growing().all()
    assert (grows_exponentially(growth).item(), grows_as_power_of_time(growth).item()) == (exponential, power)


def test_a_ratio_is_unsettled_while_the_rarer_state_is_catching_up():
    slope = np.array([[-1, -1], [-1, -2], [-2, -1]])
    depth = np.array([[10, 50]] * 3)
    decline = Decline(np.ones((3, 2), bool), depth, slope, *np.zeros((4, 3)))
    assert ratios_have_settled(decline).tolist() == [True, True, False]


def test_chaos_that_has_ended_is_neither_chaos_nor_a_torus():
    steady = np.full(BLOCKS, 2.0)
    nothing = np.zeros(BLOCKS)
    first = LyapunovEstimate.blank(3).extended(np.stack([steady, steady, nothing]), np.ones(3))
    both = first.extended(np.stack([steady, nothing, nothing]), np.ones(3))
    assert has_positive_exponent(both).tolist() == [True, False, False]
    assert has_zero_exponent(both, np.full(3, BLOCKS)).tolist() == [False, False, True]
    assert not has_zero_exponent(first, np.full(3, BLOCKS)).any()


def test_returns_that_differ_only_by_the_error_of_interpolation_make_no_torus():
    early = np.array([0.1, 1e-4])
    recurrence = Recurrence(early, early / 100, np.ones(2), np.ones(2, bool), np.zeros(2, bool))
    assert returns_ever_closer(recurrence).tolist() == [True, False]


def test_each_prime_factor_is_listed_once():
    assert [prime_factors(number) for number in (1, 8, 90, 97)] == [(), (2,), (2, 3, 5), (97,)]

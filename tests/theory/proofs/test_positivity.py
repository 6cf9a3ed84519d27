import pytest
import sympy

from ecoexplore.theory.proofs.positivity import positivity_by_inspection

x, y = sympy.symbols("x y", positive=True)


@pytest.mark.parametrize(
    ("rate", "is_proved"),
    [
        (x * (1 - x) - x * y / (1 + x), True),
        (2 + y / (1 + y) - x, True),
        (x - y, False),  # is negative at x = 0
        (y * (1 - y) - x, False),  # is negative for y > 1
        (-y / x, False),  # is infinite
        (x * sympy.log(x), False),  # needs a limit
    ],
)
def test_inspection_proves_positivity_only_of_factors_and_positive_inflows(rate, is_proved):
    assert (positivity_by_inspection({x: rate, y: -y}) is not None) == is_proved

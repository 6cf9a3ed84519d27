import numpy as np

from ecoexplore.engine.newton import newton


def test_patience_ends_a_hopeless_system_and_spares_a_slow_one():
    # Newton's method cycles between 0 and 1 on x³ - 2x + 2, and only halves its distance to the root of x².
    polynomials = [np.poly1d([1, 0, -2, 2]), np.poly1d([1, 0, 0])]

    def system(x, which):
        pairs = [(polynomials[i](at), [polynomials[i].deriv()(at)]) for i, at in zip(which, x)]
        return tuple(map(np.array, zip(*pairs)))

    roots = newton(system, np.array([[0.0], [1.0]]), iterations=50, patience=3)
    assert roots.converged.tolist() == [False, True]
    assert roots.iterations[0] == 4
    assert abs(roots.x[1, 0]) < 1e-9

"""Models with delays from the literature. They are built once, so that the tests share their compiled kernels."""

import numpy as np

import ecoexplore as eco

HUTCHINSON = eco.Model(
    lambda t, y, p, past: p["r"] * y * (1 - past[0]),
    states=["N"],
    parameters={"r": 1.8, "tau": 1.0},
    initial=[0.5],
    delays=["tau"],
)
# From jitcdde 1.8 at a tolerance of 1e-11, for the logarithm of N, with tau = 1.
HUTCHINSON_PERIODS = {1.8: 4.1835339, 2.5: 5.3585110, 3.5: 9.7659856}
HUTCHINSON_MINIMA = {1.8: 0.19725356, 2.5: 1.5982791e-3, 3.5: 1.1106877e-11}
HUTCHINSON_MAXIMA = {1.8: 2.2985338, 2.5: 4.6805272, 3.5: 12.371657}


def _gestation(t, y, p, past):
    def eaten(prey, predator):
        return prey * predator / (1 + p["h"] * prey)

    return [y[0] * (1 - y[0] / p["K"]) - eaten(*y), p["e"] * eaten(*past[0]) - p["m"] * y[1]]


GESTATION = eco.Model(
    _gestation,
    states=["prey", "predator"],
    parameters={"K": 2.0, "h": 0.5, "e": 0.8, "m": 0.4, "tau": 1.0},
    initial=[1.0, 0.5],
    delays=["tau"],
)


def gestation_polynomials(K, h=0.5, e=0.8, m=0.4):
    """Return P and Q of the characteristic equation P(λ) + Q(λ) exp(-λτ) = 0 at the interior equilibrium."""
    prey = m / (e - m * h)
    predator = (1 - prey / K) * (1 + h * prey)
    by_prey = predator / (1 + h * prey) ** 2
    own = 1 - 2 * prey / K - by_prey
    return np.polymul([1, -own], [1, m]), np.array([-m, m * own + m * by_prey])


CROWDING = eco.Model(
    lambda t, y, p, past: [y[0] * (1 - p["a"] * past[0][0] - y[1]), y[1] * (y[0] - 1 - p["s"] * y[1])],
    states=["prey", "predator"],
    parameters={"a": 0.1, "s": 0.05, "tau": 1.0},
    initial=[1.0, 0.5],
    delays=["tau"],
)


def crowding_polynomials(a=0.1, s=0.05):
    prey, predator = np.linalg.solve([[a, 1], [1, -s]], [1, 1])
    return np.array([1, s * predator, prey * predator]), a * prey * np.array([1, s * predator])


def critical_delays(P, Q, longest):
    """Return every delay up to the longest at which P(iω) + Q(iω) exp(-iωτ) = 0, with its ω, by rising delay."""

    def squared_modulus(polynomial):
        along_axis = polynomial * 1j ** np.arange(len(polynomial))[::-1]
        return np.polymul(along_axis, along_axis.conj()).real

    found = []
    for root in np.roots(np.polysub(squared_modulus(P), squared_modulus(Q))):
        if abs(root.imag) < 1e-9 and root.real > 0:
            omega = root.real
            first = -np.angle(-np.polyval(P, 1j * omega) / np.polyval(Q, 1j * omega)) % (2 * np.pi) / omega
            found += [(delay, omega) for delay in np.arange(first, longest, 2 * np.pi / omega)]
    return np.array(sorted(found))


def _temporary_immunity(t, y, p, past):
    S, I, _ = y
    waning = p["gamma"] * past[0][1]
    return [waning - p["beta"] * S * I, (p["beta"] * S - p["gamma"]) * I, p["gamma"] * I - waning]


# Immunity lasts exactly tau, so R is gamma times the integral of I over that time.
IMMUNITY = eco.Model(
    _temporary_immunity,
    states=["S", "I", "R"],
    parameters={"beta": 3.0, "gamma": 1.0, "tau": 2.0},
    initial=[0.99, 0.01, 0.0],
    delays=["tau"],
    history=lambda t, p: [1.0, 0.0, 0.0],
)

"""A seasonal epidemic with a one-day vaccination campaign and a count of cases: its regime map against SciPy.

    python experiments/studies/vaccination_campaign.py [map.png]

In 20 cells picked at random, SciPy follows the same start for 400 years and stops at each end of the campaign. The
disease persists if its mean growth in the last 100 years is not negative. A cycle's length is the least number of
years after which the state returns.
"""

import sys

import numpy as np
from scipy.integrate import solve_ivp

import ecoexplore as eco

YEAR = 365.0
YEARS = 400
CELLS = 20
MODEL = eco.from_equations(
    """
    S' = mu*(N - S) + omega*R - force*S - campaign*S
    E' = force*S - (sigma + mu)*E
    I' = sigma*E - (gamma + mu)*I
    R' = gamma*I - (mu + omega)*R + campaign*S
    C' = sigma*E
    force = R0*gamma*(1 + epsilon*cos(2*pi*t/365))*I/N
    campaign = -log(1 - coverage)*(mod(t, 365) >= 250)*(mod(t, 365) < 251)
    """,
    parameters={
        **{"N": 1e6, "mu": 1 / (70 * YEAR), "omega": 1 / (8 * YEAR), "sigma": 1 / 3, "gamma": 1 / 7},
        **{"R0": 4, "epsilon": 0.25, "coverage": 0.2},
    },
    initial={"S": "0.25*N", "E": 100, "I": 100, "R": "0.75*N - 200", "C": 0},
)


def under_scipy(R0: float, coverage: float) -> tuple[bool, int, float]:
    """Return whether the disease persists, the years in the cycle (0 if over 16), and the mean cases a day."""
    p = MODEL.parameters

    def slopes(t: float, u: np.ndarray, campaign: float) -> list[float]:
        S, log_E, log_I, R, _ = u
        beta = R0 * p["gamma"] * (1 + p["epsilon"] * np.cos(2 * np.pi * t / YEAR)) / p["N"]
        return [
            p["mu"] * (p["N"] - S) + p["omega"] * R - (beta * np.exp(log_I) + campaign) * S,
            beta * S * np.exp(log_I - log_E) - p["sigma"] - p["mu"],
            p["sigma"] * np.exp(log_E - log_I) - p["gamma"] - p["mu"],
            p["gamma"] * np.exp(log_I) - (p["mu"] + p["omega"]) * R + campaign * S,
            p["sigma"] * np.exp(log_E),
        ]

    u = MODEL.initial
    u[1:3] = np.log(u[1:3])
    yearly = []
    for _ in range(YEARS):
        for span, campaign in (((0, 250), 0.0), ((250, 251), -np.log(1 - coverage)), ((251, YEAR), 0.0)):
            u = solve_ivp(slopes, span, u, "LSODA", args=(campaign,), rtol=1e-9, atol=1e-9).y[:, -1]
        yearly.append(u)
    susceptible, _, log_infected, _, cases = np.array(yearly).T
    persists = log_infected[-50:].max() > log_infected[-100:-50].max() - 1 and log_infected[-50:].max() > -20
    returns = [k for k in range(1, 17) if np.allclose(susceptible[-16:], susceptible[-16 - k : -k], rtol=1e-4)]
    years = returns[0] if returns else 0
    averaged = years or YEARS // 2
    return bool(persists), years, (cases[-1] - cases[-1 - averaged]) / (averaged * YEAR)


def main() -> None:
    ds = eco.sweep(MODEL, {"R0": np.linspace(1, 12, 48), "coverage": np.linspace(0, 0.8, 48)})
    if len(sys.argv) > 1:
        eco.plot.save(eco.plot.regime_map(ds, by="period"), sys.argv[1])
    print(f"{float((ds.kind == eco.Kind.undecided).mean()):.2%} of the cells are undecided.")
    agreed = 0
    for cell in np.random.default_rng(0).choice(ds.kind.size, CELLS, replace=False):
        run = ds.isel(dict(zip(ds.kind.dims, np.unravel_index(cell, ds.kind.shape))))
        kind = eco.Kind(run.kind.item())
        years = {eco.Kind.equilibrium: 1, eco.Kind.cycle: run.period.item() / YEAR}.get(kind, 0)
        ours = (run.survives.sel(state="I").item(), round(years), run.accumulation_rate.sel(state="C").item())
        theirs = under_scipy(run.R0.item(), run.coverage.item())
        agrees = ours[:2] == theirs[:2] and np.isclose(ours[2], theirs[2], rtol=1e-4 if years else 0.02, atol=1e-6)
        agreed += agrees
        print(
            f"R0 {run.R0:5.2f}, coverage {run.coverage:.2f}: {kind.word:11} persists {ours[0]:d} and {theirs[0]:d}, "
            f"years {ours[1]} and {theirs[1]}, cases a day {ours[2]:.4f} and {theirs[2]:.4f}{'' if agrees else ' !'}"
        )
    print(f"{agreed} of {CELLS} cells agree.")


if __name__ == "__main__":
    main()

"""Calibrate an epidemic model, an ODE, on simulated daily case counts."""

from pathlib import Path

import numpy as np
from scipy import integrate, special, stats

import torchis

POPULATION, DAYS = 100_000, 70
TRUTH = {"transmission": 0.45, "recovery": 0.2, "first_cases": 12.0, "reported": 0.3}
PRIOR = {
    "transmission": (0.05, 1.5),
    "recovery": stats.lognorm(0.5, scale=0.15),
    "first_cases": stats.loguniform(1, 1000),
}
NUISANCE = {"reported": stats.beta(2, 4)}  # It never reaches the model, so it costs no calls.


def infections(p):
    """The slow model: each day's new infections in the SIR equations."""

    def change(state, _):
        susceptible, infected = state
        new = p["transmission"] * susceptible * infected / POPULATION
        return -new, new - p["recovery"] * infected

    path = integrate.odeint(change, [POPULATION - p["first_cases"], p["first_cases"]], np.arange(DAYS + 1.0))
    return np.maximum(-np.diff(path[:, 0]), 1e-9)


REPORTS = np.random.default_rng(1).poisson(TRUTH["reported"] * infections(TRUTH))
LOG_FACTORIALS = special.gammaln(REPORTS + 1).sum()


def log_likelihood(daily, nuisance):
    """The cheap comparison: Poisson counts of a share of the infections."""
    rates = nuisance["reported"][..., None] * daily
    return (REPORTS * np.log(rates) - rates).sum(-1) - LOG_FACTORIALS


TARGET = torchis.ForwardTarget(infections, PRIOR, log_likelihood=log_likelihood, nuisance=NUISANCE)

if __name__ == "__main__":
    result = torchis.sample(TARGET, budget=400, seed=0)
    table = str(result).splitlines()
    for row, truth in enumerate(["truth", *TRUTH.values()]):
        table[row] += f"  {truth:>6}"
    print("", *table, sep="\n")

    Path("output").mkdir(exist_ok=True)
    result.plot_posterior(truths=TRUTH).savefig("output/epidemic.png", dpi=80)
    print("\nThe corner plot is in output/epidemic.png")

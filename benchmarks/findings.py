"""How often findings blame a true model and name a planted fault, and how well forecasts cover.

Run `python -m benchmarks.findings [DATA SETS]`. Every fit reuses the calls of one first run.
"""

import collections
import sys

import numpy as np
import pandas as pd
from scipy import signal, stats

import torchis
from benchmarks.report import table, write_section
from torchis import noise

TIMES, PAST = np.arange(240) / 100, 200
PRIOR = {"height": (20, 30), "rate": (0.5, 0.9)}
SD, SHARE, AR1, DISPERSION = (
    stats.loguniform(0.3, 3),
    stats.loguniform(0.05, 0.3),
    stats.uniform(0, 0.9),
    stats.loguniform(3, 30),
)
OF_RESIDUALS = {"model_misfit", "correlated_residuals", "uneven_residuals", "outliers"}


def model(p):
    return pd.Series(p["height"] * np.exp(-p["rate"] * TIMES), TIMES)


def autoregressive(random, rho):
    shocks = random.normal(size=len(TIMES))
    shocks[1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], shocks)


def draw(prior, random):
    return prior.rvs(random_state=random)


def clumped(mean, random, size):
    return random.negative_binomial(size, size / (size + mean))


TRUE = [  # An error model, and data from it, given the outputs, a generator and the outputs to a datum.
    (1.0, lambda f, r, step: r.normal(f)),
    (SD, lambda f, r, step: r.normal(f, draw(SD, r))),
    (
        noise.Normal(SD, ar1=AR1),
        lambda f, r, step: f + draw(SD, r) * autoregressive(r, draw(AR1, r) ** (1 / step)),
    ),
    (noise.Normal(0.3, SHARE), lambda f, r, step: r.normal(f, 0.3 + draw(SHARE, r) * f)),
    (noise.StudentT(SD, 4), lambda f, r, step: f + draw(SD, r) * r.standard_t(4, len(f))),
    (noise.LogNormal(SHARE), lambda f, r, step: r.lognormal(np.log(f), draw(SHARE, r))),
    (noise.Poisson(), lambda f, r, step: r.poisson(f)),
    (noise.NegativeBinomial(DISPERSION), lambda f, r, step: clumped(f, r, draw(DISPERSION, r))),
]
FAULTS = [  # In words; the finding; the noise that is assumed; and the data.
    ("The sd is 1.5 times that given", "model_misfit", 1.0, lambda f, r: r.normal(f, 1.5)),
    ("Counts have twice Poisson's variance", "model_misfit", noise.Poisson(), lambda f, r: clumped(f, r, f)),
    (
        "The lag-1 correlation is 0.5",
        "correlated_residuals",
        SD,
        lambda f, r: f + autoregressive(r, 0.5**0.5),
    ),
    (
        "The sd is 8% of the output, which falls fourfold",
        "uneven_residuals",
        SD,
        lambda f, r: r.normal(f, 0.08 * f),
    ),
    (
        "One datum is six sds out",
        "outliers",
        SD,
        lambda f, r: np.where(np.arange(240) == 2 * r.integers(100), f + 6, r.normal(f)),
    ),
    (
        "The true height is just beyond the prior",
        "against_bound",
        1.0,
        lambda f, r: r.normal(f * 30.3 / f[0]),
    ),
]


def outputs(random):
    return model({name: random.uniform(*ends) for name, ends in PRIOR.items()}).to_numpy()


def fit(data, step, errors, seed, earlier, simulate=model, prior=PRIOR):
    target = torchis.ForwardTarget(simulate, prior, pd.Series(data, TIMES)[:PAST:step], errors)
    return torchis.sample(target, evaluations=earlier, seed=seed, progress=False)


def names(result):
    return {finding.name for finding in result.findings}


def main(count=200):
    random = np.random.default_rng(0)
    first = fit(outputs(random), 50, 3.0, 0, None)
    blamed, any_blamed, covered, one_covered = collections.Counter(), 0, [], 0
    for seed in range(count):
        (errors, make), step = TRUE[seed % len(TRUE)], (10, 4, 1)[seed % 3]
        data = make(outputs(random), random, step).astype(float)
        result = fit(data, step, errors, seed, first)
        blamed.update(found := names(result) & OF_RESIDUALS)
        any_blamed += bool(found)
        low, high = result.forecasts["data"].band[:, PAST:].numpy()
        inside = (low <= data[PAST:]) & (data[PAST:] <= high)
        covered.append(inside.mean())
        one_covered += inside[random.integers(len(inside))]
    rows, each = [], count // 5
    for words, name, errors, make in FAULTS:
        hits = sum(
            name in names(fit(make(outputs(random), random), 2, errors, seed, first)) for seed in range(each)
        )
        rows.append([words, f"`{name}`", f"{hits} of {each}"])

    def spare(p):
        return model(p) * p["gain"]

    hits, earlier = 0, None
    for seed in range(each):
        result = fit(random.normal(outputs(random)), 2, 1.0, seed, earlier, spare, PRIOR | {"gain": (0.5, 2)})
        hits, earlier = hits + ("unidentified" in names(result)), earlier or result
    rows.append(["Two parameters enter only as their product", "`unidentified`", f"{hits} of {each}"])
    kinds = ", ".join(f"`{name}` {times}" for name, times in blamed.most_common())
    write_section(
        "findings.md",
        "findings",
        f"Of {count} data sets from a true model, {any_blamed} got a finding about the residuals or the fit"
        f"{f' ({kinds})' if kinds else ''}. Forecast bands of 95% held one random later datum for "
        f"{one_covered} of them, where the binomial error is {(count * 0.95 * 0.05) ** 0.5:.1f}. They held "
        f"{np.mean(covered):.1%} ± {np.std(covered) / count**0.5:.1%} of all the later data.\n\n"
        + table(["Planted fault, in 100 data", "Finding", "Found"], rows),
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

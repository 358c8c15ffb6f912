"""Random fits with wide priors and answers by quadrature: how often is `sample` reliable, and wrong?

Each model is an amplitude times a curve of one or two more parameters, so the amplitude is integrated in
closed form and the rest on a grid that is refined where the mass is.
"""

import argparse
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

import torchis
from benchmarks.report import table, write_section

LIMITS = {"ks": 0.08, "tail": 0.03, "evidence": 0.3}
AMPLITUDE = 5.0  # Its prior is uniform from zero to this.


def uniform(low, high):
    return stats.uniform(low, high - low)


def draw_kind(kind, random):
    """A curve of the columns of its parameters, their priors, and their true values."""
    n, between = int(random.integers(12, 40)), random.uniform
    t, uneven, wide = np.linspace(0, 10, n), np.sort(between(0, 10, n)), stats.loguniform
    rates = np.exp(between([-2.3, -0.2], [-1.2, 1]))
    if kind == "aliases":
        return lambda w: np.cos(w * t) * np.exp(-t / 8), [uniform(0.1, between(5, 20))], [between(1, 4)]
    if kind == "period and phase":
        priors = [wide(between(0.7, 2), 50), uniform(-np.pi, np.pi)]
        return lambda p, f: np.sin(2 * np.pi * uneven / p + f), priors, [between(2.2, 6), between(-2, 2)]
    if kind == "swapped rates":
        priors = [wide(0.01, between(5, 30)), uniform(0, between(3, 6))]
        return lambda a, b: np.exp(-a * t) + np.exp(-b * t), priors, rates
    if kind == "absorption":
        priors = [wide(0.01, between(5, 30)), wide(0.005, between(4, 20))]
        return (
            lambda a, b: a * t * np.exp(-np.minimum(a, b) * t) * special.exprel(-abs(a - b) * t),
            priors,
            rates[::-1],
        )
    if kind == "one line of several":
        centres, x = between(1, 9, 3), np.linspace(0, 10, 2 * n + 30)
        lines = np.exp(-0.5 * ((x - centres[:, None]) / 0.3) ** 2).T @ between(0.85, 1, 3)
        return lambda c, w: np.exp(-0.5 * ((x - c) / w) ** 2), [uniform(0, 10), wide(0.05, 1)], lines
    if kind == "mirrored source":
        east, north = np.linspace(-5, 5, 8), random.normal(0, 0.03, 8)
        truth = [between(-3, 3), between(2, 5)]
        return lambda e, m: np.hypot(e - east, m - north) / 5, [uniform(-10, 10)] * 2, truth
    if kind == "plateaus":
        decades = between(3, 6)
        priors = [wide(10**-decades, 10**decades)] * 2
        return lambda a, b: np.exp(-a * t) * -np.expm1(-b * (t + 0.5)), priors, [rates[0], between(1, 30)]
    if kind == "saturation":
        priors = [wide(1e-3, 1e4), uniform(0.3, between(3, 8))]
        return lambda k, h: 1 / (1 + (k / (t + 0.2)) ** h), priors, [between(1, 15), between(0.8, 2.5)]
    if kind == "resonance":
        priors = [wide(0.3, 30), wide(0.005, 2)]
        truth = [between(2, 8), between(0.05, 0.3)]
        return lambda w, z: 0.3 / np.hypot(1 - ((t + 0.3) / w) ** 2, 2 * z * (t + 0.3) / w), priors, truth
    assert kind == "early stop"

    def runaway(r, c):
        level = np.exp(r * t) + c * t
        return np.where(np.maximum.accumulate(level, -1) < 8, level / 4, np.nan)

    return runaway, [wide(0.01, 3), uniform(-1, 4)], [between(0.1, 0.17), between(0.05, 0.2)]


KINDS = [
    "aliases",
    "period and phase",
    "swapped rates",
    "absorption",
    "one line of several",
    "mirrored source",
    "plateaus",
    "saturation",
    "resonance",
    "early stop",
]


@dataclass
class Fit:
    """Data from `amplitude * curve`, with a noise that is known or has a log-uniform prior."""

    curve: Callable
    priors: list
    data: np.ndarray
    sd: float
    known: bool

    @classmethod
    def drawn(cls, number):
        random = np.random.default_rng([number, 2026])
        curve, priors, truth = draw_kind(KINDS[number % len(KINDS)], random)
        clean = random.uniform(0.7, 1.5) * (curve(*truth) if len(truth) == len(priors) else truth)
        sd = float(np.abs(clean).max() * np.exp(random.uniform(np.log(0.015), np.log(0.3))))
        return cls(curve, priors, random.normal(clean, sd), sd, bool(random.integers(2)))

    def target(self):
        noise = self.sd if self.known else stats.loguniform(self.sd / 10, 30 * self.sd)
        prior = [(0, AMPLITUDE), *self.priors]
        return torchis.ForwardTarget(
            lambda x: x[0] * self.curve(*x[1:]), prior, self.data, noise, on_failure="impossible"
        )

    def quadrature(self, size=40_000):
        """The log evidence, and draws of the model's parameters."""
        k = len(self.priors)
        width = 1 / (20_000 if k == 1 else 250)
        cells = (np.indices((round(1 / width),) * k).reshape(k, -1).T + 0.5) * width
        sds = np.array([self.sd]) if self.known else self.sd / 10 * 300 ** ((np.arange(40) + 0.5) / 40)
        while True:
            log_masses, best, spread = self._integrated(cells, sds)
            totals = special.logsumexp(log_masses, 1)
            weights = special.softmax(totals)
            kept = totals > totals.max() - 25
            if weights.max() < 5e-4 or kept.sum() * 3**k > 300_000 or k == 1:
                break
            width /= 3
            cells = (cells[kept, None] + width * (np.indices((3,) * k).reshape(k, -1).T - 1)).reshape(-1, k)
        random = np.random.default_rng(0)
        rows, columns = np.divmod(
            random.choice(log_masses.size, size, p=special.softmax(log_masses.ravel())), len(sds)
        )
        mean, sd = best[rows], spread[rows] * sds[columns]
        amplitudes = stats.truncnorm(-mean / sd, (AMPLITUDE - mean) / sd, mean, sd).rvs(random_state=random)
        quantiles = cells[rows] + width * random.uniform(-0.5, 0.5, (size, k))
        draws = np.column_stack(
            [amplitudes, *(p.ppf(q) for p, q in zip(self.priors, quantiles.T, strict=True))]
        )
        return special.logsumexp(totals) + k * np.log(width) - np.log(len(sds)), draws

    def _integrated(self, cells, sds):
        """For each cell and sd, the log-likelihood with the amplitude integrated out; and its Gaussian."""
        shapes = self.curve(*(p.ppf(q)[:, None] for p, q in zip(self.priors, cells.T, strict=True)))
        squares = np.maximum(np.square(shapes).sum(1), 1e-12 * self.sd**2)
        best, spread = shapes @ self.data / squares, squares**-0.5
        misfit = self.data @ self.data - best**2 * squares
        low, high = np.sort([np.abs(best), np.abs(AMPLITUDE - best)], 0)[..., None] / (spread[:, None] * sds)
        within = ((best > 0) & (best < AMPLITUDE))[:, None]
        near, far = special.log_ndtr(np.where(within, low, -low)), special.log_ndtr(-high)
        share = (
            near
            + np.log(-np.expm1(far - near))
            + np.log(spread[:, None] * sds * (2 * np.pi) ** 0.5 / AMPLITUDE)
        )
        values = share - misfit[:, None] / (2 * sds**2) - len(self.data) * np.log(sds * (2 * np.pi) ** 0.5)
        return np.nan_to_num(values, nan=-np.inf), best, spread


def attempt(number):
    with np.errstate(all="ignore"):
        fit = Fit.drawn(number)
        log_evidence, truth = fit.quadrature()
        result = torchis.sample(fit.target(), seed=number, progress=False)
    draws = result.draws(20_000).numpy()[:, : truth.shape[1]]
    ends = np.quantile(draws, [0.025, 0.975], 0)
    errors = {
        "ks": max(stats.ks_2samp(a, b).statistic for a, b in zip(draws.T, truth.T, strict=True)),
        "tail": np.abs((truth[:, None] < ends).mean(0) - [[0.025], [0.975]]).max(),
        "evidence": abs(result.log_evidence - log_evidence),
    }
    solved = all(errors[name] < limit for name, limit in LIMITS.items())
    doubts = [doubt.name for doubt in result.doubts]
    return {"number": number, "solved": solved, "doubts": doubts, "calls": result.num_evaluations, **errors}


def summary(name, runs):
    reliable = [run for run in runs if not run["doubts"]]
    solved, wrong = sum(run["solved"] for run in runs), sum(not run["solved"] for run in reliable)
    return name, len(runs), solved, len(reliable), wrong, int(np.median([run["calls"] for run in runs]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=200)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--workers", type=int, default=2)
    args, runs = parser.parse_args(), []
    with ProcessPoolExecutor(args.workers) as pool:
        for run in pool.map(attempt, range(args.first, args.first + args.fits)):
            print(KINDS[run["number"] % len(KINDS)], run, flush=True)
            runs.append(run)
    rows = [
        summary(kind, [run for run in runs if KINDS[run["number"] % len(KINDS)] == kind]) for kind in KINDS
    ]
    header = "Kind", "Fits", "Solved", "Reliable", "Reliable and wrong", "Median calls"
    write_section("calibrations.md", "random fits", table(header, [*rows, summary("**All**", runs)]))

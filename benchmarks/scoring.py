"""Running torchis on a problem, and scoring any sampler's answer."""

import time
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

import torchis
from benchmarks.report import table

SOLVED = "gsKL under 0.1, every marginal KS distance under 0.08 and the log evidence within 0.2"


def tight_budget(problem):
    """A quarter of the default of `sample`."""
    return 50 * (problem.dim + 2)


class Meter:
    """A problem's likelihood that counts its calls, and the CPU seconds that pass outside them."""

    def __init__(self, problem, noise=0.0, seed=0):
        self.problem, self.noise, self.random = problem, noise, np.random.default_rng([seed, 1])
        self.calls, self.inside, self.start = 0, 0.0, time.process_time()

    def __call__(self, x):
        start, self.calls = time.process_time(), self.calls + 1
        with np.errstate(all="ignore"):
            value = float(self.problem.log_likelihood(np.ravel(x)))
        self.inside += time.process_time() - start
        return value + self.noise * self.random.standard_normal()

    @property
    def overhead(self):
        return time.process_time() - self.start - self.inside


class SimulatorMeter(Meter):
    def __call__(self, theta):
        start, self.calls = time.process_time(), self.calls + 1
        outputs = self.problem.simulate(theta)
        self.inside += time.process_time() - start
        return outputs


@dataclass
class Score:
    gskl: float
    ks: float
    evidence_gap: float
    evidence_error: float
    trusted: bool
    calls: int
    overhead: float

    @property
    def solved(self):
        return self.gskl < 0.1 and self.ks < 0.08 and self.evidence_gap < 0.2

    @property
    def covered(self):
        return self.evidence_gap <= 2 * np.hypot(self.evidence_error, 0.005)  # The reference's own error.


def score(meter, draws, log_evidence, error, trusted):
    """Compare equally weighted draws with the reference, where the prior is standard normal."""
    overhead, problem = meter.overhead, meter.problem
    true_evidence, true_draws = problem.reference
    ours, theirs = (
        special.ndtri(np.clip([p.cdf(c) for p, c in zip(problem.prior, x.T, strict=True)], 1e-15, 1 - 1e-15))
        for x in (np.asarray(draws), true_draws)
    )
    shift = np.outer(gap := ours.mean(1) - theirs.mean(1), gap)
    a, b = (np.cov(x) + 1e-14 * np.eye(problem.dim) for x in (ours, theirs))
    gskl = (np.trace(np.linalg.solve(a, b + shift) + np.linalg.solve(b, a + shift)) - 2 * problem.dim) / 4
    ks = stats.ks_2samp(ours, theirs, axis=1, method="asymp").statistic.max()
    return Score(gskl, ks, abs(log_evidence - true_evidence), error, bool(trusted), meter.calls, overhead)


def run_torchis(problem, seed, guess=None, noise=0.0, **options):
    meter = Meter(problem, noise, seed)
    options |= {"guess": guess, "noise": noise or None}
    result = torchis.sample(meter, problem.prior, seed=seed, progress=False, **problem.options | options)
    return score(meter, result.draws(20_000), result.log_evidence, result.log_evidence_error, result.reliable)


def median(runs, field):
    return float(np.median([getattr(run, field) for run in runs]))


def details(scores, problems):
    """A table of medians, from the runs of each problem and method."""
    header = [
        "Problem",
        "Method",
        "Solved",
        "Claimed",
        "gsKL",
        "Log evidence off by",
        "Calls",
        "Overhead (s)",
    ]
    rows = [
        [
            "" if index else f"{name} ({problems[name].dim})",
            method,
            f"{sum(run.solved for run in runs)} of {len(runs)}",
            sum(run.trusted for run in runs),
            *(median(runs, field) for field in ("gskl", "evidence_gap")),
            f"{median(runs, 'calls'):,.0f}",
            median(runs, "overhead"),
        ]
        for name, own in scores.items()
        for index, (method, runs) in enumerate(own.items())
        if runs
    ]
    return table(header, rows)

"""Known posteriors, and the comparison of a result with one."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import special, stats

import torchis


def sample(*args, seed=0, **options):
    return torchis.sample(*args, seed=seed, progress=False, **options)


def doubts(result):
    return {doubt.name: doubt for doubt in result.doubts}


class Counted:
    """A function that keeps the points at which it was called."""

    def __init__(self, function):
        self.function, self.calls = function, []

    def __call__(self, point):
        self.calls.append(point)
        return self.function(point)


@dataclass
class Truth:
    """The log evidence, and each parameter's mean, sd and 95% interval, `(D, 2)`."""

    log_evidence: float
    mean: np.ndarray
    sd: np.ndarray
    ends: np.ndarray

    @classmethod
    def on_grid(cls, log_likelihood, prior, ranges=None, n=300):
        """By the midpoint rule. The likelihood takes the columns of many points, `(D, n)`."""
        prior = [stats.uniform(p[0], p[1] - p[0]) if isinstance(p, tuple) else p for p in prior]
        edges = [np.linspace(*ends, n + 1) for ends in ranges or [p.support() for p in prior]]
        grid = np.stack(np.meshgrid(*[(e[1:] + e[:-1]) / 2 for e in edges], indexing="ij"))
        columns = grid.reshape(len(prior), -1)
        values = log_likelihood(columns) + sum(p.logpdf(x) for p, x in zip(prior, columns, strict=True))
        weights = special.softmax(values)
        mean, ends = columns @ weights, []
        for axis, edge in enumerate(edges):
            marginal = np.moveaxis(weights.reshape(grid.shape[1:]), axis, 0).reshape(n, -1).sum(1)
            ends.append(np.interp([0.025, 0.975], np.r_[0, marginal.cumsum()], edge))
        log_evidence = special.logsumexp(values) + sum(np.log(e[1] - e[0]) for e in edges)
        return cls(log_evidence, mean, np.sqrt((columns.T - mean).T ** 2 @ weights), np.array(ends))

    @classmethod
    def of_regression(cls, design, data, noise, prior_sd):
        """For `data = design @ x` plus Gaussian noise, under a centred Gaussian prior."""
        precision = design.T @ design / noise**2 + np.eye(design.shape[1]) / prior_sd**2
        covariance = np.linalg.inv(precision)
        mean, sd = covariance @ design.T @ data / noise**2, np.sqrt(covariance.diagonal())
        joint = (
            stats.norm.logpdf(data, design @ mean, noise).sum() + stats.norm.logpdf(mean, 0, prior_sd).sum()
        )
        log_evidence = joint + np.linalg.slogdet(2 * np.pi * covariance).logabsdet / 2
        return cls(log_evidence, mean, sd, mean[:, None] + sd[:, None] * stats.norm.ppf([0.025, 0.975]))

    def check(self, result, *, reliable=True):
        """The evidence is within its error, and the moments are as good as a few hundred draws would give."""
        assert result.reliable or not reliable, result
        assert result.log_evidence_error < 0.2, result
        assert result.log_evidence == pytest.approx(
            self.log_evidence, abs=4 * result.log_evidence_error + 0.02
        )
        np.testing.assert_allclose((result.samples.mean.numpy() - self.mean) / self.sd, 0, atol=0.2)
        np.testing.assert_allclose(result.samples.cov.diagonal().sqrt(), self.sd, rtol=0.15)

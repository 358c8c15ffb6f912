"""Posteriors with known answers, each hard in its own way.

Every problem comes with a density that can be sampled and lies close to its likelihood. Importance
sampling from that density gives the reference answer, with no help from torchis.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import optimize, special, stats


@dataclass
class Problem:
    prior: list
    log_likelihood: Callable  # Takes (..., d), so that the reference can be vectorised.
    helper: Callable  # From a generator and a count to draws and their log-density.
    options: dict = field(default_factory=dict)

    @property
    def dim(self):
        return len(self.prior)

    @cached_property
    def reference(self):
        """The log evidence, and equally weighted posterior draws."""
        rng = np.random.default_rng(0)
        points, log_helper = self.helper(rng, 400_000)
        log_prior = sum(prior.logpdf(column) for prior, column in zip(self.prior, points.T, strict=True))
        with np.errstate(all="ignore"):
            log_weights = np.where(np.isfinite(log_prior), self.log_likelihood(points) + log_prior, -np.inf)
        log_weights -= log_helper
        draws = rng.choice(points, 50_000, p=special.softmax(log_weights))
        return special.logsumexp(log_weights) - np.log(len(points)), draws


def box(dim, low, high):
    return [stats.uniform(low, high - low)] * dim


def log_normal(x, mean=0.0, sd=1.0):
    return (-0.5 * ((x - mean) / sd) ** 2 - np.log(sd) - 0.5 * np.log(2 * np.pi)).sum(-1)


def rotation(dim):
    return np.linalg.qr(np.random.default_rng(dim).standard_normal((dim, dim)))[0]


def exact(prior, log_density, draw, **options):
    """A problem whose likelihood is a normalised density that `draw` samples."""
    return Problem(prior, log_density, lambda rng, n: (x := draw(rng, n), log_density(x)), options)


def fitted(prior, log_likelihood, start):
    """A problem with real data, whose helper is a wide Student-t at the mode near `start`."""

    def helper(rng, n):
        def loss(x):
            return -log_likelihood(x) - sum(p.logpdf(value) for p, value in zip(prior, x, strict=True))

        mode = optimize.minimize(loss, start, method="Nelder-Mead", options={"maxfev": 4000}).x
        shape = np.linalg.inv(
            optimize.approx_fprime(mode, lambda x: optimize.approx_fprime(x, loss, 1e-5), 1e-5)
        )
        wide = stats.multivariate_t(mode, shape + shape.T, df=4)
        points = wide.rvs(n, random_state=rng)
        return points, wide.logpdf(points)

    return Problem(prior, log_likelihood, helper)


def gaussian(prior, mean, root):
    inverse, log_volume = np.linalg.inv(root), np.linalg.slogdet(root)[1]
    return exact(
        prior,
        lambda x: log_normal((x - mean) @ inverse.T) - log_volume,
        lambda rng, n: mean + rng.standard_normal((n, len(root))) @ root.T,
    )


def correlated(dim):
    """A Gaussian whose axes are turned at random and differ tenfold in length."""
    return gaussian(box(dim, -10, 10), np.linspace(-2, 2, dim), rotation(dim) * np.geomspace(0.1, 1, dim))


def needle():
    """Correlations of 0.9999."""
    return gaussian(box(3, -10, 10), np.array([1, -2, 3]), np.linalg.cholesky(0.9999 + 0.0001 * np.eye(3)))


def speck():
    """A posterior that fills about 1e-15 of its prior."""
    root = rotation(6) * np.geomspace(0.01, 0.3, 6)
    return gaussian([stats.norm(0, 20)] * 6, np.array([30, -10, 5, 0, 12, -25]), root)


def mixture(prior, weights, centres, sds):
    centres, sds = np.array(centres, float), np.array(sds)[:, None]

    def draw(rng, n):
        parts = rng.choice(len(weights), n, p=weights)
        return centres[parts] + sds[parts] * rng.standard_normal((n, len(prior)))

    return exact(
        prior, lambda x: special.logsumexp(log_normal(x[..., None, :], centres, sds), -1, weights), draw
    )


def random_mixture(seed):
    """Two to four round modes, anywhere in a box of two to five dimensions."""
    rng = np.random.default_rng(seed)
    dim, count = int(rng.integers(2, 6)), int(rng.integers(2, 5))
    weights, centres = rng.dirichlet(np.full(count, 4.0)), rng.uniform(-7, 7, (count, dim))
    return mixture(box(dim, -10, 10), weights, centres, rng.uniform(0.5, 1, count))


def funnel():
    def draw(rng, n):
        x = rng.standard_normal((n, 4))
        return np.column_stack([x[:, 0], x[:, 1:] * np.exp(x[:, :1] / 2)])

    def log_density(x):
        return log_normal(x[..., :1]) + log_normal(x[..., 1:], 0, np.exp(x[..., :1] / 2))

    return exact([stats.norm(1, 4)] * 4, log_density, draw)


def twisted():
    """Two curved ridges."""

    def bend(x):
        return 0.5 * np.stack([0 * x[..., 0], x[..., 0] ** 2, 0 * x[..., 0], -(x[..., 2] ** 2)], -1)

    sd = np.array([1, 0.3, 1, 0.5])
    return exact(
        box(4, -12, 15),
        lambda x: log_normal(x - bend(x), 0, sd),
        lambda rng, n: (x := sd * rng.standard_normal((n, 4))) + bend(x),
    )


def ring():
    def helper(rng, n):
        return rng.uniform(-4, 4, (n, 2)), np.full(n, -np.log(64))

    return Problem(
        box(2, -5, 6), lambda x: log_normal(np.linalg.norm(x, axis=-1, keepdims=True), 2, 0.2), helper
    )


def heavy_tails():
    student = stats.multivariate_t([2, -1, 0], [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 0.2]], df=4)
    return exact([stats.norm(0, 8)] * 3, student.logpdf, lambda rng, n: student.rvs(n, random_state=rng))


def cut():
    """Impossible beyond a plane through the mode."""
    whole = gaussian(box(3, -8, 8), np.array([1, 2, -1]), np.diag([1, 0.5, 0.7]))
    return Problem(
        whole.prior, lambda x: np.where(x.sum(-1) < 2, whole.log_likelihood(x), -np.inf), whole.helper
    )


def corner():
    """The mode lies on two bounds of the prior."""
    return gaussian(box(3, 0, 10), np.array([0, 10.2, 4]), np.diag([0.3, 0.5, 0.4]))


def explosive():
    """Poisson counts with a log link: the likelihood falls to -1e100 and beyond within the prior."""
    turn = 8 * rotation(4)

    def log_density(x):
        y = (x - 1) @ turn
        return (5 * y - np.exp(y) - special.gammaln(5)).sum(-1) + 4 * np.log(8)

    return exact(
        box(4, -30, 20), log_density, lambda rng, n: 1 + np.log(rng.gamma(5, size=(n, 4))) @ turn.T / 64
    )


def wrapped():
    """An angle whose mode straddles the ends of its range."""

    def log_density(x):
        return stats.vonmises.logpdf(x[..., 0], 8, 0.1) + log_normal(x[..., 1:], np.sin(x[..., :1]), 0.3)

    def draw(rng, n):
        angle = rng.vonmises(0.1, 8, n) % (2 * np.pi)
        return np.column_stack([angle, rng.normal(np.sin(angle), 0.3)])

    return exact([stats.uniform(0, 2 * np.pi), stats.norm(0, 3)], log_density, draw, periodic=[0])


def growth():
    """A logistic growth curve with unknown noise, under log-uniform and heavy-tailed priors."""
    times = np.linspace(0, 12, 30)

    def curve(x):
        capacity, rate, midpoint = x[..., :1], x[..., 1:2], x[..., 2:3]
        return capacity * special.expit(rate * (times - midpoint))

    seen = np.random.default_rng(2).normal(curve(np.array([40, 0.8, 6])), 2)
    prior = [
        stats.loguniform(1, 1e4),
        stats.loguniform(0.01, 10),
        stats.uniform(0, 20),
        stats.halfcauchy(0, 5),
    ]
    return fitted(prior, lambda x: log_normal(seen, curve(x), x[..., 3:]), [40, 0.8, 6, 2])


def logistic():
    """Logistic regression on eight correlated features."""
    rng = np.random.default_rng(3)
    features = rng.standard_normal((80, 8)) + 0.7 * rng.standard_normal((80, 1))
    signs = np.where(rng.random(80) < special.expit(features @ np.linspace(-1, 1, 8)), 1, -1)
    return fitted(
        [stats.norm(0, 3)] * 8, lambda x: special.log_expit(signs * (x @ features.T)).sum(-1), np.zeros(8)
    )


def oscillator():
    """A damped wave, with lesser modes at wrong frequencies."""
    times = np.linspace(0, 6, 40)

    def wave(x):
        return x[..., :1] * np.exp(-x[..., 1:2] * times) * np.cos(x[..., 2:3] * times)

    seen = np.random.default_rng(4).normal(wave(np.array([2, 0.3, 2.6])), 0.3)
    prior = [stats.uniform(0, 5), stats.expon(0, 1), stats.uniform(0, 6), stats.halfnorm(0, 1)]
    return fitted(prior, lambda x: log_normal(seen, wave(x), x[..., 3:]), [2, 0.3, 2.6, 0.3])


PROBLEMS = {
    "correlated": correlated(5),
    "needle": needle(),
    "speck": speck(),
    "funnel": funnel(),
    "twisted": twisted(),
    "ring": ring(),
    "heavy_tails": heavy_tails(),
    "cut": cut(),
    "corner": corner(),
    "explosive": explosive(),
    "wrapped": wrapped(),
    "three_modes": mixture(box(2, -10, 10), [0.5, 0.3, 0.2], [[-5, 4], [6, 5], [1, -6]], [0.8, 0.5, 0.6]),
    "far_modes": mixture(box(5, -10, 10), [0.6, 0.4], [[3, 3, -2, 0, 1], [-4, -1, 3, 2, -2]], [0.5, 0.6]),
    "growth": growth(),
    "logistic": logistic(),
    "oscillator": oscillator(),
}

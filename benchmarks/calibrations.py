"""Simulators to fit to simulated data, each hard in its own way.

All are closed forms that take `(..., d)`, so that their reference answers are quick.
"""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special, stats

import torchis
from benchmarks import tempering
from benchmarks.problems import log_normal


@dataclass
class Calibration:
    slow: list  # The priors of the simulator's parameters.
    fast: list  # The priors of those that only the comparison with data needs.
    model: Callable  # NaN where the solver fails.
    score: Callable  # The log-likelihood of outputs and fast parameters.
    scatter: float = 0.0  # The sd that a stochastic simulator adds to each output.

    @property
    def prior(self):
        return self.slow + self.fast

    @property
    def dim(self):
        return len(self.prior)

    @property
    def options(self):
        """What `sample` is told when it gets one log-likelihood."""
        return {"noise": "unknown"} if self.scatter else {}

    def simulate(self, theta):
        """The outputs at one point. Their scatter is seeded by the point, so that runs repeat."""
        theta = np.array(theta, float)
        with np.errstate(all="ignore"):
            outputs = self.model(theta)
        return np.random.default_rng(zlib.crc32(theta)).normal(outputs, self.scatter)

    def log_likelihood(self, x):
        return self._scored(self.simulate, x)

    def target(self, simulate=None):
        simulate = simulate or self.simulate
        return torchis.ForwardTarget(simulate, self.slow, log_likelihood=self.score, nuisance=self.fast)

    @cached_property
    def reference(self):
        """The log evidence, and equally weighted posterior draws, with no scatter."""
        return tempering.solve(self.prior, lambda x: self._scored(self.model, x))

    def _scored(self, model, x):
        theta, fast = np.split(np.asarray(x), [len(self.slow)], -1)
        with np.errstate(all="ignore"):
            values = self.score(model(theta), fast)
        return np.where(np.isnan(values), -np.inf, values)[()]


def unpack(theta):
    """Each parameter as a column, to broadcast against times."""
    return np.moveaxis(theta, -1, 0)[..., None]


def between(low, high):
    return stats.uniform(low, high - low)


def measured(slow, model, truth, sd, *, known, seed, scatter=0.0):
    """A calibration on data with Gaussian noise."""
    seen = np.random.default_rng(seed).normal(model(np.array(truth, float)), sd)
    fast = [] if known else [stats.loguniform(sd / 10, sd * 30)]
    return Calibration(slow, fast, model, lambda y, s: log_normal(seen, y, sd if known else s), scatter)


def flip_flop():
    """A drug taken by mouth. Swapping absorption and elimination gives the same curve at another volume."""
    hours = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 10, 12, 16, 20, 24])

    def concentration(theta):
        absorption, elimination, volume = unpack(theta)
        absorbed = special.exprel(-abs(absorption - elimination) * hours) * absorption * hours
        return 500 / volume * absorbed * np.exp(-np.minimum(absorption, elimination) * hours)

    slow = [stats.lognorm(1, scale=0.6), stats.lognorm(1, scale=0.3), stats.lognorm(1, scale=20)]
    return measured(slow, concentration, [0.9, 0.17, 32], 0.3, known=False, seed=1)


def ringdown():
    """A struck bell, with a lesser mode at every frequency that slips by a cycle."""
    times = np.linspace(0, 8, 60)

    def displacement(theta):
        start, push, damping, frequency = unpack(theta)
        phase = frequency * times
        return np.exp(-damping * times) * (start * np.cos(phase) + push * np.sin(phase))

    slow = [stats.norm(0, 2), stats.norm(0, 2), stats.loguniform(0.02, 2), between(1, 12)]
    return measured(slow, displacement, [1.1, -0.7, 0.15, 8.3], 0.15, known=False, seed=2)


def viscosity():
    """The Vogel-Fulcher-Tammann law over a short range of temperatures: a thin, curved ridge."""
    kelvins = np.linspace(290, 330, 15)

    def log_viscosity(theta):
        limit, barrier, freezing = unpack(theta)
        return limit + barrier / (kelvins - freezing)

    slow = [between(-15, 5), stats.loguniform(100, 10_000), between(0, 260)]
    return measured(slow, log_viscosity, [-6, 1200, 150], 0.005, known=True, seed=3)


def spectral_line():
    """Photon counts from a line on a power law, with an unknown efficiency and background."""
    energies = np.linspace(2, 10, 80)

    def flux(theta):
        level, slope, strength, centre, width = unpack(theta)
        return level * (energies / 4) ** -slope + strength / (1 + ((energies - centre) / width) ** 2)

    counts = np.random.default_rng(4).poisson(0.8 * flux(np.array([60, 1.8, 45, 6.4, 0.35])) + 4)
    constant = special.gammaln(counts + 1).sum()

    def score(outputs, fast):
        efficiency, background = unpack(fast)
        rate = efficiency * outputs + background
        return (counts * np.log(rate) - rate).sum(-1) - constant

    sizes = stats.loguniform(3, 1000)
    slow = [sizes, between(0, 4), sizes, between(5, 8), stats.loguniform(0.1, 2)]
    return Calibration(slow, [stats.beta(32, 8), stats.expon(0, 5)], flux, score)


def viral_load():
    """Two phases of decay, with Student-t errors, and an assay that cannot see below a limit."""
    days, limit = np.linspace(0, 36, 37), 1.7

    def log_load(theta):
        first, quick, second, lasting = unpack(theta)
        return np.log10(10 ** (first - quick * days) + 10 ** (second - lasting * days))

    seen = log_load(np.array([5.5, 0.35, 3.4, 0.06])) + 0.12 * np.random.default_rng(5).standard_t(3, 37)
    below = seen < limit

    def score(outputs, sd):
        z = (np.maximum(seen, limit) - outputs) / sd
        detected = np.log(2 / (np.pi * np.sqrt(3) * sd)) - 2 * np.log1p(z[..., ~below] ** 2 / 3)
        return detected.sum(-1) + np.log(special.stdtr(3, z[..., below])).sum(-1)

    slow = [stats.norm(5, 1), stats.loguniform(0.15, 2), stats.norm(3, 1), stats.loguniform(0.005, 0.15)]
    return Calibration(slow, [stats.halfnorm(0, 0.5)], log_load, score)


def heated_rod():
    """The heat equation with 18 heaters of unknown power, an unknown diffusivity and a loss to the air."""
    waves, times = np.pi * np.arange(1, 21), np.array([[0.2], [0.6], [1.5], [4]])
    heaters, sensors = (np.sin(np.outer(np.linspace(0, 1, n + 2)[1:-1], waves)) for n in (18, 12))

    def temperatures(theta):
        rates = (theta[..., :1] * waves**2 + theta[..., 1:2])[..., None, :]
        modes = (theta[..., 2:] @ heaters)[..., None, :] * -np.expm1(-rates * times) / rates
        return (modes @ sensors.T).reshape(*theta.shape[:-1], -1) / 10

    slow = [stats.lognorm(0.7, scale=0.01), stats.lognorm(0.7, scale=0.5), *[stats.lognorm(0.25)] * 18]
    truth = [0.016, 0.35, *np.random.default_rng(6).lognormal(0, 0.25, 18)]
    return measured(slow, temperatures, truth, 0.04, known=True, seed=6)


def runaway():
    """A reaction that blows up in finite time. The solver fails if that is too soon, as it nearly is."""
    times, end = np.linspace(0, 0.8, 20), 1.0

    def heat(theta):
        start, rate, order = unpack(theta)
        blow_up = start ** (1 - order) / (rate * (order - 1))
        return np.where(blow_up > end, start * (1 - times / blow_up) ** (1 / (1 - order)), np.nan)

    slow = [between(0.3, 2), stats.loguniform(0.1, 3), between(1.2, 3.5)]
    return measured(slow, heat, [1, 0.995, 2], 0.1, known=True, seed=7)


def shielding():
    """A dose behind a shield, as from a Monte Carlo code whose scatter is a tenth of the data's noise."""
    depths = np.linspace(0, 12, 25)

    def dose(theta):
        source, attenuation, build_up, leak = unpack(theta)
        return source * (1 + build_up * attenuation * depths) * np.exp(-attenuation * depths) + leak

    slow = [between(2, 30), stats.loguniform(0.1, 2), between(0, 3), between(0, 3)]
    return measured(slow, dose, [10, 0.55, 1.4, 0.8], 0.2, known=True, seed=8, scatter=0.02)


CALIBRATIONS = {
    make.__name__: make()
    for make in (flip_flop, ringdown, viscosity, spectral_line, viral_load, heated_rod, runaway, shielding)
}

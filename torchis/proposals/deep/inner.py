"""The inner layers: drawing from an emulator by importance resampling, with no likelihood call."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchis.core.frame import Frame
from torchis.core.random import Random
from torchis.core.settings import SETTINGS
from torchis.core.tensors import log_mean_exp, log_standard_normal
from torchis.parts import RunState
from torchis.sampling.adaptive import Sampler
from torchis.sampling.densities import StudentMixture
from torchis.sampling.kernels import Kernels, weighted_root
from torchis.sampling.pool import Pool

Auxiliary = Literal["prior", "box", "adaptive"]
Emulator = Callable[[Tensor], Tensor]

_CARRIED_SHARE = 0.1  # Of each layer's density, so that a poor emulator hides nothing from the next.
_KERNELS = 512
_EXPLORING_DRAWS = 4000  # Enough to measure a kurtosis.
_FITTING_DRAWS = 1000
_MOST_FITS = 6  # Of a few rounds each: enough to narrow down from the prior by many decades.


@dataclass(frozen=True)
class Cloud:
    """Points, `(n, d)`, with the log of an emulator there and of the density that they stand for, `(n,)`."""

    latent: Tensor
    log_emulator: Tensor
    log_source: Tensor

    @property
    def log_integral(self) -> float:
        """An estimate of the log of the emulator's integral."""
        return float(log_mean_exp(self.log_emulator - self.log_source))

    @property
    def weights(self) -> Tensor:
        """Normalised, `(n,)`; all zero if the emulator is."""
        return (self.log_emulator - self.log_source).softmax(0).nan_to_num(0)

    def passed_to(self, emulator: Emulator, n: int, random: Random) -> "Cloud":
        """The next layer: `n` points resampled by this emulator, to be weighed by that one."""
        log_source, integral = self.log_source, self.log_integral
        if math.isfinite(integral):
            own = self.log_emulator - integral + math.log1p(-_CARRIED_SHARE)
            log_source = torch.logaddexp(own, log_source + math.log(_CARRIED_SHARE))
        rows = random.choice((log_source - self.log_source).softmax(0), n, systematic=True)
        return Cloud(self.latent[rows], emulator(self.latent[rows]), log_source[rows])

    def smoothed(self, bandwidth: float, random: Random) -> Kernels:
        """A kernel density estimate of the emulator, at `bandwidth` times Scott's rule."""
        weights, (n, d) = self.weights, self.latent.shape
        spacing = torch.diag(self.latent.std(0)) * n ** (-1 / d)  # Keeps a collapsed cloud's kernels open.
        scott = min(1 / float(weights.square().sum()), _KERNELS) ** (-1 / (d + 4))
        root = bandwidth * scott * weighted_root(self.latent, weights, spacing, 1)
        return Kernels(self.latent[random.choice(weights, _KERNELS, systematic=True)], root)


@dataclass(frozen=True, eq=False)
class Box:
    """The uniform density between two corners, `(d,)` each."""

    low: Tensor
    high: Tensor

    def sample(self, n: int, random: Random) -> Tensor:
        return self.low + (self.high - self.low) * random.uniform(n, len(self.low))

    def log_prob(self, latent: Tensor) -> Tensor:
        low, high = self.low.to(latent), self.high.to(latent)
        return ((latent >= low) & (latent <= high)).all(1).to(latent).log() - (high - low).log().sum()


@dataclass(frozen=True)
class StandardNormal:
    """The latent prior, at a fraction of a general mixture's cost."""

    dim: int
    log_prob = staticmethod(log_standard_normal)

    def sample(self, n: int, random: Random) -> Tensor:
        return random.normal(n, self.dim)


Source = Box | StandardNormal | StudentMixture


def inner_sample(layers: Sequence[tuple[Emulator, int]], source: Source, random: Random) -> Cloud:
    """The last cloud of a chain of `(emulator, size)` layers, of which the first is drawn from `source`."""
    emulator, n = layers[0]
    latent = source.sample(n, random)
    cloud = Cloud(latent, emulator(latent), source.log_prob(latent))
    for emulator, n in layers[1:]:
        cloud = cloud.passed_to(emulator, n, random)
    return cloud


def explored(emulator: Emulator, cloud: Cloud, random: Random) -> Pool:
    """Draws from the emulator that also follow the ridges and tails which `cloud` may have missed."""
    identity = torch.eye(cloud.latent.shape[1], dtype=cloud.latent.dtype, device=cloud.latent.device)
    frame = Frame(0 * identity[0], identity).fitted(cloud.latent, cloud.weights)
    sampler, pool = Sampler.around([frame]).settle(emulator, _EXPLORING_DRAWS, random)
    return sampler.converge(emulator, _EXPLORING_DRAWS / 2, random, pool)[1]


def fitted_mixture(emulator: Emulator, state: RunState) -> StudentMixture:
    """Student-t densities fitted to the emulator. They start from the prior, and keep a part as wide."""
    identity = torch.eye(state.dim, dtype=torch.float64, device=state.device)
    sampler = Sampler.around([Frame(0 * identity[0], identity)])  # Its coordinates are the latent ones.
    for _ in range(_MOST_FITS):
        sampler, pool = sampler.settle(emulator, _FITTING_DRAWS, state.random)
        if pool.ess > SETTINGS.least_efficiency * len(pool) or not pool.log_density.isfinite().any():
            break
    return sampler.sources[0][0].mixture

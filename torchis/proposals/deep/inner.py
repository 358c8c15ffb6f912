"""The inner layers: drawing from an emulator by importance resampling, with no likelihood call."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchis._random import Random
from torchis._tensors import log_mean_exp, log_standard_normal
from torchis.parts import RunState
from torchis.sampling.densities import StudentMixture
from torchis.sampling.kernels import Kernels, weighted_root

Auxiliary = Literal["prior", "box", "adaptive"]
Emulator = Callable[[Tensor], Tensor]

_CARRIED_SHARE = 0.1  # Of each layer's density, so that a poor emulator hides nothing from the next.
_KERNELS = 512
_TEMPERING_DRAWS = 1000
_TEMPERING_SIZE = 150
_POWERS = 64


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


def tempered_fit(emulator: Emulator, state: RunState) -> StudentMixture:
    """A Student-t fitted to rising powers of the emulated likelihood, mixed with where it began."""
    identity = torch.eye(state.dim, dtype=torch.float64, device=state.device)
    fit = start = StudentMixture.single(0 * identity[0], identity, degrees=8)
    powers = 0.7 ** torch.arange(_POWERS, dtype=torch.float64, device=state.device)
    while len(powers):
        latent = fit.sample(_TEMPERING_DRAWS, state.random)
        log_prior = log_standard_normal(latent)
        log_likelihood = emulator(latent) - log_prior
        if not log_likelihood.isfinite().any():
            break
        weights = (powers[:, None] * log_likelihood + log_prior - fit.log_prob(latent)).softmax(1)
        # The highest power that leaves enough effective draws, or else the next one up.
        bearable = weights.square().sum(1) < 1 / _TEMPERING_SIZE
        bearable[-1] = True
        step = int(bearable.int().argmax())
        root = weighted_root(latent, weights[step], fit.roots[0], 1)
        fit, powers = StudentMixture.single(weights[step] @ latent, root, fit.degrees), powers[:step]
    means, roots = torch.cat([fit.means, start.means]), torch.cat([fit.roots, start.roots])
    return StudentMixture(means.new_tensor([0.75, 0.25]), means, roots, fit.degrees)

"""Particles that last from round to round of the sampler, and so remember ground that a round misses."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchis.core.frame import Axes
from torchis.core.random import Random
from torchis.core.settings import SETTINGS
from torchis.core.tensors import effective_size
from torchis.sampling.fitting import bridged
from torchis.sampling.moves import moved
from torchis.sampling.pool import LogDensity, Pool

_SIZE = 700  # Of each half, unless a covariance has more entries to fit.
_MOVES = 4  # For each round. The rounds add up.
_MIXING = 2  # The moves make resampled copies count for more: about so many times the steps over d.


@dataclass(frozen=True, eq=False)
class Population:
    """Equally weighted points of one mode: half from its density, and half from a tempered version.

    Attributes:
        latent: `(2 n, d)`.
        values: The log-density there, `(2 n,)`.
        size: How many independent points they count for.
    """

    latent: Tensor
    values: Tensor
    size: float

    @property
    def core(self) -> Tensor:
        """The first half, `(n, d)`."""
        return self.latent[: len(self.latent) // 2]

    @classmethod
    def of(cls, pool: Pool, random: Random) -> "Population":
        """Resampled from a pool."""
        dim = pool.latent.shape[1]
        count, least = max(_SIZE, 2 * dim**2), min(SETTINGS.least_points_per_axis * dim, len(pool) / 4)
        weights = [bridged(pool.log_weights(power), least) for power in (1.0, pool.tail_power)]
        rows = torch.cat([random.choice(each, count, systematic=True) for each in weights])
        return cls(pool.latent[rows], pool.log_density[rows], min(effective_size(sum(weights)), 2 * count))  # type: ignore[arg-type]

    def joined(self, older: "Population", values: Tensor, power: float, random: Random) -> "Population":
        """With older particles, whose `values`, `(2 n,)`, may have changed. Each goes by its worth."""
        count = len(self.core)
        gains = (values - older.values).nan_to_num(-1e300, -1e300, -1e300).view(2, -1)
        weights = (gains * gains.new_tensor([[1.0], [power]])).softmax(1)
        worth = older.size * effective_size(weights[0]) / count
        share = worth / (worth + self.size)
        rows = torch.cat(
            [random.choice(each, count, systematic=True) + i * count for i, each in enumerate(weights)]
        )
        old = random.uniform(2 * count) < share
        latent = older.latent[rows].where(old[:, None], self.latent)
        return Population(latent, values[rows].where(old, self.values), min(worth + self.size, 2 * count))

    def moved(self, power: float, density: LogDensity, axes: Axes, random: Random) -> "Population":
        """After a few Metropolis steps."""
        n, dim = self.latent.shape
        powers = self.values.new_tensor([1.0, power]).repeat_interleave(n // 2)
        latent, values = moved(self.latent, self.values, powers, density, axes, _MOVES, random)
        return Population(latent, values, min(self.size * (1 + _MIXING * _MOVES / dim), n))

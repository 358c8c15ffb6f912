"""Weighted draws from a cheap density."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property

import torch
from torch import Tensor

from torchis.core.neighbours import find_rows
from torchis.core.random import Random
from torchis.core.samples import WeightedSamples
from torchis.core.tensors import as_indices, effective_size

LogDensity = Callable[[Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class Pool:
    """Importance draws from an unnormalised density on the latent space.

    Attributes:
        latent: The draws, `(n, d)`.
        log_density: The density's log at each, `(n,)`.
        log_volume: The log of the volume that each draw stands for, `(n,)`.
        log_base: The part of `log_density` that tempering leaves alone, `(n,)`: that of uniform priors.
        mode: The index of the mode that each belongs to, `(n,)`.
    """

    latent: Tensor
    log_density: Tensor
    log_volume: Tensor
    log_base: Tensor
    mode: Tensor

    def __len__(self) -> int:
        return len(self.latent)

    def __getitem__(self, rows: Tensor | slice) -> "Pool":
        rows = as_indices(rows)
        return Pool(*(getattr(self, field.name)[rows] for field in fields(self)))

    @staticmethod
    def joined(pools: list["Pool"], evenly: bool = False) -> "Pool":
        """Independent pools of one density as one, each by its effective size unless they count `evenly`."""
        sizes = [1.0 if evenly else pool.ess for pool in pools if len(pool)]
        shares = zip(filter(len, pools), sizes, strict=True)
        scaled = [replace(p, log_volume=p.log_volume + math.log(size / sum(sizes))) for p, size in shares]
        return Pool.stacked(scaled)

    @staticmethod
    def stacked(pools: list["Pool"]) -> "Pool":
        """The parts of one pool as a whole."""
        return Pool(*(torch.cat([getattr(pool, field.name) for pool in pools]) for field in fields(Pool)))

    @cached_property
    def log_evidence(self) -> float:
        return float(self.log_weights(1.0).logsumexp(0))

    @cached_property
    def weights(self) -> Tensor:
        return self.tempered(1.0)

    @cached_property
    def ess(self) -> float:
        return effective_size(self.weights)

    @property
    def error(self) -> float:
        """A bound on the standard error of `log_evidence`."""
        return 1 / math.sqrt(self.ess)

    @property
    def heaviest_mode(self) -> int:
        return int(self.mode.bincount(self.weights).argmax())

    @property
    def departure(self) -> float:
        """The KL divergence of each mode from the Gaussian with its moments, averaged by their masses."""
        total = 0.0
        for mode in self.mode.unique():
            own = self[self.mode == mode]
            covariance = WeightedSamples(own.latent, own.weights).cov
            volume = torch.linalg.slogdet(2 * math.pi * math.e * covariance).logabsdet
            divergence = (
                float(own.weights @ own.log_density.clamp_min(-1e300) + volume / 2) - own.log_evidence
            )
            total += math.exp(own.log_evidence - self.log_evidence) * divergence
        return total

    @property
    def tail_power(self) -> float:
        """The power that spreads a density over its own tails. In more dimensions a milder one does that."""
        return 1 / (1 + 2 / math.sqrt(self.latent.shape[1] / 2))

    def log_weights(self, power: float) -> Tensor:
        """Unnormalised log weights, `(n,)`, for the density raised to `power`."""
        tempered = power * (self.log_density - self.log_base) + self.log_base
        return (tempered + self.log_volume).nan_to_num(-1e300, neginf=-1e300)

    def tempered(self, power: float) -> Tensor:
        """Those weights, normalised."""
        return self.log_weights(power).softmax(0)

    def widened(self, share: float) -> Tensor:
        """Weights, `(n,)`, for the density mixed with this `share` of a version that fills its tails."""
        return (1 - share) * self.weights + share * self.tempered(self.tail_power)

    def reweighted(self, log_density: LogDensity) -> "Pool":
        """The same draws for another density, so that a comparison of the two has no sampling noise."""
        return replace(self, log_density=log_density(self.latent))

    def without(self, latent: Tensor) -> "Pool":
        """The draws that are none of these points, `(m, d)`."""
        return self[find_rows(self.latent, latent) < 0]

    def thinned(self, size: int, chances: Tensor, random: Random) -> "Pool":
        """About `size` distinct draws, kept in proportion to `chances`, `(n,)`, by priority sampling."""
        if len(self) <= size:
            return self
        priorities, rows = (chances / random.uniform(len(self))).topk(size + 1)
        rows = rows[:-1][chances[rows[:-1]] > 0]
        kept = (chances[rows] / priorities[-1]).clamp_max(1)
        return replace(self[rows], log_volume=self.log_volume[rows] - kept.log())

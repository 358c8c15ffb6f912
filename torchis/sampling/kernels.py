"""Mixtures of many parts with one shape."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchis.core.random import Random
from torchis.sampling.densities import StudentMixture

_CHUNK_ENTRIES = 2**18


@dataclass(frozen=True, eq=False)
class Kernels:
    """An equal mixture of one Gaussian or Student-t, moved to each of many centres.

    Sharing the shape makes it far cheaper than a `StudentMixture` with as many parts.

    Attributes:
        centres: `(k, d)`.
        root: The lower Cholesky factor of the scale matrix, `(d, d)`.
        degrees: The degrees of freedom; infinite for a Gaussian.
    """

    centres: Tensor
    root: Tensor
    degrees: float = math.inf

    def sample(self, n: int, random: Random) -> Tensor:
        """`n` draws, `(n, d)`, spread evenly over the parts."""
        parts = random.choice(torch.ones_like(self.centres[:, 0]), n, systematic=True)
        return self.centres[parts] + self._shape(self.root).sample(n, random)

    def log_prob(self, latent: Tensor) -> Tensor:
        """`(n, d)` to `(n,)`."""
        root, centres = self.root.to(latent), self.centres.to(latent)
        whitened = torch.linalg.solve_triangular(
            root, (torch.cat([centres, latent]) - centres[0]).T, upper=False
        )
        centres, points = whitened.T.split([len(centres), len(latent)])
        shape, chunks = self._shape(root), points.split(max(64, _CHUNK_ENTRIES // len(centres)))
        sums = [shape.log_joint(torch.cdist(centres, chunk).square()).logsumexp(0) for chunk in chunks]
        return torch.cat(sums) - math.log(len(centres))

    def _shape(self, root: Tensor) -> StudentMixture:
        return StudentMixture.single(root.new_zeros(len(root)), root, self.degrees)


def weighted_root(latent: Tensor, weights: Tensor, fallback: Tensor, strength: float) -> Tensor:
    """The Cholesky factor of a weighted covariance, where `fallback`'s counts as `strength` more points."""
    offsets = latent - weights @ latent
    share = strength / (strength + 1 / weights.square().sum())
    covariance = (1 - share) * (weights * offsets.T) @ offsets + share * fallback @ fallback.T
    root, failed = torch.linalg.cholesky_ex(covariance)
    return root.where(failed == 0, fallback)

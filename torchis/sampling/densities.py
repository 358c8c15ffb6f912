"""Parametric densities on the latent space."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchis.core.random import Random


@dataclass(frozen=True, eq=False)
class StudentMixture:
    """A mixture of `k` multivariate Student-t densities, or of Gaussians if `degrees` is infinite.

    Attributes:
        weights: `(k,)`, summing to one.
        means: `(k, d)`.
        roots: Lower Cholesky factors of the scale matrices, `(k, d, d)`.
        degrees: The degrees of freedom of every part.
    """

    weights: Tensor
    means: Tensor
    roots: Tensor
    degrees: float = math.inf

    @classmethod
    def single(cls, mean: Tensor, root: Tensor, degrees: float = math.inf) -> "StudentMixture":
        return cls(mean.new_ones(1), mean[None], root[None], degrees)

    def sample(self, n: int, random: Random) -> Tensor:
        """`n` independent draws, `(n, d)`."""
        parts = random.choice(self.weights, n)
        offsets = random.normal(n, self.means.shape[1])
        if math.isfinite(self.degrees):
            offsets = offsets * (self.degrees / random.chi_square(self.degrees, n, 1)).sqrt()
        return self.means[parts] + self.shaped(offsets, parts)

    def shaped(self, offsets: Tensor, parts: Tensor) -> Tensor:
        """Round offsets, `(n, d)`, each given the shape of its part, `(n,)`."""
        if len(self.roots) < offsets.shape[1]:  # Then a root for each row would take more memory.
            return (offsets @ self.roots.mT)[parts, torch.arange(len(parts), device=parts.device)]
        return (self.roots[parts] @ offsets[:, :, None])[:, :, 0]

    def log_prob(self, latent: Tensor) -> Tensor:
        """`(n, d)` to `(n,)`."""
        return self.log_joint(self.squared_distances(latent)).logsumexp(0)

    def squared_distances(self, latent: Tensor) -> Tensor:
        """The squared Mahalanobis distance from each part to each point, `(k, n)`."""
        roots, means = self.roots.to(latent), self.means.to(latent)
        # One product for all the parts is several times quicker than a solve for each.
        inverses = torch.linalg.solve_triangular(roots, torch.ones_like(means).diag_embed(), upper=False)
        shifts = (inverses @ (means - means[0])[:, :, None]).flatten(0, 1)
        whitened = torch.addmm(shifts, inverses.flatten(0, 1), (latent - means[0]).T, beta=-1)
        return whitened.square_().unflatten(0, means.shape).sum(1)

    def log_joint(self, squared_distances: Tensor) -> Tensor:
        """The log of each part's weight times its density, `(k, n)`."""
        d, nu = self.means.shape[1], self.degrees
        if math.isinf(nu):
            shape = -0.5 * (squared_distances + d * math.log(2 * math.pi))
        else:
            constant = math.lgamma((nu + d) / 2) - math.lgamma(nu / 2) - d / 2 * math.log(nu * math.pi)
            shape = constant - (nu + d) / 2 * torch.log1p(squared_distances / nu)
        heights = self.weights.log() - self.roots.diagonal(dim1=1, dim2=2).log().sum(1)
        return shape + heights.to(shape)[:, None]

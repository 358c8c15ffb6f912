"""A belief about some values."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor


@dataclass(frozen=True)
class Prediction:
    """A surrogate's belief about its values at some points.

    Attributes:
        latent: The points, `(n, d)`.
        mean: `(n,)`.
        variance: `(n,)`; zero from a surrogate that has none.
        noise_variance: What an evaluation would add to the variance.
        covariance_of: From indices, `(k,)`, to the covariance of every point with those, `(n, k)`. Without
            it the points count as independent, and the picks of a batch do not avoid one another.

    Example:
        >>> belief = Prediction(torch.zeros(2, 1), mean=torch.zeros(2), variance=torch.ones(2))
        >>> belief.after_evaluating(torch.tensor([0])).sd.tolist()
        [0.0, 1.0]
    """

    latent: Tensor
    mean: Tensor
    variance: Tensor
    noise_variance: float = 0.0
    covariance_of: Callable[[Tensor], Tensor] | None = field(default=None, repr=False)
    _explained: tuple[Tensor, ...] = field(default=(), repr=False)

    @property
    def sd(self) -> Tensor:
        """`(n,)`."""
        return self.variance.sqrt()

    def covariance(self, index: Tensor) -> Tensor:
        """The covariance of every point with the points at `index`, `(k,)`: shape `(n, k)`."""
        if self.covariance_of is None:
            rows = torch.arange(len(self.mean), device=index.device)
            covariance = self.variance[:, None] * (rows[:, None] == index)
        else:
            covariance = self.covariance_of(index)
        if not self._explained:
            return covariance
        explained = torch.stack(self._explained, 1)
        return covariance - explained @ explained[index].T

    def after_evaluating(self, index: Tensor) -> "Prediction":
        """The belief once the point at `index`, `(1,)`, is evaluated and found to equal its mean."""
        total = self.variance[index] + self.noise_variance
        explained = self.covariance(index)[:, 0] / total.clamp_min(1e-300).sqrt()
        variance = (self.variance - explained.square()).clamp_min(0)
        return replace(self, variance=variance, _explained=(*self._explained, explained))

"""The base class of cheap stand-ins for the target."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence, Set
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchis.frame import Frame
from torchis.history import History
from torchis.parts import Feature, Part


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


class Surrogate(Part, ABC):
    """A cheap stand-in for the log posterior density on the latent space.

    A subclass writes `update` and `forward`. One that knows its own uncertainty also writes `predict`
    and adds `Feature.UNCERTAINTY` to `provides`.

    Example:
        >>> class Nearest(Surrogate):
        ...     def update(self, history):
        ...         self.keep(nodes=history.latent, values=history.log_density)
        ...
        ...     def forward(self, latent):
        ...         return self.values[torch.cdist(latent, self.nodes).argmin(1)]
    """

    provides: Set[Feature] = frozenset({Feature.SURROGATE})

    @abstractmethod
    def update(self, history: History) -> None:
        """Learn from the whole history. Values may be `-inf`; `history.fresh` is false for repeats."""

    @abstractmethod
    def forward(self, latent: Tensor) -> Tensor:
        """The best guess at `history.log_density`: `(n, d)` to `(n,)`."""

    def predict(self, latent: Tensor) -> Prediction:
        """The belief at `latent`, `(n, d)`, on the scale that the surrogate models."""
        mean = self(latent)
        return Prediction(latent, mean, torch.zeros_like(mean))

    def _log_density_and_sd(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        """The log-density to draw from and the sd of `predict`, each `(n,)`.

        That is `forward`, lowered where the sd exceeds one, so that unexplored regions grow no phantom modes.
        """
        sd = self.predict(latent).sd
        return self(latent) - (sd - 1).relu(), sd

    def frozen(self) -> Callable[[Tensor], Tensor]:
        """A copy of `forward` that later updates leave as it is."""
        return copy.deepcopy(self)

    def _focus(self, frames: Sequence[Frame], history: History) -> None:
        """Hear from the proposal where the posterior's modes lie. A surrogate is free to ignore this."""

    def score(self, latent: Tensor) -> Tensor:
        """The gradient of `forward`, `(n, d)`, for a surrogate that provides `Feature.SCORE`."""
        with torch.enable_grad():
            latent = latent.detach().requires_grad_()
            return torch.autograd.grad(self(latent).sum(), latent)[0]

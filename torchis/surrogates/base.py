"""The base class of cheap stand-ins for the target."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence, Set

import torch
from torch import Tensor

from torchis.climbing.climber import Climber
from torchis.core.estimate import Estimate
from torchis.core.frame import Frame
from torchis.core.history import History
from torchis.core.prediction import Prediction
from torchis.parts import Feature, Part
from torchis.sampling.adaptive import Chart
from torchis.targets import Target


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

    def cautious(self, latent: Tensor) -> Tensor:
        """The log-density that the default method draws from, `(n,)`.

        That is `forward`, lowered where the sd exceeds one, so that unexplored regions grow no phantom modes.
        """
        if Feature.UNCERTAINTY not in self.provides:
            return self(latent)
        return self(latent) - (self.predict(latent).sd - 1).relu()

    def focus(self, frames: Sequence[Frame], history: History) -> None:
        """Hear from the default method where the modes lie, one frame each. The default ignores this."""

    def climber(self, target: Target) -> Climber:
        """What steps the default method's search for modes. The default uses the log-densities alone."""
        return Climber()

    def ridge(self, mode: int) -> Chart | None:
        """Coordinates that straighten the mode at this index of `focus`, if any do better than its frame."""
        return None

    @property
    def scatter(self) -> float:
        """The sd of a log-likelihood, where it has found a simulator's scatter and that is harmless."""
        return 0.0

    def review(self, estimate: Estimate) -> Estimate:
        """Amend the default method's estimate with what only the surrogate knows. Must not change it."""
        return estimate

    def frozen(self) -> Callable[[Tensor], Tensor]:
        """A copy of `forward` that later updates leave as it is."""
        return copy.deepcopy(self)

    def score(self, latent: Tensor) -> Tensor:
        """The gradient of `forward`, `(n, d)`, for a surrogate that provides `Feature.SCORE`."""
        with torch.enable_grad():
            latent = latent.detach().requires_grad_()
            return torch.autograd.grad(self(latent).sum(), latent)[0]

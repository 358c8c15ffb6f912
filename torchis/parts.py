"""What proposals, surrogates, acquisitions and weight solvers have in common.

A surrogate is both a part and a piece of the state that parts read, so its base class is here too.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence, Set
from dataclasses import dataclass
from enum import Enum
from typing import Any

import torch
from torch import Tensor, nn

from torchis.core.estimate import Estimate
from torchis.core.frame import Chart, Frame
from torchis.core.history import History
from torchis.core.prediction import Prediction
from torchis.core.random import Random
from torchis.targets import Target


class Feature(Enum):
    """Something that one part can need from another."""

    SURROGATE = "a surrogate"
    UNCERTAINTY = "a surrogate with predictive variances, such as a GP"
    SCORE = "a surrogate with gradients, such as a GP"
    WEIGHABLE = "a proposal whose points represent a known density"
    RANDOM_STAGES = "a proposal that draws every stage at random from a known density"


class Climber(Enum):
    """What a search for modes can build its local models of."""

    OUTPUTS = "the model's outputs"
    DENSITY = "the log-densities"


@dataclass
class RunState:
    """All that a part may read about its run.

    Attributes:
        target: The problem.
        history: The points whose values are known.
        pending: The points that were asked for and are not back yet.
        random: The run's generator. Draw from nothing else, or the run cannot be repeated or resumed.
        surrogate: The run's surrogate, if it has one.
        remaining: How many more calls may be asked for; infinite where no budget is set.
    """

    target: Target
    history: History
    pending: History
    random: Random
    surrogate: "Surrogate | None"
    remaining: float

    @property
    def dim(self) -> int:
        """The dimension of the latent space."""
        return self.target.dim

    @property
    def device(self) -> torch.device:
        """Where the run's tensors live."""
        return self.random.device


class Part(nn.Module):
    """A piece of an `AdaptiveLoop`. A part serves one run.

    Attributes:
        needs: What it requires of the other parts. A loop that lacks one of these is refused.
        provides: What it offers them.
    """

    needs: Set[Feature] = frozenset()
    provides: Set[Feature] = frozenset()
    serves: str | None = None  # Names the last loop that took this part. It is for the loop alone.

    def setup(self, state: RunState) -> None:
        """Size the part for the target, or raise `ValueError`. Runs once, before any likelihood call."""

    def check_budget(self, budget: int, state: RunState) -> None:
        """Raise `ValueError` if the part cannot work with this many calls in all."""

    def keep(self, **tensors: Tensor) -> None:
        """Store tensors as attributes that follow `.to()` and `state_dict()`. Their shapes may change."""
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        # Kept tensors appear and grow during a run, and torch would refuse the new names and shapes.
        for key, stored in state_dict.items():
            name = key.removeprefix(prefix)
            if (
                key.startswith(prefix)
                and name.isidentifier()
                and isinstance(stored, Tensor)
                and not hasattr(self, name)
            ):
                self.register_buffer(name, stored)
        for name, buffer in self._buffers.items():
            if buffer is not None and (stored := state_dict.get(prefix + name)) is not None:
                self._buffers[name] = buffer.new_empty(stored.shape)
        super()._load_from_state_dict(state_dict, prefix, *args)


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
        """Hear from the default method where the modes lie, one frame each.

        This member and the next four are passed on to a surrogate that this one holds, if there is one.
        """
        if inner := self._wrapped:
            inner.focus(frames, history)

    def climber(self, target: Target) -> Climber:
        """What the default method's search climbs by: the outputs, where the target has them."""
        if inner := self._wrapped:
            return inner.climber(target)
        return Climber.DENSITY if target.comparison is None else Climber.OUTPUTS

    def ridge(self, mode: int) -> Chart | None:
        """Coordinates that straighten the mode at this index of `focus`, if any do better than its frame."""
        return inner.ridge(mode) if (inner := self._wrapped) else None

    @property
    def scatter(self) -> float:
        """The sd of a log-likelihood, where it has found a simulator's scatter and that is harmless."""
        return inner.scatter if (inner := self._wrapped) else 0.0

    def review(self, estimate: Estimate) -> Estimate:
        """Amend the default method's estimate with what only the surrogate knows. Must not change it."""
        return inner.review(estimate) if (inner := self._wrapped) else estimate

    def frozen(self) -> Callable[[Tensor], Tensor]:
        """A copy of `forward` that later updates leave as it is."""
        return copy.deepcopy(self)

    def score(self, latent: Tensor) -> Tensor:
        """The gradient of `forward`, `(n, d)`, for a surrogate that provides `Feature.SCORE`."""
        with torch.enable_grad():
            latent = latent.detach().requires_grad_()
            return torch.autograd.grad(self(latent).sum(), latent)[0]

    @property
    def _wrapped(self) -> "Surrogate | None":
        held = [child for child in self.children() if isinstance(child, Surrogate)]
        return held[0] if len(held) == 1 else None


def check_pairing(parts: list[Part]) -> None:
    """Refuse parts that do not fit together."""
    provided = {feature for part in parts for feature in part.provides}
    for part in parts:
        for feature in Feature:
            if feature in part.needs and feature not in provided:
                raise ValueError(
                    f"{type(part).__name__} needs {feature.value}, and this loop has none. "
                    "Give the loop one, or choose another part."
                )

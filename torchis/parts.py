"""What proposals, surrogates, acquisitions and weight solvers have in common."""

from collections.abc import Set
from dataclasses import dataclass
from enum import Enum
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchis.core.history import History
from torchis.core.random import Random
from torchis.targets import Target

if TYPE_CHECKING:
    from torchis.surrogates import Surrogate


class Feature(Enum):
    """Something that one part can need from another."""

    SURROGATE = "a surrogate"
    UNCERTAINTY = "a surrogate with predictive variances, such as a GP"
    SCORE = "a surrogate with gradients, such as a GP"
    WEIGHABLE = "a proposal whose points represent a known density"
    RANDOM_STAGES = "a proposal that draws every stage at random from a known density"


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

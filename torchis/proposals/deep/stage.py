"""The density of one stage of RADIS."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchis.core.history import Density
from torchis.core.mixture import Memo, log_prob_in_turn
from torchis.proposals.deep.inner import Emulator


@dataclass(frozen=True, eq=False)
class Resampled:
    """The density of points resampled by a frozen `emulator` from `size` draws of `source`."""

    emulator: Emulator
    log_integral: float
    source: Density
    size: int

    def log_prob(self, latent: Tensor) -> Tensor:
        return self.in_turn(latent, {})

    def in_turn(self, latent: Tensor, memo: Memo) -> Tensor:
        in_turn = getattr(self.emulator, "in_turn", None)
        emulated = in_turn(latent, memo) if in_turn else self.emulator(latent)
        # Resampling can reach no higher than this. Without the cap, a peak of the emulator that the
        # draws missed, and so left out of the integral, would swamp the mixture of stages.
        cap = self.source.log_prob(latent) + math.log(self.size)
        return torch.minimum(emulated - self.log_integral, cap)


@dataclass(frozen=True, eq=False)
class Defended:
    """The mixture of `emulated` with the `share`, below one, of a `parametric` density."""

    emulated: Density
    parametric: Density
    share: float

    def log_prob(self, latent: Tensor) -> Tensor:
        return self.in_turn(latent, {})

    def in_turn(self, latent: Tensor, memo: Memo) -> Tensor:
        emulated = log_prob_in_turn(self.emulated, latent, memo) + math.log1p(-self.share)
        if not self.share:
            return emulated
        if memo.get("parametric") is not self.parametric:
            memo.update(parametric=self.parametric, log_parametric=self.parametric.log_prob(latent))
        return torch.logaddexp(emulated, memo["log_parametric"] + math.log(self.share))

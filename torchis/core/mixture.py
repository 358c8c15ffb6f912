"""The density of all of a run's stages taken together."""

import math
from typing import Any

import torch
from torch import Tensor

from torchis.core.history import Density, History

Memo = dict[Any, Any]


def log_stage_mixture(history: History) -> Tensor:
    """At each point, the log of the stages' densities mixed in proportion to their sizes, `(n,)`.

    A stage whose density is gone, as in a stored run that could not be replayed, stays out of the mixture.
    Its points keep their own `log_proposal`, which is as unbiased but noisier.

    Stages are visited in order, so densities that build on one another can define `in_turn(latent, memo)`
    and leave their work in `memo` for the next.
    """
    known = [stage.density is not None for stage in history.stages]
    mixed = history.fresh.new_tensor(known)[history.stage]
    return history.log_proposal.masked_scatter(mixed, _log_mixture(history[mixed]))


def _log_mixture(history: History) -> Tensor:
    sizes = torch.bincount(history.stage, minlength=len(history.stages)).tolist()
    total = torch.full_like(history.log_likelihood, -torch.inf)
    memo: Memo = {}
    for stage, size in zip(history.stages, sizes, strict=True):
        if size and stage.density is not None:
            log_prob = log_prob_in_turn(stage.density, history.latent, memo)
            total = torch.logaddexp(total, log_prob + math.log(size / len(history)))
    return total


def log_prob_in_turn(density: Density, latent: Tensor, memo: Memo) -> Tensor:
    """`density.log_prob(latent)`, with the help of `memo` if the density can use it."""
    in_turn = getattr(density, "in_turn", None)
    return in_turn(latent, memo) if in_turn else density.log_prob(latent)

"""Metropolis moves for a population, and tempering from the prior by them."""

import math

import torch
from torch import Tensor

from torchis.core.frame import Axes
from torchis.core.random import Random
from torchis.core.tensors import log_standard_normal
from torchis.sampling.pool import LogDensity

_NEIGHBOURS = 16  # Of some hundred members: their differences follow a ridge or an arm.
_REFERENCES = 200
_KEPT_SHARE = 0.3  # Of the effective size at each temperature. Peaks are wanted, not exact masses.
_MOST_TEMPERATURES = 6
_MOVES = 2  # At each.


def moved(
    latent: Tensor, values: Tensor, power: Tensor, density: LogDensity, axes: Axes, steps: int, random: Random
) -> tuple[Tensor, Tensor]:
    """The points, `(n, d)`, and their values after steps on a density whose likelihood has this `power`.

    Three kinds of step take turns among the members. Differential evolution among neighbours follows a ridge;
    the same on a few axes enters an arm; and one axis drawn anew from the prior crosses a plateau. The steps
    are not quite reversible, so they serve to place a proposal or a start, and never as the answer.
    """
    (n, dim), rows = latent.shape, torch.arange(len(latent), device=latent.device)
    offsets = axes.offsets(latent, latent[0])
    scaled, some = offsets / offsets.std(0).clamp_min(1e-150), random.permutation(n)[:_REFERENCES]
    near = (
        torch.cdist(scaled, scaled[some])
        .topk(min(_NEIGHBOURS, len(some)), largest=False, sorted=False)
        .indices
    )
    for _ in range(steps):
        first, second = offsets[some[near[rows, (near.shape[1] * random.uniform(2, n)).long()]]]
        kind, lots = random.uniform(n, 1), random.uniform(n, dim)
        one = lots == lots.amin(1, keepdim=True)
        chosen = (kind < 1 / 2) | one | (lots < 1 / dim)
        stride = 2.4 / math.sqrt(dim) * random.normal(n, 1) * (first - second)
        trial = axes.shifted(latent, stride * chosen)
        redrawn = kind > 3 / 4
        trial = torch.where(redrawn, random.normal(n, dim).where(one, latent), trial)
        found, prior = density(trial), log_standard_normal(trial) - log_standard_normal(latent)
        flat = (axes.slopes(trial) / axes.slopes(latent)).log().sum(1)
        rise = power * (found - values - prior) + (prior - flat).masked_fill(redrawn[:, 0], 0.0)
        taken = (random.uniform(n).log() < rise) & (
            trial.abs().amax(1) < latent.abs().amax(1).clamp_min(7) + 1
        )
        latent, values = trial.where(taken[:, None], latent), found.where(taken, values)
    return latent, values


def tempered(latent: Tensor, density: LogDensity, axes: Axes, random: Random) -> tuple[Tensor, Tensor]:
    """Sequential Monte Carlo from prior draws, `(n, d)`, to a density: every generation and its values."""
    values, power, n = density(latent), latent.new_zeros(()), len(latent)
    generations = [(latent, values)]
    rises = torch.logspace(-12, 0, 48, dtype=latent.dtype, device=latent.device)
    for _ in range(_MOST_TEMPERATURES):
        likelihoods = (values - log_standard_normal(latent)).clamp_min(-1e200)
        weights = ((1 - power) * rises[:, None] * (likelihoods - likelihoods.max())).softmax(1)
        sizes = 1 / weights.square().sum(1)
        rung = ((sizes >= _KEPT_SHARE * sizes[0]).sum(0, keepdim=True) - 1).clamp_min(0)
        power, rows = power + (1 - power) * rises[rung], random.choice(weights[rung][0], n, systematic=True)
        latent, values = moved(latent[rows], values[rows], power, density, axes, _MOVES, random)
        generations.append((latent, values))
    return torch.cat([latent for latent, _ in generations]), torch.cat([values for _, values in generations])

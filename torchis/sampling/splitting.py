"""Finds the ends of ridges that a sampler's draws miss, by following each marginal tail outwards.

A thin ridge that turns a corner is reached by next to no draw, and few particles ever get round it. Walkers
that survive only by being outermost do. This follows the splitting of Au and Beck, *Estimation of Small
Failure Probabilities in High Dimensions by Subset Simulation*.
"""

import math

import torch
from torch import Tensor

from torchis.core.frame import Axes, Frame
from torchis.core.random import Random
from torchis.sampling.pool import LogDensity, Pool

_WALKERS = 48  # At each end, of which the outer half survive a level. Fewer have too few differences.
_LEVELS, _MOVES = 8, 3  # Eight halvings lead from a marginal's last 2% to its last ten-thousandth.
_RESAMPLED = 2000  # So the walkers start from about the last 2% of each marginal.
_DEEP_SHARE = 0.01  # Of the mass. Walkers as deep as that are on a tail that falls as it should.
_LEAST_FOUND = 10  # Fewer are the copies of one lucky step.
_NOMINAL_MASS = 0.15  # Of the pool's: enough to get mixture components of their own.


def unreached(pool: Pool, density: LogDensity, covered: LogDensity, frame: Frame, random: Random) -> Pool:
    """High points along the tails of one mode's `pool`, where the log-density is above what is `covered`.

    Their weights are nominal, so they serve to fit a sampler and never as draws.
    """
    start = pool[random.choice(pool.weights, _RESAMPLED, systematic=True)]
    latent, values = _walk_outwards(start, density, frame.axes, random)
    high = values > start.log_density.quantile(_DEEP_SHARE)
    latent, values = latent[high], values[high]
    found = values > covered(latent)
    if (count := int(found.sum())) < _LEAST_FOUND:
        return pool[:0]
    latent, values = latent[found], values[found]
    log_volume = pool.log_evidence + math.log(_NOMINAL_MASS / count) - values
    log_base = frame.log_jacobian(latent) + frame.log_volume
    return Pool(latent, values, log_volume, log_base, pool.mode[:1].expand(count))


def _walk_outwards(start: Pool, density: LogDensity, axes: Axes, random: Random) -> tuple[Tensor, Tensor]:
    """The walkers of every level, towards both ends of every axis, `(n, d)`, and their values.

    A step is the difference of two walkers at the same end, which lies along the ridge, turned outwards.
    """
    centre, levels = start.latent[start.log_density.argmax()], []
    ends = torch.cat([torch.ones_like(centre).diag(), -torch.ones_like(centre).diag()])
    rows = (ends @ axes.offsets(start.latent, centre).T).topk(_WALKERS).indices.flatten()
    latent, values, n = start.latent[rows], start.log_density[rows], len(rows)
    outward = ends.repeat_interleave(_WALKERS, 0)
    firsts = torch.arange(0, n, _WALKERS, device=rows.device).repeat_interleave(_WALKERS)
    for _ in range(_LEVELS):
        for _ in range(_MOVES):
            one, other = axes.offsets(latent, centre)[firsts + (_WALKERS * random.uniform(2, n)).long()]
            signs = ((one - other) * outward).sum(1, keepdim=True).sign()
            trial = axes.shifted(latent, signs * random.normal(n, 1).abs() * (one - other))
            found = density(trial)
            taken = random.uniform(n).log() < found - values
            latent, values = trial.where(taken[:, None], latent), found.where(taken, values)
        levels.append((latent, values))
        reach = (axes.offsets(latent, centre) * outward).sum(1).view(-1, _WALKERS)
        rows = firsts + reach.topk(_WALKERS // 2).indices.repeat(1, 2).flatten()
        latent, values = latent[rows], values[rows]
    return torch.cat([latent for latent, _ in levels]), torch.cat([values for _, values in levels])

"""Random draws over the prior, and which of them to climb from."""

import math

import numpy as np
import scipy
import torch
from torch import Tensor

from torchis.core.frame import Axes, Frame
from torchis.core.neighbours import gaps_to_higher
from torchis.core.random import Random
from torchis.core.tensors import as_float64
from torchis.gp.edge import fit_edge, log_chance_possible
from torchis.outputs.model import shortfall
from torchis.targets.prior import Prior

_CANDIDATES = 2000  # Enough to find a possible region of a few thousandths of the prior.
_DEFENSIVE_SHARE = 0.1  # Of the draws, which ignore where calls have failed.


def spread_draws(n: int, made: int, guess: Frame | None, dim: int, random: Random) -> Tensor:
    """The next `n` draws over the prior, `(n, d)`. The first of all is the centre; a third follow a guess.

    They continue one scrambled Sobol sequence, so that later ones fill the gaps along every axis.
    """
    cube = scipy.stats.qmc.Sobol(dim, seed=random.seed).random_base2((made + n).bit_length())
    cube = np.vstack([np.full(dim, 0.5), cube])[made : made + n]
    latent = torch.special.ndtri(as_float64(cube, random.device).clamp_min(1e-12))
    if guess is not None:
        latent[-made % 3 :: 3] = guess.latent(latent[-made % 3 :: 3])
    return latent


def possible_draws(
    n: int, calls: Tensor, reach: Tensor, prior: Prior, axes: Axes, slow: list[int], random: Random
) -> Tensor:
    """Draws, `(n, d)`, from that part of the prior where the `calls`, `(m, d)`, suggest that the model works.

    A call's `reach`, `(m,)`, is the share of its outputs that it gave. So even where all have failed, the
    draws move towards the runs that came nearest to the end. Only the `slow` axes can make a run fail.
    """
    latent, origin = random.normal(max(_CANDIDATES, 4 * n), calls.shape[1]), 0 * calls[0]
    edge = fit_edge(axes.offsets(calls, origin)[:, slow], reach == 1, shortfall(reach))
    allowed = prior.log_prob(latent).isfinite()
    log_chance = log_chance_possible(axes.offsets(latent, origin)[:, slow], *edge).where(allowed, -torch.inf)
    chances = (
        log_chance.softmax(0)
        .nan_to_num()
        .lerp(allowed.double() / allowed.sum().clamp_min(1), _DEFENSIVE_SHARE)
    )
    return latent[((chances + 1e-300) / -random.uniform(len(latent)).log()).topk(n).indices]


def ranked_starts(
    points: Tensor, heights: Tensor, draws: Tensor, unused: Tensor, outlying: Tensor
) -> tuple[Tensor, Tensor]:
    """The rows of the `unused` draws, most promising first, and their gaps to a higher call.

    A start is promising if it is high among the `draws`, and far from any higher call: then it heads a
    cluster of its own, as in Rinnooy Kan and Timmer's multi-level single linkage. But a draw in a prior's
    tail is far from all others anyway, so its squared distance, `outlying`, `(n,)`, counts against it.
    """
    rows = (unused & heights.isfinite()).nonzero()[:, 0]
    gaps = gaps_to_higher(points, heights, rows).clamp_max(2 * math.sqrt(points.shape[1]))
    standing = (heights[rows, None] >= heights[draws & heights.isfinite()]).double().mean(1)
    order = (gaps * standing / (1 + outlying[rows])).argsort(descending=True)
    return rows[order], gaps[order]

"""Looking for high ground that a pool has not reached.

Importance weights cannot show mass where no draw lands, and Metropolis steps enter a thin side arm only by
luck. This is novelty search: a population breeds among its neighbours, and the members farthest from any
draw survive as long as they stay high.
"""

import math

import torch
from torch import Tensor

from torchis.core.frame import Frame
from torchis.core.random import Random
from torchis.core.samples import WeightedSamples
from torchis.core.settings import SETTINGS
from torchis.sampling.pool import LogDensity, Pool

_NEIGHBOURS = 12  # Whose differences give a member the local shape of the ground.


def beyond(pool: Pool, frame: Frame, density: LogDensity, random: Random) -> Tensor:
    """Latent points, `(m, d)`, about as high as the pool's own and well away from all of them."""
    heights = pool.log_density - frame.log_jacobian(pool.latent)
    floor = WeightedSamples(heights.clamp_min(-1e300)[:, None], pool.weights).quantile(
        SETTINGS.frontier_level
    )
    known = frame.local(pool.latent[heights > floor])
    known = known[:: max(math.ceil(len(known) / SETTINGS.most_particles), 1)]
    if len(known) < (size := SETTINGS.frontier_size):
        return pool.latent[:0]
    local, found = known[known.norm(dim=1).topk(size).indices], []
    novelty, rows = torch.zeros_like(local[:, 0]), torch.arange(size, device=local.device)
    gap = SETTINGS.frontier_gap * math.sqrt(known.shape[1])
    for generation in range(1, SETTINGS.frontier_generations + 1):
        near = torch.cdist(local, local).topk(_NEIGHBOURS + 1, largest=False).indices[:, 1:]
        first, second = (local[near[rows, (_NEIGHBOURS * random.uniform(size)).long()]] for _ in range(2))
        trial = (
            local + random.uniform(size, 1) * (local - first) + random.normal(size, 1) * (first - second) / 2
        )
        latent, log_jacobian = frame.place(trial)
        high = log_jacobian.isfinite() & (density(latent) - log_jacobian > floor)
        gaps = torch.cdist(trial[high], known).amin(1)
        found.append(latent[high][gaps > gap])
        local, novelty = torch.cat([local, trial[high]]), torch.cat([novelty, gaps])
        # Luck has a part, or the population would crowd into one spot.
        kept = ((novelty + novelty.mean()) * random.uniform(len(novelty))).topk(size).indices
        local, novelty = local[kept], novelty[kept]
        if generation >= SETTINGS.frontier_patience and novelty.max() < gap:
            break
    return torch.cat(found)

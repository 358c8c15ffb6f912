"""The points that are scattered over the prior, for climbs to start from."""

import torch

from torchis.climbing.base import START, Ground
from torchis.frame import Frame
from torchis.history import GIVEN, Batch
from torchis.parts import RunState
from torchis.proposals.default.stage import num_asked
from torchis.settings import SETTINGS


def scatter(n: int, guess: Frame | None, state: RunState) -> Batch:
    """A Latin hypercube over the prior that begins with its centre. Every third point follows the guess."""
    random, made = state.random, num_asked(START, state)
    strata = torch.stack([random.permutation(n) for _ in range(state.dim)], 1)
    latent = torch.special.ndtri(((strata + random.uniform(n, state.dim)) / n).clamp_min(1e-12))
    index = torch.arange(made, made + n, device=state.device)
    latent[index == 0] = 0
    if guess is not None:
        latent[index % 3 == 0] = guess.latent(latent[index % 3 == 0])
    return Batch(latent, START)


def num_scattered(ground: Ground, state: RunState) -> int:
    """How many points are spread over the prior: the run's own, and given ones away from the best."""
    history, latent = state.history, state.history.latent
    if not len(history):
        return 0
    remote = (latent - latent[ground.heights.argmax()]).norm(dim=1) > SETTINGS.neighbourhood
    return int((history.labelled(START.label) | history.labelled(GIVEN.label) & remote).sum())

"""The points that are scattered over the prior and around the modes, for climbs to start from."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchis.climbing.base import START, Ground
from torchis.core.frame import Frame
from torchis.core.history import GIVEN, Batch, Stage
from torchis.core.orderings import Orderings
from torchis.core.settings import SETTINGS
from torchis.core.values import full_radius
from torchis.parts import RunState
from torchis.proposals.default.stage import num_asked

SHELL = Stage("shell")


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


class Shells:
    """Calls on a sphere around each mode. A narrow neighbour has a basin that few points of the prior hit."""

    def __init__(self) -> None:
        self._surrounded: list[Frame] = []
        self._points: list[Tensor] = []

    def surround(self, frames: Sequence[Frame], rounds: int, state: RunState) -> None:
        """Queue `2 d rounds` points, at right angles to each other, around each mode that has had none."""
        radius, orderings = SETTINGS.shell_radius * full_radius(state.dim), Orderings.proven(state.history)
        for frame in frames:
            if any(frame.distance(other) < SETTINGS.merging_distance for other in self._surrounded):
                continue
            self._surrounded.append(frame)
            axes = torch.linalg.qr(state.random.normal(rounds, state.dim, state.dim)).Q.flatten(0, 1)
            local = radius * torch.cat([axes, -axes])
            latent = frame.latent(local[frame.inside(local)])
            self._points += latent[orderings.allow(state.target.prior.from_latent(latent))]

    def unasked(self, state: RunState) -> int:
        return len(self._points)

    def is_out(self, state: RunState) -> bool:
        return bool(self._points or state.pending.labelled(SHELL.label).any())

    def propose(self, n: int, state: RunState) -> Batch:
        points, self._points = self._points[:n], self._points[n:]
        return Batch(torch.stack(points), SHELL)

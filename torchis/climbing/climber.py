"""What the search for modes asks of a surrogate."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchis.climbing.base import Climb, Ground, Hint, Mode
from torchis.climbing.density import DensityClimb
from torchis.climbing.hints import laplace_hint, quadratic_hint
from torchis.core.frame import Frame, aligned_root
from torchis.core.settings import SETTINGS, Caution
from torchis.core.values import bulk_depth, bulk_radius, full_depth, heights
from torchis.parts import RunState

MOST_DIMENSIONS = 20
_SHAPE_PASSES = 3  # The neighbours give a shape, and the shape says which points are neighbours.


class Climber:
    """Makes climbs, and says where to start them. This one knows only the log-densities."""

    @property
    def caution(self) -> Caution:
        """How far its emulator's own doubt can be believed."""
        return SETTINGS.caution

    def check_target(self, state: RunState) -> None:
        """Raise `ValueError` if it cannot climb in so many dimensions."""
        if state.dim > MOST_DIMENSIONS:
            raise ValueError(
                f"From log-likelihoods alone this method takes at most {MOST_DIMENSIONS} parameters, and the "
                f"target has {state.dim}. Use a ForwardTarget, fix or integrate out some, or use NUTS."
            )

    def start_size(self, state: RunState) -> int:
        """How many points to scatter over the prior before the first climb."""
        return state.dim + SETTINGS.extra_starts

    def check_size(self, state: RunState) -> int:
        """How many fresh draws test the emulator."""
        return SETTINGS.least_check_size + int(SETTINGS.check_size_per_axis * state.dim)

    def looks_around(self, state: RunState) -> bool:
        """Whether a few calls around a mode would show a neighbour that `late_hint` can follow."""
        return state.dim <= SETTINGS.shell_dimensions

    def ground(self, state: RunState) -> Ground:
        """The evaluated points as climbs see them."""
        return Ground(state.history.latent, heights(state.history, state.target.periodic))

    def climb(self, label: str, region: Frame, height: float, alone: bool) -> Climb:
        """A new climb, with the arguments of `Climb`."""
        return DensityClimb(label, region, height, alone)

    def hint(self, modes: Sequence[Mode], ground: Ground, tried: Tensor, state: RunState) -> Hint:
        """Where to climb next, given the modes so far and the starts that were `tried`, `(k, d)`."""
        return laplace_hint(modes, ground, tried, state)

    def late_hint(self, frames: Sequence[Frame], ground: Ground, tried: Tensor, state: RunState) -> Hint:
        """A start that shows only once refining has given the modes their `frames`."""
        return quadratic_hint(frames, ground, tried, state)

    def recall(self, row: int, ground: Ground, state: RunState) -> Mode | None:
        """The mode at this row of the history, if the calls around it already show its top and its shape."""
        dim, periodic, top = state.dim, state.target.periodic, float(ground.heights[row])
        drops = top - ground.heights
        high = (drops < full_depth(dim)) & (drops > -1)
        if (count := SETTINGS.points_per_shape * (dim + 1)) > int((high & (drops < bulk_depth(dim))).sum()):
            return None
        latent, drops = ground.latent[high], drops[high]
        frame = Frame(ground.latent[row], torch.ones_like(latent[0]).diag(), periodic, periodic)
        for _ in range(_SHAPE_PASSES):
            near = frame.radius(latent).argsort()[: 2 * count]
            # Each offset is scaled to the drop that it would have at one sd of a Gaussian.
            offsets = frame.offsets(latent[near]) / (2 * drops[near, None]).clamp_min(1).sqrt()
            frame = Frame(
                frame.centre, aligned_root(dim * offsets.T @ offsets / len(near)), periodic, periodic
            )
        surrounded = frame.local(latent[near]).mean(0).norm() < bulk_radius(dim)
        return Mode(frame, top) if surrounded and drops[near].max() > SETTINGS.least_gain else None

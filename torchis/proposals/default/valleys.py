"""The hill-valley test of Ursem, *Multinational Evolutionary Algorithms*, for climbs on log-densities.

Such a climb takes some `d²` calls. Three on the line from where it stands to a known mode show whether any
valley parts the two. They are not its own, so a climb that goes on is not drawn by them.
"""

import torch
from torch import Tensor

from torchis.core.frame import Axes
from torchis.core.history import Batch, Stage
from torchis.core.neighbours import find_rows
from torchis.parts import RunState
from torchis.search.climb import Climb

VALLEY = Stage("valley probe")
_SHARES = (0.15, 0.4, 0.7)  # Of the way. The near ones see a climb fall off a narrow peak of its own.
_DIP = 0.5  # A shallower one is the bend of a ridge.


class Valleys:
    """Holds climbs while their lines are tested."""

    def __init__(self, axes: Axes) -> None:
        self._axes = axes
        self._held: list[tuple[Climb, Tensor, Tensor]] = []  # With the line, and where its goal led.
        self._unasked: list[Tensor] = []

    @property
    def climbs(self) -> list[Climb]:
        return [climb for climb, *_ in self._held]

    def unasked(self, state: RunState) -> int:
        return len(self._unasked)

    def is_out(self, state: RunState) -> bool:
        return bool(self._held)

    def propose(self, n: int, state: RunState) -> Batch:
        points, self._unasked = self._unasked[:n], self._unasked[n:]
        return Batch(torch.stack(points), VALLEY)

    def test(self, climb: Climb, goal: Tensor, top: Tensor) -> None:
        """Hold a climb, and queue the points on its way to a `goal` from which another reached a `top`."""
        centre = climb.region.centre
        line = self._axes.shifted(
            centre, centre.new_tensor(_SHARES)[:, None] * self._axes.offsets(goal, centre)
        )
        self._held.append((climb, line, top))
        self._unasked += line

    def release(self, heights: Tensor, noise: float, state: RunState) -> list[tuple[Climb, Tensor | None]]:
        """The climbs whose lines are back, each with its goal's top if the line rose all the way."""
        released = []
        for climb, line, top in self._held:
            if (rows := find_rows(line, state.history.latent)).min() >= 0:
                path = torch.cat([heights.new_tensor([climb.height]), heights[rows]])
                released.append((climb, top if _rises(path, noise) else None))
        self._held = [held for held in self._held if all(held[0] is not climb for climb, _ in released)]
        return released

    def rose_from(self, row: int, heights: Tensor, noise: float, state: RunState) -> bool:
        """Whether the history holds a line from this call that rose all the way."""
        latent, rows = state.history.latent, state.history.labelled(VALLEY.label).nonzero()[:, 0]
        for line in rows[: len(rows) - len(rows) % len(_SHARES)].view(-1, len(_SHARES)):
            near, far = self._axes.offsets(latent[line[:2]], latent[row])
            begins_here = torch.allclose(near / _SHARES[0], far / _SHARES[1], atol=1e-6)
            if begins_here and _rises(torch.cat([heights[row, None], heights[line]]), noise):
                return True
        return False


def _rises(path: Tensor, noise: float) -> bool:
    return bool((path > path.cummax(0).values - _DIP - 2 * noise).all())

"""The climbs that are under way, and where the others have ended."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchis.core.history import Batch, Stage
from torchis.core.values import bulk_depth
from torchis.parts import Climber, RunState
from torchis.proposals.default.exploration import Exploration
from torchis.proposals.default.stage import CLIMB, owners
from torchis.proposals.default.valleys import Valleys
from torchis.search.climb import Climb, advanced
from torchis.search.stopping import Basin, Ends

# Times 1 + d / 5. With outputs it is about the gain of one sd, since refining does the rest. A model of
# log-densities sees only its region, and would take the gentle slope of a funnel for a top.
_LEAST_GAIN = {Climber.OUTPUTS: 0.6, Climber.DENSITY: 0.15}
_TRAILING_GAIN = 0.01  # Or this share of what a climb lacks of the top, which it would never make up.
_SHORT_LINE = 0.25  # Times √d in the prior's sds: along so short a line, a test of a valley is sound.
_RISE = 0.1  # Of the way to the top, that a line must lead at least.
_VALLEY_CALLS = 3  # Times d + 1: by then a climb has found its own valley, and a long line may be tried...
_VALLEY_DEPTH = 5  # ...if it is so many bulks down. A higher climb may be crossing to a better mode.


@dataclass(frozen=True, eq=False)
class Start:
    """Where a climb is to begin.

    Attributes:
        label: The name of its stage. An independent climb's begins with `CLIMB`.
        row: That of its first centre in the history.
        radii: The half-widths of its first region, `(d,)`.
        alone: Whether it keeps away from the calls of other climbs.
        uses_draws: Whether it learns from the random draws.
    """

    label: str
    row: int
    radii: Tensor
    alone: bool = True
    uses_draws: bool = True


class Climbs:
    """Steps all the climbs whose calls are back at once. Its length is the number under way.

    Attributes:
        ends: What those that have ended found.
        valleys: Holds those that wait for a test of a valley.
    """

    def __init__(self, exploration: Exploration) -> None:
        self._exploration, self.ends, self.valleys = (
            exploration,
            Ends(exploration.axes),
            Valleys(exploration.space),
        )
        self._running: list[Climb] = []
        self._tops: dict[str, Tensor] = {}  # By label: where each has ended.

    def __len__(self) -> int:
        return len(self._all)

    @property
    def independent(self) -> int:
        """How many of them count as starts."""
        return sum(climb.label.startswith(CLIMB) for climb in self._all)

    @property
    def unasked(self) -> int:
        """How many calls they need before their next steps."""
        return sum(len(climb.queue) for climb in self._running)

    def propose(self, n: int, spare: bool) -> Batch | None:
        """Up to `n` points that one climb needs, or else `spare` ones that it can use."""
        for index, climb in enumerate(self._running):
            if points := climb.spare if spare else climb.queue:
                rest = {"spare" if spare else "queue": points[n:]}
                self._running[index] = replace(climb, **rest)  # type: ignore[arg-type]
                return Batch(torch.stack(points[:n]), Stage(climb.label))
        return None

    def begin(self, starts: list[Start], noise: float, state: RunState) -> None:
        self._advance([self._climb(start) for start in starts], noise, state)

    def step(self, noise: float, calls_each: float, state: RunState) -> None:
        """Advance the climbs whose calls are all back, and end those that have arrived or are sure to.

        A line from far below rises to any mode of a funnel. So it may end a climb only once `calls_each`,
        which the budget leaves for each start that is still wanted, would pay for no longer climb.
        """
        waiting = owners([climb.label for climb in self._running], state.pending).any(1).tolist()
        ready = [c for c, waits in zip(self._running, waiting, strict=True) if not (waits or c.queue)]
        self._running = [climb for climb in self._running if climb not in ready]
        for climb, top in self.valleys.release(self._exploration.objective.heights, noise, state):
            self._settle(climb, None if top is None else self.ends.nearest(top))
        self._advance(ready, noise, state, hurried=calls_each < (_VALLEY_CALLS + 1) * (state.dim + 1))

    def stop(self) -> None:
        """End them all. One that is among the highest counts as having arrived, and the first as a start."""
        for climb in sorted(self._all, key=lambda climb: -climb.height):
            if climb.height > self.ends.top - bulk_depth(len(climb.region.centre)):
                self.ends = self.ends.after(_basin(climb), independent=not self.ends.basins)
        self._running, self.valleys = [], Valleys(self._exploration.space)

    def note_end(self, label: str, basin: Basin | None) -> None:
        """Count the calls with this label as a climb to a basin, or to one that is no longer known."""
        self.ends = self.ends.after(basin, label.startswith(CLIMB))
        if basin is not None:
            self._tops[label] = basin.frame.centre

    def recalled(self, start: Start) -> tuple[Basin, bool]:
        """The Gaussian that all the calls so far give at a start, and whether they show it to be a top."""
        objective, climb = self._exploration.objective, self._climb(start)
        fit = objective.fits([climb], torch.ones_like(self._exploration.draws)[None])[0]
        bulk = bulk_depth(len(climb.region.centre))
        level = int(((objective.heights - climb.height).abs() < bulk).sum())
        return _basin(replace(climb, fit=fit)), fit.predicted_gain < bulk / 2 and level > len(self.ends.axes)

    @property
    def _all(self) -> list[Climb]:
        return self._running + self.valleys.climbs

    def _climb(self, start: Start) -> Climb:
        objective = self._exploration.objective
        region = objective.ball(objective.latent[start.row], start.radii)
        return Climb(start.label, region, float(objective.heights[start.row]), start.alone, start.uses_draws)

    def _advance(self, climbs: list[Climb], noise: float, state: RunState, hurried: bool = False) -> None:
        if not climbs:
            return
        objective, dim = self._exploration.objective, state.dim
        own = owners([climb.label for climb in climbs], state.history)
        centres = torch.stack([climb.region.centre for climb in climbs])
        draws = self._exploration.draws & own.new_tensor([climb.uses_draws for climb in climbs])[:, None]
        usable = own | draws | (objective.latent == centres[:, None]).all(2)
        usable |= own.new_tensor([not climb.alone for climb in climbs])[:, None]
        least = _LEAST_GAIN[self._exploration.climber] * (1 + dim / 5) + 2 * noise
        tolerances = [max(least, _TRAILING_GAIN * (self.ends.top - climb.height)) for climb in climbs]
        for climb in advanced(climbs, objective, own, usable, tolerances):
            foreseen = self.ends.foresee(climb, self._exploration.fits_badly)
            if not foreseen and (goal := self._goal(climb, hurried, state)):
                self.valleys.test(replace(climb, tested=climb.calls), *goal)
            else:
                self._settle(climb, foreseen)

    def _settle(self, climb: Climb, bound_for: Basin | None) -> None:
        if bound_for or climb.has_ended:
            self.note_end(climb.label, bound_for or _basin(climb))
        else:
            self._running.append(climb)

    def _goal(self, climb: Climb, hurried: bool, state: RunState) -> tuple[Tensor, Tensor] | None:
        """If a test of a valley is due: the nearest higher call of a climb that has ended, and that end."""
        ended = list(self._tops)
        if self._exploration.climber is Climber.OUTPUTS or not ended:
            return None
        objective, centre, top = self._exploration.objective, climb.region.centre, self.ends.top
        bulk, since = bulk_depth(len(centre)), (climb.calls - climb.tested) / (len(centre) + 1)
        overdue = hurried and since >= _VALLEY_CALLS
        deep = overdue and climb.height < top - _VALLEY_DEPTH * bulk
        least = max(top - bulk, climb.height - 1)
        if overdue:  # It may join another's path lower down.
            least = min(least, climb.height + _RISE * (top - climb.height))
        gaps = self._exploration.space.offsets(objective.latent, centre).norm(dim=1)
        goals = owners(ended, state.history) & (objective.heights > least)
        gap, place = gaps.where(goals, torch.inf).flatten().min(0)
        near = since >= 1 and gap < _SHORT_LINE * len(centre) ** 0.5
        if not ((climb.has_ended or near or deep) and gap.isfinite()):
            return None
        owner, row = divmod(int(place), len(gaps))
        return objective.latent[row], self._tops[ended[owner]]


def _basin(climb: Climb) -> Basin:
    assert climb.fit is not None
    return Basin(replace(climb.fit.laplace, centre=climb.region.centre), climb.height)

"""Candidates for another mode: the survey's peaks, a symmetry's images, and the next in a row."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchis.core.frame import Frame
from torchis.core.history import Batch, Stage
from torchis.core.neighbours import find_rows
from torchis.core.values import bulk_depth
from torchis.parts import RunState
from torchis.proposals.default.exploration import Exploration
from torchis.search.stopping import Basin, Ends
from torchis.search.symmetries import Symmetry, images, likely_symmetries

CANDIDATE = "candidate"  # The calls that test them, and with a number the climbs that follow them.
_ROW_NEIGHBOURS = 2  # Lower basins are mostly the stalls of climbs.
_FARTHEST = 3.0  # In the prior's sds. A mode beyond would hold next to no mass.
_SHARE_OF_SPACING = 0.25  # For a first trust region, which keeps clear of the row's known end.


@dataclass(frozen=True, eq=False)
class _Candidate:
    """A point, `(d,)`. An image also has its `symmetry`, its `sds` and the height that confirms it."""

    latent: Tensor
    symmetry: Symmetry | None = None
    sds: Tensor | None = None
    bar: float | None = None


class CandidateModes:
    """Spends one call on each. An image that proves far lower than its mode rules its symmetry out."""

    def __init__(self, state: RunState) -> None:
        # Those that are neither ruled out nor on test.
        self._symmetries = likely_symmetries(state.target.prior, state.device)
        self._unasked: list[_Candidate] = []
        self._asked: list[_Candidate] = []
        self._extended: list[tuple[Frame, Frame]] = []
        self._reflected: list[tuple[Basin, Symmetry]] = []

    @property
    def are_unread(self) -> bool:
        """Whether any has been asked for and not yet judged."""
        return bool(self._asked)

    def unasked(self, state: RunState) -> int:
        return len(self._unasked)

    def is_out(self, state: RunState) -> bool:
        return bool(self._unasked or (state.pending and state.pending.labelled(CANDIDATE).any()))

    def propose(self, n: int, state: RunState) -> Batch:
        candidates, self._unasked = self._unasked[:n], self._unasked[n:]
        self._asked += candidates
        return Batch(torch.stack([candidate.latent for candidate in candidates]), Stage(CANDIDATE))

    def queue(self, peaks: Tensor) -> None:
        self._unasked += map(_Candidate, peaks)

    def reflect(self, ends: Ends, state: RunState) -> None:
        """Queue the images of the heavy modes that lie apart from all basins and from one another."""
        depth = bulk_depth(state.dim) / 2  # An exact symmetry leaves no drop at all.
        for basin in ends.heavy():
            untried = [symmetry for symmetry in self._symmetries if (basin, symmetry) not in self._reflected]
            self._reflected += [(basin, symmetry) for symmetry in untried]
            for symmetry, image, rise in images(basin.frame, untried, state.target.prior):
                if not ends.holds(image.centre[None]).any():
                    self._symmetries.remove(symmetry)
                    self._unasked.append(
                        _Candidate(image.centre, symmetry, image.sds, basin.height + rise - depth)
                    )
                    ends = Ends(ends.axes, (*ends.basins, Basin(image, -math.inf)))

    def extend_rows(self, ends: Ends) -> None:
        """Queue the image of each of the next highest modes through the highest.

        Thresholds and periods put modes in a row, and climbs from the prior's middle stop at its near end.
        """
        top, *others = sorted(ends.basins, key=lambda basin: -basin.height)[: 1 + _ROW_NEIGHBOURS]
        for other in (other for other in others if (top.frame, other.frame) not in self._extended):
            self._extended.append((top.frame, other.frame))
            frame, image = top.frame, top.frame.centre.clone()
            image[ends.axes] = (2 * frame.centre - other.frame.centre)[ends.axes].clamp(-_FARTHEST, _FARTHEST)
            if not ends.holds(image[None], narrowly=True).any():
                radius = _SHARE_OF_SPACING * frame.offsets(image[None])[0, ends.axes].norm()
                sds = (radius / math.sqrt(len(image))).expand_as(image)
                self._unasked.append(_Candidate(image, sds=sds, bar=-math.inf))

    def promising(self, exploration: Exploration, state: RunState) -> list[tuple[int, Tensor | None]]:
        """The rows of the candidates that are worth a climb, with first radii where those are known.

        A peak of the survey is, if it beats the higher half of the random draws, or all of them where the
        survey is blind.
        """
        candidates, self._asked, found = self._asked, [], []
        if not candidates:
            return []
        heights, draws = exploration.objective.heights, exploration.draws
        rows = find_rows(torch.stack([candidate.latent for candidate in candidates]), state.history.latent)
        rivals = heights[draws].clamp_min(-1e300) if draws.any() else heights.clamp_min(-1e300)
        bar = float(rivals.quantile((1 + exploration.blindness) / 2, interpolation="higher"))
        for candidate, row, height in zip(candidates, rows.tolist(), heights[rows].tolist(), strict=True):
            if row >= 0 and height > (bar if candidate.bar is None else candidate.bar):
                found.append((row, None if candidate.sds is None else candidate.sds * math.sqrt(state.dim)))
                self._symmetries += [candidate.symmetry] if candidate.symmetry else []
        return sorted(found, key=lambda candidate: -float(heights[candidate[0]]))

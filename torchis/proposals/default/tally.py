"""What the search has found, and whether that is likely to be all."""

import math
from dataclasses import dataclass, field, replace

from torch import Tensor

from torchis.climbing.base import Hint, Mode
from torchis.core.settings import SETTINGS
from torchis.core.values import bulk_depth
from torchis.proposals.default.modes import count_separate


@dataclass
class Tally:
    """The modes, and the climbs that led to them.

    Attributes:
        starts: Where each climb began.
        scattered: How many points are spread over the prior.
        rugged: Whether the modes fail to explain those points.
        sparse: Whether they were once too few to tell.
        complete: Whether no hint is left, or enough climbs have come back to known modes.
        inherited: Whether earlier work had found the modes, so that it stands for the search.
        returns_wanted: How many more climbs should find no new heavy mode.
        late_climbs: How many began from hints that refining gave.
    """

    modes: list[Mode] = field(default_factory=list)
    starts: list[Tensor] = field(default_factory=list)
    scattered: int = 0
    rugged: bool = False
    sparse: bool = False
    complete: bool = False
    inherited: bool = False
    returns_wanted: int = 0
    late_climbs: int = 0
    _patience: float = math.inf
    _fruitless_calls: int = 0  # Spent on climbs since the last high mode was found.
    _calls: list[int] = field(default_factory=list)  # Of each climb that has ended.

    @property
    def top(self) -> float:
        return max((mode.height for mode in self.modes), default=-math.inf)

    @property
    def typical_calls(self) -> float:
        """What a climb has cost on average."""
        return sum(self._calls) / max(len(self._calls), 1)

    @property
    def settled(self) -> bool:
        """Whether there is reason to think that no mode is left to find."""
        if self.complete or not self.rugged:
            return self.complete
        # On rugged ground no affordable search is complete, so a fair try has to do.
        tried = sum(self._calls[1:]) >= SETTINGS.fair_try * (len(self.starts[0]) + 1)
        return tried and not self._is_open_ended

    @property
    def smallest_basin(self) -> float:
        """The share of the prior that a basin must fill for nine such searches in ten to find it."""
        trials = max(self._arrivals, 1) if self.rugged else max(self.scattered, 1)
        return 1 - 0.1 ** (1 / trials)

    def heavy(self) -> list[Mode]:
        """The modes that may hold a share of the posterior, heaviest first."""
        ranked = sorted(self.modes, key=lambda mode: -mode.log_mass)
        return [mode for mode in ranked if mode.log_mass > ranked[0].log_mass - SETTINGS.negligible_log_mass]

    def holder(self, latent: Tensor, height: float) -> Mode | None:
        """The mode that a point of this height is on, if any."""
        return next((mode for mode in self.modes if mode.holds(latent, height)), None)

    def is_in_vain(self, calls_under_way: int) -> bool:
        """Whether the climbs on rugged ground have found nothing new for too long."""
        return self.rugged and self._fruitless_calls + calls_under_way > self._patience

    def weigh(self, hint: Hint, effort: float, guessed: bool) -> None:
        """Take a new view of the ground. A `guessed` mode needs no climbs at a venture to back it."""
        separate = count_separate([mode.frame for mode in self.heavy()])
        wanted = math.ceil(effort * (hint.returns + max(separate - 2, 0)))
        self.returns_wanted = wanted - (self._arrivals - separate)
        self.returns_wanted *= not (guessed and hint.rugged)
        self.rugged, self._patience = hint.rugged, effort * hint.patience
        self.sparse |= hint.sparse
        self.complete = hint.row is None or self.returns_wanted <= 0

    def begin(self, start: Tensor) -> int:
        """Note a new climb, and give its number."""
        self.starts.append(start)
        self.complete = False
        return len(self.starts)

    def end(self, mode: Mode | None, calls: int) -> None:
        """Note where a climb of this many calls ended, or that it was given up."""
        self._fruitless_calls += calls
        self._calls.append(calls)
        if mode is None:
            return
        centre = mode.frame.centre
        if known := (mode if mode in self.modes else self.holder(centre, mode.height)):
            index = self.modes.index(known)
            self.modes[index] = replace(max(known, mode, key=lambda m: m.height), visits=known.visits + 1)
        else:
            apart = all(mode.frame.distance(other.frame) > SETTINGS.separate_distance for other in self.modes)
            if mode.height > self.top + 1 or (apart and mode.height > self.top - bulk_depth(len(centre))):
                self._fruitless_calls = 0
            self.modes.append(mode)

    def inherit(self, mode: Mode, start: Tensor) -> None:
        """Note a mode that earlier work has climbed."""
        self.inherited |= not self.modes
        complete = self.complete or self.inherited
        self.begin(start)
        self.end(mode, 0)
        self.complete = complete

    @property
    def _arrivals(self) -> int:
        return sum(mode.visits for mode in self.modes)

    @property
    def _is_open_ended(self) -> bool:
        """Whether there are lesser peaks, and signs of more. Level ones may be the stretches of one ridge."""
        drops, bulk = sorted(self.top - mode.height for mode in self.modes), bulk_depth(len(self.starts[0]))
        if not drops or drops[-1] < bulk / 2:
            return False
        # By Good and Turing, the share of climbs with a peak of their own is the chance of a new one.
        once = sum(mode.visits == 1 for mode in self.modes)
        # A best peak that does not stand out from several others may be a bump on the floor, as they are.
        undistinguished = len(drops) > 2 and drops[1] < bulk
        return undistinguished or once > max(1, SETTINGS.most_novelty * self._arrivals)

"""Where the climbs have ended, and whether that is likely to be all.

The rule is that of Boender and Rinnooy Kan, *Bayesian Stopping Rules for Multistart Global Optimization
Methods*. Once `n` independent starts have led to `w` basins, the unseen ones are expected to drain a share
`w (w + 1) / (n (n - 1))` of the prior. If `h` of the `w` are heavy, so is a new one with chance
`h / (w + 1)`.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchis.core.frame import Frame
from torchis.core.settings import SETTINGS
from torchis.core.values import bulk_depth
from torchis.search.climb import Climb

_TOLERATED_SHARE = 0.02  # Of the prior, that may drain to an unseen heavy mode. One basin takes eight starts.
_BAD_FIT = 4.0  # Residuals that are more than noise make a better mode so many times likelier.
_SINGLE_WEIGHT = 0.35  # On Good and Turing's estimate, which would ask for fifty starts after one lucky find.
_MOST_LIGHT = 5  # Basins. More are mostly the stalls of climbs on one plateau.
_HEAVY = 4.0  # In log mass: a lighter mode than this holds under 2%, and changes no interval.
_SAME_MODE = 4.5  # In marginal sds, which hold a ridge however it bends.
_NEAR = 0.3  # In the prior's sds. A plateau's box is wider, and a climb may cross it to a higher peak.
_AIM = 0.25  # Of its distance from a basin: a climb whose model has its peak so near is bound for it.
_CONFIDENCE = 0.9  # Of the claim that `smallest_basin` makes.


@dataclass(frozen=True, eq=False)
class Basin:
    """A local maximum, with its Laplace approximation and the number of climbs that have led there."""

    frame: Frame
    height: float
    visits: int = 1

    @cached_property
    def log_mass(self) -> float:
        return self.height + float(self.frame.log_volume - self.frame.slopes.log().sum())


@dataclass(frozen=True, eq=False)
class Ends:
    """What a search has found.

    Attributes:
        axes: The latent axes that tell basins apart. Nuisance parameters follow those.
        starts: How many independent climbs have ended.
    """

    axes: list[int]
    basins: tuple[Basin, ...] = ()
    starts: int = 0

    @property
    def top(self) -> float:
        return max((basin.height for basin in self.basins), default=-math.inf)

    def heavy(self, depth: float = SETTINGS.negligible_log_mass) -> list[Basin]:
        """The basins within `depth` of the heaviest in log mass, heaviest first."""
        masses = sorted(((basin.log_mass, i) for i, basin in enumerate(self.basins)), reverse=True)
        return [self.basins[i] for log_mass, i in masses if log_mass >= masses[0][0] - depth]

    def holds(self, latent: Tensor, narrowly: bool = False) -> Tensor:
        """Whether each of `(n, d)` lies on each basin, or `narrowly` near its top: `(n, w)`."""
        return self.gaps(latent, _NEAR if narrowly else math.inf) == 0

    def gaps(self, latent: Tensor, widest: float = math.inf) -> Tensor:
        """The distance from each point to each basin's box, cut to a half-width `widest`: `(n, w)`."""
        if not self.basins:
            return latent[:, :0]
        offsets = torch.stack([basin.frame.offsets(latent) for basin in self.basins], 1)
        sds = torch.stack([basin.frame.sds for basin in self.basins])
        return (offsets.abs() - (_SAME_MODE * sds).clamp_max(widest))[..., self.axes].relu().norm(dim=2)

    def nearest(self, latent: Tensor) -> Basin:
        """The basin whose top is nearest a point, `(d,)`."""
        return self.basins[int(self.gaps(latent[None], 0.0).argmin())]

    def foresee(self, climb: Climb, fits_badly: bool) -> Basin | None:
        """The basin on which a climb is sure to end: it is level on one, or makes straight up to one.

        Under a bad fit, a lone basin may be one of many in a funnel, and from afar all climbs aim alike.
        """
        fit = climb.fit
        if fit is None or not climb.calls or not self.basins:
            return None
        here, ahead = self.gaps(torch.stack([climb.region.centre, fit.laplace.centre]), _NEAR).tolist()
        predicted, bulk = climb.height + fit.predicted_gain, bulk_depth(len(climb.region.centre))
        aimed = climb.succeeded and not fit.is_held_back and not fit.probes_wanted
        aimed &= not (fits_badly and len(self.basins) == 1)
        for basin, now, after in zip(self.basins, here, ahead, strict=True):
            level = climb.height > basin.height - bulk
            bound = after < _AIM * now and aimed and not level if now else not after and level
            if bound and predicted < basin.height + bulk / 2:
                return basin
        return None

    def after(self, end: Basin | None, independent: bool) -> "Ends":
        """With one more climb, which has reached this top, or one that is no longer known."""
        basins = self.basins
        if end is not None:
            # A known top stands unless the new one is clearly higher.
            top = end if end in basins else next((basin for basin in basins if self._covers(basin, end)), end)
            same = [basin for basin in basins if basin is top or (top is end and self._covers(end, basin))]
            visits = 1 + max(
                (basin.visits for basin in same if basin.height > top.height - _HEAVY), default=0
            )
            basins = (*(basin for basin in basins if basin not in same), replace(top, visits=visits))
        return replace(self, basins=basins, starts=self.starts + independent)

    def including(self, basin: Basin) -> "Ends":
        """With a basin that has proved to be apart from the others, whatever their boxes say."""
        return replace(self, basins=(*self.basins, basin))

    def merged(self, peaks: dict[Basin, int]) -> "Ends":
        """With the basins on each of these numbered peaks as one: the highest, with all their visits."""
        groups = [[basin for basin in peaks if peaks[basin] == peak] for peak in set(peaks.values())]
        tops = [
            replace(max(group, key=lambda basin: basin.height), visits=sum(basin.visits for basin in group))
            for group in groups
        ]
        return replace(self, basins=(*(basin for basin in self.basins if basin not in peaks), *tops))

    def starts_wanted(self, blindness: float, fits_badly: bool, effort: float, slack: float = 1.0) -> int:
        """How many starts in all bring the unseen heavy share within bounds, should they find nothing new.

        A mode is missed only if the survey fails to show it too, which it does with chance `blindness`.
        The `slack` is a factor on the share that is tolerated.
        """
        blindness = max(blindness, 1 - 1 / effort)
        heavy, odds = self.heavy(_HEAVY), blindness * effort / (slack * _TOLERATED_SHARE)
        by_basins = 0.5 + math.sqrt(
            0.25
            + odds
            * effort
            * _BAD_FIT**fits_badly
            * max(len(heavy) * min(len(self.basins), len(heavy) + _MOST_LIGHT), 1)
        )
        by_singles = odds * _SINGLE_WEIGHT * any(basin.visits == 1 for basin in heavy)
        return 1 if blindness < _TOLERATED_SHARE else math.ceil(max(by_basins, by_singles))

    def smallest_basin(self, blindness: float, draws: int) -> float:
        """The share of the prior that a basin must fill for nine such searches in ten to find it.

        Where the survey resolves the prior, each of its `draws` is as good as a start.
        """
        trials = max(self.starts, draws * (blindness < _TOLERATED_SHARE), 1)
        return 1 - (1 - _CONFIDENCE) ** (1 / trials)

    def _covers(self, basin: Basin, other: Basin) -> bool:
        """A lower end on a basin's box is of that basin. A higher one may be a peak on its plateau."""
        return other.height < basin.height + 1 and bool(
            Ends(self.axes, (basin,)).holds(other.frame.centre[None])
        )

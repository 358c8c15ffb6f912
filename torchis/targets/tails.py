"""Far tails from the density, for distributions whose own quantiles fail there.

Many of SciPy's find the upper tail as one less the lower, and so run out of digits at 1e-16.
"""

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from torch import Tensor

from torchis.targets.blocks import ArrayMap, Quantiles, quietly

# Depths are in sds of the latent space. Stored runs know a prior by its values within a depth of two.
_DEPTHS = np.array([3, 4, 4.5, 5, 5.5, 6, 6.5, 7, 7.5, 8, 9, 10, 12, 15, 20, 25, 30, 34, 37.5])
_TAIL_ERROR = 1e-5  # The share of a tail's mass that its quantile may be off by.
_SEAM_ERROR = 1e-2  # The share by which the density's integral may miss that mass, and still be believed.
_ROUNDING = 64  # Units in the last place that a quantile may be off by, whatever mass they hold.
_CELLS, _LAST_LOG_MASS = 512, -730.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def inverts(quantile: np.ndarray, tail: ArrayMap, mass: Any, error: Any) -> np.ndarray:
    """Whether the `tail` beyond each `quantile` is `mass`, but for `error` or the quantile's last digits."""
    step = _ROUNDING * abs(np.spacing(quantile))
    before, after = quietly(tail, quantile - step), quietly(tail, quantile + step)
    return (np.minimum(before, after) - error <= mass) & (mass <= np.maximum(before, after) + error)


class MendedQuantiles(Quantiles):
    """Uses a distribution's own quantiles as far out as they invert its own CDF, and its density beyond."""

    def from_latent(self, latent: Tensor) -> Tensor:
        if not (latent.abs() > _DEPTHS[0]).any():
            return super().from_latent(latent)
        lower, upper = self._tails
        points = super().from_latent(
            latent.clamp(-latent.new_tensor(lower.seams), latent.new_tensor(upper.seams))
        )
        for tail in lower, upper:
            for column, curve in tail.curves.items():
                if (far := tail.sign * latent[:, column] > tail.seams[column]).any():
                    points[far, column] = points.new_tensor(
                        curve.point(latent[far, column].abs().cpu().numpy())
                    )
        return self.within_ends(points)

    def to_latent(self, points: Tensor) -> Tensor:
        latent = super().to_latent(points)
        if (latent.abs() <= _DEPTHS[0]).all():
            return latent
        inside = self.inside(points)
        for tail in self._tails:
            for column, curve in tail.curves.items():
                if (
                    far := inside[:, column] & (tail.sign * (points[:, column] - curve.path.start) > 0)
                ).any():
                    latent[far, column] = tail.sign * latent.new_tensor(
                        curve.depth(points[far, column].cpu().numpy())
                    )
        return latent

    @cached_property
    def _tails(self) -> tuple["_Tail", "_Tail"]:
        with warnings.catch_warnings(action="ignore"):
            return _Tail(self, -1), _Tail(self, 1)


class _Tail:
    """One side of each element: the depth at which its own quantiles end, and any curve that goes on."""

    def __init__(self, block: Quantiles, sign: int) -> None:
        quantile, beyond = (block.ppf, block.cdf) if sign < 0 else (block.isf, block.sf)
        self.sign, self._block, self.curves = sign, block, {}
        masses = scipy.special.ndtr(-_DEPTHS).reshape(-1, *[1] * len(block.shape))
        points = _attempted(quantile, masses, block.shape)
        right = inverts(points, beyond, masses, _TAIL_ERROR * masses).reshape(len(masses), -1)
        possible = (quietly(block.log_pdf, points) > -np.inf).reshape(right.shape)
        self._centre, points = quietly(block.ppf, np.array(0.5)).ravel(), points.reshape(right.shape)
        rising = sign * np.diff(points, axis=0, prepend=self._centre[None]) >= 0
        self.seams = np.full(block.dim, np.inf)
        for column in np.flatnonzero(~right.all(0)).tolist():
            seam = max(int(right[:, column].argmin()) - 1, 0)
            if curve := self._curve(column, float(points[seam, column]), _DEPTHS[seam]):
                self.curves[column] = curve
            else:  # Go on while the quantiles are at least in order, and stop there.
                sound = np.append((rising & possible & np.isfinite(points))[:, column], False)
                seam = max(int(sound.argmin()) - 1, seam)
            self.seams[column] = _DEPTHS[seam]

    def _curve(self, column: int, start: float, depth: float) -> "_Curve | None":
        block = self._block
        end = float((block.low if self.sign < 0 else block.high)[column])
        path = _Path(start, end, start - self._centre[column])

        def log_mass_rate(steps: np.ndarray) -> np.ndarray:
            points = np.tile(self._centre, (steps.size, 1))
            points[:, column] = path.point(steps.ravel())
            log_pdf = quietly(block.log_pdf, points.reshape(-1, *block.shape)).reshape(points.shape)[
                :, column
            ]
            return np.where(points[:, column] == end, -np.inf, log_pdf).reshape(steps.shape) + path.log_speed(
                steps
            )

        with np.errstate(all="ignore"):
            try:
                return _integrated(path, log_mass_rate, depth)
            except (ArithmeticError, ValueError, RuntimeError):
                return None


@dataclass(frozen=True)
class _Path:
    """From `start` towards `end`, at steps from zero upwards, so that a power law decays exponentially."""

    start: float
    end: float
    stride: float

    @property
    def longest(self) -> float:
        """The step at which floats end, or have few digits left beside `end`."""
        if math.isinf(self.end):
            return 690 - math.log(max(abs(self.stride), 1.0))
        return min(690.0, math.log(abs(self.start - self.end)) - math.log(max(1e-13 * abs(self.end), 1e-300)))

    def point(self, steps: np.ndarray) -> np.ndarray:
        if math.isinf(self.end):
            return self.start + self.stride * np.expm1(steps)
        return self.end + (self.start - self.end) * np.exp(-steps)

    def step(self, points: np.ndarray) -> np.ndarray:
        if math.isinf(self.end):
            return np.log1p((points - self.start) / self.stride)
        return -np.log((points - self.end) / (self.start - self.end))

    def log_speed(self, steps: np.ndarray) -> np.ndarray:
        if math.isinf(self.end):
            return math.log(abs(self.stride)) + steps
        return math.log(abs(self.start - self.end)) - steps


@dataclass(frozen=True, eq=False)
class _Curve:
    """Depths and the steps along a path that they stand for, as a spline each way."""

    path: _Path
    step_at: Any
    depth_at: Any

    def point(self, depths: np.ndarray) -> np.ndarray:
        return self.path.point(self.step_at(np.minimum(depths, self.step_at.x[-1])))

    def depth(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.depth_at(np.minimum(self.path.step(points), self.depth_at.x[-1]))


def _integrated(path: _Path, log_mass_rate: ArrayMap, depth: float) -> _Curve | None:
    """The tail's mass beyond each step, summed from the outside in; `None` if the density is of no use."""
    length, grid = 0.0, np.geomspace(1e-3, path.longest, 64)
    for _ in range(2):  # Find where the density ends, roughly and then finely.
        alive = np.append(log_mass_rate(grid) > _LAST_LOG_MASS, False)
        if not (count := int(alive.argmin())):
            return None
        length = grid[count - 1]
        grid = np.linspace(length, grid[min(count, len(grid) - 1)], 32)
    steps = length * np.linspace(0, 1, _CELLS + 1) ** 2
    halves, rates = np.diff(steps)[:, None] / 2, log_mass_rate(steps)
    cells = scipy.special.logsumexp(
        log_mass_rate(steps[:-1, None] + halves * (1 + _NODES)), 1, halves * _WEIGHTS
    )
    rest = rates[-1] - np.log((rates[-2] - rates[-1]) / (steps[-1] - steps[-2]))
    log_masses = np.logaddexp.accumulate(np.append(cells, rest)[::-1])[::-1]
    excess = log_masses[0] - scipy.special.log_ndtr(-depth)
    if not abs(excess) < _SEAM_ERROR:
        return None
    depths = -scipy.special.ndtri_exp(log_masses - excess)
    slopes = np.exp(rates - excess + depths**2 / 2) * math.sqrt(2 * math.pi)
    spline = scipy.interpolate.CubicHermiteSpline
    return _Curve(path, spline(depths, steps, 1 / slopes), spline(steps, depths, slopes))


def _attempted(quantile: ArrayMap, masses: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The quantiles, with NaN from the first that raises."""
    points = np.full((len(masses), *shape), np.nan)
    for count in range(len(masses), 0, -1):
        try:
            points[:count] = quietly(quantile, masses[:count])
        except Exception:
            continue
        break
    return points

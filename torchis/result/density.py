"""Smooth densities of one or two columns of weighted samples, for plots."""

from dataclasses import dataclass

import numpy as np
import scipy

from torchis.result.figures import array
from torchis.samples import WeightedSamples

_NORMAL_DECILE_GAP = 0.294
_CELLS_A_WIDTH = 3
_FINEST = {1: 300, 2: 120}  # The most kernel widths along an axis, by dimension.
# Where the density is below each share of its median, the kernel is so many times wider.
_WIDENING = {np.inf: 1.0, 0.7: 1.35, 0.3: 1.8, 0.1: 2.4}


def bulk(samples: WeightedSamples) -> np.ndarray:
    """The low and high ends of each column, `(2, D)`, without its far tails. They may be equal."""
    points, (low, high) = array(samples.points), array(samples.quantile([0.001, 0.999]))
    margin = 0.08 * (high - low)
    # No margin past the last point, which may lie at a bound of the prior.
    return np.clip([low - margin, high + margin], points.min(0), points.max(0))


@dataclass(frozen=True)
class Density:
    """A kernel estimate on a grid.

    Attributes:
        grid: The coordinates of each cell, `(D, ...)`.
        heights: The density there, `(...)`.
        at_samples: The density at each sample, with its weight.
    """

    grid: np.ndarray
    heights: np.ndarray
    at_samples: WeightedSamples

    @classmethod
    def of(cls, samples: WeightedSamples, bounds: np.ndarray | None = None) -> "Density | None":
        """For one or two columns within `bounds`, `(D, 2)`. `None` if the samples have no extent."""
        low, high = bulk(samples)
        if not (high > low).all():
            return None
        dim, weights, covariance = len(low), array(samples.weights), array(samples.cov)
        # Smoothing along the axes would widen a thin ridge, so shear the ridge flat first.
        shear = np.eye(dim)
        shear[0, 1:] = -covariance[0, 1:] / covariance[0, 0]
        points = (array(samples.points) - low) @ shear
        flat = WeightedSamples(points, weights)
        first, last = bulk(flat)
        width = _local_scale(flat) * _distinct_size(points, weights) ** (-1 / (4 + dim))
        width = np.maximum(width, np.maximum((last - first) / _FINEST[dim], 1e-3 * (high - low)))
        first, last, cell = first - 5 * width, last + 5 * width, width / _CELLS_A_WIDTH
        edges = [np.arange(*ends) for ends in zip(first, last + cell, cell, strict=True)]
        centres = np.stack(np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in edges), indexing="ij"), -1)
        grid = centres @ np.linalg.inv(shear) + low
        allowed = np.ones(grid.shape[:-1])
        if bounds is not None:
            allowed *= ((grid >= bounds[:, 0]) & (grid <= bounds[:, 1])).all(-1)

        def smoothed(shares: np.ndarray, factor: float) -> np.ndarray:
            counts = np.histogramdd(points, edges, weights=shares)[0] / cell.prod()
            spread, inside = (
                scipy.ndimage.gaussian_filter(each, factor * _CELLS_A_WIDTH, mode="nearest")
                for each in (counts, allowed)
            )
            return spread / np.maximum(inside, 0.2)  # A kernel loses its part beyond a bound.

        def at_samples(heights: np.ndarray) -> WeightedSamples:
            places = ((points - first) / cell - 0.5).T
            return WeightedSamples(scipy.ndimage.map_coordinates(heights, places, order=1)[:, None], weights)

        # Abramson's rule in steps: wider kernels where the points are sparse, so that tails are smooth.
        pilot = at_samples(smoothed(weights, 1.5))
        relative = array(pilot.points[:, 0]) / max(float(pilot.quantile(0.5)), 1e-300)
        steps = sum(relative < share for share in _WIDENING) - 1
        heights = sum(smoothed(weights * (steps == i), factor) for i, factor in enumerate(_WIDENING.values()))
        return cls(np.moveaxis(grid, -1, 0), np.asarray(heights), at_samples(np.asarray(heights)))

    def levels(self, masses: tuple[float, ...]) -> np.ndarray:
        """The heights above which these shares of the samples lie, in rising order.

        They are read at the samples, since the smoothed density is wider than the posterior.
        """
        return np.unique(array(self.at_samples.quantile([1 - mass for mass in masses])))


def _local_scale(samples: WeightedSamples) -> np.ndarray:
    """Each column's sd if it is normal, `(D,)`, but blind to long tails and to the gaps between modes."""
    deciles = array(samples.quantile(np.linspace(0.1, 0.9, 9)))
    return np.median(np.diff(deciles, axis=0), 0) / _NORMAL_DECILE_GAP


def _distinct_size(points: np.ndarray, weights: np.ndarray) -> float:
    """The effective sample size, once the copies of a point are counted as one."""
    totals = np.bincount(np.unique(points[:, 0], return_inverse=True)[1], weights)
    return float(1 / (totals @ totals))

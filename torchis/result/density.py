"""Smooth densities of one or two columns of weighted samples, for plots."""

from dataclasses import dataclass

import numpy as np
import scipy

from torchis.core.samples import WeightedSamples
from torchis.result.figures import array

_NORMAL_DECILE_GAP = 0.294
_CELLS_A_WIDTH = 3
_FINEST = {1: 300, 2: 80}  # The most kernel widths along an axis, by dimension.
_WIDTH = 0.9  # Of the kernel, times the size to the power -1 / (8 + D), the rate once its bias is corrected.
_BROADER, _FEW_POINTS = 2.5, 40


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
        heights: The density there, `(...)`; for two columns, up to a factor.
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
        dim, weights = len(low), array(samples.weights)
        points = (array(samples.points) - low) / (high - low)
        covariance = array(WeightedSamples(points, weights).cov)
        # Smoothing along the axes would widen a thin ridge, so shear the ridge flat first.
        shear = np.eye(dim)
        shear[0, 1:] = -covariance[0, 1:] / covariance[0, 0]
        points, outward = points @ shear, np.linalg.inv(shear) * (high - low)
        flat = WeightedSamples(points, weights)
        first, last = bulk(flat)
        size = _distinct_size(points, weights)
        width = _local_scale(flat) * _WIDTH * size ** (-1 / (8 + dim))
        width = np.maximum(width, np.maximum((last - first) / _FINEST[dim], 1e-3))
        first, last, cell = first - 5 * width, last + 5 * width, width / _CELLS_A_WIDTH
        edges = [np.arange(*ends) for ends in zip(first, last + cell, cell, strict=True)]
        centres = np.stack(np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in edges), indexing="ij"), -1)
        grid = centres @ outward + low
        allowed = np.ones(grid.shape[:-1])
        if bounds is not None:
            room = np.minimum(grid - bounds[:, 0], bounds[:, 1] - grid)
            allowed *= (room / (cell @ np.abs(outward)) + 0.5).clip(0, 1).prod(-1)

        counts = np.histogramdd(points, edges, weights=weights)[0] / cell.prod()
        fine, broad = (_smoothed(counts, allowed, factor * _CELLS_A_WIDTH) for factor in (1, _BROADER))
        # Where a kernel holds few points, as in a long tail, a broader one takes over.
        held = size * broad * np.prod(2 * np.sqrt(np.pi) * width)
        heights = broad + (fine - broad) * held**2 / (held**2 + _FEW_POINTS**2)
        heights *= counts.sum() / max((heights * allowed).sum(), 1e-300) / (high - low if dim == 1 else 1)
        at_samples = scipy.ndimage.map_coordinates(heights, ((points - first) / cell - 0.5).T, order=1)
        return cls(np.moveaxis(grid, -1, 0), heights, WeightedSamples(at_samples[:, None], weights))

    def levels(self, masses: tuple[float, ...]) -> np.ndarray:
        """The heights above which these shares of the samples lie, in rising order.

        They are read at the samples, since the smoothed density is wider than the posterior.
        """
        return np.unique(array(self.at_samples.quantile([1 - mass for mass in masses])))


def _smoothed(counts: np.ndarray, allowed: np.ndarray, cells: float) -> np.ndarray:
    """A Gaussian blur, sharpened by Jones, Linton and Nielsen's correction, which lets the kernel be wide."""

    def blurred(values: np.ndarray) -> np.ndarray:
        return scipy.ndimage.gaussian_filter(values, cells, mode="nearest")

    inside = np.maximum(blurred(allowed), 0.2)  # A kernel loses its part beyond a bound.
    rough = blurred(counts) / inside
    return rough * blurred(counts / np.maximum(rough, 1e-300)) / inside


def _local_scale(samples: WeightedSamples) -> np.ndarray:
    """Each column's sd if it is normal, `(D,)`, but blind to long tails and to the gaps between modes."""
    deciles = array(samples.quantile(np.linspace(0.1, 0.9, 9)))
    return np.median(np.diff(deciles, axis=0), 0) / _NORMAL_DECILE_GAP


def _distinct_size(points: np.ndarray, weights: np.ndarray) -> float:
    """The effective sample size, once the copies of a point are counted as one."""
    totals = np.bincount(np.unique(points[:, 0], return_inverse=True)[1], weights)
    return float(1 / (totals @ totals))

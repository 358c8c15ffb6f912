"""Points with weights: the form that every answer takes."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchis.core.random import Random
from torchis.core.tensors import as_float64, check_count


class WeightedSamples:
    """Points, `(n, d)`, with weights, `(n,)`, that are scaled to sum to one.

    Args:
        points: The points, one a row.
        weights: Their weights; equal if left out. Some may be negative, but then the
            samples have no quantiles and cannot be resampled.

    Example:
        >>> samples = WeightedSamples([[0.0], [4.0]], [3, 1])
        >>> samples.mean.tolist(), samples.ess
        ([1.0], 1.6)
    """

    def __init__(self, points: Any, weights: Any = None) -> None:
        self.points = as_float64(points)
        if self.points.ndim != 2:
            raise ValueError(
                f"points must have shape (n, d), not {tuple(self.points.shape)}. "
                "Give one point a row, as in `points.reshape(-1, d)`."
            )
        n = len(self.points)
        weights = self.points.new_ones(n) if weights is None else as_float64(weights, self.points.device)
        if weights.shape != (n,):
            raise ValueError(f"{n} points need weights of shape ({n},), not {tuple(weights.shape)}.")
        if n and not 0 < float(weights.sum()) < torch.inf:
            raise ValueError(
                f"The weights must have a finite, positive sum, not {float(weights.sum()):g}. "
                "Mend any NaN; if they overflow or underflow, give their logs to `from_log_weights`."
            )
        self.weights = weights / weights.sum()

    @staticmethod
    def from_log_weights(points: Any, log_weights: Any) -> "WeightedSamples":
        """Samples from the logs of unnormalised weights; empty if every weight is zero."""
        points, log_weights = as_float64(points), as_float64(log_weights)
        if log_weights.isneginf().all():
            return WeightedSamples(points[:0])
        return WeightedSamples(points, log_weights.softmax(0))

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n={len(self)}, d={self.points.shape[1]}, ess={self.ess:.1f})"

    @property
    def ess(self) -> float:
        """Kish's effective sample size, `1 / sum(weights²)`."""
        return 1 / float(self.weights.square().sum()) if len(self) else 0.0

    @property
    def mean(self) -> Tensor:
        """The weighted mean, `(d,)`."""
        return self.expectation(lambda points: points)

    @property
    def cov(self) -> Tensor:
        """The weighted covariance, `(d, d)`, with no small-sample correction."""
        centred = self.points - self.mean
        return (self.weights[:, None] * centred).T @ centred

    def expectation(self, function: Callable[[Tensor], Any]) -> Tensor:
        """The weighted mean of `function`, which maps all points, `(n, d)`, to values `(n, ...)`."""
        self._require_points()
        values = as_float64(function(self.points), self.points.device)
        if values.shape[:1] != (len(self),):
            raise ValueError(
                f"The function gets all {len(self)} points at once and must return one value for each, "
                f"but returned shape {tuple(values.shape)}. Index columns, as in `x[:, 0]`."
            )
        used = self.weights != 0  # The function may be undefined where the target is impossible.
        return torch.tensordot(self.weights[used], values[used], dims=1)

    def quantile(self, levels: Any) -> Tensor:
        """Each column's quantiles: `(d,)` for one level, `(k, d)` for `k` levels."""
        self.require_distribution("quantiles")
        levels = as_float64(levels, self.points.device)
        if not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(f"Quantile levels must lie between 0 and 1, not {levels.tolist()}.")
        used = self.weights > 0
        ordered, order = self.points[used].T.sort(1)
        cumulative = self.weights[used][order].cumsum(1)[:, :-1].contiguous()
        index = torch.searchsorted(cumulative, levels.reshape(1, -1).repeat(len(ordered), 1))
        return ordered.gather(1, index).T.reshape(*levels.shape, -1)

    def draws(self, n: int, seed: int | None = 0) -> Tensor:
        """`n` equally weighted points, `(n, d)`, by systematic resampling. One seed gives one answer."""
        return self.points[self.choose(n, seed)]

    def choose(self, n: int, seed: int | None = 0) -> Tensor:
        """The rows that `draws` takes, `(n,)`."""
        self.require_distribution("draws")
        return Random(seed, self.points.device).choice(self.weights, check_count("n", n), systematic=True)

    def _require_points(self) -> None:
        if not len(self):
            raise ValueError("These samples are empty: no point has any weight. The verdict says why.")

    def require_distribution(self, wanted: str) -> None:
        """Raise an error that names what is `wanted`, unless the weights are probabilities."""
        self._require_points()
        if (self.weights < 0).any():
            raise ValueError(
                f"Samples with negative weights have no {wanted}. Use `mean` or `expectation`, "
                "or a method whose weights are never negative."
            )

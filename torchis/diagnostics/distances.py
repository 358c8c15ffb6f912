"""How far weighted points are from a target, or from other points. Memory stays linear in their number."""

import math
from typing import Any

import torch
from torch import Tensor

from torchis._kernels.checks import check_positive, check_rows
from torchis._kernels.geometry import Precondition, distinct_rows, median_distance
from torchis._kernels.radial import Radial
from torchis._kernels.stein import LEAST_EXPONENT, Kernel, SteinKernel
from torchis.core.samples import WeightedSamples
from torchis.core.tensors import as_float64


def ksd(
    samples: Any,
    score: Any,
    *,
    kernel: Kernel = "imq",
    bandwidth: float | None = None,
    precondition: Precondition = "covariance",
) -> float:
    """The kernel Stein discrepancy of `samples` from the target with this `score`.

    By default the kernel is scaled to the points, which suits comparing weights on the same points.
    To compare different points, give a `bandwidth` and `precondition=None`. Constant columns are ignored.

    Args:
        samples: `WeightedSamples`, or equally weighted points, `(n, d)`, in an unbounded space.
        score: The gradient of the log-density at each point, `(n, d)`. NaN is allowed at weight zero.
        kernel: As for `SteinWeights`.
        bandwidth: As for `SteinWeights`.
        precondition: As for `SteinWeights`.

    Example:
        >>> points = torch.linspace(-2, 2, 9)
        >>> ksd(points, -points) < ksd(points, 3 - points)  # They are nearer N(0, 1) than N(3, 1).
        True
    """
    stein, (points, weights) = SteinKernel(kernel, bandwidth, precondition), _read(samples)
    if callable(score):
        raise ValueError("ksd takes the score's values, (n, d), not a function. Call it on the points first.")
    score = _columns(as_float64(score, points.device))
    if score.shape != points.shape:
        raise ValueError(f"score has shape {tuple(score.shape)}, but the points have {tuple(points.shape)}.")
    known = score.isfinite().all(1)
    check_rows(~known & (weights != 0), "The score is NaN or infinite", "Mend it, or leave the row out.")
    points, score = points[known], score[known]
    first, group = distinct_rows(points)
    if len(first) < 2:
        raise ValueError("The Stein discrepancy needs at least two distinct points.")
    merged = weights.new_zeros(len(first)).index_add_(0, group, weights[known])
    return math.sqrt(max(0.0, stein.gram(points[first], score[first], points[first]).form(merged)))


def mmd(samples: Any, reference: Any, *, bandwidth: float | None = None) -> float:
    """The maximum mean discrepancy, not squared, under the kernel `exp(-r² / (2 bandwidth²))`.

    Args:
        samples: `WeightedSamples`, or equally weighted points, `(n, d)`.
        reference: The same, `(m, d)`.
        bandwidth: The median distance between the reference's points, if left out.

    Example:
        >>> round(mmd([[0.0]], [[100.0]], bandwidth=1) ** 2, 6)
        2.0
    """
    points, signed, n = _pool(samples, reference)
    bandwidth = median_distance(points[n:]) if bandwidth is None else check_positive("bandwidth", bandwidth)
    gram = Radial(points / bandwidth, lambda squares: squares.mul_(-0.5).clamp_min_(LEAST_EXPONENT).exp_())
    return math.sqrt(max(0.0, gram.form(signed)))


def energy_distance(samples: Any, reference: Any) -> float:
    """`2 E|X - Y| - E|X - X'| - E|Y - Y'|`, in the points' own units.

    Args:
        samples: `WeightedSamples`, or equally weighted points, `(n, d)`.
        reference: The same, `(m, d)`.

    Example:
        >>> energy_distance(WeightedSamples([[0.0], [4.0]], [3, 1]), [[0.0]])
        0.5
    """
    points, signed, _ = _pool(samples, reference)
    return max(0.0, -Radial(points, Tensor.sqrt_).form(signed))


def _pool(samples: Any, reference: Any) -> tuple[Tensor, Tensor, int]:
    """Both sets of points, centred, with weights of opposite signs, and the size of the first."""
    (points, weights), (others, other_weights) = _read(samples), _read(reference)
    if points.shape[1] != others.shape[1]:
        raise ValueError(
            f"The samples have shape {tuple(points.shape)} and the reference {tuple(others.shape)}. "
            "Give both the same columns."
        )
    others, other_weights = others.to(points), other_weights.to(points)
    pooled = torch.cat([points, others]) - other_weights @ others
    return pooled, torch.cat([weights, -other_weights]), len(points)


def _read(samples: Any) -> tuple[Tensor, Tensor]:
    samples = getattr(samples, "samples", samples)  # A result stands for its posterior.
    if not isinstance(samples, WeightedSamples):
        samples = WeightedSamples(_columns(as_float64(samples)))
    if not len(samples):
        raise ValueError("These samples are empty, so they have no distance from anything.")
    check_rows(~samples.points.isfinite(), "A point is NaN or infinite", "Leave the row out.")
    return samples.points, samples.weights


def _columns(values: Tensor) -> Tensor:
    return values[:, None] if values.ndim == 1 else values

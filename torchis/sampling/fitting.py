"""Fitting a mixture to draws, by expectation-maximisation."""

import torch
from torch import Tensor

from torchis.core.random import Random
from torchis.core.tensors import effective_size
from torchis.sampling.densities import StudentMixture

_EM_STEPS = 4
_POINTS_PER_AXIS = 12  # For each part, so that its covariance is no accident.
_BISECTIONS = 12


def standard_student(like: Tensor, scale: float = 1.0) -> StudentMixture:
    """A round Student-t for points like `like`, `(d,)`. In many dimensions heavier tails waste draws."""
    return StudentMixture.single(0 * like, torch.full_like(like, scale).diag(), 4.0 + len(like))


def fit_mixture(points: Tensor, size: float, most_parts: int, random: Random) -> StudentMixture:
    """Student-t parts for `points`, `(n, d)`, which are near the standard normal and count for `size`."""
    n, dim = points.shape
    count = int(min(max(size / (dim * max(_POINTS_PER_AXIS, 1.5 * dim)), 1), most_parts))
    # Seeds favour the outskirts, which need parts of their own out of proportion to their mass.
    scaled = (points - points.mean(0)) / points.std(0).clamp_min(1e-150)
    remoteness = scaled.square().sum(1)
    seeds = ((remoteness + remoteness.mean()) / random.uniform(n)).topk(count).indices
    nearest = torch.cdist(scaled[seeds], scaled).argmin(0)
    mixture = _maximise(torch.nn.functional.one_hot(nearest, count).T.to(points), points, size)
    for _ in range(_EM_STEPS if count > 1 else 0):
        mixture = _maximise(responsibilities(mixture, points), points, size)
    return mixture


def responsibilities(mixture: StudentMixture, points: Tensor) -> Tensor:
    """Each part's share in each point, `(k, n)`."""
    return mixture.log_joint(mixture.squared_distances(points)).softmax(0)


def bridged(log_weights: Tensor, least_size: float) -> Tensor:
    """The weights raised to the highest power, up to one, at which they count for `least_size` points."""
    weights, low, high = log_weights.softmax(0), -30.0, 0.0
    if effective_size(weights) >= least_size:
        return weights
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        enough = effective_size((10**middle * log_weights).softmax(0)) >= least_size
        low, high = (middle, high) if enough else (low, middle)
    return (10**low * log_weights).softmax(0)


def _maximise(shares: Tensor, points: Tensor, size: float) -> StudentMixture:
    dim, shares = points.shape[1], shares + 1e-12
    totals = shares.sum(1)
    weights, shares = totals / totals.sum(), shares / totals[:, None]
    means = shares @ points
    # The points are whitened, so their raw moments lose no digits that matter.
    covariances = (shares[:, None] * points.T) @ points - means[:, :, None] * means[:, None]
    # A part with few points borrows the common shape, and that borrows from a round one of its volume.
    common = (weights[:, None, None] * covariances).sum(0)
    scale = torch.linalg.eigvalsh(common).clamp_min(1e-12).log().mean().exp()
    common = common.lerp(scale * torch.ones_like(points[0]).diag(), dim**2 / (dim**2 + 2 * size))
    borrowed = dim / (dim + weights * size) if len(weights) > 1 else weights
    # It keeps its own volume, or a funnel's neck would be as wide as its mouth.
    log_ratios = torch.linalg.slogdet(covariances).logabsdet - torch.linalg.slogdet(common).logabsdet
    ratios = (log_ratios / dim).exp().nan_to_num(1.0).clamp(borrowed.square(), torch.ones_like(borrowed))
    covariances = covariances.lerp(ratios[:, None, None] * common, borrowed[:, None, None])
    covariances.diagonal(dim1=1, dim2=2).add_(1e-10 * common.trace())
    roots, failed = torch.linalg.cholesky_ex(covariances)
    standard = standard_student(points[0])
    roots = roots.where((failed == 0)[:, None, None], standard.roots)
    return StudentMixture(weights, means, roots, standard.degrees)

"""The inner sampler: many cheap draws from the emulator, by adaptive importance sampling."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchis._random import Random
from torchis._tensors import effective_size
from torchis.frame import Frame, nearest_frame
from torchis.samples import WeightedSamples
from torchis.sampling.densities import StudentMixture
from torchis.surrogates import Surrogate

_DEGREES = 6.0
_WIDE_SHARE = 0.15
_FITTED_POINTS = 1200


@dataclass(frozen=True, eq=False)
class Pool:
    """Weighted draws from an emulator.

    Attributes:
        latent: The draws, `(n, d)`.
        log_density: The emulator's value at each, `(n,)`.
        sd: Its uncertainty there, `(n,)`.
        log_volume: The log of the volume that each draw stands for, `(n,)`.
        mode: The index of the frame that each was drawn around, `(n,)`.
    """

    latent: Tensor
    log_density: Tensor
    sd: Tensor
    log_volume: Tensor
    mode: Tensor

    @cached_property
    def log_evidence(self) -> float:
        return float((self.log_density + self.log_volume).logsumexp(0))

    @cached_property
    def weights(self) -> Tensor:
        return self.tempered(1.0)

    @property
    def ess(self) -> float:
        return effective_size(self.weights)

    @property
    def error(self) -> float:
        """The standard error of `log_evidence` that comes from the pool's finite size."""
        return 1 / math.sqrt(self.ess)

    @property
    def uncertainty(self) -> float:
        """The root mean square of the emulator's sd under the posterior."""
        return math.sqrt(float(self.weights @ self.sd.clamp_max(3).square()))

    @property
    def doubt(self) -> float:
        """Like `uncertainty`, but mindful of mass that could be hiding in the tails or is falsely there."""
        log_weights, swing = self.log_density + self.log_volume, 2 * self.sd.clamp_max(3)
        hidden = (float((log_weights + swing).logsumexp(0)) - self.log_evidence) / 2
        high, low = (WeightedSamples(self.latent, _normalised(log_weights + s * swing)) for s in (1, -1))
        return max(hidden, math.sqrt(_divergence(high, low)) / 4)

    def distance(self, other: "Pool") -> float:
        """How far apart two pools' means and covariances are, on the scale of an error in log-density."""
        dim = self.latent.shape[1]
        chance = dim * (dim + 3) / 2 * (1 / self.ess + 1 / other.ess)
        divergence = _divergence(*(WeightedSamples(pool.latent, pool.weights) for pool in (self, other)))
        return math.sqrt(max(divergence - chance, 0))

    def tempered(self, power: float) -> Tensor:
        """Weights, `(n,)`, for the emulator raised to `power`."""
        return _normalised(power * self.log_density + self.log_volume)

    def within(self, mode: int, power: float = 1.0) -> tuple[Tensor, Tensor]:
        """One mode's draws, and their weights flattened until they count for enough to fit a shape to."""
        rows = self.mode == mode
        return self.latent[rows], _flattened(
            (power * self.log_density + self.log_volume)[rows], 15 * self.latent.shape[1]
        )


def tail_power(dim: int) -> float:
    """The power that spreads a density over its own tails. In more dimensions a milder one does that."""
    return 1 / (1 + 2.0 / math.sqrt(dim / 2))


def draw_pool(
    surrogate: Surrogate,
    frames: Sequence[Frame],
    size: int,
    random: Random,
    last: Pool | None,
    fine: bool = False,
) -> Pool:
    """About `size` draws. Around each frame they come from a mixture fitted to the `last` pool, if given.

    A `fine` mixture has more parts, and spends some of them on following curved tails.
    """
    pieces = []
    for index, frame in enumerate(frames):
        share, mixture = 1 / len(frames), _fit_mixture(frame, index, last, random, fine)
        if last is not None:
            share = (share + float(last.weights[last.mode == index].sum())) / 2
        local, n = _draw_inside(mixture, frame, math.ceil(share * size), random)
        latent = frame.latent(local)
        log_volume = -mixture.log_prob(local) - frame.log_jacobian(latent) - math.log(n)
        owned = nearest_frame(frames, latent) == index
        pieces.append(
            (latent[owned], log_volume[owned], torch.full_like(owned, index, dtype=torch.long)[owned])
        )
    latent, log_volume, mode = (torch.cat(columns) for columns in zip(*pieces, strict=True))
    return Pool(latent, *surrogate._log_density_and_sd(latent), log_volume, mode)


def _draw_inside(mixture: StudentMixture, frame: Frame, wanted: int, random: Random) -> tuple[Tensor, int]:
    """About `wanted` local points within the prior's bounds, and how many draws that took."""
    local, count = frame.root[:0], 0
    while len(local) < 0.7 * wanted and count < 50 * wanted:
        draws = mixture.sample(wanted, random)
        local, count = torch.cat([local, draws[frame.inside(draws)]]), count + wanted
    return local, count


def _fit_mixture(frame: Frame, index: int, last: Pool | None, random: Random, fine: bool) -> StudentMixture:
    """Student-t parts fitted by EM in the frame's coordinates, and a wide part that guards the tails."""
    dim = len(frame.centre)
    identity = torch.eye(dim, dtype=frame.root.dtype, device=frame.root.device)
    mixture = StudentMixture.single(0 * frame.centre, identity, _DEGREES)
    if last is not None and (last.mode == index).any():
        latent, weights = last.within(index)
        fitted, most_parts = (4 * _FITTED_POINTS, 40) if fine else (_FITTED_POINTS, 10)
        if fine:
            weights = (weights + last.within(index, power=tail_power(dim))[1]) / 2
        points = frame.local(latent[random.choice(weights, fitted, systematic=True)])
        size = min(effective_size(weights), fitted)
        count = int(min(max(size / (12 * dim), 1), most_parts))
        roots = identity.expand(count, dim, dim) / 2
        mixture = StudentMixture(points.new_full((count,), 1 / count), points[:count], roots, _DEGREES)
        for _ in range(4 if count > 1 else 1):
            mixture = _em_step(mixture, points, size)
    wide = 1 + 2 / math.sqrt(dim)
    return StudentMixture(
        torch.cat([(1 - _WIDE_SHARE) * mixture.weights, identity.new_full((1,), _WIDE_SHARE)]),
        torch.cat([mixture.means, 0 * frame.centre[None]]),
        torch.cat([mixture.roots, wide * identity[None]]),
        _DEGREES,
    )


def _em_step(mixture: StudentMixture, points: Tensor, size: float) -> StudentMixture:
    dim = points.shape[1]
    shares = mixture.log_joint(mixture.squared_distances(points)).softmax(0) + 1e-12
    totals = shares.sum(1)
    means = shares @ points / totals[:, None]
    # The points are whitened, so their raw moments lose no digits that matter.
    moments = shares @ (points[:, :, None] * points[:, None]).flatten(1) / totals[:, None]
    covariances = moments.reshape(-1, dim, dim) - means[:, :, None] * means[:, None]
    # A part with few points borrows the common shape.
    weights = totals / totals.sum()
    common = (weights[:, None, None] * covariances).sum(0)
    borrowed = (dim / (dim + weights * size))[:, None, None]
    covariances = (1 - borrowed) * covariances + borrowed * common
    covariances.diagonal(dim1=1, dim2=2).add_(1e-6 * common.trace() + 1e-9)
    return StudentMixture(weights, means, torch.linalg.cholesky_ex(covariances).L, _DEGREES)


def _divergence(a: WeightedSamples, b: WeightedSamples) -> float:
    """The Jeffreys divergence of the Gaussians with the two samples' moments."""
    shift = torch.outer(a.mean - b.mean, a.mean - b.mean)
    traces = sum(torch.linalg.solve_ex(p.cov, q.cov + shift).result.trace() for p, q in ((a, b), (b, a)))
    divergence = float(traces) / 2 - len(shift)
    return max(divergence, 0.0) if math.isfinite(divergence) else math.inf


def _normalised(log_weights: Tensor) -> Tensor:
    return log_weights.nan_to_num(-1e300).softmax(0)


def _flattened(log_weights: Tensor, least_size: float) -> Tensor:
    """Weights with the largest cut down to the `least_size`-th, if they count for fewer than that."""
    weights = _normalised(log_weights)
    if effective_size(weights) >= least_size:
        return weights
    cap = log_weights.topk(min(int(least_size) // 2, len(weights))).values[-1]
    return _normalised(log_weights.clamp_max(cap))

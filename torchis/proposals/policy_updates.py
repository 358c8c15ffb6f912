"""How a parametric policy is refitted to weighted points: section 3 of Delyon and Portier."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from torchis.sampling.densities import StudentMixture

Rule = Literal["moments", "kl", "variance"]
Covariance = Literal["full", "diagonal", "fixed"]

_MOST_STEPS = 30
_TOLERANCE = 1e-2
_NEGLIGIBLE = 30.0
_POINTS_PER_AXIS = 4


@dataclass(frozen=True)
class PolicyUpdate:
    """Minimises an empirical risk over mixtures of Student-t densities.

    Attributes:
        rule: Match `"moments"`, or minimise the `"kl"` divergence or the `"variance"` of the weights.
        covariance: Which entries of the scale matrices are learned.
    """

    rule: Rule
    covariance: Covariance

    def __post_init__(self) -> None:
        if self.rule not in ("moments", "kl", "variance"):
            raise ValueError(f"update must be 'moments', 'kl' or 'variance', not {self.rule!r}.")
        if self.covariance not in ("full", "diagonal", "fixed"):
            raise ValueError(f"covariance must be 'full', 'diagonal' or 'fixed', not {self.covariance!r}.")

    def __call__(
        self, policy: StudentMixture, latent: Tensor, log_aim: Tensor, log_proposal: Tensor
    ) -> StudentMixture:
        """The next policy, from points `(n, d)` with the logs of the density aimed at and of their own."""
        log_weights = log_aim - log_proposal
        if not log_weights.isfinite().any():
            return policy
        least = _POINTS_PER_AXIS * policy.means.numel()
        if self.covariance != "fixed" and log_weights.softmax(0).square().sum() > 1 / least:
            return self._search(policy, latent, log_weights, least)
        if self.rule == "moments" and len(policy.weights) == 1:
            return self._step(policy, policy, latent, log_aim, log_weights)
        used = log_weights > log_weights.max() - _NEGLIGIBLE
        fitted, data = policy, (latent[used], log_aim[used], log_weights[used])
        for _ in range(_MOST_STEPS):
            last, fitted = fitted, self._step(fitted, policy, *data)
            if _change(last, fitted) < _TOLERANCE:
                break
        return fitted

    def _search(self, policy: StudentMixture, latent: Tensor, log_weights: Tensor, n: int) -> StudentMixture:
        """Too few points count to show a covariance, so move to the `n` heaviest, taken alike."""
        heaviest = log_weights.topk(min(n, int(log_weights.isfinite().sum()))).indices
        alike = torch.zeros_like(log_weights[heaviest])
        fitted = replace(self, rule="moments")._step(policy, policy, latent[heaviest], alike, alike)
        # Stretching along the move keeps the policy from shrinking before it arrives.
        moves = fitted.means - policy.means
        scales = _scales(fitted) + moves[:, :, None] * moves[:, None]
        return replace(fitted, roots=self._roots(scales, policy))

    def _step(
        self,
        fitted: StudentMixture,
        old: StudentMixture,
        latent: Tensor,
        log_aim: Tensor,
        log_weights: Tensor,
    ) -> StudentMixture:
        """One step of expectation-maximisation from `fitted`, on the way from the `old` policy."""
        weights, shares, pulls = self._expectations(fitted, latent, log_aim, log_weights)
        # The old policy keeps a share that falls with the effective size, or a few points would collapse it.
        weights = weights.lerp(old.weights, (weights @ shares).norm())
        means, scales = pulls @ latent / pulls.sum(1, keepdim=True), _scales(old)
        if self.covariance != "fixed":
            offsets = latent - means[:, None]
            scales = (pulls[:, :, None] * offsets).mT @ offsets + shares.norm(dim=1)[:, None, None] * scales
        if self.rule == "variance":  # A whole step lands as far past the minimum as it began before it.
            weights, means = weights.lerp(fitted.weights, 0.5), means.lerp(fitted.means, 0.5)
            scales = scales.lerp(_scales(fitted), 0.5)
        return replace(fitted, weights=weights, means=means, roots=self._roots(scales, old))

    def _expectations(
        self, policy: StudentMixture, latent: Tensor, log_aim: Tensor, log_weights: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Each part's weight, `(k,)`; each point's share in it and pull on its scale, both `(k, n)`."""
        degrees = policy.degrees
        if self.rule == "moments" and len(policy.weights) == 1:
            shares = log_weights.softmax(0)[None]
            return policy.weights, shares, shares * (1 - 2 / degrees)
        distances = policy.squared_distances(latent)
        log_joint = policy.log_joint(distances)
        if self.rule == "variance":  # The variance has the gradient of a divergence with these weights.
            log_weights = log_weights + log_aim - log_joint.logsumexp(0)
        log_shares = log_joint.log_softmax(0) + log_weights.log_softmax(0)
        weights, shares = log_shares.logsumexp(1).exp(), log_shares.softmax(1)
        if self.rule == "moments":
            return weights, shares, shares * (1 - 2 / degrees)
        return weights, shares, shares * (1 + latent.shape[1] / degrees) / (1 + distances / degrees)

    def _roots(self, scales: Tensor, old: StudentMixture) -> Tensor:
        if self.covariance == "fixed":
            return old.roots
        if self.covariance == "diagonal":
            scales = scales.diagonal(dim1=1, dim2=2).diag_embed()
        roots, failed = torch.linalg.cholesky_ex(scales)
        return roots.where((failed == 0)[:, None, None], old.roots)


def _scales(policy: StudentMixture) -> Tensor:
    return policy.roots @ policy.roots.mT


def _change(before: StudentMixture, after: StudentMixture) -> float:
    """The largest move of a part's mean or root, in units of that part's own scale."""
    moves = torch.cat([(after.means - before.means)[:, :, None], after.roots - before.roots], 2)
    return float(torch.linalg.solve_triangular(after.roots, moves, upper=False).norm(math.inf))

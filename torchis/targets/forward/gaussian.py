"""Outputs plus Gaussian noise, known or not."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchis.core.random import Random
from torchis.core.tensors import real_part
from torchis.targets.forward.base import ForwardComparison, Scores
from torchis.targets.forward.data import Data
from torchis.targets.forward.form import Form
from torchis.targets.forward.noise import Noise
from torchis.targets.forward.runs import Runs
from torchis.targets.forward.trees import Array, flat
from torchis.targets.prior import Prior
from torchis.targets.returns import Refusal

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class GaussianComparison(ForwardComparison):
    """The outputs that count are those of the data that are present, in the data's order."""

    data: Data

    def __init__(self, model_dim: int, form: Form, data: Data, noise: Noise) -> None:
        super().__init__(model_dim, Prior(noise.unknown), form, data)
        self.noise, root = noise, torch.from_numpy(noise.root(data))
        self.fingerprint = torch.cat([torch.from_numpy(data.values), root.flatten()])
        self._values = torch.from_numpy(data.values[data.present])
        self._complex = any(leaf.is_complex for _, leaf in data.tree.leaves())
        # Which data have a known sd, and then which have each unknown one, `(m, 1 + j)`.
        groups = (-root).clamp_min(0).long() if noise.unknown else root.new_zeros(len(root)).long()
        self._members = torch.nn.functional.one_hot(groups, 1 + self.nuisance.layout.width).double()
        self._counts = self._members.sum(0)[1:]
        self._root = root.where(root > 0, 1.0) if noise.unknown else root
        scales = self._root if root.ndim == 1 else root.diagonal()
        self._log_normaliser = -float(scales.log().sum()) - len(root) * _LOG_ROOT_TWO_PI

    @property
    def scale(self) -> Tensor | None:
        if self.noise.unknown:
            return None
        return self._root if self._root.ndim == 1 else self._root.norm(dim=1)

    def counted(self, rows: Tensor, slopes: bool = False) -> Tensor:
        return self.match(rows, slopes)[..., torch.as_tensor(self.data.present, device=rows.device)]

    def score(self, rows: Tensor, nuisance: Tensor, lenient: bool) -> Scores:
        outputs = self.counted(rows)
        values = self.of_residuals(self._residuals(outputs), self._members, nuisance)
        return Scores(values.masked_fill(outputs.isnan().any(1), torch.nan))

    def log_likelihood(self, outputs: Tensor, latent: Tensor) -> Tensor:
        return self.of_residuals(self._residuals(outputs), self._members, self.nuisance_values(latent))

    def restricted(self, offset: Tensor, basis: Tensor) -> "_Projected":
        # A QR keeps the digits that a Gram matrix would lose where the fit is close.
        whitened = torch.cat([self._whiten(basis), self._residuals(offset[None])]).T
        members = self._members.to(offset)
        factors = [torch.linalg.qr(whitened[group], mode="r").R for group in members.T.bool()]
        groups = torch.eye(len(factors), dtype=offset.dtype, device=offset.device)
        spans = [row.expand(len(factor), -1) for row, factor in zip(groups, factors, strict=True)]
        return _Projected(self, torch.cat(factors).T, torch.cat(spans))

    def of_residuals(self, residuals: Tensor, members: Tensor, sds: Tensor) -> Tensor:
        """The log-likelihood, given which residuals have each of the unknown `sds`, `(n, j)`."""
        sums = residuals.square() @ members.to(residuals)
        misfit = sums[:, 0]
        if self.noise.unknown:
            misfit = misfit + (sums[:, 1:] / sds / sds + 2 * self._counts.to(sds) * sds.log()).sum(1)
        return (self._log_normaliser - 0.5 * misfit).nan_to_num(-math.inf, -math.inf, -math.inf)

    def pointwise(self, outputs: Tensor, latent: Tensor) -> Tensor | None:
        if self._root.ndim > 1:
            return None
        sds = self._sds(latent)
        misfit = ((outputs - self._values.to(outputs)) / sds).square()
        return self.data.with_gaps(-0.5 * misfit - sds.log() - _LOG_ROOT_TWO_PI)

    def replicate(self, outputs: Tensor, latent: Tensor, seed: int) -> Tensor:
        normal = Random(seed, outputs.device).normal(*outputs.shape)
        errors = normal * self._sds(latent) if self._root.ndim == 1 else normal @ self._root.to(outputs).T
        return self.data.with_gaps(outputs + errors)

    def expected(self, outputs: Tensor, latent: Tensor) -> Tensor:
        return self.data.with_gaps(outputs)

    def _counted_early(self, reached: Tensor) -> Tensor | None:
        present = torch.as_tensor(self.data.present, device=reached.device)
        return reached[:, present] if reached.shape[1:] == present.shape else None

    def _admit(self, runs: Runs) -> Runs:
        tree, rows = runs.tree.map(lambda leaf: replace(leaf, within="")), runs.rows
        if self._complex or not any(leaf.is_complex for _, leaf in tree.leaves()):
            return Runs(tree, rows)
        try:  # As from an inverse Fourier transform, whose imaginary part is only rounding.
            trees = [tree.filled(row).map(_real) for row in rows]
        except TypeError:
            raise Refusal(
                "The outputs are complex and the data real. Return `.real` or `abs` of the outputs, or give "
                "complex data."
            ) from None
        return Runs(trees[0], np.stack([flat(one) for one in trees]))

    def _residuals(self, outputs: Tensor) -> Tensor:
        """Outputs less the data, `(n, m)`, in units of the noise where that is known."""
        return self._whiten(outputs - self._values.to(outputs))

    def _whiten(self, offsets: Tensor) -> Tensor:
        root = self._root.to(offsets)
        if root.ndim == 1:
            return offsets / root
        return torch.linalg.solve_triangular(root, offsets.T, upper=False).T

    def _sds(self, latent: Tensor) -> Tensor:
        members = self._members.to(latent)
        return self._root.to(latent) * members[:, 0] + self.nuisance_values(latent) @ members[:, 1:].T

    def _width(self) -> int:
        return len(self._values)


@dataclass(frozen=True, eq=False)
class _Projected:
    """Few residuals, linear in the scores, whose squares have the same sums as those of all the data."""

    comparison: GaussianComparison
    factor: Tensor
    members: Tensor

    def __call__(self, scores: Tensor, latent: Tensor) -> Tensor:
        factor, sds = self.factor.to(scores), self.comparison.nuisance_values(latent)
        return self.comparison.of_residuals(factor[-1].addmm(scores, factor[:-1]), self.members, sds)


def _real(leaf: Array) -> Array:
    return replace(leaf, values=real_part(leaf.values))

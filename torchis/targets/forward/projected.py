"""The shortcut for Gaussian noise that does not depend on the outputs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchis.targets.errors.correlated import LOG_ROOT_TWO_PI
from torchis.targets.errors.models import Covariance, Normal
from torchis.targets.forward.term import Term


def gaussian_root(terms: Sequence[Term]) -> Tensor | None:
    """For such noise: a covariance's Cholesky factor, or the sds, with `-1 - j` for nuisance column `j`."""
    if isinstance(terms[0].model, Covariance):
        return terms[0].model.root
    if not all(type(term.model) is Normal and list(term.arguments) == ["sd"] for term in terms):
        return None
    sds = [np.where(sd.columns < 0, sd.known, -1.0 - sd.columns) for sd in (t.arguments["sd"] for t in terms)]
    return torch.from_numpy(np.concatenate(sds)[np.concatenate([term.places for term in terms]).argsort()])


@dataclass(frozen=True, eq=False)
class Projected:
    """Few residuals, linear in the scores, whose squares have the same sums as those of all the data.

    Attributes:
        members: Which residuals have a known sd, and then which have each unknown one.
        columns: The nuisance column of each unknown sd. `counts` has how many data have it.
    """

    factor: Tensor
    members: Tensor
    columns: Tensor
    counts: Tensor
    log_normaliser: Tensor
    nuisance_values: Callable[[Tensor], Tensor]

    @classmethod
    def of(
        cls, root: Tensor, residuals: Tensor, basis: Tensor, nuisance_values: Callable[[Tensor], Tensor]
    ) -> "Projected":
        """For outputs that miss the data by `residuals + scores @ basis`."""
        groups = (-root).clamp_min(0).long() if root.ndim == 1 else root.new_zeros(len(root)).long()
        used, counts = groups[groups > 0].unique(return_counts=True)
        root, offsets = root.to(basis), torch.cat([basis, residuals[None]]).T
        scales = root.where(root > 0, 1.0) if root.ndim == 1 else root.diagonal()
        whitened = (
            offsets / scales[:, None]
            if root.ndim == 1
            else torch.linalg.solve_triangular(root, offsets, upper=False)
        )
        # A QR keeps the digits that a Gram matrix would lose where the fit is close.
        factors = [
            torch.linalg.qr(whitened[(groups == j).to(basis.device)], mode="r").R for j in (0, *used.tolist())
        ]
        unit = torch.eye(len(factors), dtype=basis.dtype, device=basis.device)
        members = torch.cat([row.expand(len(factor), -1) for row, factor in zip(unit, factors, strict=True)])
        constant = -scales.log().sum() - len(root) * LOG_ROOT_TWO_PI
        return cls(
            torch.cat(factors).T,
            members,
            (used - 1).to(basis.device),
            counts.to(basis),
            constant,
            nuisance_values,
        )

    def __call__(self, scores: Tensor, latent: Tensor) -> Tensor:
        factor = self.factor.to(scores)
        sums = factor[-1].addmm(scores, factor[:-1]).square() @ self.members.to(scores)
        misfit = sums[:, 0]
        if len(self.columns):
            sds = self.nuisance_values(latent)[:, self.columns.to(scores.device)]
            misfit = misfit + (sums[:, 1:] / sds / sds + 2 * self.counts.to(sds) * sds.log()).sum(1)
        return (self.log_normaliser.to(scores) - 0.5 * misfit).nan_to_num(-math.inf, -math.inf, -math.inf)

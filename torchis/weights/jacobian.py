"""What can go wrong with a log-density that Stan or PyMC wrote."""

import torch
from torch import Tensor

from torchis.core.doubt import Doubt
from torchis.core.labels import listed

_DEPENDENT = 1e-7  # An eigenvalue of the correlations. Rounding to Stan's six digits leaves less than this.


def jacobian_doubts(rows: Tensor, names: list[str], has_bounds: bool) -> tuple[Doubt, ...]:
    """Such a density is that of the free parameters, and has the Jacobian of all their constraints in it."""
    doubts = []
    if not has_bounds:
        reason = "The sampler's log-density has the Jacobian of its constraints, and no `bounds` name those."
        remedy = "Give the model's own limits, as in `bounds={'sigma': (0, None)}`, or `{}` if it has none."
        doubts.append(Doubt("unknown_jacobian", reason, remedy))
    varying = (rows != rows[0]).any(0).nonzero()[:, 0]
    if 1 < len(varying) < len(rows) / 2:
        variances, directions = torch.linalg.eigh(rows[:, varying].T.corrcoef())
        tied = varying[directions[:, variances < _DEPENDENT].square().sum(1) > 0.01].tolist()
        if tied:
            reason = f"The columns {listed(names[k] for k in tied)} determine one another."
            remedy = (
                "Leave out transformed parameters and generated quantities. For a simplex, give the "
                "unconstrained draws, or a log-density without the Jacobian."
            )
            doubts.append(Doubt("dependent_columns", reason, remedy))
    return tuple(doubts)

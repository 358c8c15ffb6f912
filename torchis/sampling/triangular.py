"""Coordinates that are learned from draws, in which a curved ridge is straight and a funnel is even.

The map is a Knothe-Rosenblatt one: each coordinate is standardised given those before it, by a quadratic mean
and a linear log sd. Unlike a mixture, it carries a bend on past the last draw.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchis.core.frame import Frame
from torchis.core.tensors import quadratic_terms

_PASSES = 4  # Of the fit, which alternates between means and sds.
_LOG_SQUARE_GAP = 1.27  # Minus the mean log of a squared standard normal.
_REACH = 12.0  # In sds. The map is linear beyond, so that no far point overflows.
_STEEPEST = 12.0  # In the log sd, for the same reason.


@dataclass(frozen=True, eq=False)
class Triangular:
    """A `Chart` on top of a frame.

    Attributes:
        frame: Gives the coordinates that it maps.
        centre: Their mean, `(d,)`, and `unit`, their sds.
        order: The axes, each conditioned on those before it.
        means: Each axis's coefficients of the `quadratic_terms`, `(d, t)`.
        log_sds: Each axis's coefficients of one and the coordinates, `(d, d + 1)`.
        gain: The log-likelihood of a draw, over that under a Gaussian.
    """

    frame: Frame
    centre: Tensor
    unit: Tensor
    order: tuple[int, ...]
    means: Tensor
    log_sds: Tensor
    gain: float

    @classmethod
    def fitted(cls, frame: Frame, latent: Tensor) -> "Triangular":
        """The map of these equally weighted draws, `(n, d)`. What gains most from the others goes last."""
        unit, centre = torch.std_mean(local := frame.local(latent), 0)
        points = (local - centre) / (unit := unit.clamp_min(1e-150))
        terms, dim = quadratic_terms(points), len(centre)
        involves = quadratic_terms(1 - torch.ones_like(centre).diag()) == 0  # Axis by term.
        means, log_sds = terms.new_zeros(dim, terms.shape[1]), terms.new_zeros(dim, dim + 1)
        order: list[int] = []
        left, gain = list(range(dim)), 0.0
        while left:
            allowed = ~(involves[left] | involves[order].any(0))
            mean, log_sd, loss = _conditionals(terms, points[:, left].T, allowed, dim + 1)
            straight = points[:, left].T @ points[:, left] / len(points)
            gains = -torch.linalg.inv_ex(straight).inverse.diagonal().log() / 2 - loss
            best = int(gains.nan_to_num(-torch.inf).argmax())
            order.append(left.pop(best))
            means[order[-1]], log_sds[order[-1]], gain = mean[best], log_sd[best], gain + float(gains[best])
        return cls(frame, centre, unit, tuple(reversed(order)), means, log_sds, gain)

    def local(self, latent: Tensor) -> Tensor:
        return self.locate(latent)[0]

    def locate(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        points = (self.frame.local(latent) - self.centre) / self.unit
        mean, log_sd = self._moments(points)
        log_jacobian = self.frame.log_jacobian(latent) - (log_sd + self.unit.log()).sum(1)
        return (points - mean) / log_sd.exp(), log_jacobian

    def place(self, local: Tensor) -> tuple[Tensor, Tensor]:
        points = torch.zeros_like(local)
        for axis in self.order:
            mean, log_sd = self._moments(points)
            points[:, axis] = mean[:, axis] + log_sd[:, axis].exp() * local[:, axis]
        latent, log_jacobian = self.frame.place(self.centre + self.unit * points)
        return latent, log_jacobian - (log_sd + self.unit.log()).sum(1)

    def _moments(self, points: Tensor) -> tuple[Tensor, Tensor]:
        terms = quadratic_terms(points.clamp(-_REACH, _REACH))
        log_sd = terms[:, : self.log_sds.shape[1]] @ self.log_sds.T
        return terms @ self.means.T, log_sd.clamp(-_STEEPEST, _STEEPEST)


def _conditionals(terms: Tensor, values: Tensor, allowed: Tensor, linear: int) -> tuple[Tensor, ...]:
    """Regress each row of `values`, `(c, n)`, on its `allowed` terms, and its log sd on the `linear` first.

    Returns both sets of coefficients, and each row's mean negative log-likelihood less its constant.
    """
    firsts, log_sd = terms[:, :linear], torch.zeros_like(values)
    for _ in range(_PASSES):
        mean = _regressed(terms, values, (-2 * log_sd).exp(), allowed)
        squares = (values - mean @ terms.T).square()
        # The logs of the squares have no outliers, and their mean lies a known way below the log variance.
        goal = ((squares + 1e-6 * (2 * log_sd).exp()).log() + _LOG_SQUARE_GAP) / 2
        slopes = _regressed(firsts, goal, torch.ones_like(goal), allowed[:, :linear])
        log_sd = (slopes @ firsts.T).clamp(-_STEEPEST, _STEEPEST)
    return mean, slopes, log_sd.mean(1) + (squares * (-2 * log_sd).exp()).mean(1).log() / 2


def _regressed(terms: Tensor, values: Tensor, weights: Tensor, allowed: Tensor) -> Tensor:
    weighted = (weights / weights.sum(1, keepdim=True))[:, None] * terms.T * allowed[:, :, None]
    gram = (weighted @ terms) * allowed[:, None] + (~allowed + 1e-9).to(terms).diag_embed()
    return torch.linalg.solve_ex(gram, weighted @ values[:, :, None]).result[:, :, 0].nan_to_num(0, 0, 0)

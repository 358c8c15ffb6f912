"""Coordinates that are learned from draws, in which a curved ridge is straight and a funnel is even.

The map is a Knothe-Rosenblatt one: each coordinate is standardised given those before it. Its mean is a
quadratic, which carries a bend on past the last draw, plus radial basis functions, which follow corners.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchis.core.frame import Frame
from torchis.core.tensors import one_plus_squared_distance, quadratic_terms

_PASSES = 3  # Of the fit, which alternates between means and sds.
_LOG_SQUARE_GAP = 1.27  # Minus the mean log of a squared standard normal.
_REACH = 12.0  # In sds. The map is linear beyond, so that no far point overflows.
_STEEPEST = 12.0  # In the log sd, for the same reason.
_DRAWS_PER_KNOT, _MOST_KNOTS = 15, 100
_LENGTH = 1.2  # Of a radial function, in sds, along an axis that bends the ridge fully.
_RIDGE, _SD_RIDGE = 1e-6, 1e-3  # On their coefficients, in the mean and in the log sd.


@dataclass(frozen=True, eq=False)
class _Conditional:
    """The mean and the log sd of one axis, given the axes `before` it.

    Attributes:
        rates: How fast the radial functions fall along each of those, `(j,)`, from their `knots`, `(m, j)`.
        plain: The coefficients of one, those axes and the radial functions in each, `(2, 1 + j + m)`.
        bend: Those of the axes' products in the mean, `(j, j)`.
    """

    axis: int
    before: list[int]
    rates: Tensor
    knots: Tensor
    plain: Tensor
    bend: Tensor

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        points = points[:, self.before].clamp(-_REACH, _REACH)
        level, linear, radial = self.plain.split([1, len(self.before), len(self.knots)], 1)
        mean, log_sd = level.addmm(linear, points.T).addmm_(radial, _radial(points, self.rates, self.knots))
        return mean + (points @ self.bend * points).sum(1), log_sd.clamp(-_STEEPEST, _STEEPEST)


@dataclass(frozen=True, eq=False)
class Triangular:
    """A `Chart` on top of a frame.

    Attributes:
        frame: Gives the offsets that it maps.
        centre: Their mean, `(d,)`, and `unit`, their sds.
        conditionals: One for each axis, in the order in which they are drawn.
        gain: The log-likelihood of a draw, over that under a Gaussian.
    """

    frame: Frame
    centre: Tensor
    unit: Tensor
    conditionals: tuple[_Conditional, ...]
    gain: float

    @classmethod
    def fitted(cls, frame: Frame, latent: Tensor, size: float) -> "Triangular":
        """The map of draws, `(n, d)`, that count for `size`. The best predicted axis goes last."""
        unit, centre = torch.std_mean(offsets := frame.offsets(latent), 0)
        points = (offsets - centre) / (unit := unit.clamp_min(1e-150))
        left, count = list(range(len(centre))), int(min(size / _DRAWS_PER_KNOT, _MOST_KNOTS))
        gain, conditionals = torch.linalg.slogdet(points.T.cov()).logabsdet / 2, []
        while left:
            best, effects = _best_predicted(points[:, left])
            axis, rates = left.pop(best), effects / _LENGTH
            knots = points[: count * bool(left), left]
            before = points[:, left].clamp(-_REACH, _REACH)
            plain, bend, loss = _fit(before, _radial(before, rates, knots), points[:, axis])
            conditionals.append(_Conditional(axis, list(left), rates, knots, plain, bend))
            gain = gain - loss
        return cls(frame, centre, unit, tuple(reversed(conditionals)), float(gain))

    def local(self, latent: Tensor) -> Tensor:
        return self.locate(latent)[0]

    def locate(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        points = (self.frame.offsets(latent) - self.centre) / self.unit
        local, log_jacobian = torch.empty_like(points), self.frame.log_jacobian(latent) + self._log_scale
        for conditional in self.conditionals:
            mean, log_sd = conditional(points)
            local[:, conditional.axis] = (points[:, conditional.axis] - mean) / log_sd.exp()
            log_jacobian = log_jacobian - log_sd
        return local, log_jacobian

    def place(self, local: Tensor) -> tuple[Tensor, Tensor]:
        points, log_sds = torch.zeros_like(local), local.new_zeros(())
        for conditional in self.conditionals:
            mean, log_sd = conditional(points)
            points[:, conditional.axis], log_sds = (
                mean + log_sd.exp() * local[:, conditional.axis],
                log_sds + log_sd,
            )
        latent, log_jacobian = self.frame.place((self.centre + self.unit * points) @ self.frame.inverse.T)
        return latent, log_jacobian + self._log_scale - log_sds

    @property
    def _log_scale(self) -> Tensor:
        return self.frame.log_volume - self.unit.log().sum()


def _radial(points: Tensor, rates: Tensor, knots: Tensor) -> Tensor:
    """The radial functions, `(m, n)`."""
    return one_plus_squared_distance(knots * rates, points * rates).reciprocal_()


def _best_predicted(points: Tensor) -> tuple[int, Tensor]:
    """The column of `(n, j)` that a quadratic in the others predicts best, and each one's part in that."""
    terms, dim = quadratic_terms(points), points.shape[1]
    involves = quadratic_terms(1 - torch.ones_like(points[0]).diag()) == 0  # Axis by term.
    gram, pulls = terms.T @ terms / len(terms), points.T @ terms / len(terms) * ~involves
    grams = gram * ~(involves[:, None] | involves[..., None]) + (involves + 1e-9).to(gram).diag_embed()
    coefficients = torch.linalg.solve_ex(grams, pulls).result.nan_to_num(0, 0, 0)
    best = int(((points.T - coefficients @ terms.T).square() + 1e-30).log().mean(1).argmin())
    effects = ((coefficients[best] * involves) @ terms.T).std(1)[
        [axis for axis in range(dim) if axis != best]
    ]
    return best, (effects / effects.max().clamp_min(1e-300)).sqrt() if dim > 1 else effects


def _fit(points: Tensor, radial: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Regress `values`, `(n,)`, and their log sd on `points`, `(n, j)`: `plain`, `bend` and the mean loss."""
    (n, dim), polynomial = points.shape, quadratic_terms(points).T
    terms = torch.cat([polynomial[: dim + 1], radial, polynomial[dim + 1 :]])
    count = dim + 1 + len(radial)  # The log sd has no quadratic terms.
    is_radial = torch.zeros_like(terms[:, 0])
    is_radial[dim + 1 : count] = 1.0
    weighted, gram = terms / n, terms @ terms.T / n
    factor = torch.linalg.cholesky_ex((gram + (1e-9 + _SD_RIDGE * is_radial).diag())[:count, :count]).L
    for remaining in reversed(range(_PASSES)):
        mean = torch.linalg.solve_ex(gram + (1e-12 + _RIDGE * is_radial).diag(), weighted @ values).result
        squares = (values - mean @ terms).square()
        # The logs of the squares have no outliers, and their mean lies a known way below the log variance.
        goal = ((squares + 1e-4 * squares.median()).log() + _LOG_SQUARE_GAP) / 2
        slopes = torch.cholesky_solve(terms[:count] @ goal[:, None] / n, factor)[:, 0]
        log_sd = (slopes @ terms[:count]).clamp(-_STEEPEST, _STEEPEST)
        if remaining:
            weighted = terms * (-2 * log_sd).softmax(0)
            gram = weighted @ terms.T
    loss = log_sd.mean() + (squares * (-2 * log_sd).exp()).mean().log() / 2
    bend, (rows, columns) = points.new_zeros(dim, dim), torch.triu_indices(dim, dim, device=points.device)
    bend[rows, columns] = mean[count:].nan_to_num(0, 0, 0)
    return torch.stack([mean[:count], slopes]).nan_to_num(0, 0, 0), bend, loss

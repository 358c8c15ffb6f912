"""What the stages of the solver share: the problem, the best answer so far and its certificate."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchis._kernels.gram import Gram
from torchis.core.random import Random

# The relative error of a kernel entry, with room for its growth in a sum.
ROUNDING = 100 * torch.finfo(torch.float64).eps
LARGEST_FACTOR = 8192

Linear = Callable[[Tensor], Tensor]


class Search:
    """A search for the least `u @ K @ u` with `u >= 0` and `mass @ u == 1`.

    For any vector `z` and feasible `u`, Cauchy-Schwarz gives `(uKu)(zKz) >= (uKz)² >= min(Kz / mass)²`,
    provided that minimum is positive. So every product with `K` also bounds the optimum from below.

    Attributes:
        best: The best feasible point so far, `(n,)`.
        gradient: `K @ best`.
        value: `best @ K @ best`.
        latest: The last point offered and its product with `K`, whether or not it was the best.
        bound: No feasible point has a lower value, rounding apart.
    """

    def __init__(self, gram: Gram, mass: Tensor, tolerance: float, report: Callable[[float], None]) -> None:
        self.gram, self.mass, self.tolerance, self.report = gram, mass, tolerance, report
        self.root = gram.diagonal.sqrt()
        self.random = Random(0, mass.device)  # A fixed stream: one problem has one answer.
        self.value, self.bound = math.inf, 0.0
        self.best = self.gradient = torch.zeros_like(mass)
        self.latest = self.best, self.gradient

    @property
    def gap(self) -> float:
        """The largest share of `value` that a better point could remove."""
        return max(0.0, 1 - self.bound / self.value) if self.value > 0 else 0.0

    @property
    def done(self) -> bool:
        return self.gap <= self.tolerance

    def spread(self, index: Tensor, values: Tensor) -> Tensor:
        """A vector, `(n,)`, with `values` at `index` and zeros elsewhere."""
        return torch.zeros_like(self.mass).index_copy_(0, index, values)

    def offer(self, point: Tensor, product: Tensor | None = None) -> bool:
        """Try a point with no negative entry, at any scale, with `K @ point` if known. Is it the best yet?"""
        product = self.gram.times(point) if product is None else product
        self.certify(point, product)
        scale = point @ self.mass
        self.latest = point / scale, product / scale
        value = float(torch.dot(*self.latest))
        if improved := value < self.value:
            (self.best, self.gradient), self.value = self.latest, value
            if value <= ROUNDING * (self.root @ self.best) ** 2:
                self.bound = value  # It cannot be told from zero.
        self.report(self.gap)
        return improved

    def certify(self, vector: Tensor, product: Tensor) -> None:
        """Raise the bound by what `product = K @ vector` proves."""
        error = ROUNDING * self.root * (self.root @ vector.abs())
        least, value = float(((product + error) / self.mass).min()), float(vector @ product)
        if least > 0 and value > 0:
            self.bound = max(self.bound, least**2 / value)

    def shortfall(self, point: Tensor, gradient: Tensor) -> Tensor:
        """How steeply each point would lower the value of `point` if it gained weight, `(n,)`."""
        return ((point @ gradient) * self.mass - gradient) / self.root

    def pick(self, merit: Tensor, count: int) -> Tensor:
        """Up to `count` indices of positive `merit`, drawn in proportion to it.

        The very best are usually neighbours, and all but one of those would be wasted.
        """
        keys = merit / -self.random.uniform(len(merit)).log()
        return keys.topk(min(count, int((merit > 0).sum()))).indices


def cholesky(matrix: Tensor, ridge: float = ROUNDING) -> Tensor:
    """The factor of a lower triangle, whose diagonal is raised in place by as little as rounding demands."""
    diagonal = matrix.diagonal().clone()
    while ridge < 1:
        matrix.diagonal().copy_(diagonal * (1 + ridge))
        upper, failed = torch.linalg.cholesky_ex(matrix.T, upper=True)
        if not failed:
            return upper.T
        ridge = max(30 * ridge, ROUNDING)
    raise ValueError("The kernel matrix is not positive definite. Check the points for extreme values.")


def forward(lower: Tensor, columns: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(lower, columns, upper=False)


def backward(lower: Tensor, columns: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(lower.T, columns, upper=True)


def solve(lower: Tensor, vector: Tensor) -> Tensor:
    # torch.cholesky_solve copies the factor, which takes longer than the solve.
    return backward(lower, forward(lower, vector[:, None]))[:, 0]

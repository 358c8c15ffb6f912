"""The solver's one entry point."""

import math

import torch
from torch import Tensor

from torchis._kernels.gram import Gram, Index, Stored
from torchis._simplex.conjugate import conjugate
from torchis._simplex.interior import interior
from torchis._simplex.pivoting import pivot
from torchis._simplex.search import LARGEST_FACTOR, Search
from torchis.core.progress import QUIET_SECONDS, Bar

LARGEST_STORED = 8192


def stored_if_small(gram: Gram) -> Gram:
    return Stored(gram) if len(gram) <= LARGEST_STORED else gram


def minimise(
    gram: Gram, mass: Tensor | None = None, *, tolerance: float, progress: bool = False
) -> tuple[Tensor, float]:
    """The `u >= 0` with `mass @ u == 1` that minimises `u @ gram @ u`, and its certified relative gap.

    With no `mass`, `(n,)`, the entries sum to one. The gap exceeds `tolerance` only if every stage stalled.
    """
    mass = torch.ones_like(gram.diagonal) if mass is None else mass
    with _GapBar(tolerance, progress, patient=isinstance(gram, Stored)) as bar:
        search = Search(gram, mass, tolerance, bar.show)
        if pivot(search):
            conjugate(search)
        if not search.done and search.best.count_nonzero() <= LARGEST_FACTOR:
            interior(search)
    return search.best, search.gap


def minimise_above(gram: Gram, debt: Tensor, *, tolerance: float, progress: bool) -> tuple[Tensor, float]:
    """The same for weights that sum to one and are at least `-debt`, `(n,)`."""
    shifted = _Shifted(gram, 1 + float(debt.sum()), gram.times(debt), gram.form(debt))
    point, gap = minimise(stored_if_small(shifted), tolerance=tolerance, progress=progress)
    return shifted.stretch * point - debt, gap


class _Shifted(Gram):
    """The quadratic form of `stretch * u - debt`, as one of `u` on the simplex."""

    def __init__(self, gram: Gram, stretch: float, pull: Tensor, constant: float) -> None:
        self.gram, self.stretch, self.pull, self.constant = gram, stretch, pull, constant
        self._own = constant / 2 - stretch * pull
        self.diagonal = (stretch**2 * gram.diagonal + 2 * self._own).clamp_min(1e-300)

    def block(self, rows: Index, columns: Index) -> Tensor:
        scaled = self.gram.block(rows, columns).mul_(self.stretch**2)
        return scaled.add_(self._own[rows, None]).add_(self._own[columns])

    def among(self, index: Tensor) -> "_Shifted":
        return _Shifted(self.gram.among(index), self.stretch, self.pull[index], self.constant)


class _GapBar(Bar):
    """Fills as the gap falls, digit by digit, to the tolerance."""

    def __init__(self, tolerance: float, shown: bool, patient: bool) -> None:
        layout, delay = "weights |{bar}| {elapsed}{postfix}", QUIET_SECONDS if patient else 0
        super().__init__(total=1, disable=not shown, bar_format=layout, delay=delay, miniters=0)
        self.tolerance, self.steps = tolerance, 0

    def show(self, gap: float) -> None:
        if not self.disable:
            self.steps += 1
            text = f"step {self.steps}, gap {gap:.0e}, stops at {self.tolerance:.0e}"
            self.set_postfix_str(text, refresh=False)
            self.n = math.log(max(gap, self.tolerance)) / math.log(self.tolerance)
            self.update(0)

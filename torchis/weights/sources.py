"""Histories for `reweight`, from values, functions or a target."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchis.core.history import History
from torchis.core.labels import labelled
from torchis.core.tensors import as_float64
from torchis.targets import Target
from torchis.targets.pyro import PyroTarget
from torchis.weights.draws import Draws
from torchis.weights.unbounded import Box, latent_score

_NO_GRADIENT = (
    "Autograd needs a function that takes a tensor and computes its result from it with torch operations. "
    "Write it so (a `Target` also needs inputs='torch'), or give `score` as values or a function."
)


@dataclass(frozen=True)
class Source:
    """Finds the log-density and score at `draws`, with one call of each function for each distinct point.

    Attributes:
        score: Values, a function, `"autograd"`, or `None` where no score is needed.
    """

    draws: Draws
    score: Any
    vectorized: bool
    progress: bool

    def of_density(self, log_density: Any, box: Box, has_jacobian: bool) -> History:
        """For a log-density given as values or a function, or not at all. It may have the box's Jacobian."""
        draws, rows = self.draws, self.draws.rows
        inside, score = box.contains(rows), self._given_score()
        if not callable(log_density):
            values = torch.zeros_like(rows[:, 0])
            values = values if log_density is None else draws.values("log_density", log_density, wide=False)
            remedy = "Widen the bounds, or give the row a log-density of -inf."
            draws.check(~inside & values.isfinite(), "A point lies outside the bounds", remedy)
        elif self._by_autograd:
            values, score = self._differentiate(
                lambda x: log_density(draws.argument(x if self.vectorized else x[0], tensors=True)), inside
            )
        else:
            values = self._call(self._wrap("log_density", log_density, 1), inside, 1)[:, 0]
        self._check_values(values)
        score = self._check_score(self._called_score(values) if score is None else score, values)
        free, log_jacobian, score = box.open(rows, score)
        score = None if self.score is None else score
        log_jacobian = log_jacobian.where(inside, 0.0) * (log_density is not None and not has_jacobian)
        return History.of(free, values, points=rows, log_prior=log_jacobian, score=score)

    def of_target(self, target: Target) -> History:
        """For a target. Points outside its prior are impossible, and cost no call."""
        rows, score = self.draws.rows, self._given_score()
        latent = target.prior.to_latent(rows)
        inside = latent.isfinite().all(1) & (target.prior.cut is None or target.prior.cut.allows(rows))
        if isinstance(target, PyroTarget) and self.score is not None:
            return self._of_model(target, inside)
        if self._by_autograd:
            if not target.takes_tensors:
                raise ValueError(_NO_GRADIENT)
            values, score = self._differentiate(target.call, inside)
        else:
            values = self._call(lambda x: _evaluate(target, x), inside, 1)[:, 0]
        self._check_values(values)
        placed = latent.where(inside[:, None], 0.0)
        if self.score is not None:
            score = self._check_score(self._called_score(values) if score is None else score, values)
            score = latent_score(target.prior, placed, score)
        return History.of(latent, values, points=rows, log_prior=target.prior.log_prob(placed), score=score)

    def _of_model(self, target: PyroTarget, inside: Tensor) -> History:
        if not self._by_autograd:
            raise ValueError("A Pyro model gives its own scores. Pass score='autograd' or method='stein'.")
        dim = target.dim
        columns = self._call(
            lambda x: torch.column_stack(tuple(target.unconstrained(x))), inside, 2 * dim + 1
        )
        self._check_values(columns[:, dim])
        return History.of(
            columns[:, :dim], columns[:, dim], points=self.draws.rows, score=columns[:, dim + 1 :]
        )

    def _check_values(self, values: Tensor) -> None:
        bad = values.isnan() | values.isposinf()
        self.draws.check(bad, "The log-density is NaN or +inf", "Use -inf for an impossible point.")

    def _check_score(self, score: Tensor, values: Tensor) -> Tensor:
        bad = ~score.isfinite() & values.isfinite()[:, None]
        self.draws.check(
            bad, "The score is NaN or infinite", "Mend it, or give the row a log-density of -inf."
        )
        return score

    @property
    def _by_autograd(self) -> bool:
        return isinstance(self.score, str)

    def _given_score(self) -> Tensor | None:
        given = not (self.score is None or self._by_autograd or callable(self.score))
        return self.draws.values("score", self.score, wide=True) if given else None

    def _called_score(self, values: Tensor) -> Tensor:
        if self.score is None:
            return torch.zeros_like(self.draws.rows)
        width = self.draws.rows.shape[1]
        return self._call(self._wrap("score", self.score, width), values.isfinite(), width)

    def _call(self, function: Callable[[Tensor], Tensor], wanted: Tensor, width: int) -> Tensor:
        return self.draws.call(function, wanted, width, self.vectorized, self.progress)

    def _wrap(self, name: str, function: Callable[[Any], Any], width: int) -> Callable[[Tensor], Tensor]:
        def wrapped(rows: Tensor) -> Tensor:
            returned = function(self.draws.argument(rows if self.vectorized else rows[0]))
            if name == "score" and labelled(returned) is not None:
                returned = self.draws.table.layout.rows(returned)
            return _shaped(name, returned, len(rows), width).to(rows)

        return wrapped

    def _differentiate(self, function: Callable[[Tensor], Any], wanted: Tensor) -> tuple[Tensor, Tensor]:
        @torch.enable_grad()
        def both(rows: Tensor) -> Tensor:
            try:
                returned = function(rows.requires_grad_())
            except (RuntimeError, TypeError) as error:
                error.add_note(_NO_GRADIENT)  # torch's own advice, to detach, would lose the gradient.
                raise
            returned = returned[0] if isinstance(returned, tuple) else returned
            values, gradient = _shaped("log_density", returned, len(rows), 1).to(rows), None
            if isinstance(returned, Tensor) and returned.requires_grad:
                gradient = torch.autograd.grad(returned.sum(), rows, allow_unused=True)[0]
            if gradient is None and values.isfinite().any():
                raise ValueError(_NO_GRADIENT)
            return torch.cat([values, torch.zeros_like(rows) if gradient is None else gradient], 1)

        columns = self._call(both, wanted, 1 + self.draws.rows.shape[1])
        return columns[:, 0], columns[:, 1:]


def _evaluate(target: Target, rows: Tensor) -> Tensor:
    evaluations = target.evaluate(rows)
    if target.on_failure == "raise" and evaluations.failed.any():
        raise target.failure(rows[evaluations.failed])
    return evaluations.log_likelihood[:, None]


def _shaped(name: str, returned: Any, n: int, width: int) -> Tensor:
    values = None if returned is None else as_float64(returned)
    if values is None or values.numel() != n * width or (n > 1 and len(values) != n):
        found = None if values is None else f"shape {tuple(values.shape)}"
        raise ValueError(
            f"{name} returned {found} for {n} point(s). "
            f"Return {width} number(s) a point. It gets one point at a time, unless vectorized=True."
        )
    return values.reshape(n, width)

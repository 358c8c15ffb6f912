"""A prior that is cut by the user's condition, and the share of it that is left."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchis.core.tensors import log_standard_normal

if TYPE_CHECKING:
    from torchis.targets.prior import Prior

_SHIFTS, _FIRST, _MOST = 16, 2**10, 2**17  # Copies of a lattice, and the points in each at first and at most.
_ERROR = 0.002  # Of the share, as a part of it: far below any run's own error in the log evidence.
_LEAST_INSIDE = 100
_TRIAL = 251  # Rows on which a batch must agree with single calls. No prior is likely to be so wide.
_EXACT_ROWS = 4096  # Larger batches are never calls, and may use the prior's quick maps.
_KEPT = 20_000


@dataclass(frozen=True)
class Share:
    """The `log` of the part of a prior that is allowed, its standard `error`, and latent `draws` of it."""

    log: float
    error: float
    draws: Tensor


class Cut:
    """The user's `constraint` on the parameters of an uncut `prior`. It gets them as the likelihood does.

    Args:
        normalised: Whether what is left is scaled up to the whole prior's mass, as a bare density's is not.
    """

    def __init__(
        self, constraint: Callable[[Any], Any], prior: "Prior", by_name: bool, tensors: bool, normalised: bool
    ) -> None:
        if not callable(constraint):
            raise TypeError(
                f"constraint must be a function that is true inside, not a {type(constraint).__name__}."
            )
        self.constraint, self.prior, self._by_name, self._tensors = constraint, prior, by_name, tensors
        self._way: str | None = None
        self.share = share_of(prior, self.allows)
        self.log_mass, self.error = (self.share.log, self.share.error) if normalised else (0.0, 0.0)

    @property
    def description(self) -> Tensor:
        """Numbers that tell it from another constraint."""
        return torch.cat([self.share.draws[:_TRIAL, 0], self.share.draws.new_tensor([self.share.log])])

    def log_factor(self, latent: Tensor) -> Tensor:
        """What the cut adds to the log-density, `(n,)`, at latent points whose first axes are the prior's."""
        own = latent.detach()[:, : self.prior.dim]
        points = (self.prior.from_latent if len(own) <= _EXACT_ROWS else self.prior.roughly_from_latent)(own)
        return self.log_factor_at(points)

    def log_factor_at(self, points: Tensor) -> Tensor:
        """The same in the user's parameters."""
        return points.new_full((len(points),), -self.log_mass).where(self.allows(points), -math.inf)

    def allows(self, points: Tensor) -> Tensor:
        """A mask, `(n,)`, of the points that meet the constraint."""
        rows = points.detach()[:, : self.prior.layout.width].cpu().numpy()
        finite = np.isfinite(rows).all(1)
        allowed, rows = np.zeros(len(rows), dtype=bool), rows[finite]
        with np.errstate(all="ignore"):
            if self._way is None:
                self._way = self._quickest(rows)
            if len(rows):
                allowed[finite] = (
                    self._by_row(rows) if self._way == "rows" else self._at_once(rows, self._way)
                )
        return torch.as_tensor(allowed, device=points.device)

    def _quickest(self, rows: np.ndarray) -> str:
        """`x[0] < x[1]` takes a batch whose rows are the `"last"` axis, and `x[..., 0]` as the `"first"`."""
        for way in "first", "last":
            try:
                found = self._at_once(rows.copy(), way)
            except Exception:
                continue
            rare = np.flatnonzero(found == (found.mean() < 0.5))[: _TRIAL // 2]
            trial = np.concatenate([rare, np.arange(_TRIAL - len(rare))])
            try:
                expected = self._by_row(rows[trial])
            except ValueError:  # That of a vectorised target may take nothing but batches.
                expected = np.concatenate([self._at_once(rows[[row]], way) for row in trial])
            if np.array_equal(found[trial], expected):
                return way
        return "rows"

    def _at_once(self, rows: np.ndarray, way: str) -> np.ndarray:
        return self._ask(self._argument(rows, way == "last"), (len(rows),))

    def _by_row(self, rows: np.ndarray) -> np.ndarray:
        batch = self._argument(rows, False)
        singles: Iterator[Any] = iter(batch)
        if self._by_name:
            singles = (dict(zip(batch, values, strict=True)) for values in zip(*batch.values(), strict=True))
        return np.array([self._ask(one, ()) for one in singles])

    def _argument(self, rows: np.ndarray, rows_last: bool) -> Any:
        def convert(values: Tensor) -> Any:
            values = values.movedim(0, -1) if rows_last else values
            return values if self._tensors else values.numpy()

        points = torch.from_numpy(rows)
        if not self._by_name:
            return convert(points)
        return self.prior.retyped({name: convert(v) for name, v in self.prior.layout.split(points).items()})

    def _ask(self, argument: Any, shape: tuple[int, ...]) -> np.ndarray:
        try:
            answer = np.asarray(self.constraint(argument))
        except Exception as error:
            raise ValueError(
                f"constraint raised {error!r}. It gets the parameters as the likelihood or the model does, "
                "without any nuisance ones, and must work all over the prior."
            ) from error
        if answer.dtype != bool or (answer.shape != shape and (shape or answer.size != 1)):
            raise ValueError(
                f"constraint returned {answer.dtype} of shape {answer.shape}. Return one truth value, "
                "true inside, as in `lambda p: p['a'] < p['b']`. Join conditions with `&`."
            )
        return answer.reshape(shape)


def share_of(prior: "Prior", allows: Callable[[Tensor], Tensor]) -> Share:
    """How much of an uncut prior has points that are allowed, by shifted copies of a Richtmyer lattice.

    They need no generator, so every release finds the same share, and stored runs recognise it.
    """
    primes = torch.tensor(_primes(prior.dim), dtype=torch.float64, device="cpu")
    shifts = torch.arange(1, _SHIFTS + 1, device="cpu")[:, None] ** 2 * primes ** (1 / 3)
    sums, inside, draws, start = shifts.new_zeros(2, _SHIFTS), 0, [], 0
    while True:
        size = min(max(start, _FIRST), 8 * _FIRST)
        steps, start = torch.arange(start, start + size, device="cpu")[:, None] * primes.sqrt(), start + size
        latent = torch.special.ndtri((shifts[:, None] + steps).frac().clamp(1e-12, 1 - 1e-12)).flatten(0, 1)
        weights = (prior.log_prob(latent) - log_standard_normal(latent)).exp()
        allowed = allows(prior.roughly_from_latent(latent))
        sums += torch.stack([weights * allowed, weights]).unflatten(1, (_SHIFTS, -1)).sum(2)
        draws += [latent[allowed]] if inside < _KEPT else []
        inside, shares = inside + int(allowed.sum()), sums[0] / sums[1]
        error = float(shares.std() / shares.mean()) / math.sqrt(_SHIFTS)
        if start >= _MOST or (error < _ERROR and inside > 0):
            break
    if inside < _LEAST_INSIDE:
        raise ValueError(
            f"constraint allows only {inside} of {start * _SHIFTS:,} points of the prior. It must be true "
            "inside. For a very thin region or an equality, use parameters that meet it by construction."
        )
    return Share(float(shares.mean().log()), error, torch.cat(draws))


def _primes(count: int) -> list[int]:
    primes, candidate = list[int](), 2
    while len(primes) < count:
        primes += [candidate] if all(candidate % prime for prime in primes) else []
        candidate += 1
    return primes

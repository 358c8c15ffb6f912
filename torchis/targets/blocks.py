"""Maps from standard normal coordinates to one entry of a prior."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchis.core.tensors import as_float64, log_standard_normal, normal_cdf
from torchis.targets.table import QuantileTable

ArrayMap = Callable[[np.ndarray], np.ndarray]
_TINY = np.finfo(np.float64).tiny


class Block(ABC):
    """One entry of a prior: `dim` latent coordinates that give a parameter of `shape`.

    Attributes:
        bounded: Whether each element has a finite range of its own.
        flat: Whether it is uniform, as it is or in its log. Its quantile is then its natural scale.
        log_uniform: Whether it is uniform in its log.
        stands_in: Whether it only covers the true prior, whose ratio to it is then part of the likelihood.
        mass: Its latent density is this multiple of the standard normal; `None` where it is no multiple.
    """

    shape: tuple[int, ...]
    dim: int
    bounded = flat = log_uniform = stands_in = False
    mass: float | None = 1.0

    @abstractmethod
    def from_latent(self, latent: Tensor) -> Tensor:
        """`(n, dim)` to flat parameters, `(n, prod(shape))`."""

    @abstractmethod
    def to_latent(self, points: Tensor) -> Tensor:
        """The inverse of `from_latent`; NaN outside the support."""

    @abstractmethod
    def log_density(self, points: Tensor) -> Tensor:
        """The log-density in the parameter's own units, `(n,)`; `-inf` outside the support."""

    def ends(self) -> tuple[Any, Any]:
        """The least and the greatest value of each element, as numbers or tensors."""
        return -math.inf, math.inf

    def roughly_from_latent(self, latent: Tensor) -> Tensor:
        """As `from_latent`, for inner loops, where staying on the device matters more than digits."""
        return self.from_latent(latent)

    def log_prob(self, latent: Tensor) -> Tensor:
        """The prior's log-density in the latent coordinates, `(n,)`."""
        return log_standard_normal(latent) + math.log(self.mass or 1.0)


class Fixed(Block):
    """A parameter held at one value, which may be an integer."""

    dim = 0

    def __init__(self, value: Any) -> None:
        self.shape, self.value = (), value

    def from_latent(self, latent: Tensor) -> Tensor:
        return latent.new_full((len(latent), 1), self.value)

    def to_latent(self, points: Tensor) -> Tensor:
        return points[:, :0]

    def log_density(self, points: Tensor) -> Tensor:
        return torch.zeros_like(points[:, 0]).where(points[:, 0] == self.value, -torch.inf)

    def ends(self) -> tuple[Any, Any]:
        return self.value, self.value


class Normal(Block):
    """Independent normals. The map is linear, so it stays exact however far out the posterior lies."""

    def __init__(self, mean: Tensor, sd: Tensor) -> None:
        mean, sd = torch.broadcast_tensors(mean, sd)
        self.shape, self.dim = tuple(mean.shape), mean.numel()
        self.mean, self.sd = mean.flatten(), sd.flatten()

    def from_latent(self, latent: Tensor) -> Tensor:
        return self.mean.to(latent) + self.sd.to(latent) * latent

    def to_latent(self, points: Tensor) -> Tensor:
        return (points - self.mean.to(points)) / self.sd.to(points)

    def log_density(self, points: Tensor) -> Tensor:
        return log_standard_normal(self.to_latent(points)) - self.sd.to(points).log().sum()


class Uniform(Block):
    """A range, with the given total mass: one for a prior, its width for a bare density."""

    dim = 1
    mass: float
    bounded = flat = True

    def __init__(self, low: float, high: float, mass: float = 1.0) -> None:
        self.shape, self.low, self.high, self.mass = (), low, high, mass

    def from_latent(self, latent: Tensor) -> Tensor:
        # Measured from the nearer end, which keeps the digits there.
        inset = (self.high - self.low) * normal_cdf(-latent.abs())
        points = torch.where(latent < 0, self.low + inset, self.high - inset)
        return points.clamp(math.nextafter(self.low, self.high), math.nextafter(self.high, self.low))

    def to_latent(self, points: Tensor) -> Tensor:
        width = self.high - self.low
        return _normal_score((points - self.low) / width, (self.high - points) / width)

    def log_density(self, points: Tensor) -> Tensor:
        inside = (points[:, 0] >= self.low) & (points[:, 0] <= self.high)
        return torch.full_like(points[:, 0], math.log(self.mass / (self.high - self.low))).where(
            inside, -torch.inf
        )

    def ends(self) -> tuple[Any, Any]:
        return self.low, self.high


class Quantiles(Block):
    """Independent parameters with known quantile functions. Each tail uses its own, to keep its digits."""

    def __init__(
        self,
        cdf: ArrayMap,
        sf: ArrayMap,
        ppf: ArrayMap,
        isf: ArrayMap,
        support: tuple[np.ndarray, np.ndarray],
        log_pdf: ArrayMap,
    ) -> None:
        self.cdf, self.sf, self.ppf, self.isf, self.log_pdf = cdf, sf, ppf, isf, log_pdf
        self._table: QuantileTable | None = None
        self.shape = np.shape(ppf(np.array(0.5)))
        self.dim = math.prod(self.shape)
        self.low, self.high = (as_float64(np.broadcast_to(end, self.shape)).flatten() for end in support)
        self.bounded = bool((self.high - self.low).isfinite().all())
        tenths = np.stack([np.ravel(ppf(np.array(level / 10))) for level in range(1, 10)])
        scales = [tenths, np.log(tenths)] if (tenths > 0).all() else [tenths]
        even = [np.allclose(steps := np.diff(scale, axis=0), steps[0], atol=0) for scale in scales]
        self.flat, self.log_uniform = any(even), even == [False, True]

    def from_latent(self, latent: Tensor) -> Tensor:
        def quantiles(signed: np.ndarray) -> np.ndarray:
            # A call into SciPy costs more than a batch's numbers, so spare it if possible.
            lower = signed < 0
            below = self.ppf(np.where(lower, -signed, 0.5)) if lower.any() else signed
            return np.where(lower, below, signed if lower.all() else self.isf(np.where(lower, 0.5, signed)))

        tail = normal_cdf(-latent.abs()).clamp_min(_TINY)
        return self.within_ends(self._apply(quantiles, torch.where(latent < 0, -tail, tail)))

    def to_latent(self, points: Tensor) -> Tensor:
        below, above = self._apply(self.cdf, points), self._apply(self.sf, points)
        # Within rounding of an end, one of the two may be NaN.
        latent = _normal_score(below.where(~below.isnan(), 1 - above), above.where(~above.isnan(), 1 - below))
        return latent.where(self.inside(points), torch.nan)

    def log_density(self, points: Tensor) -> Tensor:
        return self._apply(self.log_pdf, points).where(self.inside(points), -torch.inf).sum(1)

    def ends(self) -> tuple[Any, Any]:
        return self.low, self.high

    def roughly_from_latent(self, latent: Tensor) -> Tensor:
        if self._table is None:
            with warnings.catch_warnings(action="ignore"):  # SciPy may complain far out in a tail.
                self._table = QuantileTable(self.from_latent, self.low, self.high)
        return self._table(latent)

    def inside(self, points: Tensor) -> Tensor:
        return (points >= self.low.to(points)) & (points <= self.high.to(points))

    def within_ends(self, points: Tensor) -> Tensor:
        low, high = self.low.to(points), self.high.to(points)
        return points.clamp(low.nextafter(high), high.nextafter(low))

    def _apply(self, function: ArrayMap, values: Tensor) -> Tensor:
        mapped = quietly(function, values.cpu().numpy().reshape(len(values), *self.shape))
        return as_float64(mapped, values.device).reshape(values.shape)


class Bijected(Block):
    """A density with no quantile function, reached through a bijection onto its support.

    The latent prior is then only near the standard normal; `log_prob` gives it exactly.

    Args:
        log_pdf: The prior's log-density, `(n, *shape)` to `(n, ...)`; `None` for a flat one.
        support: The constraint on its values.
        centre: The unconstrained value at the latent origin.
        root: The lower triangular map from latent to unconstrained offsets, `(dim, dim)`.
    """

    mass = None

    def __init__(
        self,
        log_pdf: Callable[[Tensor], Tensor] | None,
        support: Any,
        centre: Tensor,
        root: Tensor,
    ) -> None:
        self.log_pdf, self.support, self.centre, self.root = log_pdf, support, centre, root
        self.transform = transform = torch.distributions.biject_to(support)
        self.shape, self.dim = tuple(transform.forward_shape(centre.shape)), centre.numel()

    def from_latent(self, latent: Tensor) -> Tensor:
        return self.transform(self._free(latent)).reshape(len(latent), math.prod(self.shape)).to(latent)

    def to_latent(self, points: Tensor) -> Tensor:
        values = points.to(self.centre).reshape(len(points), *self.shape)
        offsets = (self.transform.inv(values) - self.centre).reshape(len(points), self.dim)
        latent = torch.linalg.solve_triangular(self.root, offsets.T, upper=False).T
        outside = _row_sums(~self.support.check(values)) > 0
        return latent.masked_fill(outside[:, None], torch.nan).to(points)

    def log_prob(self, latent: Tensor) -> Tensor:
        free = self._free(latent)
        values = self.transform(free)
        total = (
            _row_sums(self.transform.log_abs_det_jacobian(free, values)) + self.root.diagonal().log().sum()
        )
        if self.log_pdf is not None:
            total = total + _row_sums(self.log_pdf(values))
        return total.where(total.isfinite(), -torch.inf).detach().to(latent)

    def log_density(self, points: Tensor) -> Tensor:
        values = points.to(self.centre).reshape(len(points), *self.shape)
        total = torch.zeros_like(points[:, 0]) if self.log_pdf is None else _row_sums(self.log_pdf(values))
        inside = ~self.to_latent(points).isnan().any(1)
        return total.detach().to(points).where(inside, -torch.inf).nan_to_num(-math.inf, math.inf, -math.inf)

    def ends(self) -> tuple[Any, Any]:
        return ends_of(self.support)

    def _free(self, latent: Tensor) -> Tensor:
        return self.centre + (latent.to(self.root) @ self.root.T).reshape(len(latent), *self.centre.shape)


def quietly(function: ArrayMap, values: np.ndarray) -> np.ndarray:
    """Call one of a distribution's functions, which may overflow far out in a tail."""
    with np.errstate(all="ignore"):
        return np.asarray(function(values))


def ends_of(constraint: Any) -> tuple[Any, Any]:
    """The least and the greatest value that a torch constraint allows each element."""
    while hasattr(constraint, "base_constraint"):
        constraint = constraint.base_constraint
    if isinstance(constraint, type(torch.distributions.constraints.simplex)):
        return 0.0, 1.0
    return getattr(constraint, "lower_bound", -math.inf), getattr(constraint, "upper_bound", math.inf)


def _row_sums(values: Tensor) -> Tensor:
    return values.unsqueeze(-1).flatten(1).sum(1)


def _normal_score(below: Tensor, above: Tensor) -> Tensor:
    tail = torch.minimum(below, above)
    # A point on a bound is possible, so it gets a finite coordinate.
    depth = torch.special.ndtri(tail.where(tail != 0, 1e-16))
    return torch.where(below < above, depth, -depth)

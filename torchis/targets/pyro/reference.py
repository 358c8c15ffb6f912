"""A cheap stand-in for a model's prior, which maps any number of latent draws to sites with no model run.

The loop's likelihood is the model's joint density over this one. So the reference need only have the right
support for the answer to be exact; the closer it is to the prior, the easier the surrogate's work.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as td

from torchis.core.layout import Layout
from torchis.core.tensors import as_float64
from torchis.targets.blocks import Block, Quantiles
from torchis.targets.entries import read_entry, scipy_twin
from torchis.targets.prior import Prior
from torchis.targets.pyro.bijections import Correlate, onto
from torchis.targets.pyro.supports import CIRCULAR, constraint_of, edges, inside, strictly, tie, unwrap
from torchis.targets.pyro.tape import Tape
from torchis.targets.returns import Refusal

Values = Mapping[str, Tensor]
_NO_PARENTS: Values = {}
_WIDENING = 3.0
_SPREAD_DRAWS = 1024


class Site(Block):
    """The reference for one continuous site, given the sites before it: a base, then some bijections.

    Args:
        name: The site's name.
        distribution: Its distribution in the set-up run.
        like: A tensor with its shape, dtype and device.
        tape: The record of that run so far.
        widened: Use a broad distribution on the same support in place of the site's own.
    """

    mass = None

    def __init__(self, name: str, distribution: Any, like: Tensor, tape: Tape, *, widened: bool) -> None:
        self.name, self.shape, self.dtype, self.device = name, tuple(like.shape), like.dtype, like.device
        self._edges, self._tie = tape.freeze(edges(distribution, like)), tie(distribution)
        eps = torch.finfo(like.dtype).eps
        # The model works out its edges in its own precision, and the replay in float64.
        self._tolerance = max(eps, tape.eps) ** 0.7 if self._edges.parents else 4 * eps
        if self._edges.lost and not unwrap(distribution)[1]:
            raise self._moving_support()
        base, steps = _widened(distribution, like, tape) if widened else _exact(distribution, like)
        self._base, self._steps = tape.freeze(base), tape.freeze(steps)
        if not widened and (self._base.lost or self._steps.lost or isinstance(base, CIRCULAR)):
            raise ValueError("Its distribution cannot be replayed.")
        if self._base.parents and not scipy_twin(base):
            raise ValueError("Its distribution has no quantile function.")
        with tape.paused():
            self._block = None if self._base.parents else read_entry(name, self._base({}))
        self._base_shape = tuple(base.batch_shape + base.event_shape)
        self.dim = self._block.dim if self._block else math.prod(self._base_shape)
        self.bounded = bool(self._block and self._block.bounded and not steps)
        self.parents = self._base.parents | self._steps.parents
        self.stands_in, self.log_uniform = widened, _is_log_uniform(base, steps) and not widened

    def from_latent(self, latent: Tensor, parents: Values = _NO_PARENTS) -> Tensor:
        if self._block:
            base = self._block.from_latent(latent)
        else:
            base = self._quantiles(parents).from_latent(latent.reshape(1, -1))
        return self._bijected(base.reshape(len(latent), *self._base_shape), parents, lambda map_: map_)

    def roughly_from_latent(self, latent: Tensor) -> Tensor:
        """For a site with no `parents`."""
        assert self._block
        base = self._block.roughly_from_latent(latent).reshape(len(latent), *self._base_shape)
        return self._bijected(base, _NO_PARENTS, lambda map_: map_)

    def to_latent(self, points: Tensor, parents: Values = _NO_PARENTS) -> Tensor:
        base = self._bijected(points.reshape(len(points), *self.shape), parents, lambda map_: map_.inv)
        if self._block:
            return self._block.to_latent(base)
        return self._quantiles(parents).to_latent(base.reshape(1, -1)).reshape(len(points), self.dim)

    def log_prob(self, latent: Tensor) -> Tensor:
        return self._block.log_prob(latent) if self._block else super().log_prob(latent)

    def log_density(self, points: Tensor, parents: Values = _NO_PARENTS) -> Tensor:
        total = self.log_references({**parents, self.name: points.reshape(len(points), *self.shape)})
        inside = ~(self.to_latent(points, parents).isnan().any(1) | total.isnan())
        return total.where(inside, -torch.inf)

    def ends(self) -> tuple[Any, Any]:
        if self._tie is type(td.constraints.simplex):
            return 0.0, 1.0
        return (-math.inf, math.inf) if self._edges.parents else tuple(self._edges({}))

    def log_references(self, values: Values) -> Tensor:
        """`log_reference` for a batch of values by site, `(n,)`."""
        needed = {name: values[name] for name in self.parents | {self.name}}
        try:
            return _batched(self.log_reference, needed)
        except RuntimeError:  # Some densities branch on their values, which vmap cannot follow.
            rows = zip(*needed.values(), strict=True)
            return torch.stack([self.log_reference(dict(zip(needed, row, strict=True))) for row in rows])

    def log_reference(self, values: Values) -> Tensor:
        """The log-density in the site's own space, at one point."""
        value, total = values[self.name], 0
        for step in reversed(self._steps(values)):
            value, mapped = step.inv(value), value
            total = total - step.log_abs_det_jacobian(value, mapped).sum()
        return total + self._base(values).log_prob(value).sum()

    def admit(self, distribution: Any, values: Values) -> Tensor:
        """The site's value as the model expects it, once its support has proved to be as recorded."""
        value = values[self.name].to(self.device, self.dtype, copy=True)
        found = edges(distribution, value)
        size = max((float(values[name].detach().abs().max()) for name in self._edges.parents), default=0.0)
        for end, recorded in zip(found, self._edges(values), strict=True):
            end, recorded = as_float64(end, "cpu"), as_float64(recorded, "cpu")
            close = end.allclose(recorded, self._tolerance, self._tolerance * size, equal_nan=True)
            if not close or tie(distribution) != self._tie:
                raise self._moving_support()
        return strictly(inside(value, *found), self._tie)

    def _moving_support(self) -> Refusal:
        return Refusal(
            f"The support of the site {self.name!r} depends on other sites through something that cannot be "
            "replayed: `.item()`, NumPy, an `if`, a discrete site or a long computation. Compute its bounds "
            "with a few torch operations, or sample it on a fixed range and rescale it in the model."
        )

    def _quantiles(self, parents: Values) -> Quantiles:
        """One block for the whole batch, whose parameters differ from row to row."""
        needed = {name: parents[name] for name in self._base.parents}

        def parameter(key: str) -> np.ndarray:
            return _batched(
                lambda row: getattr(self._base(row), key).expand(self._base_shape), needed
            ).numpy()

        with np.errstate(all="ignore"):
            twin = scipy_twin(self._base({name: rows[0] for name, rows in needed.items()}))(parameter)
            return Quantiles(twin.cdf, twin.sf, twin.ppf, twin.isf, twin.support(), twin.logpdf)

    def _bijected(self, values: Tensor, parents: Values, direction: Callable[[Any], Any]) -> Tensor:
        def one(value: Tensor, row: Values) -> Tensor:
            return direction(td.ComposeTransform(self._steps(row)))(value)

        if needed := {name: parents[name] for name in self._steps.parents}:
            return _batched(one, values, needed).reshape(len(values), -1)
        return one(values, {}).reshape(len(values), -1)


class Reference(Prior):
    """The sites in the model's order, each of which may depend on those before it."""

    def __init__(self, sites: Mapping[str, Site]) -> None:
        narrow = {name: site.dtype for name, site in sites.items() if site.dtype != torch.float64}
        dtypes = {name: str(dtype).removeprefix("torch.") for name, dtype in narrow.items()}
        super().__init__(sites, Layout({name: site.shape for name, site in sites.items()}, dtypes))
        self.sites = dict(sites)

    @property
    def axes(self) -> dict[str, range]:
        """The latent axes of each site."""
        edges = itertools.accumulate((site.dim for site in self.sites.values()), initial=0)
        return dict(zip(self.sites, itertools.starmap(range, itertools.pairwise(edges)), strict=True))

    def from_latent(self, latent: Tensor) -> Tensor:
        if not len(latent):
            return latent.new_empty(0, self.layout.width)
        values: dict[str, Tensor] = {}
        parts = latent.detach().cpu().split([site.dim for site in self.sites.values()], 1)
        for (name, site), part in zip(self.sites.items(), parts, strict=True):
            values[name] = site.from_latent(part, values).reshape(len(latent), *site.shape)
        return self.layout.rows(values).to(latent)

    def to_latent(self, points: Tensor) -> Tensor:
        if not len(points):
            return points.new_empty(0, self.dim)
        values = self.layout.split(points.detach().cpu())
        parts = [site.to_latent(values[name], values) for name, site in self.sites.items()]
        return torch.cat(parts, 1).to(points)

    def log_densities(self, points: Tensor) -> dict[str, Tensor]:
        if not len(points):
            return dict.fromkeys(self.sites, points[:, 0])
        values = self.layout.split(points.detach().cpu())
        return {name: site.log_density(values[name], values).to(points) for name, site in self.sites.items()}

    def roughly_from_latent(self, latent: Tensor) -> Tensor:
        return self.from_latent(latent)


def _is_log_uniform(base: Any, steps: list[td.Transform]) -> bool:
    return isinstance(base, td.Uniform) and [type(step) for step in steps] == [td.ExpTransform]


def _exact(distribution: Any, like: Tensor) -> tuple[Any, list[td.Transform]]:
    """Normals become a map of standard ones, which stays exact far out and un-centres hierarchies."""
    base, steps = unwrap(distribution)
    standard = td.Normal(like.new_zeros(base.batch_shape + base.event_shape), 1.0)
    if type(base).log_prob is td.Normal.log_prob:
        return standard, [td.AffineTransform(base.loc, base.scale), *steps]
    if type(base).log_prob is td.MultivariateNormal.log_prob:
        return standard, [Correlate(base.loc, base.scale_tril), *steps]
    return base, steps


def _widened(distribution: Any, like: Tensor, tape: Tape) -> tuple[Any, list[td.Transform]]:
    """Uniform on a bounded support; otherwise a normal, broader than the site, in an unconstrained space."""
    low, high = (like.new_zeros(like.shape) + end for end in edges(distribution, like))
    step = onto(constraint_of(distribution) if tie(distribution) else td.constraints.real)
    if low.isfinite().all() and high.isfinite().all():
        return td.Uniform(low, high), []
    if low.isfinite().all() or high.isfinite().all():
        outwards = td.AffineTransform(low, 1.0) if low.isfinite().all() else td.AffineTransform(high, -1.0)
        step = td.ComposeTransform([td.ExpTransform(), outwards])
    elif low.isfinite().any() or high.isfinite().any():
        raise ValueError("Only some of its elements are bounded.")
    with tape.paused():
        centre = like.new_zeros(step.inverse_shape(like.shape))
        spread = torch.ones_like(centre)
        try:
            # The reshape pools the values of any discrete parents.
            free = step.inv(distribution.sample((_SPREAD_DRAWS,))).reshape(-1, *centre.shape)
            lower, centre, upper = free.nanquantile(free.new_tensor([0.16, 0.5, 0.84]), 0)
            spread = (upper - lower) / 2
        except NotImplementedError:  # An improper prior has no scale of its own.
            pass
    # Beyond a spread of one, draws of a simplex or a matrix only pile up at its edges.
    widest = spread.clamp_min(1.0) if tie(distribution) else _WIDENING * spread
    return td.Normal(centre, torch.minimum(_WIDENING * spread, widest)), [step]


def _batched(function: Callable[..., Tensor], *rows: Any) -> Tensor:
    return torch.vmap(function, chunk_size=2048)(*rows)

"""The joint density of one run of a model, with its discrete sites summed out."""

from collections import OrderedDict
from collections.abc import Iterable
from typing import Any

import opt_einsum
import torch
from pyro import distributions as pd
from pyro.distributions.util import sum_rightmost
from pyro.ops import packed
from pyro.ops.contract import contract_to_tensor
from torch import Tensor
from torch import distributions as td

from torchis.targets.pyro.supports import edges, inside
from torchis.targets.returns import Refusal

Message = Any
# Discrete values are laid out to the left of this many dimensions. Pyro would run the model to count them.
BATCH_DIMS = 4
HOW_TO_SUM = (
    "All values of a discrete site arrive at once, along a new leftmost dimension, so the model must "
    "broadcast over it: use indexing or torch.where in place of `if` and `.item()`, keep vectors in "
    "pyro.plate, and put long chains in pyro.markov."
)


def log_joint(sites: Iterable[Message]) -> Tensor:
    """The sum of the sites' log-densities, as a float64 scalar on the CPU."""
    sites = list(sites)
    if not any(map(is_summed, sites)):
        return torch.stack([site_log_prob(site).sum().cpu() for site in sites]).sum()
    symbols: dict[Any, str] = {}
    terms: OrderedDict[frozenset[str], list[Tensor]] = OrderedDict()
    for site in sites:
        plates, values = _plates(site), site["infer"].get("_dim_to_id", {})
        for key in *plates.values(), *values.values():
            symbols.setdefault(key, opt_einsum.get_symbol(len(symbols)))
        term = site_log_prob(site)
        if loose := [dim for dim in range(-min(term.ndim, BATCH_DIMS), 0) if dim not in plates]:
            term = term.sum(loose, keepdim=True)
        term = packed.pack(term, {dim: symbols[key] for dim, key in (plates | values).items()})
        terms.setdefault(frozenset(symbols[name] for name in plates.values()), []).append(term)
    summed = {symbol for key, symbol in symbols.items() if isinstance(key, int)}
    return contract_to_tensor(terms, summed).cpu()


def is_summed(site: Message) -> bool:
    return "_enumerate_dim" in site["infer"]


def check_summable(site: Message, parents: list[Message]) -> None:
    """Refuse a site whose use of the discrete sites in `parents` would make the sum silently wrong."""
    wide, own = _wide_dims(site), [site] if is_summed(site) else []
    if own and any(dim >= -BATCH_DIMS and dim not in _plates(site) for dim in wide):
        raise Refusal(f"The discrete site {site['name']!r} is a vector. Put it in a pyro.plate.")
    for parent in parents + own:
        dim, plates = parent["infer"]["_enumerate_dim"], _plates(parent).values()
        reduced = dim not in wide and parent["value"].numel() > 1
        if reduced or not set(plates) <= set(_plates(site).values()):
            raise Refusal(
                f"The site {site['name']!r} mixes the values of the discrete site {parent['name']!r}, or "
                f"uses them outside its plate, so they cannot be summed out. {HOW_TO_SUM}"
            )


def check_used(discrete: Message, sites: Iterable[Message]) -> None:
    """Refuse a discrete site whose values left torch, where no tape follows them, and did not come back."""
    dim = discrete["infer"]["_enumerate_dim"]
    others = (site for site in sites if site is not discrete)
    if discrete["value"].numel() > 1 and not any(dim in _wide_dims(site) for site in others):
        raise Refusal(
            f"The values of the discrete site {discrete['name']!r} leave torch, and no site gets one density "
            f"for each of them, so they cannot be summed out. {HOW_TO_SUM}"
        )


def _wide_dims(site: Message) -> set[int]:
    shape = site_log_prob(site).shape
    return {dim for dim in range(-len(shape), 0) if shape[dim] > 1}


def _plates(site: Message) -> dict[int, str]:
    return {frame.dim: frame.name for frame in site["cond_indep_stack"] if frame.vectorized}


def site_log_prob(site: Message) -> Tensor:
    """Missing data and masked latent elements keep their whole prior, which integrates to one."""
    observed, scale = site["is_observed"], site["scale"]
    try:
        term = _masked(site, site["fn"], site["mask"], padded=not observed)
    except ValueError as error:  # torch's checks do not know the site's name.
        raise ValueError(f"At the site {site['name']!r}: {error}") from error
    if observed or (not isinstance(scale, Tensor) and scale == 1):
        return term * scale
    if site["name"].endswith("_unobserved") and site["mask"] is not None:  # Pyro's name for `obs_mask`.
        return term
    return term + (scale - 1) * _masked(site, site["fn"], site["mask"], padded=False).where(
        term.isfinite(), 0
    )


def _masked(site: Message, distribution: Any, mask: Tensor | bool | None, padded: bool) -> Tensor:
    """The site's log-density in float64, with the masks at every level applied unless it is `padded`."""
    value = site["value"]
    if mask is False and not (padded and is_summed(site)):
        batch = value.shape[: value.ndim - len(distribution.event_shape)]
        return value.new_zeros(torch.broadcast_shapes(batch, distribution.batch_shape), dtype=torch.float64)
    if isinstance(distribution, pd.MaskedDistribution):
        term = _masked(site, distribution.base_dist, distribution._mask, padded)
    elif type(distribution).log_prob is td.Independent.log_prob:
        term = _masked(site, distribution.base_dist, None, padded)
        term = sum_rightmost(term, distribution.reinterpreted_batch_ndims)
    else:
        term = observed_log_prob(distribution, value) if site["is_observed"] else distribution.log_prob(value)
    return (term.where(mask, 0.0) if isinstance(mask, Tensor) and not padded else term).double()


def observed_log_prob(distribution: Any, value: Tensor) -> Tensor:
    """Data outside a support that moves with the parameters are impossible, where torch would raise."""
    if isinstance(distribution, pd.Unit | pd.Delta) or not _has_support(distribution):
        return distribution.log_prob(value)
    low, high = edges(distribution, value if value.is_floating_point() else value.float())
    outside = (value < low) | (value > high)
    if not (isinstance(low, Tensor) or isinstance(high, Tensor)) or not outside.any():
        return distribution.log_prob(value)
    nearest = high if distribution.support.is_discrete else inside(value, low, high)
    term = distribution.log_prob(torch.where(outside, nearest, value))
    for _ in distribution.event_shape:
        outside = outside.any(-1)
    return term.where(~outside, -torch.inf)


def _has_support(distribution: Any) -> bool:
    """A user's own distribution for data often declares none. A multinomial's bound is on a sum."""
    try:
        support = distribution.support
    except (AttributeError, NotImplementedError):
        return False
    unusable = td.constraints.is_dependent(support) or isinstance(support, td.constraints.multinomial)
    return isinstance(support, td.constraints.Constraint) and not unusable

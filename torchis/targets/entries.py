"""Reading one entry of a prior, in any of the forms that users write."""

import copy
import math
import numbers
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor
from torch import distributions as td

from torchis.core.random import borrowed_torch_generator
from torchis.core.tensors import as_float64
from torchis.targets.blocks import ArrayMap, Bijected, Block, Fixed, Normal, Uniform, ends_of, quietly
from torchis.targets.inversion import quick_quantiles
from torchis.targets.mixtures import Mixture
from torchis.targets.tails import MendedQuantiles, inverts

_FORMS = "a (low, high) pair, a frozen SciPy distribution, a torch or Pyro distribution, or a fixed number"
_STANDARDISING_DRAWS = 4096
# Where quantiles must invert the CDF, and how well.
_LEVELS, _LEVEL_ERROR = (np.array([0.02, 0.3, 0.7, 0.98]), 1e-3)
_ONE_TURN = td.constraints.interval(-math.pi, math.pi)

# torch has no quantile function for many of these, and no survival function for any.
_SCIPY_TWINS: dict[type, Callable[[Callable[[str], np.ndarray]], Any]] = {
    td.Beta: lambda p: scipy.stats.beta(p("concentration1"), p("concentration0")),
    td.Cauchy: lambda p: scipy.stats.cauchy(p("loc"), p("scale")),
    td.Exponential: lambda p: scipy.stats.expon(0, 1 / p("rate")),
    td.Gamma: lambda p: scipy.stats.gamma(p("concentration"), 0, 1 / p("rate")),
    td.Gumbel: lambda p: scipy.stats.gumbel_r(p("loc"), p("scale")),
    td.HalfCauchy: lambda p: scipy.stats.halfcauchy(0, p("scale")),
    td.HalfNormal: lambda p: scipy.stats.halfnorm(0, p("scale")),
    td.InverseGamma: lambda p: scipy.stats.invgamma(p("concentration"), 0, p("rate")),
    td.Laplace: lambda p: scipy.stats.laplace(p("loc"), p("scale")),
    td.LogNormal: lambda p: scipy.stats.lognorm(p("scale"), 0, np.exp(p("loc"))),
    td.Normal: lambda p: scipy.stats.norm(p("loc"), p("scale")),
    td.Pareto: lambda p: scipy.stats.pareto(p("alpha"), 0, p("scale")),
    td.StudentT: lambda p: scipy.stats.t(p("df"), p("loc"), p("scale")),
    td.Uniform: lambda p: scipy.stats.uniform(p("low"), p("high") - p("low")),
    td.Weibull: lambda p: scipy.stats.weibull_min(p("concentration"), 0, p("scale")),
}
if hasattr(td, "GeneralizedPareto"):
    _SCIPY_TWINS[td.GeneralizedPareto] = lambda p: scipy.stats.genpareto(
        p("concentration"), p("loc"), p("scale")
    )


def read_entry(name: str, entry: Any) -> Block:
    """The block for the parameter `name`, or an error that says what is wrong with its prior."""
    if isinstance(entry, td.Distribution):
        return _read_torch(name, entry)
    if isinstance(entry, np.ndarray | np.bool_ | Tensor):
        entry = entry.tolist()
    if isinstance(entry, numbers.Real):
        if not math.isfinite(entry):
            raise ValueError(f"{name} is fixed at {entry}. Give a finite value, or a prior.")
        return Fixed(entry if isinstance(entry, numbers.Integral) else float(entry))
    if isinstance(entry, list | tuple):
        if entry and isinstance(entry[0], list | tuple):
            low, high = np.transpose([read_range(f"{name}[{i}]", pair) for i, pair in enumerate(entry)])
            return _read_scipy(name, scipy.stats.uniform(low, high - low))
        return Uniform(*read_range(name, entry))
    if is_distribution(entry):
        return _read_scipy(name, entry)
    raise TypeError(f"The prior of {name} is a {type(entry).__name__}. Give {_FORMS}.")


def is_distribution(entry: Any) -> bool:
    from_scipy = type(entry).__module__.startswith("scipy.stats")
    return from_scipy or isinstance(entry, td.Distribution) or hasattr(entry, "ppf") or hasattr(entry, "icdf")


def open_sides(pair: Any) -> Any:
    """A `(low, high)` pair with an infinity for each `None`. Anything else is left as it is."""
    if isinstance(pair, list | tuple) and len(pair) == 2:
        return -math.inf if pair[0] is None else pair[0], math.inf if pair[1] is None else pair[1]
    return pair


def read_range(name: str, pair: Any, *, finite: bool = True) -> tuple[float, float]:
    """A checked `(low, high)` pair."""
    try:
        low, high = map(float, pair)
    except (TypeError, ValueError):
        raise ValueError(f"The range of {name} is {pair!r}. Give two numbers, (low, high).") from None
    if math.isnan(low) or math.isnan(high):
        raise ValueError(f"The range of {name}, ({low}, {high}), has a NaN bound. Give two numbers.")
    if low > high:
        raise ValueError(f"The range of {name}, ({low}, {high}), is reversed. Write ({high}, {low}).")
    if low == high:
        raise ValueError(
            f"The range of {name}, ({low}, {high}), is empty. Widen it, or fix {name} by giving {low} alone."
        )
    if finite and not math.isfinite(high - low):
        raise ValueError(
            f"The range of {name}, ({low}, {high}), is infinite, so no uniform prior fits it. "
            "Give finite bounds, or a distribution such as scipy.stats.norm(0, 10)."
        )
    return low, high


def scipy_twin(distribution: td.Distribution) -> Any:
    """What makes the same distribution in SciPy, if anything does."""
    for kind, twin in _SCIPY_TWINS.items():
        # A subclass with a density of its own is another distribution.
        if isinstance(distribution, kind) and type(distribution).log_prob is kind.log_prob:  # type: ignore[attr-defined]
            return twin
    return None


def _discrete(name: str) -> ValueError:
    return ValueError(
        f"The prior of {name} is discrete, and torchis samples continuous parameters. "
        f"Sum {name} out in the likelihood, or run once for each value and compare the evidences."
    )


def _read_scipy(name: str, entry: Any) -> Block:
    stats = scipy.stats
    if isinstance(getattr(entry, "dist", entry), stats.rv_discrete) or "Discrete" in str(type(entry).__mro__):
        raise _discrete(name)
    if isinstance(entry, stats.rv_continuous) and (
        entry.numargs or getattr(stats, entry.name, None) is entry
    ):
        raise TypeError(f"The prior of {name} is not frozen. Call it with its parameters: {entry.name}(...).")
    if isinstance(entry, type(stats.multivariate_normal())):
        return _read_torch(name, td.MultivariateNormal(as_float64(entry.mean), as_float64(entry.cov)))
    if isinstance(entry, type(stats.dirichlet([1, 1]))):
        return _read_torch(name, td.Dirichlet(as_float64(entry.alpha)))
    if getattr(entry, "dist", None).__class__ is type(
        stats.vonmises
    ):  # It claims the whole line, not one turn.
        entry = stats.vonmises_line(*entry.args, **entry.kwds)
    if isinstance(getattr(entry, "dist", None), type(stats.levy_stable)):
        raise ValueError(
            f"The prior of {name} is a stable law, whose CDF in SciPy loses the tails. Use stats.t, "
            "stats.cauchy or stats.levy."
        )
    for methods in ("cdf", "sf", "ppf", "isf"), ("cdf", "ccdf", "icdf", "iccdf"):
        if all(hasattr(entry, method) for method in methods):
            break
    else:
        raise TypeError(f"The prior of {name}, a {type(entry).__name__}, has no quantiles. Give {_FORMS}.")
    cdf, sf, ppf, isf = (getattr(entry, method) for method in methods)
    with np.errstate(all="ignore"):
        if not np.all(ppf(0.25) < ppf(0.75)):
            raise ValueError(
                f"The prior of {name} has invalid parameters, such as a scale that is NaN or not positive. "
                "Check its arguments."
            )
    if isinstance(getattr(entry, "dist", None), type(stats.norm)):
        return Normal(as_float64(entry.mean()), as_float64(entry.std()))
    support = entry.support()
    ppf, isf = quick_quantiles(entry, support) or (ppf, isf)
    log_pdf = getattr(entry, "logpdf", None) or partial(_log_slope, cdf, ppf)
    block = MendedQuantiles(cdf, sf, ppf, isf, support, log_pdf)
    levels = _LEVELS.reshape(-1, *[1] * len(block.shape))
    if not inverts(quietly(ppf, levels), cdf, levels, _LEVEL_ERROR).all():
        raise ValueError(
            f"The quantiles of the prior of {name} disagree with its own CDF. Check its arguments, and that "
            "its density integrates to one."
        )
    return block


def _log_slope(cdf: ArrayMap, ppf: ArrayMap, points: np.ndarray) -> np.ndarray:
    """The log-density of a distribution that states none."""
    step = 1e-6 * (ppf(np.array(0.75)) - ppf(np.array(0.25)))
    return np.log((cdf(points + step) - cdf(points - step)) / (2 * step))


def _read_torch(name: str, entry: td.Distribution) -> Block:
    if getattr(entry.support, "is_discrete", False):
        raise _discrete(name)
    base = entry
    while isinstance(base, td.Independent):
        base = base.base_dist
    if twin := scipy_twin(base):
        return _read_scipy(name, twin(partial(_parameter, base)))
    parts = getattr(base, "component_distribution", None)
    if parts is not None and (twin := scipy_twin(parts)) and _has_own_ranges(parts):
        weights = _parameter(base.mixture_distribution, "probs")  # type: ignore[attr-defined]
        return _read_scipy(
            name, Mixture(twin(partial(_parameter, parts)), weights / weights.sum(-1, keepdims=True))
        )
    if isinstance(base, td.VonMises) and not base.batch_shape:
        return _read_scipy(name, scipy.stats.vonmises(float(base.concentration), float(base.loc)))
    return _standardise(name, entry)


def _parameter(distribution: Any, key: str) -> np.ndarray:
    return as_float64(getattr(distribution, key), "cpu").numpy()


def _has_own_ranges(parts: td.Distribution) -> bool:
    return any(isinstance(end, Tensor) and end.ndim for end in ends_of(parts.support))


def _standardise(name: str, entry: td.Distribution) -> Block:
    """Whiten a distribution in its unconstrained space, by the moments of a fixed sample."""
    entry = in_float64(entry)
    try:
        with borrowed_torch_generator(0):
            draws = as_float64(entry.sample(torch.Size([_STANDARDISING_DRAWS])))
        support = _ONE_TURN if _is_circular(entry, draws[:16]) else support_of(entry)
        free = td.biject_to(support).inv(draws)
        if (
            (draws == draws[0]).all()
            or not free.isfinite().any()
            or not _log_prob(entry, draws[:16]).isfinite().any()
        ):
            raise NotImplementedError
    except NotImplementedError as error:
        raise ValueError(
            f"The prior of {name}, a {type(entry).__name__}, cannot be sampled, has no density, or cannot be "
            "mapped to an unconstrained space. Write it in terms of proper, simpler distributions."
        ) from error
    # Clipping keeps a heavy tail from setting the scale.
    flat = free.reshape(len(free), -1)
    flat = flat.clamp(flat.quantile(0.01, 0), flat.quantile(0.99, 0))
    cov = free.reshape(flat.shape).T.cov() if isinstance(entry, td.MultivariateNormal) else flat.T.cov()
    centre, root = flat.mean(0).reshape(free.shape[1:]), torch.linalg.cholesky(torch.atleast_2d(cov))
    return Bijected(partial(_log_prob, entry), support, centre, root)


def support_of(entry: td.Distribution) -> Any:
    """A distribution's declared support. That of a mixture spans the ranges of its parts."""
    if isinstance(entry, td.Independent):
        return td.constraints.independent(support_of(entry.base_dist), entry.reinterpreted_batch_ndims)
    parts: Any = getattr(entry, "component_distribution", entry)
    if parts is entry or not _has_own_ranges(parts):
        return parts.support
    zeros = torch.zeros(parts.batch_shape + parts.event_shape, dtype=torch.float64, device="cpu")
    low, high = (end + zeros.to(getattr(end, "device", "cpu")) for end in ends_of(parts.support))
    low, high = low.amin(-1 - len(parts.event_shape)), high.amax(-1 - len(parts.event_shape))
    if not high.isfinite().all():
        return td.constraints.greater_than(low)
    return td.constraints.interval(low, high) if low.isfinite().all() else td.constraints.less_than(high)


def _log_prob(entry: Any, values: Tensor) -> Tensor:
    """As `entry.log_prob`, which need not vanish outside the support of a base that was shifted or mixed."""
    density = type(entry).log_prob
    if density is td.Independent.log_prob:
        return _summed(_log_prob(entry.base_dist, values), entry.reinterpreted_batch_ndims)
    if density is td.MixtureSameFamily.log_prob:
        parts = _log_prob(entry.component_distribution, values.unsqueeze(-1 - len(entry.event_shape)))
        return (parts + entry.mixture_distribution.logits.log_softmax(-1)).logsumexp(-1)
    log_prob = entry.log_prob(values)
    if density is td.TransformedDistribution.log_prob and not scipy_twin(entry):
        base = _log_prob(entry.base_dist, td.ComposeTransform(entry.transforms).inv(values))
        return log_prob.where(_summed(base, base.ndim - log_prob.ndim) > -math.inf, -math.inf)
    low, high = ends_of(entry.support)
    return log_prob.masked_fill(
        _summed((values < low) | (values > high), len(entry.event_shape)) > 0, -math.inf
    )


def _summed(values: Tensor, last_axes: int) -> Tensor:
    return values.flatten(-last_axes).sum(-1) if last_axes else values


def _is_circular(entry: td.Distribution, draws: Tensor) -> bool:
    """Whether it repeats for ever along the real line, which it then declares as its support."""
    turned = draws + 2 * math.pi
    if draws.abs().max() > math.pi or not support_of(entry).check(turned).all():
        return False
    return torch.allclose(entry.log_prob(draws), entry.log_prob(turned), rtol=0, atol=1e-9)


def bare_state(item: Any) -> dict[str, Any]:
    """The attributes of a distribution or a transform, with no caches and no argument checks."""
    state = dict(vars(item))
    if isinstance(item, td.Transform):
        state |= {"_cache_size": 0, "_cached_x_y": None}
        if not isinstance(item, td.transforms._InverseTransform):
            state["_inv"] = None
    return state | {"_validate_args": False}


def restore(kind: type, state: dict[str, Any]) -> Any:
    item: Any = object.__new__(kind)
    vars(item).update(state)
    return item


def in_float64(value: Any) -> Any:
    """A copy of a distribution with float64 parameters and no argument checks."""
    if isinstance(value, Tensor):
        return as_float64(value) if value.is_floating_point() else value
    if isinstance(value, list):
        return [in_float64(item) for item in value]
    if isinstance(value, torch.nn.Module):
        return copy.deepcopy(value).double()
    if isinstance(value, td.Distribution | td.Transform):
        return restore(type(value), {key: in_float64(item) for key, item in bare_state(value).items()})
    return value

"""A site's distribution, taken apart into parameters, so that it can be built again for whole batches."""

import inspect
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from pyro import distributions as pd
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch import Tensor
from torch import distributions as td

from torchis.core.tensors import as_float64
from torchis.targets.blocks import ends_of
from torchis.targets.comparison import MOST_OUTPUTS
from torchis.targets.errors import scoring
from torchis.targets.pyro.joint import Message, observed_log_prob
from torchis.targets.pyro.tape import Expression, Tape

Path = tuple[str, ...]
# Of each set of arguments a distribution takes one. The matrices are all read as the first.
_MATRICES = ("scale_tril", "covariance_matrix", "precision_matrix")
_EITHER = (("probs", "logits"), ("gate", "gate_logits"))
_CHOLESKY, _SIMPLEX = type(td.constraints.lower_cholesky), type(td.constraints.simplex)
SPREADS = {"scale", "scale_tril", "cov_factor", "cov_diag", "df"}  # They describe the noise.
_MOST_STEPS = 4  # That any release has replayed for another parameter.
ROUNDING = 1e-4  # Of a parameter that float32 has computed.


class Unfit(Exception):
    """The site cannot be scored from outputs, or not in this run."""


@dataclass(eq=False)
class Parameter:
    """One tensor argument of a distribution. It is an output, follows from nuisance sites, or is constant.

    Attributes:
        value: In the set-up run, in float64, with length one along the axes that it was expanded to.
        expression: How it was seen to follow from the latent sites.
        columns: Its place among the outputs, if it is one.
    """

    value: Tensor
    constraint: Any
    expression: Expression
    columns: slice | None = None

    def freed(self, value: Tensor) -> Tensor:
        """On a scale where any number is valid, and flat."""
        if self.is_count:
            raise Unfit
        precision, value = torch.finfo(value.dtype), self.narrowed(value)
        low, high = self._ends
        if isinstance(self.constraint, _CHOLESKY):
            value = value.tril(-1) + value.diagonal(0, -2, -1).log().diag_embed()
        elif math.isfinite(low):
            value = (value - low).clamp_min(precision.tiny).log() - self._log_room(value, high, precision.eps)
        return value.flatten().nan_to_num(0, 0, 0)  # Under a mask there may be anything.

    def constrained(self, outputs: Tensor) -> Tensor:
        """From all the outputs, `(n, m)`, to `(n, *value.shape)`."""
        free, (low, high) = outputs[:, self.columns].reshape(-1, *self.value.shape), self._ends
        if isinstance(self.constraint, _CHOLESKY):
            return free.tril(-1) + free.diagonal(0, -2, -1).exp().diag_embed()
        if isinstance(self.constraint, _SIMPLEX):
            return free.softmax(-1)
        if math.isfinite(low):
            return low + (free.exp() if math.isinf(high) else (high - low) * free.sigmoid())
        return free

    def narrowed(self, value: Tensor) -> Tensor:
        """Another run's value in the shape of `value`, if it loses nothing by that."""
        value = value.cpu().double()
        value = value.reshape((1,) * (self.value.ndim - value.ndim) + value.shape)
        narrow = value[tuple(slice(length) for length in self.value.shape)]
        if narrow.shape != self.value.shape or not _equal(narrow, value):
            raise Unfit
        return narrow

    def at(self, outputs: Tensor, nuisance: Mapping[str, Tensor]) -> Tensor:
        """For rows of outputs and of nuisance values: `(n, *value.shape)`, or `value` if it is constant."""
        if self.columns is not None:
            return self.constrained(outputs)
        if not self.expression.parents:
            return self.value.to(outputs)
        values = torch.vmap(self.expression)({name: nuisance[name] for name in self.expression.parents})
        values = values[(slice(None), *(None,) * (self.value.ndim + 1 - values.ndim))]
        return values[(slice(None), *map(slice, self.value.shape))].to(outputs)

    def agrees(self, value: Tensor, expected: Tensor) -> bool:
        """Whether a run's own value is the one that `at` gave."""
        rounding = ROUNDING * bool(self.expression.parents)
        floor = rounding * float(expected.abs().max()) if isinstance(self.constraint, _CHOLESKY) else 0.0
        return _equal(self.narrowed(value), expected, rounding, floor)

    @property
    def is_count(self) -> bool:
        return not td.constraints.is_dependent(self.constraint) and self.constraint.is_discrete

    @property
    def _ends(self) -> tuple[float, float]:
        if isinstance(self.constraint, _SIMPLEX):
            return 0.0, math.inf
        low, high = ends_of(self.constraint)
        return (-math.inf, math.inf) if isinstance(low, Tensor) or isinstance(high, Tensor) else (low, high)

    @staticmethod
    def _log_room(value: Tensor, high: float, least: float) -> Tensor | float:
        return 0.0 if math.isinf(high) else (high - value).clamp_min(least).log()


class Term:
    """The log-density of one site, as a function of its distribution's parameters.

    Attributes:
        data: Its value, in the full `shape` of the site.
        parameters: By the path of argument names that leads to each.
    """

    def __init__(self, site: Message, tape: Tape) -> None:
        self.name = site["name"]
        base, self._weights = _opened(site)
        self._event = len(base.event_shape)
        with tape:  # Some parameters are worked out only now, from another form of them.
            self._recipe, given = _taken_apart(base)
        self.shape = torch.broadcast_shapes(
            site["value"].shape,
            site["fn"].batch_shape + site["fn"].event_shape,
            self._weights.shape + (1,) * self._event,
        )
        self.data = as_float64(site["value"], "cpu").expand(self.shape).clone()
        self._integers = not site["value"].is_floating_point()
        extra = len(self.shape) - len(base.batch_shape) - self._event
        self.parameters: dict[Path, Parameter] = {}
        for path, value in given.items():
            owner = _follow(base, path[:-1])
            constraint = owner.arg_constraints[path[-1]]
            event = 0 if td.constraints.is_dependent(constraint) else constraint.event_dim
            kept = [slice(1) if step == 0 else slice(None) for step in value.stride()[: value.ndim - event]]
            small = as_float64(value[tuple(kept)], "cpu").clone()
            small = small.reshape((1,) * (extra + len(owner.batch_shape) + event - small.ndim) + small.shape)
            parameter = self.parameters[path] = Parameter(small, constraint, tape.freeze(None))
            if not parameter.is_count:  # A count cannot be emulated, so it has to be a constant.
                found = tape.freeze(value, max(value.numel(), MOST_OUTPUTS))
                replayable = path[-1] in SPREADS or found.steps <= _MOST_STEPS
                parameter.expression = found if replayable else replace(found, args=(), lost=True)

    @property
    def present(self) -> Tensor:
        """Which of the data are not masked, in their shape."""
        return (self._weights != 0).reshape(self._weights.shape + (1,) * self._event).expand(self.shape)

    def read(self, site: Message, nuisance: Mapping[str, Tensor], outputs: Tensor) -> None:
        """Write this term's columns of one run's `outputs`, if all else is as in the set-up run."""
        base, weights = _opened(site)
        recipe, given = _taken_apart(base, self._recipe)
        same_data = self.name in nuisance or _equal(as_float64(site["value"], "cpu"), self.data)
        if recipe != self._recipe or not same_data or not _equal(weights, self._weights):
            raise Unfit
        for path, parameter in self.parameters.items():
            if parameter.columns is not None:
                outputs[parameter.columns] = parameter.freed(given[path])
            elif not parameter.agrees(given[path], parameter.at(outputs[None], nuisance)):
                raise Unfit

    def distribution(self, outputs: Tensor, nuisance: Mapping[str, Tensor]) -> Any:
        """With a leading axis for the rows, unless it is constant."""
        return self._recipe.built({path: one.at(outputs, nuisance) for path, one in self.parameters.items()})

    def log_prob(self, outputs: Tensor, nuisance: Mapping[str, Tensor]) -> Tensor:
        """Of each datum, or each vector of them, `(n, ...)`; zero where they are masked."""
        value = nuisance[self.name].to(outputs) if self.name in nuisance else self.data.to(outputs)
        if self._integers and issubclass(self._recipe.kind, td.Categorical):
            value = value.long()
        terms, weights = (
            observed_log_prob(self.distribution(outputs, nuisance), value),
            self._weights.to(outputs),
        )
        if weights.ndim or self._weights != 1:
            terms = (terms * weights).where(weights != 0, 0.0)
        return terms.expand(len(outputs), *self.shape[: len(self.shape) - self._event])

    def pointwise(self, outputs: Tensor, nuisance: Mapping[str, Tensor]) -> Tensor | None:
        """Of each datum given the others, `(n, *shape)`, if that is known."""
        if not self._event:
            return self.log_prob(outputs, nuisance)
        whole = (self._weights == 1).all()
        return (
            scoring.pointwise(self.distribution(outputs, nuisance), self.data.to(outputs)) if whole else None
        )

    def known_sds(self) -> Tensor | None:
        """Of the noise of its outputs, if those are the means of normals with constant sds."""
        if not issubclass(self._recipe.kind, td.Normal):
            return None
        mean, sd = self.parameters["loc",], self.parameters["scale",]
        if mean.columns is None or sd.columns is not None or sd.expression.parents:
            return None
        precisions = (self._weights / sd.value.square()).expand(self.shape).sum_to_size(mean.value.shape)
        return precisions.rsqrt().flatten() if (precisions > 0).all() else None


@dataclass(frozen=True)
class _Recipe:
    """A class and its arguments: other recipes, plain values, or `...` for a tensor."""

    kind: type
    arguments: dict[str, Any]

    def built(self, tensors: Mapping[Path, Tensor], path: Path = ()) -> Any:
        arguments = dict(self.arguments)
        for name, argument in arguments.items():
            if isinstance(argument, _Recipe):
                arguments[name] = argument.built(tensors, (*path, name))
            elif argument is ...:
                arguments[name] = tensors[*path, name]
        return self.kind(**arguments, validate_args=False)


def _taken_apart(distribution: Any, like: _Recipe | None = None) -> tuple[_Recipe, dict[Path, Tensor]]:
    kind = type(distribution)
    # A user's own density could be the slow code itself.
    if not kind.__module__.startswith(("torch.", "pyro.")) or isinstance(distribution, pd.Unit | pd.Delta):
        raise Unfit
    if like is not None and kind is not like.kind:
        raise Unfit
    arguments: dict[str, Any] = {}
    tensors: dict[Path, Tensor] = {}
    for name in _argument_names(distribution) if like is None else like.arguments:
        value = getattr(distribution, name, vars(distribution).get(f"_{name}", ...))
        if isinstance(value, td.Distribution):
            arguments[name], inner = _taken_apart(value, like and like.arguments[name])
            tensors |= {(name, *path): tensor for path, tensor in inner.items()}
        elif isinstance(value, Tensor) and name in distribution.arg_constraints:
            arguments[name], tensors[name,] = ..., value
        elif isinstance(value, int | float | tuple | None):
            arguments[name] = value
        else:
            raise Unfit
    return _Recipe(kind, arguments), tensors


def _argument_names(distribution: Any) -> Iterator[str]:
    names = list(inspect.signature(type(distribution).__init__).parameters)[1:]
    unused = {"validate_args", *(_MATRICES[1:] if _MATRICES[0] in names else ())}
    for pair in _EITHER:
        if set(pair) <= set(names):  # The one that was given is the first to have been set.
            unused |= set(pair) - {next((key for key in vars(distribution) if key in pair), pair[1])}
    return (name for name in names if name not in unused)


def _opened(site: Message) -> tuple[Any, Tensor]:
    """The distribution inside all masks and reshapes, and what its log-density is multiplied by."""
    distribution, weights = site["fn"], as_float64(site["scale"], "cpu")
    if site["mask"] is not None:
        weights = weights * as_float64(site["mask"], "cpu")
    while isinstance(distribution, td.Independent | pd.MaskedDistribution | ExpandedDistribution):
        if isinstance(distribution, pd.MaskedDistribution):
            weights = weights * as_float64(distribution._mask, "cpu")
        elif isinstance(distribution, td.Independent) and weights.ndim:
            weights = weights.reshape(weights.shape + (1,) * distribution.reinterpreted_batch_ndims)
        distribution = distribution.base_dist
    return distribution, weights


def _follow(distribution: Any, path: Path) -> Any:
    for name in path:
        distribution = getattr(distribution, name)
    return distribution


def _equal(first: Tensor, second: Tensor, tolerance: float = 0.0, floor: float = 0.0) -> bool:
    try:
        return torch.allclose(first, second, rtol=tolerance, atol=floor, equal_nan=True)
    except RuntimeError:  # Their shapes differ.
        return False

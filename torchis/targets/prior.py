"""A prior as a map from a latent space where it is standard normal."""

import itertools
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence, Sized
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as td

from torchis.core.layout import Layout
from torchis.core.tensors import as_float64, log_standard_normal
from torchis.targets.blocks import Bijected, Block, Fixed, Uniform
from torchis.targets.constraint import Cut
from torchis.targets.entries import open_sides, read_entry, read_range

_SAFE_DEPTH = 6.0


class Prior:
    """Named blocks side by side, with the maps between the latent space and the user's parameters."""

    cut: Cut | None = None  # A constraint on the first parameters, outside which the density is zero.

    def __init__(
        self, blocks: Mapping[str, Block], layout: Layout | None = None, cut: Cut | None = None
    ) -> None:
        self.blocks, self.cut = dict(blocks), cut
        self.layout = layout or Layout({name: block.shape for name, block in blocks.items()})
        self.dim = sum(block.dim for block in blocks.values())

    def followed_by(self, other: "Prior") -> "Prior":
        """The prior of these parameters and then the other's, which are independent of them."""
        if not other.blocks:
            return self
        if (
            shared := set(self.layout.names) & set(other.layout.names)
            | self.layout.shapes.keys() & other.layout.shapes.keys()
        ):
            raise ValueError(f"A model's parameter and a nuisance one are both {min(shared)!r}. Rename one.")
        later = {name + "'" * (name in self.blocks): block for name, block in other.blocks.items()}
        return Prior(self.blocks | later, Layout(self.layout.shapes | other.layout.shapes), self.cut)

    def renamed(self, names: Sequence[str]) -> "Prior":
        """The same prior with a new name for each entry."""
        shapes = _named(self.layout.shapes.values(), names)
        own = list(self.blocks) == list(self.layout.shapes)
        return Prior(_named(self.blocks.values(), names) if own else self.blocks, Layout(shapes))

    def retyped(self, named: dict[str, Any], scalars: bool = False) -> dict[str, Any]:
        """Values by name, with fixed integers as integers: arrays or tensors, or as given if `scalars`."""
        for name, block in self.blocks.items():
            if isinstance(block, Fixed) and not isinstance(block.value, float) and name in named:
                cast = getattr(named[name], "astype", None) or named[name].to
                named[name] = block.value if scalars else cast(bool if isinstance(block.value, bool) else int)
        return named

    def from_latent(self, latent: Tensor) -> Tensor:
        """`(n, d)` to the user's parameters, `(n, D)`."""
        return torch.cat(
            [latent[:, :0], *(block.from_latent(part) for block, part in self._split(latent))], 1
        )

    def to_latent(self, points: Tensor) -> Tensor:
        """`(n, D)` to `(n, d)`; NaN outside the support."""
        return torch.cat([self.blocks[name].to_latent(points[:, at]) for name, at in self.columns.items()], 1)

    def log_densities(self, points: Tensor) -> dict[str, Tensor]:
        """Each block's log-density in the user's parameters, `(n,)`, at `(n, D)`. They ignore any `cut`."""
        return {name: self.blocks[name].log_density(points[:, at]) for name, at in self.columns.items()}

    def log_density(self, points: Tensor) -> Tensor:
        """The log-density in the user's parameters, from `(n, D)` to `(n,)`; `-inf` outside the support."""
        total = torch.stack(list(self.log_densities(points).values())).sum(0)
        return total if self.cut is None else total + self.cut.log_factor_at(points)

    @property
    def columns(self) -> dict[str, slice]:
        """The columns of each block."""
        edges = itertools.accumulate((math.prod(block.shape) for block in self.blocks.values()), initial=0)
        return {name: slice(*pair) for name, pair in zip(self.blocks, itertools.pairwise(edges), strict=True)}

    @property
    def bounds(self) -> Tensor:
        """Each column's least and greatest value, `(D, 2)`, on the CPU; infinite where none is fixed."""
        pairs = [[_per_column(end, block) for end in block.ends()] for block in self.blocks.values()]
        return torch.cat([torch.stack(pair, 1) for pair in pairs])

    @property
    def log_uniform(self) -> list[bool]:
        """Whether each column is uniform in its log."""
        return [block.log_uniform for block in self.blocks.values() for _ in range(math.prod(block.shape))]

    def log_prob(self, latent: Tensor) -> Tensor:
        """The prior's log-density in the latent space, `(n,)`; `-inf` outside any constraint."""
        if len(masses := [block.mass for block in self.blocks.values() if block.mass]) == len(self.blocks):
            total = log_standard_normal(latent) + sum(map(math.log, masses))  # Inner loops ask very often.
        else:
            total = torch.stack([block.log_prob(part) for block, part in self._split(latent)]).sum(0)
        return total if self.cut is None else total + self.cut.log_factor(latent)

    def roughly_from_latent(self, latent: Tensor) -> Tensor:
        """As `from_latent`, to about ten digits, by smooth tables on the device for SciPy's quantiles."""
        parts = [block.roughly_from_latent(part) for block, part in self._split(latent)]
        return torch.cat([latent[:, :0], *parts], 1)

    def out_of_reach(self, latent: Tensor) -> bool:
        """Whether a point, `(d,)`, lies so far out that `from_latent` has no digits left to go farther."""
        far = latent.abs() > _SAFE_DEPTH
        if not far.any():
            return False
        farther = latent.where(~far, 1.02 * latent)
        lost = self.to_latent(self.from_latent(farther[None]))[0] - farther
        return not (lost.abs() < 0.01 * latent.abs())[far].all()

    @property
    def flat_axes(self) -> tuple[int, ...]:
        """The latent axes of the parameters that are uniform or log-uniform."""
        flat = [block.flat for block in self.blocks.values() for _ in range(block.dim)]
        return tuple(axis for axis, is_flat in enumerate(flat) if is_flat)

    def periodic_axes(self, parameters: Any) -> tuple[int, ...]:
        """The latent axes of the parameters with these names or positions, which must be bounded."""
        names, axes, column, axis = self.layout.names, {}, 0, 0
        for name, block in self.blocks.items():
            if block.bounded:
                axes[name] = range(axis, axis + block.dim)
                axes.update({names[column + i]: axes[name][i : i + 1] for i in range(block.dim)})
            column, axis = column + math.prod(block.shape), axis + block.dim
        wanted = [] if parameters is None else np.atleast_1d(np.array(parameters, dtype=object)).tolist()
        if any(isinstance(p, bool | np.bool_) for p in wanted):
            raise ValueError("periodic takes the names or positions of the parameters that wrap, not a mask.")
        positions = range(-len(names), len(names))
        wanted = [names[p] if isinstance(p, int | np.integer) and p in positions else p for p in wanted]
        if unfit := [p for p in wanted if p not in axes]:
            raise ValueError(
                f"periodic has {unfit}, but only parameters with a bounded prior of their own can wrap "
                f"around: {list(axes)}. Give it one period as its range, such as (0, 2 * math.pi)."
            )
        return tuple(sorted({axis for p in wanted for axis in axes[p]}))

    def _split(self, latent: Tensor) -> Iterable[tuple[Block, Tensor]]:
        blocks = self.blocks.values()
        return zip(blocks, latent.split([block.dim for block in blocks], 1) if blocks else (), strict=True)


def read_prior(prior: Any, names: Sequence[str] | None = None) -> Prior:
    """The prior that a user wrote as a list, a dict or one joint distribution."""
    if isinstance(prior, Iterable):
        return Prior({name: read_entry(name, entry) for name, entry in _named(prior, names).items()})
    block = read_entry("the parameters", prior)
    columns = _named([None] * math.prod(block.shape), names)
    return Prior({"x": block}, Layout(dict.fromkeys(columns, ())))


def count_entries(prior: Any) -> int | None:
    """How many entries a list or a dict has; `None` for one joint distribution."""
    return len(prior) if isinstance(prior, Sized) else None


def flat_prior(bounds: Any, start: Any, names: Sequence[str] | None = None) -> Prior:
    """Lebesgue measure within `bounds`, for a bare density. `start` scales the sides that are open."""
    if bounds is None and start is None:
        raise ValueError(
            "A bare density needs `bounds`, or a `start` region: a (low, high) pair a parameter."
        )
    starts = {}
    if start is not None:
        if not isinstance(start, Mapping) and all(isinstance(entry, numbers.Real) for entry in start):
            raise ValueError(
                "`start` is a region, not a point. Give a (low, high) pair a parameter, such as [(-1, 1)]."
            )
        listed = isinstance(bounds, Mapping) and not isinstance(start, Mapping)
        starts = _named(start, list(bounds) if listed else names)
    limits = dict.fromkeys(starts, (-math.inf, math.inf)) if bounds is None else _named(bounds, names)
    if set(starts) - set(limits) or (
        starts and len(starts) != len(limits) and not isinstance(start, Mapping)
    ):
        raise ValueError(f"`bounds` has {list(limits)} but `start` has {list(starts)}. Give both the same.")
    return Prior({name: _flat_block(name, pair, starts.get(name)) for name, pair in limits.items()})


def _per_column(end: Any, block: Block) -> Tensor:
    end = as_float64(end, "cpu")
    return (end if end.numel() == math.prod(block.shape) else end.expand(block.shape)).flatten()


def _flat_block(name: str, limits: Any, start: Any) -> Block:
    low, high = read_range(name, open_sides(limits), finite=False)
    if math.isfinite(high - low):
        return Uniform(low, high, mass=high - low)
    if start is None:
        raise ValueError(
            f"{name} is unbounded. Say where to look for it with `start`, a (low, high) pair each."
        )
    first, last = read_range(name, start)
    if not low < first < last < high:
        raise ValueError(f"The start of {name}, ({first}, {last}), must lie strictly inside ({low}, {high}).")
    support: td.constraints.Constraint = td.constraints.real
    if math.isfinite(low) or math.isfinite(high):
        support = td.constraints.greater_than(low) if math.isfinite(low) else td.constraints.less_than(high)
    transform = td.biject_to(support)
    ends = transform.inv(as_float64([first, last]))
    return Bijected(None, support, ends.mean(), (ends.diff().abs() / 2).reshape(1, 1))


def _named(entries: Any, names: Sequence[str] | None) -> dict[str, Any]:
    if isinstance(entries, Mapping):
        if names is not None and list(names) != list(entries):
            raise ValueError("A dict already names its parameters. Leave out `names`.")
        if not all(isinstance(name, str) for name in entries):
            raise TypeError(f"Parameter names must be strings, not {list(entries)}.")
        return dict(entries)
    entries = list(entries)
    if len(entries) == 2 and all(isinstance(entry, int | float) for entry in entries):
        raise ValueError(
            f"Give one entry a parameter. For one parameter in a range, write [{tuple(entries)}]."
        )
    names = Layout.unnamed(len(entries)).names if names is None else [str(name) for name in names]
    if not len(set(names)) == len(names) == len(entries):
        raise ValueError(f"`names` must be {len(entries)} distinct names, one a parameter, not {names}.")
    return dict(zip(names, entries, strict=True))

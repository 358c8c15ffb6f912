"""Reading `noise`: an error model or the short form of one, for all the data or for each data set."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from torchis.core.units import conversion, pure_number, without_unit
from torchis.targets.blocks import Block
from torchis.targets.entries import is_distribution, read_entry
from torchis.targets.errors.base import Noise
from torchis.targets.errors.models import Covariance, Normal
from torchis.targets.forward.data import Data
from torchis.targets.forward.matching import by_column, by_row, has_keys, parts_for
from torchis.targets.forward.spreading import covariance_root, spread
from torchis.targets.forward.term import Argument, Term
from torchis.targets.forward.trees import Array, Group, Tree, flat, read_tree
from torchis.targets.grid import Grid
from torchis.targets.prior import Prior

_DEPTH = 7.0  # The latent value out to which a prior is seen to stay in its argument's range.
_CODE = -(2.0**900)  # Nuisance column `j` stands among the numbers as `1 + j` times this, which none nears.
_LIMITS = "below", "above"


@dataclass(frozen=True, eq=False)
class _Read:
    """An error model, with its arguments as trees of numbers and codes."""

    model: Noise
    arguments: dict[str, Tree]


class NoiseSpec:
    """The noise as the user gave it, apart from any data.

    Attributes:
        nuisance: The parameters that were `named`, and then those of the arguments that have priors.
    """

    def __init__(self, given: Any, named: Prior) -> None:
        if isinstance(given, str | type):
            raise ValueError(
                f"noise is {given!r}. Give an sd, a prior such as stats.loguniform(1e-3, 1), or an error "
                "model such as torchis.noise.Poisson()."
            )
        self._named, self._unknown, self._models = named, dict[str, Block](), list[_Read]()
        self._is_short, self._uses_names = not _holds_model(given), False
        self._assigned = read_tree(self._numbered(given, ""))
        if named.blocks and not self._uses_names:
            raise TypeError(
                "`nuisance` goes with `log_likelihood`, or with error models that name its entries. For an "
                "unknown sd, give `noise` a prior."
            )
        self.nuisance = named.followed_by(Prior(self._unknown)) if named.blocks else Prior(self._unknown)

    def terms(self, data: Data) -> list[Term]:
        """The error models on these data."""
        numbered = data.tree.filled(np.arange(len(data.values), dtype=float))
        sds = self._models[0].arguments.get("sd")
        if self._is_short and not self._unknown and sds and (root := covariance_root(sds, data)) is not None:
            return [self._term(_Read(Covariance(root), {}), numbered, data)]
        try:
            terms = [self._term(self._models[i], part, data) for i, part in _assign(self._assigned, numbered)]
        except ValueError as refusal:
            raise ValueError(
                f"noise does not fit the data. {refusal}".replace("outputs are", "values are")
            ) from None
        return [term for term in terms if len(term.data)]

    def _numbered(self, given: Any, suffix: str) -> Any:
        """`given`, with a number in place of each error model or short form."""
        if _holds_model(given) and not isinstance(given, Noise):
            if isinstance(given, Mapping):
                return {key: self._numbered(part, f"{suffix}[{key}]") for key, part in given.items()}
            return [self._numbered(part, f"{suffix}[{i}]") for i, part in enumerate(given)]
        model, arguments = given if isinstance(given, Noise) else Normal(given), {}
        for key, value in model.arguments.items():
            name = ("noise" if key == "sd" else f"noise_{key}") + suffix
            if (
                key not in ("sd", *_LIMITS)
                and isinstance(value, tuple)
                and len(value) == 2
                and all(map(np.isscalar, value))
            ):
                value = read_entry(name, value)
            arguments[key] = read_tree(self._coded(value, name, model, key))
        self._models.append(_Read(model, arguments))
        return len(self._models) - 1

    def _coded(self, value: Any, name: str, model: Noise, key: str) -> Any:
        if isinstance(value, Mapping) and not hasattr(value, "data_vars"):
            return {k: self._coded(part, f"{name}[{k}]", model, key) for k, part in value.items()}
        if isinstance(value, list | tuple):
            return [self._coded(part, f"{name}[{i}]", model, key) for i, part in enumerate(value)]
        if isinstance(value, str):
            if value not in self._named.blocks:
                raise ValueError(
                    f"{name} is {value!r}, which is no entry of `nuisance`. Give it a prior there."
                )
            block, first, self._uses_names = self._named.blocks[value], self._named.columns[value].start, True
        elif isinstance(value, Block) or is_distribution(value):
            first = self._named.layout.width + Prior(self._unknown).layout.width
            block = self._unknown[name] = value if isinstance(value, Block) else read_entry(name, value)
        elif key in model.in_data_units or (unit := without_unit(value)[1]) is None:
            return value
        else:
            conversion(unit, replace(unit, text=""), name)  # It refuses all but a pure number.
            return pure_number(value)
        ends = block.from_latent(
            torch.tensor([[-_DEPTH], [_DEPTH]], dtype=torch.float64, device="cpu").expand(2, block.dim)
        )
        if key in _LIMITS or not _within(ends.numpy(), model, key):
            raise ValueError(
                f"The prior of {name} allows a negative sd. Give one such as stats.loguniform(1e-3, 1) or "
                "stats.halfnorm(0, 1)."
                if key == "sd"
                else f"The prior of {name} allows values that it cannot have. {_demand(model, key)}"
            )
        return _CODE * (1 + first + np.arange(ends.shape[1]).reshape(block.shape))

    def _term(self, read: _Read, numbered: Tree, data: Data) -> Term:
        model, places, arguments = read.model, flat(numbered).astype(int), {}
        present, bare = data.present[places], numbered.map(lambda leaf: replace(leaf, unit=None))
        for key, tree in read.arguments.items():
            like = numbered if key in model.in_data_units else bare
            values = flat(spread(tree, like, _CODE, None if key in _LIMITS else 1))
            if key in _LIMITS:  # A datum may have none.
                values = np.where(np.isnan(values), -np.inf if key == "below" else np.inf, values)
            coded = np.isfinite(values) & (values <= _CODE)
            arguments[key] = Argument(
                np.where(coded, np.nan, values), np.where(coded, values / _CODE - 1, -1).astype(int)
            )
            if key not in _LIMITS and not _within(values[present & ~coded], model, key):
                raise ValueError(_demand(model, key))
        if "sd" in arguments and "relative" not in arguments and (arguments["sd"].known[present] == 0).any():
            raise ValueError(_demand(model, "sd"))
        grid = _grid(bare, model.x)
        if not np.isfinite(grid.x[present]).all():
            raise ValueError("x must be finite wherever there is a datum.")
        grid = replace(grid, series=places[grid.series])
        return Term(model, places, data.values[places], arguments, grid, present)


def grid_of(tree: Tree) -> Grid:
    """Where the reals of a tree lie, by its own labels."""
    return _grid(tree, None)


def _grid(tree: Tree, x: Any) -> Grid:
    given, grids = None if x is None else read_tree(x), []
    leaves = [leaf for _, leaf in tree.leaves()]
    spreads: list[Any] = [None] * len(leaves)
    dated = given is not None and any(
        leaf.unit and leaf.unit.library == "numpy" for _, leaf in given.leaves()
    )
    if given is not None:
        given = given.map(_in_days)
        shared = isinstance(given, Array) and given.size != tree.size
        spreads = (
            [spread(given, leaf) for leaf in leaves]
            if shared
            else [x for _, x in spread(given, tree).leaves()]
        )
    for leaf, own in zip(leaves, spreads, strict=True):
        grid = Grid.of(leaf.values.shape, leaf.axes, own and own.values.real, dated)
        grids += [grid] * (1 + leaf.is_complex)
    return Grid.joined(grids)


def _in_days(leaf: Array) -> Array:
    times = leaf.unit is not None and leaf.unit.library == "numpy"
    factor = conversion(leaf.unit, replace(leaf.unit, text="1D"), "x")[0] if leaf.unit and times else 1
    return replace(leaf, values=leaf.values * factor, unit=None)


def _assign(assigned: Tree, numbered: Tree) -> Iterator[tuple[int, Tree]]:
    """Each error model's number, with its part of the data."""
    if isinstance(assigned, Array) and not assigned.values.ndim:
        yield int(assigned.values), numbered
        return
    if isinstance(numbered, Array):
        by_key = isinstance(assigned, Group) and assigned.keyed and has_keys(numbered)
        across = has_keys(numbered) and not has_keys(assigned) and numbered.values.shape[-1] == assigned.size
        numbered = by_column(numbered) if by_key or across else by_row(numbered)
        numbered = replace(numbered, kind="list") if across else numbered
    for own, part in zip(parts_for(assigned, numbered), numbered.parts.values(), strict=True):
        yield from _assign(own, part)


def _holds_model(given: Any) -> bool:
    parts = given.values() if isinstance(given, Mapping) else given if isinstance(given, list | tuple) else ()
    return isinstance(given, Noise) or any(map(_holds_model, parts))


def _within(values: np.ndarray, model: Noise, key: str) -> bool:
    low, high = model.ranges.get(key, (-math.inf, math.inf))
    return bool(((low < values) & (values < high)).all())


def _demand(model: Noise, key: str) -> str:
    if key == "sd":
        return "noise must hold positive, finite standard deviations."
    if key in _LIMITS:
        return f"`{key}` must be known numbers."
    low, high = model.ranges.get(key, (-math.inf, math.inf))
    return f"`{key}` of {type(model).__name__} must lie between {round(low, 9) + 0:g} and {high:g}."

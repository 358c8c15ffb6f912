"""The posterior of the values that a likelihood returns beside its own."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchis.core.doubt import Doubt
from torchis.core.history import GIVEN, History
from torchis.core.samples import WeightedSamples
from torchis.core.tensors import row_keys
from torchis.result.emulation import LARGEST_ERROR, LocalEmulator, Neighbourhood
from torchis.result.scales import Scales
from torchis.targets.comparison import OUTPUT

MOST_SHOWN, MOST_EXPORTED = 10, 1000  # Elements of one value. Larger ones are fields, not figures.
_MOST_NUMBERS = 20_000_000
_MOST_MISSING = 0.02  # Of the posterior; more would move the end of a 95% interval.
_DECADE = 10.0
_SPREAD_DRAWS = 400


class DerivedSamples(WeightedSamples):
    """The posterior of one derived value, with a column for each of its elements.

    Attributes:
        shape: The value's own shape.
        error: How far the emulator is off at calls that it did not see, in posterior sds of the value.
            Zero where every sample is a call.
        doubts: Why these samples cannot be trusted; empty if they can.
    """

    def __init__(
        self, points: Tensor, weights: Tensor | None, source: "_Source", shape: tuple[int, ...]
    ) -> None:
        super().__init__(points, weights)
        self.shape, self.error, self.doubts = shape, source.error, source.doubts

    @property
    def reliable(self) -> bool:
        return not self.doubts


@dataclass(frozen=True)
class _Source:
    """From rows of the samples, `(n,)`, to one derived value there, `(n, size)`."""

    at: Callable[[Tensor], Tensor]
    error: float = 0.0
    doubts: tuple[Doubt, ...] = ()


class Derived(Mapping[str, DerivedSamples]):
    """The posterior of each derived value by name. Each is emulated when it is first asked for.

    Args:
        outputs: The keys of the history's derived values that hold a model's outputs, and not the user's own.
    """

    def __init__(
        self, samples: WeightedSamples, history: History, scales: Scales, outputs: Sequence[str] = ()
    ) -> None:
        self._samples, self._history, self._scales, self._outputs = samples, history, scales, outputs
        names = [name for name in history.derived if len(samples) and (name == OUTPUT or name not in outputs)]
        self._shapes = {name: tuple(history.derived[name].shape[1:]) for name in names}
        self._sources: dict[str, _Source] = {}

    def __len__(self) -> int:
        return len(self._shapes)

    def __iter__(self) -> Iterator[str]:
        return iter(self._shapes)

    def __contains__(self, name: object) -> bool:
        return name in self._shapes

    def __repr__(self) -> str:
        return f"Derived({', '.join(map(repr, self))})"

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_sources": {}}

    def __getitem__(self, name: str) -> DerivedSamples:
        if name not in self:
            raise KeyError(
                f"There is no derived value {name!r}; this result has {list(self)}. "
                "A likelihood gives them by returning `(value, {name: number})`."
            )
        samples, source, shape = self._samples, self._source(name), self._shapes[name]
        for doubt in source.doubts:
            warnings.warn(str(doubt), stacklevel=2)
        most = max(1, _MOST_NUMBERS // max(1, math.prod(shape)))
        if len(samples) > most:
            return DerivedSamples(source.at(samples.choose(most)), None, source, shape)
        rows = torch.arange(len(samples), device=samples.points.device)
        return DerivedSamples(source.at(rows), samples.weights, source, shape)

    def up_to(self, size: int) -> list[str]:
        """The names of the values with at most `size` elements, but for a model's outputs."""
        return [
            name
            for name, shape in self._shapes.items()
            if 0 < math.prod(shape) <= size and name not in self._outputs
        ]

    def at(self, rows: Tensor, names: Sequence[str]) -> dict[str, Tensor]:
        """Some values, `(n, *shape)`, at these `rows` of the samples, `(n,)`."""
        return {name: self._source(name).at(rows).reshape(len(rows), *self._shapes[name]) for name in names}

    def doubts(self, names: Sequence[str]) -> list[Doubt]:
        return [doubt for name in names for doubt in self._source(name).doubts]

    def _source(self, name: str) -> _Source:
        if name not in self._sources:
            with torch.no_grad():
                self._sources[name] = _source_of(name, self._samples, self._history, self._scales)
        return self._sources[name]


def _source_of(name: str, samples: WeightedSamples, history: History, scales: Scales) -> _Source:
    values = history.derived[name].unsqueeze(-1).flatten(1)
    finite = values.isfinite()
    # An element that no call gave, as at a gap in the data, does not spoil the others.
    given = finite.any(0)
    whole = (finite | ~given).all(1) & given.any()
    if not whole.any():
        return _blank(values, _undefined(name, 1.0))
    calls, known = history.points[whole], values[whole]
    if (index := _among(samples, calls)) is not None:
        return _Source(lambda rows: known[index[rows]])

    around = Neighbourhood.of(samples, scales, calls)
    try:
        emulate, error = _best_emulator(around, calls, known[:, given])
    except (RuntimeError, ValueError) as failure:  # The summary must still print.
        return _blank(values, _misfit(f"No emulator of {name} could be fitted: {failure!r}."))

    def at(rows: Tensor) -> Tensor:
        filled = values.new_full((len(rows), len(given)), torch.nan)
        filled[:, given] = emulate(samples.points[rows])
        return filled

    doubts = []
    asked = whole | (history.fresh & history.log_density.isfinite() & ~history.labelled(GIVEN.label))
    if (missing := float(around.survey(history.points[asked])[1][~whole[asked]].sum())) > _MOST_MISSING:
        doubts.append(_undefined(name, missing))
    if error > LARGEST_ERROR:
        reason = f"At calls that it did not see, the emulator of {name} is off by {error:.2g} posterior sds."
        doubts.append(_misfit(reason))
    return _Source(at, error, tuple(doubts))


def _best_emulator(around: Neighbourhood, calls: Tensor, values: Tensor) -> tuple[Callable, float]:
    """An emulator of the values or of their logs, whichever predicts better, and its relative error."""
    draws = around.samples.draws(_SPREAD_DRAWS if values.shape[1] <= MOST_EXPORTED else _SPREAD_DRAWS // 8)
    judged = slice(None, None, math.ceil(values.shape[1] / MOST_EXPORTED))
    # The elements of a short vector may differ in their units.
    unit = values.abs().median(0).values
    unit = unit.where(unit > 0, 1.0)

    def attempt(
        inward: Callable[[Tensor], Tensor], outward: Callable[[Tensor], Tensor]
    ) -> tuple[Callable, float]:
        emulator = LocalEmulator(around, calls, lambda rows: inward(values[rows] / unit))

        def emulate(points: Tensor) -> Tensor:
            return (unit * outward(emulator(points))).where(~constant, seen[0])

        seen = values[emulator.rows]
        constant = (seen == seen[0]).all(0) & (len(seen) > 1)
        errors = (unit * outward(emulator.held_out()) - seen).where(~constant, 0.0)[:, judged]
        # By quantiles, since a bad emulator must not excuse itself by a few wild predictions.
        low, high = WeightedSamples(emulate(draws)[:, judged]).quantile([0.16, 0.84])
        relative = emulator.relative_error(errors, (high - low) / 2)
        return emulate, float(relative.max() if len(relative) <= MOST_SHOWN else relative.quantile(0.9))

    best = attempt(torch.clone, torch.clone)
    if (values > 0).all() and (values.amax(0) > _DECADE * values.amin(0)).any():
        best = min(attempt(torch.log, torch.exp), best, key=lambda pair: pair[1])
    return best


def _among(samples: WeightedSamples, calls: Tensor) -> Tensor | None:
    """Each sample's row among the `calls`, if every sample that has any weight is one of them."""
    keys, wanted = row_keys(calls), row_keys(samples.points)
    order = np.argsort(keys)
    places = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
    index = torch.as_tensor(places, device=calls.device)
    return index if (calls[index] == samples.points)[samples.weights != 0].all() else None


def _blank(values: Tensor, doubt: Doubt) -> _Source:
    return _Source(lambda rows: values.new_full((len(rows), values.shape[1]), torch.nan), math.nan, (doubt,))


def _misfit(reason: str) -> Doubt:
    remedy = "Compute it from `result.draws(n)`, or use its exact values in `result.history.derived`."
    return Doubt("derived_misfit", reason, remedy)


def _undefined(name: str, share: float) -> Doubt:
    reason = f"{name} is missing, NaN or infinite at the calls nearest {share:.0%} of the posterior."
    return Doubt("derived_undefined", reason, "Return a finite value for it at every possible point.")

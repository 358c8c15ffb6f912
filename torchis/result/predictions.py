"""What the posterior predicts for the data."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchis._kernels.gram import spans
from torchis.core.doubt import Doubt
from torchis.core.history import History
from torchis.core.random import Random, borrowed_torch_generator
from torchis.result.emulation import LARGEST_ERROR, LocalEmulator, Neighbourhood
from torchis.targets import Target
from torchis.targets.comparison import OUTPUT, Comparison, Labels
from torchis.targets.forward.base import ForwardComparison

_TAIL = 0.025
_LEAST_DRAWS, _MOST_DRAWS, _NUMBERS = 120, 4000, 1_000_000  # The bands take as many draws as these allow.
_LEAST_CHECKED, _MOST_CHECKED = 300, 1000  # Draws for the checks, whose p-values must tell 1% from none.
_CHUNK, _ROWS = 500_000, 64


@dataclass(frozen=True)
class Predicted:
    """The posterior's prediction for one data set. Each array has the data's shape, after any first axis.

    Attributes:
        observed: The data, with NaN at gaps. `None` if only the user's own likelihood has them.
        mean: The posterior mean of the model's prediction. For data that have no mean, such as Cauchy
            ones, it is the median of new data, and `model_band` has no width.
        model_band: The ends of its 95% interval, `(2, ...)`.
        band: The ends of the 95% interval for new data, noise included, `(2, ...)`, if the noise is known.
        sd: The sd of new data, if the noise is known.
        labels: The name and the labels of each axis, if the data came with any.
    """

    observed: Tensor | None
    mean: Tensor
    model_band: Tensor
    band: Tensor | None
    sd: Tensor | None
    labels: Labels = ()

    @property
    def residuals(self) -> Tensor | None:
        """The data less the `mean`."""
        return None if self.observed is None else self.observed - self.mean

    def arrays(self) -> dict[str, Tensor | None]:
        return {field.name: getattr(self, field.name) for field in fields(self) if field.name != "labels"}


@dataclass(frozen=True)
class Simulated:
    """At `rows` of the samples, `(n,)`: new data and each datum's log-likelihood, `(n, k)`, if known."""

    rows: Tensor
    replicates: Tensor | None
    pointwise: Tensor | None


class Predictor:
    """Emulates a target's outputs around a posterior, and passes them through its comparison with the data.

    Args:
        history: The calls that have finite outputs.

    Attributes:
        sets: The prediction for each data set.
        doubts: Why these cannot be trusted.
    """

    def __init__(self, target: Target, history: History, around: Neighbourhood) -> None:
        assert target.comparison is not None
        self._comparison, self._prior, self._samples = target.comparison, target.prior, around.samples
        outputs, self._history, self._around = self._comparison.outputs, history, around
        self._emulator = LocalEmulator(around, history.points, lambda rows: outputs(history[rows]))
        truth, held_out = outputs(history[self._emulator.rows]), self._emulator.held_out()
        self._width = truth.shape[1]

        rows = self._samples.choose(min(max(_NUMBERS // self._width, _LEAST_DRAWS), _MOST_DRAWS))
        expected, replicates = self._each(rows, ("expected", "replicate"), 0)
        if expected is None:  # The emulator can be judged only on the outputs' own scale.
            emulated = self._emulator(self._samples.points[rows])
            self.doubts = _judge(self._emulator, held_out - truth, emulated.std(0))
            if replicates is None:  # And they are all that there is to show.
                own = history.derived[OUTPUT].shape[1:] if OUTPUT in history.derived else truth.shape[1:]
                shape = own if own.numel() == self._width else truth.shape[1:]
                self.sets = _summaries(emulated, None, {OUTPUT: shape})
                return
            expected = replicates.median(0).values.expand_as(replicates)
        else:
            typical = self._prior.to_latent(self._samples.points[rows[:1]]).expand(len(truth), -1)
            pair = self._comparison.expected(torch.cat([held_out, truth]), typical.repeat(2, 1))
            assert pair is not None
            spread = (expected if replicates is None else replicates).std(0)
            self.doubts = _judge(self._emulator, torch.sub(*pair.chunk(2)), spread)
        data, labels = self._comparison.observed, self._comparison.labels
        sets = _summaries(expected, replicates, {name: values.shape for name, values in data.items()})
        self.sets = {
            k: replace(v, observed=data[k].to(v.mean), labels=labels.get(k, ())) for k, v in sets.items()
        }

    def simulate(self, rows: Tensor, seed: int | None) -> Simulated:
        seed = Random(seed).next_seed()
        return Simulated(rows, *self._each(rows, ("replicate", "pointwise"), seed))

    def residuals(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Standardised, of the data and of new data, `(n, k)`, at some posterior draws at a time."""
        comparison, sets = self._comparison, self.sets.values()
        data = torch.cat([each.observed.flatten() for each in sets if each.observed is not None])
        widths = torch.cat([each.band.diff(dim=0).flatten() for each in sets if each.band is not None])
        rows = self._samples.choose(min(max(_NUMBERS // self._width, _LEAST_CHECKED), _MOST_CHECKED))
        for span in spans(len(rows), max(1, _CHUNK // self._width)):
            points = self._samples.points[rows[span]]
            at = self._emulator(points), self._prior.to_latent(points)
            new = comparison.replicate(*at, span.start)
            assert new is not None
            real, simulated = (comparison.standardised(*at, each) for each in (data.expand_as(new), new))
            if real is None or simulated is None:
                centre = comparison.expected(*at)
                centre = torch.cat([each.mean.flatten() for each in sets]) if centre is None else centre
                real, simulated = ((each - centre) / (widths / 3.92) for each in (data.expand_as(new), new))
            yield real, simulated

    def forecast(self) -> tuple[dict[str, Predicted], tuple[Doubt, ...]]:
        """The outputs that have no datum, and why those cannot be trusted."""
        comparison, calls = self._comparison, self._history[self._emulator.rows]
        if (
            not isinstance(comparison, ForwardComparison)
            or not (unseen := comparison.unseen())
            or not unseen.sets
        ):
            return {}, ()
        truth = unseen.outputs(comparison.recall(calls.derived))
        if not (given := truth.isfinite().all(0)).any():  # At a gap, a model may return anything.
            return {}, ()
        emulator = LocalEmulator(self._around, calls.points, lambda rows: truth[rows][:, given])
        width = self._width + len(given)
        rows, chunks = self._samples.choose(min(max(4 * _NUMBERS // width, _LEAST_DRAWS), _MOST_DRAWS)), []
        for span in spans(len(rows), max(1, _CHUNK // width)):
            points = self._samples.points[rows[span]]
            outputs = truth.new_full((len(points), len(given)), torch.nan)
            outputs[:, given] = emulator(points)
            nuisance = comparison.nuisance_values(self._prior.to_latent(points))
            with borrowed_torch_generator(span.start):
                chunks.append(unseen.predict(self._emulator(points), outputs, nuisance))
        expected, new = (torch.cat(each) for each in zip(*chunks, strict=True))
        spread = new.where(new.isfinite(), expected).std(0)[given]
        doubts = _judge(emulator, emulator.held_out() - truth[emulator.rows][:, given], spread)
        sizes, sets = {name: torch.Size([len(each.places)]) for name, each in unseen.sets.items()}, {}
        for name, flat in _summaries(expected, new, sizes).items():
            shape, labels, places = unseen.sets[name]
            arrays: dict[str, Any] = {
                key: _scattered(values, places, shape) for key, values in flat.arrays().items()
            }
            if arrays["mean"] is not None:
                sets[name] = Predicted(**arrays, labels=labels)
        return sets, doubts

    def _each(self, rows: Tensor, methods: tuple[str, ...], seed: int) -> list[Tensor | None]:
        """Some methods of the comparison at these rows of the samples, a chunk at a time."""
        results: list[Tensor | None] = [None] * len(methods)
        for span in spans(len(rows), max(1, _CHUNK // self._width)):
            points = self._samples.points[rows[span]]
            arguments = self._emulator(points), self._prior.to_latent(points)
            for index, method in enumerate(methods):
                seeds = (seed + span.start,) if method == "replicate" else ()
                if (part := getattr(self._comparison, method)(*arguments, *seeds)) is not None:
                    whole = results[index]
                    whole = results[index] = (
                        part.new_empty(len(rows), part.shape[1]) if whole is None else whole
                    )
                    whole[span] = part
        return results


def _judge(emulator: LocalEmulator, errors: Tensor, sd: Tensor) -> tuple[Doubt, ...]:
    counted = (sd > 0) & ~errors.isnan().all(0)  # Not at gaps, nor where the data have no mean.
    error = float(emulator.relative_error(errors[:, counted], sd[counted]).square().mean().sqrt())
    if not error > LARGEST_ERROR:
        return ()
    reason = (
        f"At calls that it did not see, the emulator of the outputs is off by {error:.2g} predictive sds."
    )
    return (Doubt("prediction_misfit", reason, "Run the model on some of `result.draws(n)` instead."),)


def _scattered(values: Tensor | None, places: np.ndarray, shape: tuple[int, ...]) -> Tensor | None:
    """Values, `(..., u)`, at their flat places in an array of NaN. `None` if they are all NaN."""
    if values is None or values.isnan().all():
        return None
    whole = values.new_full((*values.shape[:-1], math.prod(shape)), torch.nan)
    return whole.index_copy(-1, torch.as_tensor(places, device=values.device), values).unflatten(-1, shape)


def with_outputs(comparison: Comparison, history: History) -> History:
    """The calls whose outputs are all finite, found without a copy of them all."""
    worked = [comparison.outputs(history[span]).isfinite().all(1) for span in spans(len(history), _ROWS)]
    return history[torch.cat(worked)]


def _band(draws: Tensor) -> Tensor:
    """The ends of each column's 95% interval, `(2, k)`. They are NaN at gaps."""
    tail = round(_TAIL * (len(draws) + 1))
    ends = [
        torch.stack([part.topk(tail, 1, largest=upper).values[:, -1] for upper in (False, True)])
        for part in (columns.T.contiguous() for columns in draws.split(max(1, _CHUNK // len(draws)), 1))
    ]
    return torch.cat(ends, 1)


def _summaries(
    expected: Tensor, replicates: Tensor | None, shapes: dict[str, torch.Size]
) -> dict[str, Predicted]:
    """From draws, `(n, k)`, of the model's prediction and of new data, to data sets of these shapes."""
    sets, sizes = {}, [shape.numel() for shape in shapes.values()]
    for (name, shape), end, size in zip(shapes.items(), itertools.accumulate(sizes), sizes, strict=True):
        model, band, sd = expected[:, end - size : end], None, None
        if replicates is not None:
            new = replicates[:, end - size : end]
            band, sd = _band(new).reshape(2, *shape), new.std(0).reshape(shape)
        sets[name] = Predicted(None, model.mean(0).reshape(shape), _band(model).reshape(2, *shape), band, sd)
    return sets

"""What the posterior predicts for the data."""

import itertools
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from torchis._kernels.gram import spans
from torchis.core.doubt import Doubt
from torchis.core.history import History
from torchis.core.random import Random
from torchis.result.emulation import LARGEST_ERROR, LocalEmulator, Neighbourhood
from torchis.targets import Target
from torchis.targets.comparison import OUTPUT, Comparison, Labels

_TAIL = 0.025
_LEAST_DRAWS, _MOST_DRAWS, _NUMBERS = 120, 4000, 1_000_000  # The bands take as many draws as these allow.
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
        outputs = self._comparison.outputs
        self._emulator = LocalEmulator(around, history.points, lambda rows: outputs(history[rows]))
        truth, held_out = outputs(history[self._emulator.rows]), self._emulator.held_out()
        self._width = truth.shape[1]

        rows = self._samples.choose(min(max(_NUMBERS // self._width, _LEAST_DRAWS), _MOST_DRAWS))
        expected, replicates = self._each(rows, ("expected", "replicate"), 0)
        if expected is None:  # The emulator can be judged only on the outputs' own scale.
            emulated = self._emulator(self._samples.points[rows])
            self.doubts = self._judge(held_out - truth, emulated.std(0))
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
            self.doubts = self._judge(torch.sub(*pair.chunk(2)), spread)
        data, labels = self._comparison.observed, self._comparison.labels
        sets = _summaries(expected, replicates, {name: values.shape for name, values in data.items()})
        self.sets = {
            k: replace(v, observed=data[k].to(v.mean), labels=labels.get(k, ())) for k, v in sets.items()
        }

    def simulate(self, rows: Tensor, seed: int | None) -> Simulated:
        seed = Random(seed).next_seed()
        return Simulated(rows, *self._each(rows, ("replicate", "pointwise"), seed))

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

    def _judge(self, errors: Tensor, sd: Tensor) -> tuple[Doubt, ...]:
        counted = (sd > 0) & ~errors.isnan().all(0)  # Not at gaps, nor where the data have no mean.
        error = float(self._emulator.relative_error(errors[:, counted], sd[counted]).square().mean().sqrt())
        if not error > LARGEST_ERROR:
            return ()
        reason = (
            f"At calls that it did not see, the emulator of the outputs is off by {error:.2g} predictive sds."
        )
        return (Doubt("prediction_misfit", reason, "Run the model on some of `result.draws(n)` instead."),)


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

"""What a result knows of its problem: the target itself while that lives, and numbers once it is saved."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchis.core.doubt import Doubt
from torchis.core.history import History
from torchis.core.samples import WeightedSamples
from torchis.parts import Feature
from torchis.result.best_fit import peak
from torchis.result.emulation import Neighbourhood
from torchis.result.export import DRAWS
from torchis.result.factors import Factor, PriorRecord, factors_of, log_densities, reach_of
from torchis.result.predictions import Predicted, Predictor, Simulated, with_outputs
from torchis.result.scales import Scales
from torchis.surrogates import Surrogate
from torchis.targets import Target
from torchis.targets.comparison import OUTPUT

_STARTING_DRAWS = 1000
# A saved result keeps new data and pointwise log-likelihoods for as many draws as these allow.
_LEAST_KEPT, _MOST_KEPT, _NUMBERS_KEPT = 100, 1000, 500_000
_MOST_SIMULATED = 50_000_000
_AT_BOUND = 1e-3  # A range that ends this near a bound, for its width, counts as reaching it.
_NO_OUTPUTS = "its target has no outputs. A ForwardTarget has them, as do most Pyro models"
_OLD = (
    "it was saved without them, by an earlier release. Reopen the run's directory, or run with `evaluations=`"
)
_CHANGED = "the run's emulators are not saved. Call `with_prior` before saving"


class Lacking(ValueError):
    """A result does not hold what was asked for."""

    def __init__(self, what: str, cause: str) -> None:
        super().__init__(what, cause)
        self.what, self.cause = what, cause

    def __str__(self) -> str:
        return f"This result lacks {self.what}: {self.cause}."


@dataclass(frozen=True)
class Predictions:
    sets: dict[str, Predicted]
    doubts: tuple[Doubt, ...]


@dataclass(frozen=True, eq=False)
class Stored:
    """The numbers that stand in for a run's target.

    Attributes:
        lacks: For each of the fields before it that is `None`, the cause.
        outputs: The keys of the history's derived values that hold the model's outputs.
    """

    scales: Scales | None = None
    peak: Tensor | None = None
    record: PriorRecord | None = None
    fit: Predictions | None = None
    kept: Simulated | None = None
    lacks: Mapping[str, str] = field(default_factory=dict)
    outputs: tuple[str, ...] = (OUTPUT,)

    @property
    def best_fit(self) -> Tensor:
        return self._require(self.peak, "a best fit", "peak")

    @property
    def prior(self) -> PriorRecord:
        return self._require(self.record, "its prior's densities", "record")

    @property
    def predictions(self) -> Predictions:
        return self._require(self.fit, "predictions", "fit")

    def simulate(self, n: int | None, seed: int | None) -> Simulated:
        """The first `n` draws that were saved; by default, all."""
        kept = self._require(self.kept, "new data and pointwise log-likelihoods", "kept")
        if n is not None and n > len(kept.rows):
            cause = f"only {len(kept.rows)} were saved. Leave out `n`"
            raise Lacking(f"new data and pointwise log-likelihoods for {n} draws", cause)
        return Simulated(*(None if values is None else values[:n] for values in vars(kept).values()))  # type: ignore[arg-type]

    def under(
        self, new: list[Factor], record: PriorRecord, scales: Scales, samples: WeightedSamples
    ) -> "Stored":
        lacks = {"peak": _CHANGED} | {part: _CHANGED for part in ("fit", "kept") if self.fit is not None}
        return Stored(scales, record=record, lacks={**self.lacks, **lacks}, outputs=self.outputs)

    @property
    def stored(self) -> "Stored":
        return self

    def _require(self, value: Any, what: str, part: str) -> Any:
        if value is None:
            raise Lacking(what, self.lacks.get(part, _OLD))
        return value


@dataclass(frozen=True, eq=False)
class Live:
    """A run's target and surrogate. Nothing is worked out before it is asked for.

    Attributes:
        changed: After `with_prior`, the factors of the prior that is now in force, its record and its scales.
        saved: For a result that was read from disk, and so has no surrogate: what was saved with it.
    """

    target: Target
    surrogate: Surrogate | None
    history: History
    samples: WeightedSamples
    evaluated: Tensor
    changed: tuple[list[Factor], PriorRecord, Scales] | None = None
    saved: Stored | None = None

    def __deepcopy__(self, memo: dict[int, Any]) -> "Live":
        return self  # It never changes, and the user's functions may not bear copying.

    def __reduce__(self) -> tuple[Callable[..., Stored], tuple[Any, ...]]:
        return Stored, tuple(vars(self.stored).values())

    @property
    def outputs(self) -> tuple[str, ...]:
        return self.target.comparison.stored if self.target.comparison else ()

    @cached_property
    def scales(self) -> Scales:
        return self.changed[2] if self.changed else Scales.of(self.target.prior, self.target.periodic)

    @cached_property
    @torch.no_grad()
    def best_fit(self) -> Tensor:
        if self.saved is not None:
            if self.changed:
                raise Lacking("a best fit", "its run was read from disk, and the emulator is not saved")
            return self.saved.best_fit
        prior, history, surrogate = self.target.prior, self.history, self.surrogate
        heights = (history.log_likelihood + self._log_prior(history.points)).nan_to_num(
            -torch.inf, -torch.inf, -torch.inf
        )
        if not heights.isfinite().any():
            raise Lacking("a best fit", "no call found a possible point")
        # An emulator with no error bar, such as nearest neighbours, has steps and no peak of its own.
        smooth = surrogate is not None and (
            Feature.UNCERTAINTY in surrogate.provides or self.target.comparison
        )
        if surrogate is None or not smooth or not len(self.samples):
            return history.points[heights.argmax()].clone()

        def log_posterior(latent: Tensor) -> Tensor:
            return surrogate(latent) - prior.log_prob(latent) + self._log_prior(prior.from_latent(latent))

        draws = prior.to_latent(self._unsigned.draws(_STARTING_DRAWS))
        calls = history.latent[heights.topk(min(3, int(heights.isfinite().sum()))).indices]
        return prior.from_latent(peak(log_posterior, draws[draws.isfinite().all(1)], calls)[None])[0]

    @cached_property
    def prior(self) -> PriorRecord:
        if self.changed:
            return self.changed[1]
        points = torch.cat([self.samples.points, self.evaluated])
        bounds = self.scales.bounds.to(points)
        reached = torch.cat([reach_of(self.target.prior, points.device).T, self.history.points, points])
        reach = torch.stack([reached.amin(0), reached.amax(0)], 1)
        explored = bounds.where((bounds - reach).abs() < _AT_BOUND * reach.diff(), reach)
        model = getattr(self.target, "model_prior", self.target.prior)
        groups = [factor.group for factor in self._factors]
        return PriorRecord(groups, log_densities(self._factors, points), explored, model.layout.width)

    @property
    def predictions(self) -> Predictions:
        return Predictions(self._predictor.sets, self._predictor.doubts)

    def simulate(self, n: int | None, seed: int | None) -> Simulated:
        n = DRAWS if n is None else n
        if n * (size := self._data_size) > _MOST_SIMULATED:
            cause = f"{size:,} data are too many for {n:,} draws. Pass `n={_MOST_SIMULATED // size}`"
            raise Lacking("new data and pointwise log-likelihoods", cause)
        return self._predictor.simulate(self.samples.choose(n, seed), seed)

    def under(
        self, new: list[Factor], record: PriorRecord, scales: Scales, samples: WeightedSamples
    ) -> "Live":
        """The same run under a prior in which the `new` factors replace those of their columns."""
        columns = set(new[0].places)
        factors = [factor for factor in self._factors if columns.isdisjoint(factor.group.columns)] + new
        return replace(self, samples=samples, changed=(factors, record, scales))

    @cached_property
    def stored(self) -> Stored:
        """All that can be worked out. Whatever fails is left out with its cause: an answer must be saved."""
        if self.saved is not None and not self.changed:
            return self.saved
        makers: dict[str, Callable[[], Any]] = {
            "scales": lambda: self.scales,
            "peak": lambda: self.best_fit,
            "record": lambda: self.prior,
            "fit": lambda: self.predictions,
            "kept": self._keep,
        }
        parts, lacks = {}, {}
        for name, make in makers.items():
            try:
                parts[name] = make()
            except Exception as error:
                lacks[name] = (
                    error.cause if isinstance(error, Lacking) else f"working that out raised {error!r}"
                )
        return Stored(**parts, lacks=lacks, outputs=self.outputs)

    def _keep(self) -> Simulated:
        n = min(_NUMBERS_KEPT // self._data_size, _MOST_KEPT)
        if n < _LEAST_KEPT:
            raise Lacking("draws", "there are too many data to save them for. Call `to_arviz` before saving")
        return self.simulate(n, 0)

    @property
    def _data_size(self) -> int:
        return sum(predicted.mean.numel() for predicted in self._predictor.sets.values())

    @cached_property
    def _predictor(self) -> Predictor:
        if self.target.comparison is None:
            raise Lacking("predictions", _NO_OUTPUTS)
        if not len(self.samples) or (self.samples.weights < 0).any():
            raise Lacking("predictions", "its samples are empty, or have negative weights")
        if not len(calls := with_outputs(self.target.comparison, self.history)):
            raise Lacking("predictions", "its calls kept no outputs")
        around = Neighbourhood.of(self.samples, self.scales, self.history.points, self._nuisance_columns)
        with torch.no_grad():
            return Predictor(self.target, calls, around)

    @property
    def _unsigned(self) -> WeightedSamples:
        return WeightedSamples(self.samples.points, self.samples.weights.abs())

    @cached_property
    def _factors(self) -> list[Factor]:
        return (
            self.changed[0]
            if self.changed
            else factors_of(self.target.prior, range(self.target.layout.width))
        )

    def _log_prior(self, points: Tensor) -> Tensor:
        return log_densities(self._factors, points).sum(1)

    @cached_property
    def _nuisance_columns(self) -> list[int]:
        prior, comparison = self.target.prior, self.target.comparison
        latent = self.history.latent.new_zeros(2, prior.dim)
        latent[1] = 1
        latent[1, list(comparison.model_axes if comparison else range(prior.dim))] = 0
        return prior.from_latent(latent).diff(dim=0)[0].nonzero()[:, 0].tolist()

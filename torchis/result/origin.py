"""What a result knows of its problem: the target itself while that lives, and numbers once it is saved."""

import math
import warnings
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
from torchis.result.findings import ABOUT_THE_PRIOR, Finding, parameter_findings, residual_findings
from torchis.result.predictions import Predicted, Predictor, Simulated, with_outputs
from torchis.result.scales import Scales
from torchis.surrogates import Surrogate
from torchis.targets import ForwardTarget, Target
from torchis.targets.comparison import OUTPUT
from torchis.targets.constraint import share_of
from torchis.targets.prior import Prior

_STARTING_DRAWS = 1000
# A saved result keeps new data and pointwise log-likelihoods for as many draws as these allow.
_LEAST_KEPT, _MOST_KEPT, _NUMBERS_KEPT = 100, 1000, 500_000
_MOST_SIMULATED = 50_000_000
_LEAST_SIZE = 50  # Fewer effective draws support no finding.
_AT_BOUND = 1e-3  # A range that ends this near a bound, for its width, counts as reaching it.
_NO_OUTPUTS = "its target has no outputs. A ForwardTarget has them, as do most Pyro models"
_OLD = (
    "it was saved without them, by an earlier release. Reopen the run's directory, or run with `evaluations=`"
)
OTHER_CONSTRAINT = "The new prior has another constraint. Run under it, with `evaluations=` this result."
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

    def warned(self) -> dict[str, Predicted]:
        """The `sets`, with a warning for each doubt."""
        for doubt in self.doubts:
            warnings.warn(str(doubt), stacklevel=3)
        return self.sets


@dataclass(frozen=True, eq=False)
class Stored:
    """The numbers that stand in for a run's target.

    Attributes:
        lacks: For each of the other fields that is `None`, the cause.
        outputs: The keys of the history's derived values that hold the model's outputs.
    """

    scales: Scales | None = None
    peak: Tensor | None = None
    record: PriorRecord | None = None
    fit: Predictions | None = None
    kept: Simulated | None = None
    lacks: Mapping[str, str] = field(default_factory=dict)
    outputs: tuple[str, ...] = (OUTPUT,)
    ahead: Predictions | None = None
    findings: tuple[Finding, ...] = ()

    @property
    def best_fit(self) -> Tensor:
        return self._require(self.peak, "a best fit", "peak")

    @property
    def prior(self) -> PriorRecord:
        return self._require(self.record, "its prior's densities", "record")

    @property
    def predictions(self) -> Predictions:
        return self._require(self.fit, "predictions", "fit")

    @property
    def forecasts(self) -> Predictions:
        return self._require(self.ahead, "forecasts", "ahead")

    def share_under(self, new: list[Factor]) -> tuple[float, float]:
        """The log of the share that the constraint allows of the prior with these factors, and its error."""
        untouched = min(new[0].places) >= self.prior.model_width
        return (self.prior.log_share or 0.0, 0.0) if untouched else (math.nan, math.nan)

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
        lacks = {"peak": _CHANGED} | {
            part: _CHANGED for part in ("fit", "kept", "ahead") if self.fit is not None
        }
        findings = tuple(finding for finding in self.findings if finding.name not in ABOUT_THE_PRIOR)
        return Stored(
            scales, record=record, lacks={**self.lacks, **lacks}, outputs=self.outputs, findings=findings
        )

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
        densities, cut = log_densities(self._factors, points), self.target.prior.cut
        return PriorRecord(
            groups, densities, explored, model.layout.width, None if cut is None else cut.log_mass
        )

    @property
    def predictions(self) -> Predictions:
        return Predictions(self._predictor.sets, self._predictor.doubts)

    @cached_property
    @torch.no_grad()
    def forecasts(self) -> Predictions:
        return Predictions(*self._predictor.forecast())

    @cached_property
    @torch.no_grad()
    def findings(self) -> tuple[Finding, ...]:
        if self.saved is not None and not self.changed and self.saved.ahead is not None:
            return self.saved.findings
        if self.samples.ess < _LEAST_SIZE or (self.samples.weights < 0).any():
            return ()
        found: list[Finding] = []
        for check in self._residual_findings, self._parameter_findings:
            try:
                found += check()
            except Lacking:
                continue
            except Exception as error:  # The summary must still print.
                warnings.warn(f"Some of the findings could not be worked out: {error!r}", stacklevel=2)
        return tuple(found)

    def share_under(self, new: list[Factor]) -> tuple[float, float]:
        cut, factors = self.target.prior.cut, self._with(new)
        assert cut is not None
        if new[0].prior.cut is not None and new[0].prior.cut.constraint is not cut.constraint:
            raise ValueError(OTHER_CONSTRAINT)
        blocks = {str(i): factor.prior.blocks[factor.name] for i, factor in enumerate(factors)}
        order = torch.tensor([k for factor in factors for k in factor.group.columns], device="cpu").argsort()
        share = share_of(Prior(blocks), lambda points: cut.allows(points[:, order]))
        return (share.log, share.error) if cut.log_mass == cut.share.log else (0.0, 0.0)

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
        return replace(self, samples=samples, changed=(self._with(new), record, scales))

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
            "ahead": lambda: self.forecasts,
            "findings": lambda: self.findings,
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

    def _with(self, new: list[Factor]) -> list[Factor]:
        columns = set(new[0].places)
        return [factor for factor in self._factors if columns.isdisjoint(factor.group.columns)] + new

    def _residual_findings(self) -> list[Finding]:
        comparison = self.target.comparison
        if comparison is None or not comparison.knows_errors:
            return []
        predictor = self._predictor
        if any(each.band is None or each.observed is None for each in predictor.sets.values()):
            return []
        terms = self.target.comparison.terms if isinstance(self.target, ForwardTarget) else None
        terms = None if any(term.model.holds_the_mean for term in terms or ()) else terms
        arguments = None if terms is None else {key for term in terms for key in term.arguments}
        return residual_findings(predictor.residuals(), predictor.sets, comparison.grid, arguments)

    def _parameter_findings(self) -> list[Finding]:
        return parameter_findings(
            self.samples, self.target.names, self.scales, self._factors, self.target.prior.cut
        )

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
        total, cut = log_densities(self._factors, points).sum(1), self.target.prior.cut
        return total if cut is None else total + cut.log_factor_at(points)

    @cached_property
    def _nuisance_columns(self) -> list[int]:
        prior, comparison = self.target.prior, self.target.comparison
        latent = self.history.latent.new_zeros(2, prior.dim)
        latent[1] = 1
        latent[1, list(comparison.model_axes if comparison else range(prior.dim))] = 0
        return prior.from_latent(latent).diff(dim=0)[0].nonzero()[:, 0].tolist()

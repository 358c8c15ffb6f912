"""A surrogate that learns a model's outputs, and gets the density from them."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import gpytorch
import torch
from torch import Tensor

from torchis.climbing.climber import MOST_DIMENSIONS, Climber
from torchis.core.estimate import Estimate
from torchis.core.frame import Frame
from torchis.core.history import History
from torchis.core.orderings import Orderings
from torchis.core.prediction import Prediction
from torchis.core.settings import SETTINGS
from torchis.core.tensors import check_count
from torchis.parts import Feature, RunState
from torchis.sampling.adaptive import Chart
from torchis.surrogates.base import Surrogate
from torchis.surrogates.forward_emulator import ForwardEmulator
from torchis.surrogates.gaussian_process import GaussianProcess
from torchis.surrogates.outputs.archive import Archive
from torchis.surrogates.outputs.climber import OutputClimber
from torchis.surrogates.outputs.mode import OutputMode
from torchis.surrogates.outputs.roughness import is_too_rough
from torchis.surrogates.patchwork import joined_prediction, joined_values
from torchis.targets import Target
from torchis.targets.comparison import Comparison
from torchis.targets.prior import Prior


class ForwardSurrogate(Surrogate):
    """The posterior of a target with outputs, with a GPyTorch exact GP of those in the model's place.

    Each mode has one GP for all the outputs, on the nearest runs. Nuisance parameters never reach it. Where
    the outputs are missing or too rough to emulate, a `GaussianProcess` of the log-density takes over.

    Args:
        neighbours: Average the outputs of this many nearest runs instead, which gives no variances.

    Example:
        >>> import torchis
        >>> target = torchis.ForwardTarget(lambda x: x**2, [(0, 3)], data=[4.0], noise=0.5)
        >>> parts = {"proposal": torchis.proposals.FromPrior(), "surrogate": ForwardSurrogate()}
        >>> loop = torchis.AdaptiveLoop(target, **parts, seed=0)
        >>> _ = loop.run(budget=16)
        >>> round(float(loop.surrogate.emulator([1.5])), 2)
        2.25
    """

    provides = frozenset({Feature.SURROGATE, Feature.UNCERTAINTY})
    _points: Tensor
    _outputs: Tensor

    def __init__(self, *, neighbours: int | None = None) -> None:
        super().__init__()
        self.neighbours = None if neighbours is None else check_count("neighbours", neighbours)
        if neighbours is not None:
            self.provides = self.provides - {Feature.UNCERTAINTY}
        self._mode_modules, self._fallback = torch.nn.ModuleList(), GaussianProcess()
        self._fallback.provides = frozenset()  # Other parts cannot reach it.
        self._frames: Sequence[Frame] | None = None  # As the proposal gave them, if it gives any.
        self._archives: dict[Comparison, Archive] = {}
        self._judged_at = 0
        none = torch.empty(0, dtype=torch.float64, device="cpu")
        self.keep(_points=none, _outputs=none.clone())

    @property
    def emulator(self) -> ForwardEmulator:
        """The model's emulator, from every run so far. Each use of this property fits it anew."""
        return ForwardEmulator((self._points[:, : self._width], self._outputs), neighbours=self.neighbours)

    @property
    def models(self) -> list[gpytorch.models.ExactGP]:
        """The GPyTorch model of each mode, on its own inputs and the outputs' principal components."""
        return [mode.model.regression for mode in self._modes] if self._by_outputs else self._fallback.models

    @property
    def scatter(self) -> float:
        return max((mode.scatter for mode in self._modes), default=0.0) if self._by_outputs else 0.0

    def setup(self, state: RunState) -> None:
        self._archive, target = self._archive_of(state.target), state.target
        self._width = getattr(target, "model_prior", target.prior).layout.width

    def climber(self, target: Target) -> Climber:
        return OutputClimber(self._archive_of(target))

    def focus(self, frames: Sequence[Frame], history: History) -> None:
        if self._frames is None or len(frames) != len(self._frames):
            del self._mode_modules[:]
        self._frames = frames
        if frames and self._by_outputs:
            self._archive.read(history)
            self._train()
        self._fallback.focus(frames if frames and not self._by_outputs else [], history)

    def update(self, history: History) -> None:
        archive = self._archive
        if (key := archive.comparison.stored[0]) in history.derived:
            fresh = history if history.fresh.all() else history[history.fresh]
            self.keep(_points=fresh.points, _outputs=fresh.derived[key])
        if not self._by_outputs:
            self._fallback.update(history)
            return
        archive.read(history)
        if self._frames is not None and len(history) >= SETTINGS.choice_growth * self._judged_at:
            rough = history.latent.shape[1] <= MOST_DIMENSIONS and is_too_rough(archive)
            self._judged_at = 0 if rough is None else len(history)
            archive.is_usable &= not rough
        if self._by_outputs:
            self._train()
        else:
            del self._mode_modules[:]
            if self._frames is not None:
                self._fallback.focus(self._frames, history)
            self._fallback.update(history)

    def forward(self, latent: Tensor) -> Tensor:
        return self._posterior()(latent) if self._by_outputs else self._fallback(latent)

    def predict(self, latent: Tensor) -> Prediction:
        if not self._by_outputs:
            return self._fallback.predict(latent)
        if self.neighbours:
            return super().predict(latent)
        if not self._mode_modules:
            return Prediction(latent, self(latent), latent.new_ones(len(latent)))
        noise = max(mode.noise_variance for mode in self._modes)
        belief = joined_prediction(
            latent, [mode.frame for mode in self._modes], [mode.model for mode in self._modes], noise
        )
        return replace(belief, mean=belief.mean + self._archive.prior.log_prob(latent))

    def cautious(self, latent: Tensor) -> Tensor:
        # A doubtful stretch of ridge is where the next call should go, so it is not lowered.
        return self(latent)

    def ridge(self, mode: int) -> Chart | None:
        if not self._by_outputs:
            return self._fallback.ridge(mode)
        return self._modes[mode].ridge if self._mode_modules else None

    def review(self, estimate: Estimate) -> Estimate:
        if not self._by_outputs:
            notes = {"emulator": "of the log-likelihood: the outputs were missing or too rough"}
            return replace(estimate, notes={**estimate.notes, **notes})
        notes = {"emulator": f"of the model's {self._archive.runs.outputs.shape[1]} output(s)"}
        share = max((mode.scatter_share for mode in self._modes if mode.scatter), default=0.0)
        if share > SETTINGS.notable_scatter:
            notes["scatter"] = f"the outputs scatter by {share:.2g} of the data's noise, and were averaged"
        diagnostics = {**estimate.diagnostics, "scatter": share}
        return replace(estimate, notes={**estimate.notes, **notes}, diagnostics=diagnostics)

    def frozen(self) -> Callable[[Tensor], Tensor]:
        if not self._by_outputs:
            return self._fallback.frozen()
        factors = [mode.model.regression.factor for mode in self._modes]  # Only variances need them.
        spared: dict[int, Any] = {id(factor): factor.new_empty(0) for factor in factors}
        return copy.deepcopy(self._posterior(), spared | {id(self._archive.prior): self._archive.prior})

    @property
    def _by_outputs(self) -> bool:
        return self._archive.is_usable

    @property
    def _modes(self) -> list[OutputMode]:
        return cast(list[OutputMode], list(self._mode_modules))

    def _archive_of(self, target: Target) -> Archive:
        # The proposal asks for its climber before this part is set up.
        if (comparison := target.comparison) is None:
            raise ValueError(
                "ForwardSurrogate learns a model's outputs, so it needs a ForwardTarget "
                "or a Pyro model that has them."
            )
        return self._archives.setdefault(comparison, Archive(target, comparison))

    def _posterior(self) -> "_Posterior":
        archive, frames = self._archive, [mode.frame for mode in self._modes]
        likelihoods: list[Callable[[Tensor], Tensor]] = [mode.model for mode in self._modes]
        if self.neighbours and frames:
            frames, likelihoods = frames[:1], [archive.nearest(self.neighbours)]
        return _Posterior(archive.prior, archive.orderings, frames, likelihoods)

    def _train(self) -> None:
        archive = self._archive
        if not archive.runs.heights.isfinite().any():
            return
        frames = [archive.around_best()] if self._frames is None else self._frames
        self._mode_modules.extend(OutputMode(archive, frame) for frame in frames[len(self._mode_modules) :])
        for mode, frame in zip(self._modes, frames, strict=True) if not self.neighbours else ():
            mode.learn(archive, frame, ridged=self._frames is not None)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        keys = (key for key in state_dict if key.startswith(f"{prefix}_mode_modules."))
        centres = [state_dict[key] for key in keys if key.endswith("model.centre")]
        del self._mode_modules[:]
        self._mode_modules.extend(
            OutputMode(self._archive, self._archive.origin(centre)) for centre in centres
        )
        super()._load_from_state_dict(state_dict, prefix, *args)


@dataclass(frozen=True, eq=False)
class _Posterior:
    prior: Prior
    orderings: Orderings
    frames: Sequence[Frame]
    likelihoods: Sequence[Callable[[Tensor], Tensor]]

    def __call__(self, latent: Tensor) -> Tensor:
        log_likelihood = joined_values(latent, self.frames, self.likelihoods) if self.frames else 0.0
        values = (self.prior.log_prob(latent) + log_likelihood).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        return self.orderings.cut(values, latent, self.prior.roughly_from_latent)

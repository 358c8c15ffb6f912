"""A surrogate that learns a model's outputs, and gets the density from them."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import gpytorch
import torch
from torch import Tensor

from torchis.core.estimate import Estimate
from torchis.core.frame import Chart, Frame
from torchis.core.history import History
from torchis.core.neighbours import Neighbours
from torchis.core.orderings import Orderings
from torchis.core.prediction import Prediction
from torchis.core.settings import SETTINGS
from torchis.core.tensors import check_count, normal_cdf
from torchis.core.values import full_depth
from torchis.outputs.roughness import is_stochastic, is_too_rough
from torchis.outputs.runs import Problem, Runs
from torchis.parts import Climber, Feature, RunState, Surrogate
from torchis.surrogates.forward_emulator import ForwardEmulator
from torchis.surrogates.gaussian_process import GaussianProcess
from torchis.surrogates.output_mode import OutputMode
from torchis.surrogates.patchwork import joined_prediction, joined_values
from torchis.targets import Target
from torchis.targets.comparison import chunk_rows
from torchis.targets.prior import Prior

_JUDGING_GROWTH = 1.5  # Of the calls, between tests of whether the outputs are too rough.
_NOTABLE_SCATTER = 0.005  # Less is not worth a line of the summary.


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
    _orderings: Tensor

    def __init__(self, *, neighbours: int | None = None) -> None:
        super().__init__()
        self.neighbours = None if neighbours is None else check_count("neighbours", neighbours)
        if neighbours is not None:
            self.provides = self.provides - {Feature.UNCERTAINTY}
        self._mode_modules, self._fallback = torch.nn.ModuleList(), GaussianProcess()
        self._fallback.provides = frozenset()  # Other parts cannot reach it.
        self._frames: Sequence[Frame] | None = None  # As the proposal gave them, if it gives any.
        self._runs: Runs | None = None
        self._by_outputs, self._judged_at = True, 0
        none = torch.empty(0, dtype=torch.float64, device="cpu")
        self.keep(_points=none, _outputs=none.clone(), _orderings=none.view(0, 1))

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
        self.climber(target := state.target)
        self._problem = Problem.of(target)
        self._width = getattr(target, "model_prior", target.prior).layout.width

    def climber(self, target: Target) -> Climber:
        if target.comparison is None:
            raise ValueError(
                "ForwardSurrogate learns a model's outputs, so it needs a ForwardTarget "
                "or a Pyro model that has them."
            )
        return Climber.OUTPUTS if self._by_outputs else Climber.DENSITY

    def focus(self, frames: Sequence[Frame], history: History) -> None:
        modes = self._modes if self._frames else []
        del self._mode_modules[:]
        for frame in frames if self._by_outputs else ():  # A mode that is still there keeps its fit.
            nearest = min(modes, key=lambda mode: frame.distance(mode.frame), default=None)
            if nearest is None or (
                len(modes) < len(frames) - len(self._mode_modules) and frame.distance(nearest.frame) > 1
            ):
                nearest = OutputMode(self._problem, frame.centre)
            self._mode_modules.append(nearest)
            modes = [mode for mode in modes if mode is not nearest]
        self._frames = frames
        if frames and self._by_outputs:
            self._train(history)
        self._fallback.focus(frames if frames and not self._by_outputs else [], history)

    def update(self, history: History) -> None:
        if (key := self._problem.comparison.stored[0]) in history.derived:
            fresh = history if history.fresh.all() else history[history.fresh]
            self.keep(_points=fresh.points, _outputs=fresh.derived[key])
        if self._by_outputs and len(history) >= _JUDGING_GROWTH * self._judged_at:
            self._judge(history)
        if not self._by_outputs:
            self._fallback.update(history)
        elif self._frames is None or self._frames:
            self._train(history)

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
        return replace(belief, mean=belief.mean + self._problem.prior.log_prob(latent))

    def cautious(self, latent: Tensor) -> Tensor:
        # A doubtful stretch of ridge is where the next call should go, so it is not lowered.
        return self(latent)

    def ridge(self, mode: int) -> Chart | None:
        return self._modes[mode].ridge if self._mode_modules else None

    def review(self, estimate: Estimate) -> Estimate:
        if not self._by_outputs:
            notes = {"emulator": "of the log-likelihood: the outputs were missing or too rough"}
            return replace(estimate, notes={**estimate.notes, **notes})
        notes = {
            "emulator": f"of the model's {0 if self._runs is None else self._runs.outputs.shape[1]} output(s)"
        }
        share = max((mode.scatter_share for mode in self._modes if mode.scatter), default=0.0)
        if share > _NOTABLE_SCATTER:
            notes["scatter"] = f"the outputs scatter by {share:.2g} of the data's noise, and were averaged"
        diagnostics = {**estimate.diagnostics, "scatter": share}
        return replace(estimate, notes={**estimate.notes, **notes}, diagnostics=diagnostics)

    def frozen(self) -> Callable[[Tensor], Tensor]:
        if not self._by_outputs:
            return self._fallback.frozen()
        factors = [mode.model.regression.factor for mode in self._modes]  # Only variances need them.
        spared: dict[int, Any] = {id(factor): factor.new_empty(0) for factor in factors}
        return copy.deepcopy(self._posterior(), spared | {id(self._problem.prior): self._problem.prior})

    @property
    def _modes(self) -> list[OutputMode]:
        return cast(list[OutputMode], list(self._mode_modules))

    def _posterior(self) -> "_Posterior":
        frames = [mode.frame for mode in self._modes]
        likelihoods: list[Callable[[Tensor], Tensor]] = [mode.model for mode in self._modes]
        if self.neighbours and frames and self._runs:
            runs = self._runs[self._runs.reach == 1]
            frames, likelihoods = frames[:1], [_Nearest(self._problem, runs, self.neighbours)]
        return _Posterior(self._problem.prior, Orderings(self._orderings), frames, likelihoods)

    def _judge(self, history: History) -> None:
        """Give way to a GP of the log-density, for good, if the outputs are missing or too rough."""
        self._runs = runs = Runs.of(history, self._problem, self._runs)
        small = self._frames is not None and history.latent.shape[1] <= SETTINGS.most_dimensions
        rough = small and is_too_rough(runs, self._problem)
        self._judged_at = int(len(history) / _JUDGING_GROWTH**0.5) if rough is None else len(history)
        if rough or runs.are_missing:
            self._by_outputs = False
            del self._mode_modules[:]
            if self._frames is not None:
                self._fallback.focus(self._frames, history)

    def _train(self, history: History) -> None:
        self._runs = runs = Runs.of(history, self._problem, self._runs)
        if not runs.heights.isfinite().any():
            return
        orderings = Orderings.proven(history)  # Failures beyond an exact edge are no news.
        self.keep(_orderings=orderings.forms)
        runs = runs[history.fresh & (orderings.allow(history.points) | (runs.reach == 1))]
        frames = [self._around_best(runs)] if self._frames is None else self._frames
        self._mode_modules.extend(
            OutputMode(self._problem, f.centre) for f in frames[len(self._mode_modules) :]
        )
        stochastic = self._frames is not None and is_stochastic(runs, self._problem)
        for mode, frame in zip(self._modes, frames, strict=True) if not self.neighbours else ():
            mode.learn(runs, frame, self._frames is not None, stochastic)

    def _around_best(self, runs: Runs) -> Frame:
        """A frame over the highest runs, for a proposal that does not say where the modes are."""
        heights, dim, axes = runs.heights, runs.latent.shape[1], self._problem.axes
        count = max(int((heights > heights.max() - full_depth(dim)).sum()), 2 * dim + 2)
        best = runs.latent[heights.topk(count := min(count, int(heights.isfinite().sum()))).indices]
        prior = Frame(best[0], torch.ones_like(best[0]).diag(), axes.flat, axes.periodic)
        return prior.fitted(best, best.new_full((count,), 1 / count), inertia=0.1 / count**2)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        keys = (key for key in state_dict if key.startswith(f"{prefix}_mode_modules."))
        centres = [state_dict[key] for key in keys if key.endswith("model.centre")]
        del self._mode_modules[:]
        self._mode_modules.extend(OutputMode(self._problem, centre) for centre in centres)
        super()._load_from_state_dict(state_dict, prefix, *args)


@dataclass(frozen=True, eq=False)
class _Nearest:
    """The log-likelihood of the mean outputs of the `k` nearest runs."""

    problem: Problem
    runs: Runs
    k: int

    def __call__(self, latent: Tensor) -> Tensor:
        axes, outputs, values = self.problem.model, self.runs.outputs, []
        nodes = normal_cdf(self.runs.latent[:, axes])
        for chunk in latent.split(chunk_rows(self.k * outputs.shape[1])):
            rows = Neighbours.of(normal_cdf(chunk[:, axes]), nodes, self.k).index
            values.append(self.problem.comparison.log_likelihood(outputs[rows].mean(1), chunk))
        return torch.cat(values)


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

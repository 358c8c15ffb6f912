"""The default surrogate."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import gpytorch
import torch
from torch import Tensor

from torchis.core.frame import Frame, nearest_frame
from torchis.core.history import History
from torchis.core.orderings import Orderings
from torchis.core.prediction import Prediction
from torchis.core.tensors import log_standard_normal
from torchis.core.values import bulk_depth, full_depth, possible
from torchis.gp.kernels import Bowl, DriftingQuadratic
from torchis.gp.mode_regression import ModeRegression
from torchis.gp.regression import check_modules
from torchis.parts import Climber, Feature, RunState, Surrogate
from torchis.surrogates.mode_model import ModeModel
from torchis.surrogates.patchwork import joined_prediction, joined_values
from torchis.targets import Target

MOST_CALLS = 5000
_BULK = 1.5  # In bulk depths: values above this are fitted as exact.
_EXACT_NOISE, _UNKNOWN_NOISE = 1e-3, 1.0  # Where the fit of the noise's sd begins.


class GaussianProcess(Surrogate):
    """A GPyTorch exact GP of the log posterior density, one for each mode.

    Each GP sees coordinates in which its mode is near the standard normal, and values measured from the
    best one. Deep values are compressed, and a classifier learns where the target is impossible.

    Args:
        kernel: A GPyTorch kernel on those coordinates. The default is a quadratic with drifting coefficients.
        mean: A GPyTorch mean. The default is a bowl.

    Example:
        >>> kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(ard_num_dims=2))
        >>> surrogate = GaussianProcess(kernel)
    """

    provides = frozenset({Feature.SURROGATE, Feature.UNCERTAINTY, Feature.SCORE})
    _prior_root: Tensor
    _focused: Tensor
    _orderings: Tensor

    def __init__(
        self, kernel: gpytorch.kernels.Kernel | None = None, mean: gpytorch.means.Mean | None = None
    ) -> None:
        super().__init__()
        check_modules(kernel, mean)
        self.kernel, self.mean = kernel, mean
        self._mode_modules = torch.nn.ModuleList()
        self.keep(_focused=torch.tensor(False, device="cpu"))

    def setup(self, state: RunState) -> None:
        self._periodic, self._flat = state.target.periodic, state.target.prior.flat_axes
        self._noise = _UNKNOWN_NOISE if state.target.noise == "unknown" else _EXACT_NOISE
        root = torch.eye(state.dim, dtype=torch.float64, device=state.device)
        self.keep(_prior_root=root, _orderings=root[:0])
        self._to_points = state.target.prior.roughly_from_latent
        try:
            self._new_mode(self._prior_frame).regression.condition(root, root[0], root[0])
        except (RuntimeError, IndexError) as error:
            raise ValueError(
                f"The kernel and mean must take inputs of {state.dim} columns: {error}"
            ) from error

    def check_budget(self, budget: int, state: RunState) -> None:
        if budget > MOST_CALLS:
            raise ValueError(
                f"An exact GP takes at most {MOST_CALLS} points, and the budget is {budget}. "
                "Lower it; with that many calls to spend, torchis.methods.ais or MCMC will serve."
            )

    def climber(self, target: Target) -> Climber:
        return Climber.DENSITY

    def focus(self, frames: Sequence[Frame], history: History) -> None:
        del self._mode_modules[len(frames) :]
        for mode, frame in zip(self._modes, frames, strict=False):
            if mode.root is not frame.root:
                mode.move(frame)
        self._mode_modules.extend(self._new_mode(frame) for frame in frames[len(self._mode_modules) :])
        self._focused.fill_(True)
        self._train(history)

    def update(self, history: History) -> None:
        if not self._focused and (usable := possible(history)).any():
            self._follow_the_best(history[usable])
        self._train(history)

    @property
    def models(self) -> list[gpytorch.models.ExactGP]:
        """The GPyTorch model of each mode, on that mode's own inputs and compressed values."""
        return [mode.regression for mode in self._modes]

    def forward(self, latent: Tensor) -> Tensor:
        if not self._mode_modules:
            return log_standard_normal(latent)
        values = joined_values(latent, [mode.frame for mode in self._modes], self._modes)
        return Orderings(self._orderings).cut(values, latent, self._to_points)

    def cautious(self, latent: Tensor) -> Tensor:
        return self(latent)  # Each mode's model has lowered its doubtful values already.

    def predict(self, latent: Tensor) -> Prediction:
        if not self._mode_modules:
            return Prediction(latent, log_standard_normal(latent), latent.new_ones(len(latent)))
        noise = min(float(mode.regression.noise.median()) for mode in self._modes)
        return joined_prediction(latent, [mode.frame for mode in self._modes], self._modes, noise + 1e-10)

    @property
    def _modes(self) -> list[ModeModel]:
        return cast(list[ModeModel], list(self._mode_modules))

    @property
    def _prior_frame(self) -> Frame:
        origin = torch.zeros_like(self._prior_root[0])
        return Frame(origin, self._prior_root, self._periodic, self._periodic).flattened(self._flat)

    def _new_mode(self, frame: Frame) -> ModeModel:
        dim = len(frame.centre)
        kernel = copy.deepcopy(self.kernel) or DriftingQuadratic(dim, length=1.5 * math.sqrt(dim) + 0.5)
        mean = copy.deepcopy(self.mean) or Bowl()
        return ModeModel(frame, ModeRegression(kernel, mean, dim, self._noise, _BULK * bulk_depth(dim)))

    def _follow_the_best(self, history: History) -> None:
        """With no word from the proposal, fit one frame to the highest points."""
        values, dim = history.log_density, history.latent.shape[1]
        count = max(int((values > values.max() - full_depth(dim)).sum()), min(len(values), 2 * dim + 2))
        if self._mode_modules and count < 1.2 * self._modes[0].fitted_size:
            return
        best = history.latent[values.topk(count).indices]
        frame = self._prior_frame.fitted(best, best.new_full((count,), 1 / count), inertia=0.1 / count**2)
        frame = replace(frame, root=frame.root / 1.5)
        if self._mode_modules:
            self._modes[0].move(frame)
        else:
            self._mode_modules.append(self._new_mode(frame))

    def _train(self, history: History) -> None:
        if self._mode_modules:
            orderings = Orderings.proven(history)
            self.keep(_orderings=orderings.forms)
            history = history[history.fresh & orderings.allow(history.points)]
            owners = nearest_frame([mode.frame for mode in self._modes], history.latent)
            for index, mode in enumerate(self._modes):
                mode.learn(history, owners == index)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        count = sum(
            key.startswith(f"{prefix}_mode_modules.") and key.endswith(".centre") for key in state_dict
        )
        del self._mode_modules[:]
        self._mode_modules.extend(self._new_mode(self._prior_frame) for _ in range(count))
        super()._load_from_state_dict(state_dict, prefix, *args)

"""The default surrogate."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import gpytorch
import torch
from torch import Tensor

from torchis._tensors import log_standard_normal
from torchis.frame import Frame, nearest_frame
from torchis.gp.regression import check_modules
from torchis.history import History
from torchis.parts import Feature, RunState
from torchis.surrogates.base import Prediction, Surrogate
from torchis.surrogates.local.depth import full_depth, possible
from torchis.surrogates.local.kernel import Bowl, DriftingQuadratic
from torchis.surrogates.local.region import Region
from torchis.surrogates.local.warped import WarpedRegression

MOST_CALLS = 5000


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

    def __init__(
        self, kernel: gpytorch.kernels.Kernel | None = None, mean: gpytorch.means.Mean | None = None
    ) -> None:
        super().__init__()
        check_modules(kernel, mean)
        self.kernel, self.mean = kernel, mean
        self._region_modules = torch.nn.ModuleList()
        self.keep(_focused=torch.tensor(False, device="cpu"))

    def setup(self, state: RunState) -> None:
        self._periodic, self._flat = state.target.periodic, state.target.prior.flat_axes
        self._noise = 1.0 if state.target.noise == "unknown" else 1e-3
        root = torch.eye(state.dim, dtype=torch.float64, device=state.device)
        self.keep(_prior_root=root)
        try:
            self._new_region(self._prior_frame).regression.condition(root, root[0], root[0])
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

    def _focus(self, frames: Sequence[Frame], history: History) -> None:
        del self._region_modules[len(frames) :]
        for region, frame in zip(self._regions, frames, strict=False):
            if region.root is not frame.root:
                region.move(frame)
        self._region_modules.extend(self._new_region(frame) for frame in frames[len(self._region_modules) :])
        self._focused.fill_(True)
        self._train(history)

    def update(self, history: History) -> None:
        if not self._focused and (usable := possible(history)).any():
            self._follow_the_best(history[usable])
        self._train(history)

    def forward(self, latent: Tensor) -> Tensor:
        return self._log_density_and_sd(latent)[0]

    def _log_density_and_sd(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        log_density, variance = log_standard_normal(latent), latent.new_ones(len(latent))
        for region, rows in self._shares(latent):
            log_density[rows], variance[rows] = region.moments(latent[rows])
        return log_density, variance.sqrt()

    def predict(self, latent: Tensor) -> Prediction:
        mean, variance = log_standard_normal(latent), latent.new_ones(len(latent))
        if not self._region_modules:
            return Prediction(latent, mean, variance)
        blocks = []
        for region, rows in self._shares(latent):
            mean[rows], variance[rows], block = region.joint(latent[rows])
            blocks.append((rows, block))

        def covariance(index: Tensor) -> Tensor:
            columns = latent.new_zeros(len(latent), len(index))
            for rows, block in blocks:
                places = torch.searchsorted(rows, index).clamp_max(len(rows) - 1)
                columns[rows] = block(places) * (rows[places] == index)
            return columns

        noise = min(float(region.regression.noise.median()) for region in self._regions)
        return Prediction(latent, mean, variance, noise + 1e-10, covariance)

    @property
    def _regions(self) -> list[Region]:
        return cast(list[Region], list(self._region_modules))

    @property
    def _prior_frame(self) -> Frame:
        origin = torch.zeros_like(self._prior_root[0])
        return Frame(origin, self._prior_root, self._periodic, self._periodic).flattened(self._flat)

    def _new_region(self, frame: Frame) -> Region:
        dim = len(frame.centre)
        kernel = copy.deepcopy(self.kernel) or DriftingQuadratic(dim, length=1.5 * math.sqrt(dim) + 0.5)
        return Region(frame, WarpedRegression(kernel, copy.deepcopy(self.mean) or Bowl(), dim, self._noise))

    def _follow_the_best(self, history: History) -> None:
        """With no word from the proposal, fit one frame to the highest points."""
        values, dim = history.log_density, history.latent.shape[1]
        count = max(int((values > values.max() - full_depth(dim)).sum()), min(len(values), 2 * dim + 2))
        if self._region_modules and count < 1.2 * self._regions[0].fitted_size:
            return
        best = history.latent[values.topk(count).indices]
        frame = self._prior_frame.fitted(best, best.new_full((count,), 1 / count), inertia=0.1 / count**2)
        frame = replace(frame, root=frame.root / 1.5)
        if self._region_modules:
            self._regions[0].move(frame)
        else:
            self._region_modules.append(self._new_region(frame))

    def _train(self, history: History) -> None:
        if self._region_modules:
            history = history[history.fresh]
            owners = nearest_frame([region.frame for region in self._regions], history.latent)
            for index, region in enumerate(self._regions):
                region.learn(history, owners == index)

    def _shares(self, latent: Tensor) -> list[tuple[Region, Tensor]]:
        """Each region with the indices of the points that it answers for."""
        if not self._region_modules:
            return []
        owners = nearest_frame([region.frame for region in self._regions], latent)
        shares = [(region, (owners == index).nonzero()[:, 0]) for index, region in enumerate(self._regions)]
        return [(region, rows) for region, rows in shares if len(rows)]

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        count = sum(
            key.startswith(f"{prefix}_region_modules.") and key.endswith(".centre") for key in state_dict
        )
        del self._region_modules[:]
        self._region_modules.extend(self._new_region(self._prior_frame) for _ in range(count))
        super()._load_from_state_dict(state_dict, prefix, *args)

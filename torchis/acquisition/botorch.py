"""BoTorch's acquisition functions as criteria."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchis.acquisition.base import Acquisition
from torchis.core.random import borrowed_torch_generator
from torchis.parts import RunState
from torchis.surrogates import Prediction
from torchis.surrogates.botorch import as_botorch


class BoTorchAcquisition(Acquisition):
    """Ranks candidates with a BoTorch acquisition function, analytic or Monte Carlo.

    A batch is picked one point at a time, each by a model that has seen the earlier picks.

    Args:
        build: From a model, as `as_botorch` gives, and the best mean that it has at an evaluated point,
            to an acquisition function. A class that takes `(model, best_f)`, such as
            `LogExpectedImprovement`, will do.

    Example:
        >>> from botorch.acquisition import UpperConfidenceBound
        >>> criterion = BoTorchAcquisition(lambda model, best: UpperConfidenceBound(model, beta=4.0))
    """

    def __init__(self, build: Callable[[Any, Tensor], Callable[[Tensor], Tensor]]) -> None:
        super().__init__()
        # Called as `(model, best)`, `UpperConfidenceBound` would silently take the best mean for its beta.
        if isinstance(build, torch.nn.Module) or (
            isinstance(build, type) and list(inspect.signature(build).parameters)[1:2] != ["best_f"]
        ):
            raise TypeError(
                "The model changes at each pick, so `build` is called as `build(model, best)`. Pass a "
                "function such as `lambda model, best: UpperConfidenceBound(model, beta=4.0)`."
            )
        self.build = build

    def setup(self, state: RunState) -> None:
        assert state.surrogate is not None
        model, trial = as_botorch(state.surrogate), state.random.fork().normal(2, 1, state.dim)
        try:  # A mistake should show before the first call.
            with borrowed_torch_generator(0):
                shape = tuple(self.build(model, trial.new_zeros(()))(trial).shape)
        except Exception as error:
            raise ValueError(
                f"The acquisition function failed on a trial: {error!r}. `build(model, best)` must return "
                "one that scores single points and needs only `model.posterior`, not `fantasize` or a kernel."
            ) from error
        if shape != (2,):
            raise ValueError(f"The acquisition function scored 2 points with shape {shape}. Return one each.")

    def forward(self, prediction: Prediction) -> Tensor:
        raise NotImplementedError("BoTorch scores points with a whole model, not a prediction. Use `select`.")

    def select(self, candidates: Tensor, n: int, state: RunState) -> Tensor:
        assert state.surrogate is not None
        known = state.history.latent[state.history.log_density.isfinite()]
        best = state.surrogate.predict(known if len(known) else candidates).mean.max()
        picks = candidates.new_empty(0, dtype=torch.long)
        with borrowed_torch_generator(state.random.next_seed()):
            for _ in range(min(n, len(candidates))):
                model = as_botorch(state.surrogate, torch.cat([state.pending.latent, candidates[picks]]))
                scores = self.build(model, best)(candidates[:, None])
                scores = scores.nan_to_num(torch.finfo(scores.dtype).min).index_fill(0, picks, -torch.inf)
                picks = torch.cat([picks, scores.argmax(0, keepdim=True)])
        return picks

"""The base class of criteria that rank candidate points."""

from abc import ABC, abstractmethod
from collections.abc import Set

import torch
from torch import Tensor

from torchis.parts import Feature, Part, RunState
from torchis.surrogates import Prediction


class Acquisition(Part, ABC):
    """A criterion for which candidates to evaluate next. A subclass writes `forward`.

    Example:
        >>> class UpperBound(Acquisition):
        ...     def forward(self, prediction):
        ...         return prediction.mean + 2 * prediction.sd
    """

    needs: Set[Feature] = frozenset({Feature.UNCERTAINTY})

    @abstractmethod
    def forward(self, prediction: Prediction) -> Tensor:
        """A score for each of the `n` candidates in `prediction`, `(n,)`. The highest is taken."""

    def select(self, candidates: Tensor, n: int, state: RunState) -> Tensor:
        """The indices, `(n,)`, of distinct rows of `candidates`, `(m, d)`, to evaluate next.

        Each pick, like each pending point, lowers the variance around it before the next is made.
        """
        assert state.surrogate is not None
        prediction = state.surrogate.predict(torch.cat([candidates, state.pending.latent]))
        index = torch.arange(len(prediction.mean), device=candidates.device)
        taken = index >= len(candidates)
        for pending in index[len(candidates) :, None]:
            prediction = prediction.after_evaluating(pending)
        picks: list[Tensor] = []
        for _ in range(min(n, len(candidates))):
            if picks:
                prediction = prediction.after_evaluating(picks[-1])
            contenders = ~taken & prediction.mean.isfinite() & (prediction.variance > 0)
            scores = _checked(self, self(prediction), contenders)
            lowest = torch.finfo(scores.dtype).min
            picks.append(scores.nan_to_num(lowest).masked_fill(taken, -torch.inf).argmax(0, keepdim=True))
            taken[picks[-1]] = True
        return torch.cat(picks)


def _checked(criterion: Acquisition, scores: object, contenders: Tensor) -> Tensor:
    """A criterion's scores as floats, if they can rank the candidates in the mask `contenders`, `(n,)`."""
    name = type(criterion).__name__
    if not isinstance(scores, Tensor):
        raise TypeError(
            f"{name} returned {type(scores).__module__}.{type(scores).__name__}, not a tensor. "
            "Compute the scores with torch, or wrap them in `torch.as_tensor(scores, device=...)`."
        )
    if scores.shape != contenders.shape:
        raise ValueError(
            f"{name} gave scores of shape {tuple(scores.shape)}. "
            f"Return one for each candidate, shape {tuple(contenders.shape)}."
        )
    if undefined := int((scores.isnan() & contenders).sum()):
        raise ValueError(
            f"{name} gave NaN for {undefined} of {len(scores)} candidates. Look for the log or root of a "
            "negative number, or an overflow. Return -inf for a candidate that must not be chosen."
        )
    return scores.to(contenders.device, torch.float64)


def check_acquisition(acquisition: object) -> Acquisition:
    if not isinstance(acquisition, Acquisition):
        raise TypeError(
            f"acquisition must be an instance of torchis.Acquisition, not {acquisition!r}. "
            "`BoTorchAcquisition` wraps those of BoTorch."
        )
    return acquisition

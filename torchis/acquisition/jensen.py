"""The criterion of bandit importance sampling."""

from torch import Tensor

from torchis.acquisition.base import Acquisition
from torchis.parts import RunState
from torchis.surrogates import Prediction
from torchis.surrogates.links import LINKS, link_of


class UpperJensenBound(Acquisition):
    """GP-UJB: the log of the density's expected value, under the surrogate's own link.

    Example:
        >>> import torch
        >>> mean, variance = torch.tensor([0.0, -1.0]), torch.tensor([0.0, 4.0])
        >>> UpperJensenBound()(Prediction(torch.zeros(2, 1), mean, variance))
        tensor([0., 1.])
    """

    _link = LINKS["log"]

    def setup(self, state: RunState) -> None:
        self._link = link_of(state.surrogate)

    def forward(self, prediction: Prediction) -> Tensor:
        return self._link.log_expected(prediction.mean, prediction.sd)

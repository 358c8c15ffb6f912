"""A criterion that looks one evaluation ahead."""

import torch
from torch import Tensor

from torchis.acquisition.base import Acquisition
from torchis.core.tensors import check_count
from torchis.parts import RunState
from torchis.surrogates import Prediction
from torchis.surrogates.links import LINKS, link_of


class ExpectedIntegratedVariance(Acquisition):
    """The log of how far an evaluation should lower the variance of the density, summed over candidates.

    From Järvenpää, Gutmann, Vehtari and Marttinen, *Parallel Gaussian Process Surrogate Bayesian Inference
    with Noisy Likelihood Evaluations*. The surrogate must model the log of the density.

    Args:
        nodes: The sum runs over this many candidates: those whose density has the most variance.

    Example:
        >>> mean, variance = torch.tensor([0.0, -1.0]), torch.tensor([0.01, 1.0])
        >>> int(ExpectedIntegratedVariance()(Prediction(torch.zeros(2, 1), mean, variance)).argmax())
        1
    """

    def __init__(self, nodes: int = 128) -> None:
        super().__init__()
        self.nodes = check_count("nodes", nodes)

    def setup(self, state: RunState) -> None:
        if link_of(state.surrogate) is not LINKS["log"]:
            raise ValueError("ExpectedIntegratedVariance needs a surrogate with link='log'.")

    def forward(self, prediction: Prediction) -> Tensor:
        variance = prediction.variance
        log_squared_mean = 2 * prediction.mean + variance
        nodes = (log_squared_mean + _log_expm1(variance)).topk(min(self.nodes, len(variance))).indices
        total = (variance + prediction.noise_variance).clamp_min(torch.finfo(variance.dtype).tiny)
        # Rounding can make a nearly known point seem to explain more variance than there is.
        explained = (prediction.covariance(nodes).square() / total[:, None]).minimum(variance[nodes])
        return (log_squared_mean[nodes] + _log_expm1(explained)).logsumexp(1)


def _log_expm1(values: Tensor) -> Tensor:
    return values + (-torch.expm1(-values)).log()

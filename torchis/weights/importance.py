"""Plain importance weights."""

from torchis.core.history import History
from torchis.core.samples import WeightedSamples
from torchis.parts import Feature
from torchis.weights.base import WeightSolver


class ImportanceWeights(WeightSolver):
    """The target's density over the density that each point represents. Other points are left out.

    Example:
        >>> import torch
        >>> zeros = torch.zeros(2, dtype=torch.float64)
        >>> history = History.of(zeros[:, None], torch.tensor([1.0, 3.0]).log(), log_proposal=zeros)
        >>> ImportanceWeights()(history).weights
        tensor([0.2500, 0.7500], dtype=torch.float64)
    """

    needs = frozenset({Feature.WEIGHABLE})

    def forward(self, history: History) -> WeightedSamples:
        drawn = history.weighable
        return WeightedSamples.from_log_weights(drawn.points, drawn.log_density - drawn.log_proposal)

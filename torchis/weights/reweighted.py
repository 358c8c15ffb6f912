"""What `reweight` returns."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchis._kernels.geometry import Whitening
from torchis._kernels.radial import Radial
from torchis.core.doubt import Doubt
from torchis.core.samples import WeightedSamples
from torchis.core.tensors import check_count


@dataclass(frozen=True)
class Fit:
    """A method's weights for the distinct points, `(m,)`, with the figures of `ReweightedSamples`."""

    weights: Tensor
    before: float = math.nan
    after: float = math.nan
    gap: float = math.nan
    doubts: tuple[Doubt, ...] = ()


class ReweightedSamples(WeightedSamples):
    """Draws in their given order, with the weights that a method found and its account of them.

    `reweight` and the solvers make these. For weights of your own, build `WeightedSamples`.

    Attributes:
        discrepancy_before: The method's measure of misfit under equal weights: the kernel Stein
            discrepancy for methods that use scores, and otherwise the energy criterion.
        discrepancy_after: The same under the new weights.
        gap: Certified: no other weights lower the solver's objective by more than this share of it,
            rounding apart. NaN where nothing is minimised.
        doubts: What was found wrong with the weights, each with a remedy.
        normalized: Whether the weights sum to one.

    Example:
        >>> import torchis
        >>> points = torch.linspace(-4, 4, 200)
        >>> better = torchis.reweight(points, score=-points)
        >>> better.discrepancy_after < better.discrepancy_before / 100, better.thin(10).points.shape
        (True, torch.Size([10, 1]))
    """

    def __init__(self, points: Tensor, fit: Fit, normalized: bool = True) -> None:
        super().__init__(points, fit.weights)
        self.weights = self.weights if normalized else fit.weights
        self.discrepancy_before, self.discrepancy_after, self.gap = fit.before, fit.after, fit.gap
        self.doubts, self.normalized = fit.doubts, normalized

    @property
    def fit(self) -> Fit:
        return Fit(self.weights, self.discrepancy_before, self.discrepancy_after, self.gap, self.doubts)

    def __repr__(self) -> str:
        change = f"discrepancy {self.discrepancy_before:.3g} -> {self.discrepancy_after:.3g}"
        return "\n  ".join(
            [f"{super().__repr__()[:-1]}, {change}, gap={self.gap:.1e})", *map(str, self.doubts)]
        )

    @property
    def reliable(self) -> bool:
        """Whether there are no `doubts`. No check can see a region that the draws missed."""
        return not self.doubts

    @property
    def ess(self) -> float:
        """Kish's effective sample size. Repeated rows count separately."""
        return super().ess * float(self.weights.sum()) ** 2

    def thin(self, m: int) -> WeightedSamples:
        """`m` equally weighted points that stand for all of them. A heavy point may appear more than once.

        Each is the one that brings those before it closest to the whole, by the energy distance
        on whitened coordinates. So the first `k` are also the answer for `k`.
        """
        self.require_distribution("thinned form")
        m, used = check_count("m", m), self.weights > 0
        points, weights = self.points[used], self.weights[used]
        whitening = Whitening.of(self.draws(max(1000, 10 * points.shape[1])))
        distances = Radial(whitening.points(points), Tensor.sqrt_)
        pull, cost, chosen = distances.times(weights), torch.zeros_like(weights), []
        for _ in range(m):
            chosen.append(cost.add_(pull).argmin()[None])
            cost -= distances.block(chosen[-1], slice(None))[0]
        return WeightedSamples(points[torch.cat(chosen)])

    def require_distribution(self, wanted: str) -> None:
        super().require_distribution(wanted)
        if not self.normalized:
            raise ValueError(
                f"Samples whose weights do not sum to one have no {wanted}. "
                "Use `mean` or `expectation`, or pass normalize=True."
            )

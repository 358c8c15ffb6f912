"""What `reweight` returns."""

import math
from collections.abc import Mapping

from torch import Tensor

from torchis.core.history import History
from torchis.core.layout import Layout
from torchis.result.derived import Derived
from torchis.result.posterior import Posterior
from torchis.result.scales import Scales
from torchis.weights.reweighted import Fit, ReweightedSamples


class ReweightedDraws(Posterior, ReweightedSamples):
    """`ReweightedSamples` with their names. They print, plot and export as a `Result` does.

    Attributes:
        names: The name of each column.
        notes: Facts that the summary prints, such as whether the draws were thinned.

    Example:
        >>> import torch, torchis
        >>> rate = torch.linspace(-4, 6, 200)
        >>> better = torchis.reweight({"rate": rate}, score={"rate": 1 - rate})
        >>> float(better.to_pandas().loc["rate", "mean"].round(2))
        1.0
    """

    layout: Layout
    scales: Scales
    derived: Derived
    doubts: tuple
    interval_errors = None

    def __init__(
        self,
        points: Tensor,
        fit: Fit,
        normalized: bool,
        layout: Layout,
        scales: Scales,
        notes: Mapping[str, str],
    ) -> None:
        super().__init__(points, fit, normalized)
        self.layout, self.scales, self.notes = layout, scales, notes
        self.derived = Derived(self, History.of(points[:0], points[:0, 0]), scales)  # There are none.

    @property
    def samples(self) -> ReweightedSamples:
        """These very samples, for code that takes a `Result` too."""
        return self

    def facts(self) -> dict[str, str]:
        change = f"{self.discrepancy_before:.3g} -> {self.discrepancy_after:.3g}"
        return {
            **self.notes,
            "draws": f"{len(self):,}, with an effective size of {self.ess:,.1f}",
            "discrepancy": change if math.isnan(self.gap) else f"{change}, with a gap of {self.gap:.1e}",
        }

    def figures(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in ("ess", "discrepancy_before", "discrepancy_after")}

    def by_name(self, points: Tensor) -> dict[str, Tensor]:
        layout, order = self.layout.gathered()
        return layout.split(points[..., order])

"""What a run's result and reweighted draws have in common: they print, plot and export alike."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchis.core.doubt import Doubt
from torchis.core.layout import Layout
from torchis.core.samples import WeightedSamples
from torchis.result import export, posterior_plot, summary
from torchis.result.derived import Derived
from torchis.result.scales import Scales

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Labels = Mapping[str, str | Sequence[str]] | Sequence[str] | None


class Posterior:
    """Weighted samples with names and a verdict."""

    if TYPE_CHECKING:  # Fields in one subclass and attributes in another.

        @property
        def samples(self) -> WeightedSamples: ...
        @property
        def layout(self) -> Layout: ...
        @property
        def doubts(self) -> tuple[Doubt, ...]: ...
        @property
        def interval_errors(self) -> Tensor | None: ...
        @property
        def scales(self) -> Scales: ...
        @property
        def derived(self) -> Derived: ...

    @property
    def reliable(self) -> bool:
        """Whether no check found a reason for doubt."""
        return not self.doubts

    @property
    def names(self) -> list[str]:
        """The name of each of the `D` columns."""
        return self.layout.names

    def facts(self) -> dict[str, str]:
        """The lines that are printed between the table and the verdict."""
        raise NotImplementedError

    def figures(self) -> dict[str, float]:
        """The numbers that exports carry in their `attrs`."""
        raise NotImplementedError

    def by_name(self, points: Tensor) -> dict[str, Tensor]:
        """Rows, `(..., D)`, as a dict of `(..., *shape)` tensors, one a parameter."""
        return self.layout.split(points)

    def draws_by_name(self, n: int, seed: int | None = 0) -> dict[str, Tensor]:
        """The same draws as `draws`, in a dict of `(n, *shape)` tensors, one a parameter or Pyro site.

        Pyro sites have the dtype that their model expects, so the dict goes straight into `Predictive`.
        """
        dtypes, draws = self.layout.dtypes, self.by_name(self.samples.draws(n, seed))
        return {
            name: values.to(getattr(torch, dtypes.get(name, "float64"))) for name, values in draws.items()
        }

    def plot_posterior(
        self,
        truths: Any = None,
        *,
        parameters: Sequence[str] | None = None,
        labels: Labels = None,
        color: Any = None,
        label: str | None = None,
        fig: "Figure | None" = None,
    ) -> "Figure":
        """A corner plot, with contours that hold 68% and 95% of the posterior.

        Args:
            truths: Values to mark: one for each column, `(D,)`, or a dict of some by name.
            parameters: The names to show. The default is all that are not fixed, then the derived values.
            labels: Text for the axes, by name or one for each that is shown. It may hold TeX, as `$\\mu$`.
            color: Any matplotlib colour.
            label: This posterior's name in the legend.
            fig: A corner plot to draw over, whose panels are matched by name, or an empty figure.
        """
        return posterior_plot.plot_posterior(self, truths, parameters, labels, color, label, fig)

    def to_pandas(self, draws: int | None = None, seed: int | None = 0) -> Any:
        """The printed table as a `DataFrame`, with the verdict and any evidence in its `attrs`.

        Given a number of `draws`, it has instead that many equally weighted rows: the parameters, then
        the derived values.
        """
        return export.summary_frame(self) if draws is None else export.draws_frame(self, draws, seed)

    def to_arviz(self, n: int | None = None, seed: int | None = 0) -> Any:
        """`n` equally weighted draws, 4,000 by default, as one ArviZ chain; `attrs` has the verdict."""
        return export.to_arviz(self, self.samples.choose(export.DRAWS if n is None else n, seed))

    def to_getdist(self, labels: Labels = None) -> Any:
        """GetDist's `MCSamples`, with the weights, the bounds, the derived values and any `labels`."""
        return export.to_getdist(self, labels)

    def _repr_html_(self) -> str:
        return summary.as_html(self)

    def __repr__(self) -> str:
        return summary.as_text(self)

"""The answer to a run."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchis.estimate import Estimate, Milestone
from torchis.history import History
from torchis.layout import Layout
from torchis.parts import RunState
from torchis.result import export, posterior_plot, run_plots
from torchis.result.summary import as_html, as_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result(Estimate):
    """A posterior, its evidence and a verdict. Print it for a summary.

    Attributes:
        samples: The best estimate of the posterior, as `WeightedSamples` in the user's parameters.
        evaluated: The points paid for that can be weighted, with their weights.
        log_evidence: The log of the integral of likelihood times prior.
        log_evidence_error: Its standard error.
        doubts: Why the answer cannot be trusted, each with a remedy; empty if it can.
        diagnostics: Named figures behind the verdict.
        notes: Facts about the run that the summary prints, by name.
        interval_errors: The standard error of each end of each 95% interval, `(D, 2)`, or `None`.
        num_evaluations: How many calls the run made.
        history: Every evaluation.
        trace: The evidence after each batch.
        layout: The parameters' names and shapes.

    Example:
        >>> import torchis
        >>> target = torchis.Target(lambda p: -p["rate"], {"rate": (0, 1)})
        >>> result = torchis.AdaptiveLoop(target, proposal=torchis.proposals.FromPrior(), seed=0).run(100)
        >>> result.reliable, result.names, result.draws(50).shape
        (True, ['rate'], torch.Size([50, 1]))
        >>> figure = result.plot_posterior(truths={"rate": 0.4})
        >>> list(result.to_pandas().loc["rate"].index)
        ['mean', 'sd', '2.5%', '50%', '97.5%']
    """

    num_evaluations: int
    history: History
    trace: tuple[Milestone, ...]
    layout: Layout

    @classmethod
    def of(cls, estimate: Estimate, state: RunState, calls: int, trace: Sequence[Milestone]) -> "Result":
        """The result of a run that has reached `state` after `calls` calls. A loop makes it."""
        return cls._of(estimate, state.target.layout, state.history, calls, trace)

    @classmethod
    def _of(
        cls, estimate: Estimate, layout: Layout, history: History, calls: int, trace: Sequence[Milestone]
    ) -> "Result":
        answer = {field.name: getattr(estimate, field.name) for field in fields(Estimate)}
        return cls(**answer, num_evaluations=calls, history=history, trace=tuple(trace), layout=layout)

    @property
    def reliable(self) -> bool:
        """Whether no check found a reason for doubt."""
        return not self.doubts

    @property
    def names(self) -> list[str]:
        """The name of each of the `D` columns."""
        return self.layout.names

    def draws(self, n: int, seed: int | None = 0) -> Tensor:
        """`n` equally weighted draws, `(n, D)`. One seed gives one answer."""
        return self.samples.draws(n, seed)

    def draws_by_name(self, n: int, seed: int | None = 0) -> dict[str, Tensor]:
        """The same draws as a dict of `(n, *shape)` tensors, one a parameter or Pyro site.

        Pyro sites have the dtype that their model expects, so the dict goes straight into `Predictive`.
        """
        dtypes, draws = self.layout.dtypes, self.layout.split(self.draws(n, seed))
        return {
            name: values.to(getattr(torch, dtypes.get(name, "float64"))) for name, values in draws.items()
        }

    def plot_posterior(self, truths: Any = None, *, parameters: Sequence[str] | None = None) -> "Figure":
        """A corner plot, with contours that hold 68% and 95% of the posterior.

        Args:
            truths: Values to mark: one for each column, `(D,)`, or a dict of some by name.
            parameters: The names to show. The default is all that are not fixed.
        """
        return posterior_plot.plot_posterior(self, truths, parameters)

    def plot_progress(self) -> "Figure":
        """The evidence and each check as the calls were spent, over the value that each call found."""
        return run_plots.plot_progress(self)

    def plot_emulator(self) -> "Figure":
        """What the surrogate predicted before each call, against what the call returned."""
        return run_plots.plot_emulator(self)

    def plot_calls(self, *, parameters: Sequence[str] | None = None) -> "Figure":
        """Where the calls went, by stage, over the posterior: one panel for every two `parameters`."""
        return run_plots.plot_calls(self, parameters)

    def to_pandas(self) -> Any:
        """The printed table as a `DataFrame`, with the evidence and the verdict in its `attrs`."""
        return export.to_pandas(self)

    def to_arviz(self, n: int = 4000, seed: int | None = 0) -> Any:
        """`n` equally weighted draws as one ArviZ chain; `.posterior.attrs` has the evidence and verdict."""
        return export.to_arviz(self, n, seed)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to one `.npz` file, which holds no code."""
        from torchis.result import storage  # It imports this module.

        storage.save(self, path)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Result":
        """Read a result that `save` wrote. It needs neither the likelihood nor the prior."""
        from torchis.result import storage

        return storage.load(path)

    def _repr_html_(self) -> str:
        return as_html(self)

    def __repr__(self) -> str:
        return as_text(self)

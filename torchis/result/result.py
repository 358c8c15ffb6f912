"""The answer to a run."""

import math
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchis.core.estimate import Estimate, Milestone
from torchis.core.history import History
from torchis.core.layout import Layout
from torchis.parts import RunState
from torchis.result import export, fit_plot, run_plots, sensitivity
from torchis.result.derived import Derived
from torchis.result.findings import Finding
from torchis.result.modes import Mode, clusters, modes_of
from torchis.result.origin import Lacking, Live, Predictions, Stored
from torchis.result.posterior import Posterior
from torchis.result.predictions import Predicted
from torchis.result.scales import Scales
from torchis.result.summary import with_error
from torchis.targets import Target

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result(Posterior, Estimate):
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
    origin: Live | Stored = field(default=Stored())

    @classmethod
    def of(cls, estimate: Estimate, state: RunState, calls: int, trace: Sequence[Milestone]) -> "Result":
        """The result of a run that has reached `state` after `calls` calls. A loop makes it."""
        answer = {field.name: getattr(estimate, field.name) for field in fields(Estimate)}
        target, history = state.target, state.history
        if (cut := target.prior.cut) is not None:
            answer["log_evidence_error"] = math.hypot(estimate.log_evidence_error, cut.error)
        origin = Live(target, state.surrogate, history, estimate.samples, estimate.evaluated.points)
        return cls(
            **answer,
            num_evaluations=calls,
            history=history,
            trace=tuple(trace),
            layout=target.layout,
            origin=origin,
        )

    def rejoined(self, target: Target) -> "Result":
        """A loaded result with the target that it came from, as a loop reads it from the run's directory."""
        known = self.history, self.samples, self.evaluated.points
        return replace(self, origin=Live(target, None, *known, saved=self.origin.stored))

    @cached_property
    def scales(self) -> Scales:
        return self.origin.scales or Scales.unknown(self.layout.width)

    @cached_property
    def derived(self) -> Derived:
        """The posterior of each value that the likelihood returned beside its own, as `WeightedSamples`.

        Each comes from an emulator of that value, and has its own `error`, `doubts` and `reliable`.
        """
        return Derived(self.samples, self.history, self.scales, self.origin.outputs)

    @property
    def best_fit(self) -> Tensor:
        """The MAP point in the user's parameters, `(D,)`: the emulator's, or else the best of the calls."""
        return self.origin.best_fit

    @property
    def predictions(self) -> dict[str, Predicted]:
        """For each data set by name: its `observed`, `mean`, `model_band`, `band`, `sd` and `residuals`."""
        return self.origin.predictions.warned()

    @property
    def forecasts(self) -> dict[str, Predicted]:
        """As `predictions`, for each array of outputs of which some have no datum. The others are NaN."""
        return self.origin.forecasts.warned()

    @property
    def findings(self) -> tuple[Finding, ...]:
        """What the fit shows about the model and the data, each with a `name`, a `reason` and a `remedy`."""
        return self.origin.findings

    @cached_property
    def modes(self) -> tuple[Mode, ...]:
        """The separate modes of the posterior, heaviest first, each with its `mass`, `mean` and `sd`."""
        index = self.mode_index
        if index is None or len(index) != len(self.samples):
            index = clusters(self.samples, self.scales)
        return modes_of(self.samples, index, self.scales)

    def draws(self, n: int, seed: int | None = 0) -> Tensor:
        """`n` equally weighted draws, `(n, D)`. One seed gives one answer."""
        return self.samples.draws(n, seed)

    def with_prior(self, prior: Any) -> "Result":
        """The posterior and the evidence under another prior, with no new call.

        It is in doubt where the new prior has mass that the run did not explore, or leaves too few draws.

        Args:
            prior: In any form that `Target` takes, or a target that has it. A dict may name only the
                parameters whose prior changes.

        Example:
            >>> import torchis
            >>> target = torchis.Target(lambda p: 0.0, {"rate": (0, 1)})
            >>> result = torchis.AdaptiveLoop(target, proposal=torchis.proposals.FromPrior(), seed=0).run(500)
            >>> result.with_prior({"rate": (0, 0.5)}).reliable, result.with_prior({"rate": (0, 2)}).reliable
            (True, False)
        """
        return sensitivity.with_prior(self, prior)

    def plot_fit(
        self,
        x: Any = None,
        *,
        data: Any = None,
        xlabel: str | None = None,
        labels: Sequence[str] | None = None,
        color: Any = None,
    ) -> "Figure":
        """The data, the 95% bands of the model and of new data, forecasts and residuals: a panel a series.

        Args:
            x: Where the data of a series lie, such as their times, or a dict of that for each data set.
                The default is the data's own labels, if they have any.
            data: What to compare the outputs with, where only the user's own `log_likelihood` knows.
            xlabel: Text for the horizontal axis. It may hold TeX, as may `labels`.
            labels: Text for the vertical axis of each panel.
            color: Any matplotlib colour.
        """
        predictions = self.origin.predictions
        try:
            forecasts = self.origin.forecasts
        except Lacking:
            forecasts = Predictions({}, ())
        doubts = (*self.doubts, *predictions.doubts, *forecasts.doubts)
        return fit_plot.plot_fit(predictions.sets, forecasts.sets, doubts, x, data, labels, xlabel, color)

    def plot_progress(self) -> "Figure":
        """The evidence and each check as the calls were spent, over the value that each call found."""
        return run_plots.plot_progress(self)

    def plot_emulator(self) -> "Figure":
        """What the surrogate predicted before each call, against what the call returned."""
        return run_plots.plot_emulator(self)

    def plot_calls(self, *, parameters: Sequence[str] | None = None) -> "Figure":
        """Where the calls went, by stage, over the posterior: one panel for every two `parameters`."""
        return run_plots.plot_calls(self, parameters)

    def to_arviz(self, n: int | None = None, seed: int | None = 0) -> Any:
        """`n` equally weighted draws as one ArviZ chain; `.posterior.attrs` has the evidence and verdict.

        Known data come too, with new data and pointwise log-likelihoods for `az.plot_ppc` and `az.loo`.
        The default is 4,000 draws, or those for which a loaded result holds these.
        """
        count = export.DRAWS if n is None else n
        try:
            predictions = self.origin.predictions
        except Lacking:
            return export.to_arviz(self, self.samples.choose(count, seed))
        observed = {
            name: each.observed for name, each in predictions.sets.items() if each.observed is not None
        }
        for doubt in predictions.doubts if observed else ():
            warnings.warn(str(doubt), stacklevel=2)
        try:
            simulated = self.origin.simulate(n, seed) if observed else None
        except Lacking as lack:
            warnings.warn(str(lack), stacklevel=2)
            simulated = None
        rows = self.samples.choose(count, seed) if simulated is None else simulated.rows
        return export.to_arviz(self, rows, observed, simulated)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to one `.npz` file, which holds no code."""
        from torchis.result import storage  # It imports this module.

        storage.save(self, path)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Result":
        """Read a result that `save` wrote, or a run's directory. It needs neither likelihood nor prior.

        A run that is not finished gives its calls, its phase and its running evidence, with no draws and the
        doubt `unfinished`. Reading is safe while it goes on.
        """
        from torchis.loop.watch import load_directory
        from torchis.result import storage

        path = Path(path).expanduser()
        return load_directory(path) if path.is_dir() else storage.load(path)

    def facts(self) -> dict[str, str]:
        calls = str(self.num_evaluations)
        if failed := int((self.history.failed & self.history.fresh).sum()):
            calls += f" ({failed} failed and count as impossible)"
        lines = {"log evidence": with_error(self.log_evidence, self.log_evidence_error), "calls": calls}
        if {"modes", "starts"} <= set(self.diagnostics):
            lines["modes"] = "{modes:.0f} found, from {starts:.0f} starting point(s)".format(
                **self.diagnostics
            )
        return lines | dict(self.notes)

    def figures(self) -> dict[str, float]:
        return {
            name: getattr(self, name) for name in ("log_evidence", "log_evidence_error", "num_evaluations")
        }

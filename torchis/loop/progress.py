"""Telling the user how a run is going: the progress bar, the log and the callback."""

import logging
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from torchis.core.progress import Bar

if TYPE_CHECKING:
    from torchis.loop.adaptive import AdaptiveLoop

Callback = Callable[["AdaptiveLoop"], Any]

logger = logging.getLogger("torchis")

_LAYOUT = "{n_fmt}/{total_fmt} calls |{bar}| {elapsed}, %s{postfix}"


class Progress:
    """Follows one `run`. Its bar shows the calls, the time left if the budget is spent, and the evidence.

    Attributes:
        stopped: Whether the callback has asked for the run to stop.
    """

    def __init__(self, loop: "AdaptiveLoop", budget: int, shown: bool, callback: Callback | None) -> None:
        if not (callback is None or callable(callback)):
            raise TypeError(f"callback must be a function of the loop, not {callback!r}.")
        self._loop, self._budget, self._callback = loop, budget, callback
        self._updates, self.stopped = len(loop.trace), False
        layout, spent = _LAYOUT % "at most {remaining} left", loop.num_evaluations
        self._bar = Bar(total=budget, initial=spent, disable=not shown, bar_format=layout, smoothing=0.05)

    def __enter__(self) -> "Progress":
        logger.info("Starting with %d of at most %d calls made.", self._loop.num_evaluations, self._budget)
        return self

    def __exit__(self, failure: type | None, *details: Any) -> None:
        if failure is None:  # A run may well end with budget to spare.
            self._bar.bar_format = _LAYOUT % "done"
            logger.info(
                "%s after %d calls.", "Stopped" if self.stopped else "Done", self._loop.num_evaluations
            )
        self._bar.close()

    def report(self) -> None:
        """Show where the run stands, and pass on the parts' last update if it is new."""
        loop, trace = self._loop, self._loop.trace
        updated, self._updates = len(trace) > self._updates, len(trace)
        evidence = "not yet known"
        if trace and math.isfinite(trace[-1].log_evidence):
            self._bar.set_postfix_str(f"log evidence {trace[-1].log_evidence:.2f}", refresh=False)
            evidence = f"{trace[-1].log_evidence:.2f} +/- {trace[-1].log_evidence_error:.2f}"
        self._bar.update(loop.num_evaluations - self._bar.n)
        if updated and logger.isEnabledFor(logging.INFO):
            history = loop.history
            stage = history.stages[int(history.stage[-1])].label or "Update"
            logger.info("%s: %d of %d calls, log evidence %s", stage, trace[-1].calls, self._budget, evidence)
        if updated and self._callback is not None and not self.stopped:
            try:
                self.stopped = bool(self._callback(loop))
            except StopIteration:
                self.stopped = True

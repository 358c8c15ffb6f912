"""A run's directory: whether it fits the problem, the answer that it keeps, and what to tell the user."""

import os
import warnings
from contextlib import suppress
from dataclasses import replace

import torch

from torchis.loop.devices import moved
from torchis.loop.earlier import rescore
from torchis.loop.fingerprint import problem_change
from torchis.loop.journal import Journal, JournalError
from torchis.loop.likelihood import Fingerprint, differences, likelihood_fingerprint
from torchis.loop.method import Method
from torchis.loop.probes import informed
from torchis.loop.progress import logger
from torchis.loop.record import Event, Record
from torchis.result import Result
from torchis.targets import Target

ANSWER = "result.npz"
_REMEDIES = {
    "changed_prior": "Put the old prior back, or use another directory and pass this one as `evaluations`.",
    "changed_data": "Put the old data back, or use a directory for each set.",
    "changed_seed": "Leave the seed out to resume that run, or use another directory.",
}


class Directory:
    """Opens the run that is stored at `path`, or else stores the `new` one there. With no path it is idle.

    Attributes:
        record: The run.
    """

    def __init__(
        self,
        path: str | os.PathLike[str] | None,
        new: Record,
        target: Target,
        seed: int | None,
        method: Method,
    ) -> None:
        self.record, self._target = new, target
        self._answer: Result | None = None
        self._journal = None if path is None else Journal(path)
        self._num_read, self._changes = 0, ""
        self._fingerprint: Fingerprint = {}
        self._called = self._outdated = False
        if self._journal is None:
            return
        saved = _saved_answer(self._journal)  # First, since a job may be about to finish.
        self.record = record = self._journal.read() or new
        record.journal, self._num_read = self._journal, len(record.values)
        if saved is not None and (count := int(saved.history.fresh.sum())) > self._num_read:
            raise self._journal.refusal(
                "damaged",
                f"is missing or cut short: it has {self._num_read} values, and {ANSWER} beside it has "
                f"{count}. Restore it from a copy, read the answer with `Result.load`, or pass {ANSWER} as "
                "`evaluations` to a run in another directory.",
            )
        change = problem_change(record.problem, new.problem)
        if seed not in (None, record.seed):
            change = change or ("changed_seed", f"the seed {record.seed}, not {seed}")
        if change:
            raise self._journal.refusal(change[0], f"holds a run with {change[1]}. {_REMEDIES[change[0]]}")
        if self._num_read:
            logger.info("Read %d values from %s.", self._num_read, self._journal.directory)
        rescore(target, record.values)
        self._compare_likelihoods()
        if record.finished_within(None) and (event := record.last("method")) and method.is_like(event.detail):
            self._answer = self._matching(saved)

    def answer(self, budget: int | None, device: torch.device) -> Result | None:
        """The stored answer, unless the run has gone on, or might with this budget."""
        if self._answer is None or not self.record.finished_within(budget):
            return None
        return self._answer if self._answer.history.points.device == device else moved(self._answer, device)

    def forget_answer(self) -> None:
        self._answer = None

    def keep_answer(self, result: Result, budget: int | None) -> None:
        record, self._answer = self.record, None
        if self._journal is None or (record.finished_within(budget) and not self._outdated):
            return
        try:
            with record.exclusive():
                record.save()
                result.save(self._journal.directory / ANSWER)
                record.events.append(Event("finish", len(record.values), budget or 0))
                record.save()
            self._outdated = False
        except Exception as error:  # The evaluations are safe, and the user still gets the answer.
            warnings.warn(f"The answer could not be stored beside its run: {error}", stacklevel=3)

    def annotated(self, result: Result) -> Result:
        """The result, with a note of what was read from disk."""
        if self._journal is None or not self._num_read:
            return result
        total = len(self.record.values)
        share = (
            "every value, with no new call"
            if total == self._num_read
            else f"{self._num_read} of {total} values"
        )
        notes = {"from disk": f"{share} ({self._journal.directory})"}
        if self._changes:
            notes["likelihood"] = f"CHANGED since values were stored: {self._changes}"
        return replace(result, notes={**result.notes, **notes})

    def after_values(self) -> None:
        if not self._called and len(self.record.values) > self._num_read:
            self._called = True
            self.forget_what_calls_change()

    def forget_what_calls_change(self) -> None:
        """What the likelihood alters as it runs, such as a count of its calls, is no part of its identity."""
        if self._journal is not None and self._called:
            now = likelihood_fingerprint(self._target.function)
            if altered := differences(self._fingerprint, now):
                self._fingerprint = self._fingerprint | dict.fromkeys(altered)
                self.record.events.append(Event("likelihood", self._num_read, detail=self._fingerprint))
                with suppress(JournalError):  # An error may be on its way already, and must not be masked.
                    self.record.catch_up()

    def _compare_likelihoods(self) -> None:
        assert self._journal is not None
        self._fingerprint = likelihood_fingerprint(self._target.function)
        # Of each time that the run was opened, the last fingerprint counts, if any value came of it.
        events = [event for event in self.record.events if event.kind == "likelihood"]
        earlier = {event.seen: event.detail for event in events if event.seen < self._num_read}
        changed = dict.fromkeys(
            name for old in earlier.values() for name in differences(old, self._fingerprint)
        )
        self._changes = ", ".join(list(changed)[:5])
        self.record.events.append(Event("likelihood", self._num_read, detail=self._fingerprint))
        if changed:
            warnings.warn(
                f"The likelihood has changed since values were stored in {self._journal.directory}: "
                f"{self._changes}. They are used all the same. If it now gives other values, use a new "
                "directory.",
                stacklevel=4,
            )

    def _matching(self, saved: Result | None) -> Result | None:
        """The saved answer, if it rests on the values that the record has."""
        self._outdated = True
        if saved is None:
            return None
        used = saved.history.log_likelihood[saved.history.fresh].sort().values
        held = self.record.values.between(0, self._num_read).log_likelihood.sort().values
        self._outdated = used.shape != held.shape or not torch.allclose(used, held, rtol=1e-8, atol=1e-8)
        return None if self._outdated else saved.rejoined(informed(self._target, self.record, False).target)


def _saved_answer(journal: Journal) -> Result | None:
    with suppress(OSError, ValueError):
        return Result.load(journal.directory / ANSWER)
    return None

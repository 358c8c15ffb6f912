"""One run that is killed many times, and the audit of what it stored."""

import collections
import itertools
import json
import os
import random
import tempfile
import time
from pathlib import Path

import problem

import torchis

HERE = Path(__file__).parent.absolute()
KILLS = 20
IN_FLIGHT = 0.5  # Seconds that a value may take from its worker to the disk, on a busy machine.
CHANCE = random.Random(0)
# Calls run in the worker itself with no time limit, and in its child with one. Drivers take turns.
TIME_LIMITS = itertools.cycle(["0", "600"])


def wait_for(condition, what, seconds=300):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"Gave up waiting for {what}."
        time.sleep(0.1)
    return found


class Trial:
    def __init__(self):
        self.folder = Path(tempfile.mkdtemp(dir=os.environ["SCRATCH_DIR"]))
        self._outages = []

    @property
    def done(self):
        return (self.folder / "fit.npz").exists()

    def notes(self, event):
        log = self.folder / "calls.log"
        lines = log.read_text("utf-8").split("\n")[:-1] if log.exists() else []
        return [note for note in map(json.loads, lines) if note["event"] == event]

    def call_in_progress(self):
        """Wait for a few calls to finish and another to start. Return its note, or None if the run ends."""
        goal = len(self.notes("finished")) + CHANCE.randint(2, 5)
        wait_for(lambda: self.done or len(self.notes("finished")) >= goal, "calls to finish")
        started = len(self.notes("started"))
        wait_for(lambda: self.done or len(self.notes("started")) > started, "a call to start")
        call = self.notes("started")[-1]
        time.sleep(CHANCE.uniform(0, 0.4))
        return None if self.done else call

    def note_outage(self, began):
        """Say that from `began` until now, something was being killed."""
        self._outages.append((began, time.time()))

    def audit(self):
        """Check the stored values and the answer, and count what the kills have cost."""
        result = torchis.Result.load(self.folder / "fit.npz")
        history, finishes = result.history, collections.defaultdict(list)
        stored = dict(zip(map(tuple, history.points.tolist()), history.log_likelihood.tolist(), strict=True))
        for note in self.notes("finished"):
            finishes[tuple(note["point"])].append(note["time"])
        unused = [
            when for point, times in finishes.items() for when in times[: -1 if point in stored else None]
        ]
        # How long each had been finished when the kill came. It is negative if the kill came first.
        ages = [
            min((began - when for began, ended in self._outages if when < ended), default=1e9)
            for when in unused
        ]
        lost = sum(age > IN_FLIGHT for age in ages)
        wrong = [point for point, value in stored.items() if not abs(value - problem.exact(point)) < 1e-9]
        evidence = abs(result.log_evidence - problem.LOG_EVIDENCE)
        means = zip(result.samples.mean.tolist(), problem.MEAN, problem.SD, strict=True)
        mean = max(abs(found - true) / sd for found, true, sd in means)
        print(
            f"  {len(stored)} values stored, {len(wrong)} wrong, {lost} lost. "
            f"Calls cut short: {len(self.notes('started')) - len(self.notes('finished'))}. "
            f"Finished as the driver went down: {sum(age <= 0 for age in ages)}. "
            f"Killed on the way to the disk, after seconds: {[round(age, 3) for age in ages if age > 0]}.\n"
            f"  Log evidence off by {evidence:.3f}, means by {mean:.3f} sd; reliable: {result.reliable}.",
            flush=True,
        )
        assert not wrong
        assert stored.keys() <= finishes.keys()
        assert not lost
        assert result.reliable
        assert evidence < 0.1
        assert mean < 0.1

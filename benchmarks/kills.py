"""SIGKILL at random moments, over the methods: `python -m benchmarks.kills`.

Each run is killed and resumed until it ends, and is then compared with one that was never disturbed.
"""

import collections
import multiprocessing
import random
import sqlite3
import tempfile
import time
from contextlib import closing
from pathlib import Path

import torch

import torchis
from benchmarks.report import table, write_section
from torchis.methods import ais, bis, default, radis

METHODS = {"sample": (default, 80), "bis": (bis, 40), "radis": (radis, 80), "ais": (ais, 200)}
KILLS = {"sample": 14, "bis": 12, "radis": 12, "ais": 12}


def run(method, budget, folder, pause):
    """Run or resume in `folder`. The likelihood notes each call in a file of its own as it returns."""

    def log_likelihood(x):
        time.sleep(pause)
        with (folder / "calls").open("a") as calls:
            print(float(x[0]), file=calls)
        return -0.5 * (x[0] ** 2 + (x[1] - 0.2 * x[0] ** 2) ** 2)

    target = torchis.Target(log_likelihood, [(-6, 6), (-6, 6)])
    return method(target, seed=0, budget=budget, directory=folder).run()


def returned(folder):
    path = folder / "calls"
    return [float(line) for line in path.read_text("utf-8").split()] if path.exists() else []


def stored(folder):
    with closing(sqlite3.connect(folder / "journal.sqlite")) as db:
        begun = db.execute("PRAGMA user_version").fetchone()[0]
        return {x for (x,) in db.execute("SELECT x0 FROM evaluations")} if begun else set()


def identical(one, other):
    def tensors(result):
        evidence = torch.tensor([result.log_evidence, result.log_evidence_error], dtype=torch.float64)
        return result.history.points, result.samples.points, result.samples.weights, evidence

    return all(map(torch.equal, tensors(one), tensors(other))) and one.doubts == other.doubts


def kill_and_resume(method, budget, kills, seed=0, pause=0.02):
    """Counts of what happened over that many kills."""
    moments, counts = random.Random(seed), collections.Counter()
    with tempfile.TemporaryDirectory() as root:
        run(method, budget, Path(root, "warm"), 0)  # Forked children then have nothing left to import.
        start = time.perf_counter()
        unbroken = run(method, budget, Path(root, "unbroken"), pause)
        duration = time.perf_counter() - start
        while counts["kills"] < kills:
            folder = Path(tempfile.mkdtemp(dir=root))
            while counts["kills"] < kills and len(stored(folder)) < unbroken.num_evaluations:
                earlier = len(returned(folder))
                child = multiprocessing.get_context("fork").Process(
                    target=run, args=(method, budget, folder, pause)
                )
                child.start()
                child.join(moments.uniform(0, 0.8 * duration))
                child.kill()
                child.join()
                counts["kills"] += child.exitcode < 0
                counts["crashes"] += child.exitcode > 0
                if child.exitcode > 0:
                    return counts
                # The last value may have been on its way to the disk. Any other must be there.
                counts["lost"] += len(set(returned(folder)[earlier:-1]) - stored(folder))
            counts["runs"] += 1
            counts["identical"] += identical(run(method, budget, folder, 0), unbroken)
            counts["repeated"] += len(returned(folder)) - unbroken.num_evaluations
    return counts


def main():
    rows = []
    for seed, (name, (method, budget)) in enumerate(METHODS.items()):
        counts = kill_and_resume(method, budget, KILLS[name], seed)
        same = f"{counts['identical']} of {counts['runs']}"
        rows.append(
            [f"`{name}`", counts["kills"], counts["crashes"], counts["lost"], counts["repeated"], same]
        )
    header = [
        "Method",
        "Kills",
        "Failed to resume",
        "Values lost",
        "Killed while writing",
        "Runs equal to unbroken",
    ]
    text = f"""## Killed runs

Serial runs in two dimensions, with calls of 20 ms, get SIGKILL at random moments: in a call, a refit,
a write or the replay of an earlier part. Each is resumed until it ends, and its points, weights and evidence
are compared bit for bit with those of an unbroken run. A kill between a call's return and the end of its
write repeats that one call; the fifth column counts these. Seed 0, from `python -m benchmarks.kills`.

{table(header, rows)}
"""
    write_section("benchmarks.md", "kills", text)


if __name__ == "__main__":
    main()

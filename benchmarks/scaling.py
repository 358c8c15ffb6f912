"""How the default method's cost grows with dimension and budget: `python -m benchmarks.scaling`."""

import math
import multiprocessing
import resource
import statistics
import subprocess
import sys

from benchmarks.problems import PROBLEMS, correlated
from benchmarks.report import table, write_section
from benchmarks.scoring import run_torchis


def forced(budget):
    """Spend the whole budget, and report the peak memory of this process in GB."""
    run = run_torchis(PROBLEMS["twisted"], 0, budget=budget, accuracy=0)
    return run, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def import_seconds():
    """The CPU seconds of importing torch and GPyTorch, and then of importing torchis: medians of three."""
    script = """
from time import process_time as now
import torch, gpytorch
middle = now()
import torchis
print(middle, now() - middle)
"""
    runs = [subprocess.check_output([sys.executable, "-c", script]).split() for _ in range(3)]
    return [statistics.median(map(float, column)) for column in zip(*runs, strict=True)]


def main():
    base, added = import_seconds()
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as fresh_processes:
        (short, short_memory), (long, long_memory) = fresh_processes.map(forced, (300, 3000), chunksize=1)
    budgets = [[r.calls, r.overhead, gb, r.gskl] for r, gb in ((short, short_memory), (long, long_memory))]
    runs = {dim: run_torchis(correlated(dim), 0) for dim in (2, 5, 10, 20)}
    dimensions = [
        [d, r.calls, r.overhead, r.gskl, r.evidence_gap, "yes" if r.trusted else "no"]
        for d, r in runs.items()
    ]
    write_section(
        "benchmarks.md",
        "scaling",
        f"""
## Dimension and budget

`python -m benchmarks.scaling`, seed 0. A Gaussian in a box, with axes turned at random that differ tenfold
in length, at the default budget:

{table(["d", "Calls", "Overhead (s)", "gsKL", "Log evidence off by", "Reliable"], dimensions)}

Two curved ridges in four dimensions, with `accuracy=0` so that the run goes on. The overhead grows as the
calls to the power {math.log10(long.overhead / short.overhead):.1f}. The memory is that of the whole process.

{table(["Calls", "Overhead (s)", "Peak memory (GB)", "gsKL"], budgets)}

`import torchis` adds {added:.2f} s to the {base:.1f} s that torch and GPyTorch take.
""",
    )


if __name__ == "__main__":
    main()

"""The default method on every problem, and how honest its verdict is.

Run `python -m benchmarks.robustness [SEEDS]`.
"""

import sys

import numpy as np

from benchmarks.problems import PROBLEMS, random_mixture
from benchmarks.report import table, write_section
from benchmarks.scoring import SOLVED, run_torchis, tight_budget


def tally(runs):
    trusted = [run for run in runs if run.trusted]
    return [
        len(runs),
        sum(run.solved for run in runs),
        len(trusted),
        sum(not run.solved for run in trusted),
        sum(run.covered for run in trusted),
    ]


def main(seeds):
    counts = ["Runs", "Solved", "Reliable", "Reliable, not solved", "Reliable, evidence within two errors"]
    runs = {name: [run_torchis(problem, seed) for seed in range(seeds)] for name, problem in PROBLEMS.items()}
    rows = [
        [
            name,
            PROBLEMS[name].dim,
            *tally(group)[1:3],
            *(
                float(np.median([getattr(run, field) for run in group]))
                for field in ("gskl", "calls", "overhead")
            ),
        ]
        for name, group in runs.items()
    ]
    small = [problem for problem in PROBLEMS.values() if problem.dim <= 3]
    mixtures = [random_mixture(seed) for seed in range(40)]
    settings = {
        "The default budget": [run for group in runs.values() for run in group],
        "A quarter of it": [run_torchis(p, 0, budget=tight_budget(p)) for p in PROBLEMS.values()],
        "A sixteenth of it": [run_torchis(p, 0, budget=tight_budget(p) // 4) for p in PROBLEMS.values()],
        "Noise of sd 1, d ≤ 3": [run_torchis(problem, 0, noise=1.0) for problem in small],
        "Mixtures of 2 to 4 modes placed at random, d = 2 to 5": [
            run_torchis(mixture, 0) for mixture in mixtures
        ],
        "The first ten with `search_effort=2`": [run_torchis(m, 0, search_effort=2) for m in mixtures[:10]],
    }
    write_section(
        "benchmarks.md",
        "robustness",
        f"""
## Hard posteriors

`python -m benchmarks.robustness {seeds}` runs `sample` at its defaults on the problems of
`benchmarks/problems.py`, with {seeds} seed(s), and with one at the other settings.
The method was developed on these problems among others, so expect new ones to go somewhat worse.
A run is solved with {SOLVED}.
gsKL is the symmetrised KL divergence of Gaussians with the two posteriors' moments.

{table(["Setting", *counts], [[name, *tally(group)] for name, group in settings.items()])}

Medians at the default budget:

{table(["Problem", "d", "Solved", "Reliable", "gsKL", "Calls", "Overhead (s)"], rows)}
""",
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 3)

"""How often each method calls a wrong answer reliable: `python -m benchmarks.verdicts [SEEDS]`."""

import sys

import numpy as np

import torchis
from benchmarks.calibrations import CALIBRATIONS
from benchmarks.report import table, write_section
from benchmarks.scoring import tight_budget
from torchis.methods import ais, bis, radis

WRONG = """a mean is off by half an sd, an sd by a factor of 1.5, or the log evidence by 0.2 plus
three of its errors"""


def scalar(problem):
    return torchis.Target(problem.log_likelihood, problem.prior)


METHODS = {
    "`sample`, outputs, a sixteenth of its budget": lambda problem, seed: torchis.sample(
        problem.target(), budget=tight_budget(problem) // 4, seed=seed, progress=False
    ),
    "BIS, 200 calls": lambda problem, seed: bis(scalar(problem), seed=seed).run(200),
    "RADIS, one log-likelihood, 500 calls": lambda problem, seed: radis(scalar(problem), seed=seed).run(500),
    "RADIS, outputs, 300 calls": lambda problem, seed: radis(problem.target(), seed=seed).run(300),
    "AIS, 20,000 calls": lambda problem, seed: ais(scalar(problem), seed=seed).run(20_000),
}


def is_wrong(result, problem):
    """The bars are loose, since weights that count for 20 points fix a mean to only a fifth of an sd."""
    log_evidence, draws = problem.reference
    if not abs(result.log_evidence - log_evidence) < 0.2 + 3 * result.log_evidence_error:
        return True
    mean, sd = result.samples.mean.numpy(), result.samples.cov.diagonal().sqrt().numpy()
    return bool(
        (abs(mean - draws.mean(0)) > draws.std(0) / 2).any()
        or (np.maximum(sd / draws.std(0), draws.std(0) / sd.clip(1e-300)) > 1.5).any()
    )


def tally(run, problems, seeds):
    outcomes = [
        (name, (result := run(problem, seed)).reliable, is_wrong(result, problem))
        for name, problem in problems.items()
        for seed in range(seeds)
    ]
    misled = [f"`{name}`" for name, reliable, wrong in outcomes if reliable and wrong]
    right, reliable = sum(not wrong for *_, wrong in outcomes), sum(trusted for _, trusted, _ in outcomes)
    return [len(outcomes), right, reliable, len(misled), ", ".join(dict.fromkeys(misled))]


def main(seeds):
    problems = {name: p for name, p in CALIBRATIONS.items() if p.dim <= 10 and not p.scatter}
    rows = []
    for method, run in METHODS.items():
        rows.append([method, *tally(run, problems, seeds)])
        print(rows[-1], flush=True)
    text = f"""
## Every method's verdict

`python -m benchmarks.verdicts {seeds}` runs each method at its defaults, with {seeds} seed(s), on the
{len(problems)} problems above that have at most ten parameters and no scatter. Most are beyond the papers'
methods, which should then say so. An answer is wrong if {WRONG}.

{table(["Method", "Runs", "Right", "Reliable", "Reliable and wrong", "On"], rows)}
"""
    write_section("calibrations.md", "verdicts", text)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 2)

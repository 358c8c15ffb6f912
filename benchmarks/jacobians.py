"""The calls that a simulator's Jacobians save: `python -m benchmarks.jacobians`."""

import argparse
import time

import numpy as np
from scipy import stats

import torchis
from benchmarks.calibrations import CALIBRATIONS
from benchmarks.report import write_section
from benchmarks.scoring import SOLVED, SimulatorMeter, details, median, score

NAMES = ("flip_flop", "viscosity", "spectral_line", "heated_rod")
PLAIN, SLOPED = "Values alone", "With Jacobians"
STEP = 1e-6  # Of a prior's interquartile range, which balances rounding against curvature.


class JacobianMeter(SimulatorMeter):
    """Central differences stand in for a solver's sensitivities, so they count as part of the call."""

    def __init__(self, problem):
        self.steps = STEP * np.array([prior.ppf(0.75) - prior.ppf(0.25) for prior in problem.slow])
        super().__init__(problem)

    def __call__(self, theta):
        outputs, start = super().__call__(theta), time.process_time()
        above, below = (self.problem.model(theta + sign * np.diag(self.steps)) for sign in (1, -1))
        self.inside += time.process_time() - start
        return outputs, (above - below).T / (2 * self.steps)


def run(problem, seed, jacobian):
    meter = (JacobianMeter if jacobian else SimulatorMeter)(problem)
    target = torchis.ForwardTarget(
        meter, problem.slow, log_likelihood=problem.score, nuisance=problem.fast, jacobian=jacobian
    )
    result = torchis.sample(target, seed=seed, progress=False)
    if "jacobian" in result.notes:
        raise RuntimeError(f"A right Jacobian was dropped: {result.notes['jacobian']}")
    return score(meter, result.draws(20_000), result.log_evidence, result.log_evidence_error, result.reliable)


def report(scores, seeds):
    ratios = [
        float(
            stats.gmean([median(own[SLOPED], field) / median(own[PLAIN], field) for own in scores.values()])
        )
        for field in ("calls", "overhead")
    ]
    wrong = [
        sum(each.trusted and not each.solved for own in scores.values() for each in own[label])
        for label in (SLOPED, PLAIN)
    ]
    text = f"""
## With Jacobians

`python -m benchmarks.jacobians --seeds {seeds}` runs `sample` at its defaults, with and without
[`jacobian=True`](forward-models.md#jacobians). Central differences inside the simulator stand in for a
solver's sensitivities, and are not counted as calls. Overhead is CPU time outside the simulator. A run is
solved with {SOLVED}.

In geometric mean over the problems, Jacobians take **{ratios[0]:.2f} of the calls** and {ratios[1]:.2f} times
the overhead. Runs that were reliable and not solved: {wrong[0]} with them, {wrong[1]} without.

Medians for each problem:

{details(scores, CALIBRATIONS)}
"""
    write_section("calibrations.md", "jacobians", text)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds, scores = parser.parse_args().seeds, {}
    torchis.sample(CALIBRATIONS[NAMES[0]].target(), seed=0, progress=False)  # Imports are no overhead.
    for name in NAMES:
        scores[name] = {
            label: [run(CALIBRATIONS[name], seed, label == SLOPED) for seed in range(seeds)]
            for label in (PLAIN, SLOPED)
        }
        print(name, scores[name], flush=True)
    report(scores, seeds)


if __name__ == "__main__":
    main()

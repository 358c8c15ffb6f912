"""Fitting simulators to data, beside PyVBMC and least squares: `python -m benchmarks.simulators`."""

import argparse
import logging
import warnings

import numpy as np
from scipy import stats

import torchis
from benchmarks.calibrations import CALIBRATIONS
from benchmarks.laplace import Fit
from benchmarks.peers import plausible, run_pyvbmc
from benchmarks.report import table, write_section
from benchmarks.scoring import SOLVED, Score, SimulatorMeter, details, median, run_torchis, score

OUTPUTS, SCALAR, PYVBMC = "torchis, outputs", "torchis, one log-likelihood", "PyVBMC, good start"
TOO_SLOW_FOR_PYVBMC = ("heated_rod", "shielding")


def run_outputs(problem, seed):
    meter = SimulatorMeter(problem)
    result = torchis.sample(problem.target(meter), seed=seed, progress=False)
    return score(meter, result.draws(20_000), result.log_evidence, result.log_evidence_error, result.reliable)


def run_laplace(problem, start):
    meter = SimulatorMeter(problem)
    if (found := Fit(problem, meter, start).gaussian()) is None:
        return Score(np.inf, 1.0, np.inf, np.inf, False, meter.calls, meter.overhead)
    return score(meter, *found, np.inf, True)


def good_start(problem):
    """The first of some points in the plausible range at which the solver works."""
    points = np.random.default_rng(0).uniform(*plausible(problem).T, (100, problem.dim))
    return next(point for point in points if np.isfinite(problem.log_likelihood(point)))


def measure(name, seeds, pyvbmc):
    problem = CALIBRATIONS[name]
    start = good_start(problem)  # This also pays for the reference before any clock starts.
    return {
        OUTPUTS: [run_outputs(problem, seed) for seed in range(seeds)],
        SCALAR: [run_torchis(problem, 0)],
        PYVBMC: [run_pyvbmc(problem, 0, plausible(problem))]
        if pyvbmc and name not in TOO_SLOW_FOR_PYVBMC
        else [],
        "Laplace, good start": [run_laplace(problem, start)],
        "Laplace, prior's median": [run_laplace(problem, [prior.median() for prior in problem.prior])],
    }


def totals(scores):
    rows = []
    for method in next(iter(scores.values())):
        if not (shared := [own for own in scores.values() if own[method]]):
            continue
        runs = [run for own in shared for run in own[method]]
        ratios = (
            float(stats.gmean([median(own[method], field) / median(own[OUTPUTS], field) for own in shared]))
            for field in ("calls", "overhead")
        )
        solved, wrong = sum(run.solved for run in runs), sum(run.trusted and not run.solved for run in runs)
        rows.append([method, f"{solved} of {len(runs)}", wrong, f"{median(runs, 'calls'):.0f}", *ratios])
    header = [
        "Method",
        "Solved",
        "Claimed, not solved",
        "Median calls",
        "Relative calls",
        "Relative overhead",
    ]
    return table(header, rows)


def losses(scores):
    """Where another method solved a problem that the outputs did not always, or with fewer calls."""
    lines = []
    for name, own in scores.items():
        always, calls = all(run.solved for run in own[OUTPUTS]), median(own[OUTPUTS], "calls")
        if winners := [
            f"{method} ({runs[0].calls})"
            for method, runs in own.items()
            if method != OUTPUTS and runs and runs[0].solved and (runs[0].calls < calls or not always)
        ]:
            ours = f"{calls:.0f} calls" + ("" if always else ", not always solved")
            lines.append(f"- `{name}` ({ours}): {'; '.join(winners)}.")
    return "\n".join(lines) or "None."


def report(scores, seeds, pyvbmc):
    slow = " and ".join(f"`{name}`" for name in TOO_SLOW_FOR_PYVBMC)
    peer = f"""gets a plausible range from one sd below the posterior mean to three above. It is left out of
  {slow} to save time: it is slow in 20 dimensions and with noise."""
    text = f"""
## Beside other methods

`python -m benchmarks.simulators --seeds {seeds}{"" if pyvbmc else " --no-pyvbmc"}`: every method at its
defaults, in one process. torchis by outputs has {seeds} seed(s), and the rest have one. A run is solved with
{SOLVED}.

- **torchis** gets no start.
- **PyVBMC** {peer if pyvbmc else "is left out of this run."}
- **Laplace** is Levenberg-Marquardt with a Gaussian at the mode, where the prior is standard normal. It
  starts at a random point from one sd below the posterior mean to three above, or at the prior's median. Its
  calls include finite differences, and its nuisance parameters are free. It claims success at any peak.

Overhead is CPU time outside the simulator. Relative figures are geometric means, over the problems that a
method ran, of its ratio to torchis by outputs.

{totals(scores)}

**Losses.** These methods solved a problem with fewer calls than torchis by outputs, or where it failed:

{losses(scores)}

Medians for each problem:

{details(scores, CALIBRATIONS)}
"""
    write_section("calibrations.md", "simulators", text)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--no-pyvbmc", dest="pyvbmc", action="store_false", help="it takes most of the time")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    scores = {}
    for name in CALIBRATIONS:
        scores[name] = measure(name, options.seeds, options.pyvbmc)
        print(name, scores[name], flush=True)
    report(scores, options.seeds, options.pyvbmc)


if __name__ == "__main__":
    main()

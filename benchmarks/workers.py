"""What `sample` gains from many workers: `python -m benchmarks.workers`.

The calls sleep, so the cores do not limit the workers. It takes about eight minutes.
"""

import argparse
import itertools
import math
import multiprocessing
import statistics
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import torch
from scipy import optimize, special, stats

import torchis
from benchmarks.report import table, write_section

PRIOR = [(-10, 10)] * 4
LOG_EVIDENCE = 2 * math.log(2 * math.pi) + math.log(0.5 * 0.3 * 0.6) - 4 * math.log(20)
MEAN, SD = (0, 0.3, 0, 2), (1, math.sqrt(0.43), math.sqrt(1.09), 0.6)

WIDE = 32
TIMES, NOISE = np.linspace(0.1, 10, 60), 0.05


def dose(height, slow, fast):
    return height * (np.exp(-slow * TIMES) - np.exp(-fast * TIMES))


def line(height, centre, width, background, decay, floor):
    return (
        height * np.exp(-0.5 * ((TIMES - centre) / width) ** 2) + background * np.exp(-decay * TIMES) + floor
    )


CALIBRATIONS = {  # The model, its prior and the truth.
    "Drug level, 3 parameters": (dose, [(0, 10), (0.05, 0.6), (0.6, 3)], (5, 0.3, 1.2)),
    "Line on a background, 6 parameters": (
        line,
        [(0, 3), (3, 7), (0.3, 2), (0, 5), (0.1, 1), (-1, 1)],
        (1.2, 5.5, 0.8, 3, 0.4, 0.2),
    ),
}


def banana(x):
    offsets = x[0], (x[1] - 0.3 * x[0] ** 2) / 0.5, (x[2] - x[0]) / 0.3, (x[3] - 2) / 0.6
    return -0.5 * sum(offset**2 for offset in offsets)


def duration(x):
    """From 1 to 10 seconds: some regions are slow."""
    return 10 ** (0.5 + 0.5 * math.sin(2 * x[0] + x[3]))


def errors(result, log_evidence, mean, sd):
    return {
        "calls": result.num_evaluations,
        "evidence": abs(result.log_evidence - log_evidence),
        "mean": (abs(result.samples.mean.numpy() - mean) / sd).max(),
        "reliable": result.reliable,
    }


def race(seed, workers):
    """One worker does not sleep: the known lengths of its calls are added to its measured overhead."""

    def sleepy(x):
        time.sleep(duration(x))
        return banana(x)

    options = {"workers": workers, "seed": seed, "progress": False}
    start = time.perf_counter()
    result = torchis.sample(banana if workers == 1 else sleepy, PRIOR, **options)
    seconds, called = time.perf_counter() - start, result.history[result.history.fresh]
    work = sum(map(duration, called.points.tolist()))
    seconds += work if workers == 1 else 0
    return errors(result, LOG_EVIDENCE, MEAN, SD) | {"seconds": seconds, "busy": work / workers / seconds}


def reference(model, prior, truth, data):
    """The log evidence, means and sds, by importance sampling of the true model around its best fit."""
    fit = optimize.least_squares(lambda x: (model(*x) - data) / NOISE, truth)
    proposal = stats.multivariate_t(fit.x, 1.5 * np.linalg.inv(fit.jac.T @ fit.jac), df=4, seed=0)
    points, (low, high) = proposal.rvs(draws := 50_000), np.transpose(prior)
    points = points[((low < points) & (points < high)).all(1)]
    values = stats.norm.logpdf(data, model(*points.T[..., None]), NOISE).sum(1)
    values -= proposal.logpdf(points) + np.log(high - low).sum()
    weights = special.softmax(values)
    mean = weights @ points
    return special.logsumexp(values) - math.log(draws), mean, np.sqrt(weights @ (points - mean) ** 2)


def longest_chain(spans):
    """The most calls of which each began after the one before had ended."""
    length, free = 0, -math.inf
    for end, start in sorted(spans):
        if start >= free:
            length, free = length + 1, end
    return length


def calibrate(seed, name):
    model, prior, truth = CALIBRATIONS[name]
    data, batches, spans = np.random.default_rng(0).normal(model(*truth), NOISE), [], []

    def whole_batch(points):
        batches.append(len(points))
        return model(*points.T[..., None])

    def sleepy(x):
        start = time.perf_counter()
        time.sleep(1)
        spans.append((time.perf_counter(), start))
        return model(*x)

    options = {"seed": seed, "progress": False}
    target = torchis.ForwardTarget(whole_batch, prior, data, noise=NOISE, vectorized=True)
    result = torchis.sample(target, batch_size=WIDE, **options)
    assert max(batches) <= WIDE
    with ThreadPoolExecutor(WIDE) as threads:
        torchis.sample(torchis.ForwardTarget(sleepy, prior, data, noise=NOISE), workers=threads, **options)
    rounds = {"rounds": len(batches), "chain": longest_chain(spans)}
    return errors(result, *reference(model, prior, truth, data)) | rounds


def side_by_side(function, *columns):
    """Runs are asleep most of the time, so they can share the cores."""
    context = multiprocessing.get_context("fork")
    with ProcessPoolExecutor(len(columns[0]), context, torch.set_num_threads, (1,)) as processes:
        return list(processes.map(function, *columns))


def mean(runs, name):
    return statistics.fmean(run[name] for run in runs)


def accuracy(runs):
    reliable = f"{sum(run['reliable'] for run in runs)} of {len(runs)}"
    return f"{mean(runs, 'evidence'):.3f}", f"{mean(runs, 'mean'):.3f}", reliable


ACCURACY = "Error of log evidence", "Worst error of a mean (sd)", "Reliable"


def speed_table(seeds):
    # One worker's overhead is measured with the cores to itself, or it would flatter the others.
    races = {1: [side_by_side(race, [seed], [1])[0] for seed in seeds]}
    races[8] = side_by_side(race, seeds, [8] * len(seeds))
    races[WIDE] = side_by_side(race, seeds[:1], [WIDE])
    rows = [
        [
            workers,
            round(mean(runs, "calls")),
            round(mean(runs, "seconds")),
            f"{mean(races[1], 'seconds') / mean(runs, 'seconds'):.1f}",
            f"{mean(runs, 'busy'):.0%}",
            *accuracy(runs),
        ]
        for workers, runs in races.items()
    ]
    return table(["Workers", "Calls", "Wall time (s)", "Times sooner", "Workers busy", *ACCURACY], rows)


def rounds_table(seeds):
    rows, jobs = [], list(itertools.product(seeds, CALIBRATIONS))
    found = dict(zip(jobs, side_by_side(calibrate, *zip(*jobs, strict=True)), strict=True))
    for name in CALIBRATIONS:
        runs = [found[seed, name] for seed in seeds]
        rounds, chains = (", ".join(str(run[key]) for run in runs) for key in ("rounds", "chain"))
        rows.append([name, rounds, chains, round(mean(runs, "calls")), *accuracy(runs)])
    return table(["Calibration", "Rounds", "Longest chain", "Calls", *ACCURACY], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", choices=["speed", "rounds"], help="print one table, and leave the docs")
    options = parser.parse_args()
    seeds = range(options.seeds)
    if options.only:
        print({"speed": speed_table, "rounds": rounds_table}[options.only](seeds))
        return
    text = f"""## Many workers

`sample` at its defaults on a curved, correlated posterior in four dimensions. A call sleeps for 1 to 10
seconds, depending on where its point lies. Wall time includes starting the local processes and every refit.
One worker's time is not slept: it is the sum of its calls' lengths and its measured overhead. The figures are
means over seeds 0 to {seeds[-1]}, but for {WIDE} workers, which ran seed 0 alone. They are from
`python -m benchmarks.workers`, on {multiprocessing.cpu_count()} cores.

{speed_table(seeds)}

A `ForwardTarget` with {len(TIMES)} outputs, on {WIDE} workers, for each of those seeds. A round is one
batch of at most {WIDE} calls, with `batch_size={WIDE}`; the calls and errors are of that run. The longest
chain is the most calls that ran one after another in a second run, on {WIDE} threads with no `batch_size`
and calls of one second.

{rounds_table(seeds)}
"""
    write_section("benchmarks.md", "workers", text)


if __name__ == "__main__":
    main()

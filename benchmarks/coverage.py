"""Simulation-based calibration: `python -m benchmarks.coverage [DATA_SETS]`.

Where the truth is drawn from the prior, its quantile in an exact posterior is uniform. That stays so among
the reliable runs, since a verdict never sees the truth.
"""

import sys

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import torchis
from benchmarks.problems import log_normal
from benchmarks.report import save_figure, table, write_section

LEVELS = (0.5, 0.95)


def draw(prior, rng):
    return {name: factor.rvs(random_state=rng) for name, factor in prior.items()}


def cooling(rng):
    """By outputs: an exponential decay under Gaussian noise of unknown sd."""
    prior = {"excess": stats.uniform(10, 70), "rate": stats.loguniform(0.05, 1)}
    noise, minutes = stats.loguniform(0.5, 5), np.linspace(0, 10, 8)

    def model(p):
        return p["excess"] * np.exp(-p["rate"] * minutes)

    truth = draw(prior | {"noise": noise}, rng)
    return truth, torchis.ForwardTarget(model, prior, rng.normal(model(truth), truth["noise"]), noise=noise)


def colonies(rng):
    """By outputs: Poisson counts of logistic growth, which often stops short of its plateau."""
    prior, days = {"capacity": stats.lognorm(0.7, scale=60), "growth": stats.uniform(0.3, 0.9)}, np.arange(10)

    def model(p):
        return p["capacity"] / (1 + (p["capacity"] - 1) * np.exp(-p["growth"] * days))

    counts = rng.poisson(model(truth := draw(prior, rng)))

    def log_likelihood(rates, _):
        return (counts * np.log(rates) - rates).sum(-1)

    return truth, torchis.ForwardTarget(model, prior, log_likelihood=log_likelihood)


def enzyme(rng):
    """By one log-likelihood: a Michaelis-Menten curve, whose posterior is often a curved ridge."""
    prior = {"top": stats.lognorm(0.6, scale=5), "half": stats.loguniform(0.3, 30)}
    doses = np.geomspace(0.25, 8, 6)

    def model(p):
        return p["top"] * doses / (p["half"] + doses)

    seen = rng.normal(model(truth := draw(prior, rng)), 0.2)
    return truth, torchis.Target(lambda p: log_normal(seen, model(p), 0.2), prior)


def measure(make, count):
    """Each parameter's quantiles of the truth in the reliable runs, and the calls of all runs."""
    quantiles, calls = [], []
    for seed in range(count):
        truth, target = make(np.random.default_rng([seed, 1]))
        result = torchis.sample(target, seed=seed, progress=False)
        calls.append(result.num_evaluations)
        if result.reliable:
            below = result.samples.points.numpy() < [truth[name] for name in result.names]
            quantiles.append(result.samples.weights.numpy() @ below)
    return dict(zip(result.names, np.transpose(quantiles), strict=True)), calls


def coverage(quantiles, level):
    """The share of central intervals that hold the truth, and its excess in binomial standard errors."""
    share = np.mean(abs(quantiles - 0.5) < level / 2)
    return share, (share - level) / np.sqrt(level * (1 - level) / len(quantiles))


def plot(runs):
    figure, grid = Figure(figsize=(11, 3.6), layout="constrained"), np.linspace(0, 1, 201)
    for axes, (model, (own, _)) in zip(figure.subplots(1, 3, sharey=True), runs.items(), strict=True):
        for name, quantiles in own.items():
            axes.plot(grid, (quantiles <= grid[:, None]).mean(1) - grid, label=name)
        band = 2 * np.sqrt(grid * (1 - grid) / len(quantiles))
        axes.fill_between(grid, -band, band, color="0.9")
        axes.set(title=model, xlabel="posterior quantile", ylim=(-0.15, 0.15))
        axes.legend(loc="upper center", ncols=3, frameon=False)
    figure.axes[0].set_ylabel("share of truths below it, less the quantile")
    return save_figure(figure, "coverage")


def report(runs, count):
    rows, excesses = [], []
    for model, (own, calls) in runs.items():
        for index, (name, quantiles) in enumerate(own.items()):
            covered = [coverage(quantiles, level) for level in LEVELS]
            excesses += [abs(excess) for _, excess in covered]
            first = ["", "", ""] if index else [model, len(quantiles), f"{np.median(calls):.0f}"]
            rows.append([*first, name, *(f"{share:.1%} ({excess:+.1f})" for share, excess in covered)])
    header = ["Model", "Reliable", "Median calls", "Parameter", *(f"{x:.0%} interval" for x in LEVELS)]
    models = "\n".join(f"- `{make.__name__}`. {make.__doc__}" for make in MODELS)
    text = f"""
## Do the intervals cover?

`python -m benchmarks.coverage {count}` is simulation-based calibration. For each model it draws {count}
truths from the prior, simulates a data set from each, and runs `sample` at its defaults.

{models}

The table has the share of reliable runs whose central interval holds the truth. In brackets is its distance
from the nominal share in binomial standard errors.
**{sum(x <= 2 for x in excesses)} of the {len(excesses)} shares are within two errors**, and the furthest
is at {max(excesses):.1f}. Exact posteriors put one in 22 outside.

{table(header, rows)}

![The truths' quantiles against a uniform distribution]({plot(runs)})

The grey band is two binomial errors at each quantile, so an exact posterior's curve may leave it briefly.
"""
    write_section("calibrations.md", "coverage", text)


MODELS = (cooling, colonies, enzyme)

if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 200
    report({make.__name__: measure(make, count) for make in MODELS}, count)

"""torchis beside PyVBMC and nautilus: `python -m benchmarks.peers [SEEDS]`."""

import logging
import sys
import warnings

import numpy as np
from matplotlib.figure import Figure
from nautilus import Sampler
from pyvbmc import VBMC
from scipy import stats

from benchmarks.problems import PROBLEMS
from benchmarks.report import save_figure, write_section
from benchmarks.scoring import SOLVED, Meter, Score, details, median, run_torchis, score, tight_budget

NAMES = ("three_modes", "ring", "heavy_tails", "twisted", "growth", "correlated")
SHARES = (0.25, 0.5, 1, 2)  # Of the tight budget.


def plausible(problem):
    """What a well-informed user might say: two sds either side of a point that is one sd off."""
    draws = problem.reference[1]
    ends = draws.mean(0)[:, None] + draws.std(0)[:, None] * np.array([-1, 3])
    return np.array(
        [np.clip(end, *p.ppf([1e-3, 1 - 1e-3])) for p, end in zip(problem.prior, ends, strict=True)]
    )


def run_pyvbmc(problem, seed, guess=None):
    """PyVBMC refuses half-bounded parameters and `-inf`, so it gets their logs and -1e4."""
    meter, priors = Meter(problem), problem.prior
    bounds = np.array([prior.support() for prior in priors], float)
    logged = np.isfinite(bounds).sum(1) == 1
    box = np.array([prior.ppf([0.16, 0.84]) for prior in priors]) if guess is None else guess.copy()
    box[logged], bounds[logged] = np.log(box[logged]), (-np.inf, np.inf)

    def natural(y):
        return np.where(logged, np.exp(np.where(logged, y, 0)), y)

    def log_joint(y):
        x = natural(y := np.ravel(y))
        value = meter(x) + sum(p.logpdf(v) for p, v in zip(priors, x, strict=True)) + y[logged].sum()
        return value if np.isfinite(value) else -1e4

    start = box[:, 0] + np.ptp(box, axis=1) * np.random.default_rng(seed).uniform(0.25, 0.75, problem.dim)
    np.random.seed(seed)  # noqa: NPY002
    try:
        posterior, report = VBMC(log_joint, start, *bounds.T, *box.T, options={"display": "off"}).optimize()
    except np.linalg.LinAlgError:
        return Score(np.inf, 1.0, np.inf, np.inf, False, meter.calls, meter.overhead)
    draws = natural(posterior.sample(20_000)[0])
    return score(meter, draws, report["elbo"], report["elbo_sd"], report["success_flag"])


def run_nautilus(problem, seed):
    meter = Meter(problem)

    def from_cube(cube):
        return np.stack([prior.ppf(cube[..., i]) for i, prior in enumerate(problem.prior)], -1)

    def log_likelihood(points):
        return np.array([meter(point) for point in points])

    sampler = Sampler(from_cube, log_likelihood, problem.dim, seed=seed, vectorized=True, pass_dict=False)
    finished = sampler.run(verbose=False)
    points, log_weights, _ = sampler.posterior()
    draws = np.random.default_rng(seed).choice(
        points, 20_000, p=np.exp(log_weights) / np.exp(log_weights).sum()
    )
    return score(meter, draws, sampler.log_z, sampler.n_eff**-0.5, finished)


METHODS = {
    "torchis": run_torchis,
    "torchis, guess": lambda problem, seed: run_torchis(problem, seed, plausible(problem)),
    "PyVBMC": run_pyvbmc,
    "PyVBMC, guess": lambda problem, seed: run_pyvbmc(problem, seed, plausible(problem)),
    "nautilus": run_nautilus,
}


def plot(scores, curves):
    figure = Figure(figsize=(11, 6), layout="constrained")
    for axes, name in zip(figure.subplots(2, 3, sharex=True, sharey=True).flat, NAMES, strict=True):
        calls, errors = ([median(runs, field) for runs in curves[name]] for field in ("calls", "gskl"))
        axes.loglog(calls, errors, color="C0", alpha=0.5, label="torchis, whole budget")
        for method, style in zip(METHODS, ("C0o", "C0^", "C1o", "C1^", "C2s"), strict=True):
            runs = scores[name][method]
            axes.plot([run.calls for run in runs], [run.gskl for run in runs], style, label=method)
        axes.axhline(0.1, color="grey", linestyle=":")
        axes.set_title(name)
    figure.supxlabel("likelihood calls")
    figure.supylabel("gsKL")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    return save_figure(figure, "peers")


def main(seeds):
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    scores, curves = {}, {}
    for name in NAMES:
        problem = PROBLEMS[name]
        scores[name] = {method: [run(problem, s) for s in range(seeds)] for method, run in METHODS.items()}
        print(name, scores[name], flush=True)
        budgets = [int(share * tight_budget(problem)) for share in SHARES]
        curves[name] = [
            [run_torchis(problem, s, budget=n, accuracy=0) for s in range(seeds)] for n in budgets
        ]
    report(scores, curves, seeds)


def report(scores, curves, seeds):
    def ratio(field, ours, theirs):
        return stats.gmean([median(own[ours], field) / median(own[theirs], field) for own in scores.values()])

    write_section(
        "benchmarks.md",
        "peers",
        f"""
## Beside PyVBMC and nautilus

`python -m benchmarks.peers {seeds}`: {seeds} run(s) of every method at its defaults, in one process.
A run is solved with {SOLVED}.
"Claimed" counts the runs that the method itself called a success. The guess is a range from one sd below
the posterior mean to three above; nautilus takes none. With no guess, PyVBMC's plausible box is the prior's
16% to 84% range. Overhead is CPU time outside the likelihood.

In geometric mean, torchis makes **{ratio("calls", "torchis", "PyVBMC"):.2f} times** PyVBMC's calls with
**{ratio("overhead", "PyVBMC", "torchis"):.0f} times less** overhead. Where both have the guess, it makes
**{ratio("calls", "torchis, guess", "PyVBMC, guess"):.2f} times** the calls.

{details(scores, PROBLEMS)}

![Error against calls]({plot(scores, curves)})
""",
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1)

"""The experiments of Liu and Lee and of Huang and Joseph, and the cases where reweighting fails."""

import math
import warnings
from functools import partial

import matplotlib.pyplot as plt
import torch

import torchis
from benchmarks.report import save_figure, table, write_section
from benchmarks.reproduce.reweighting_problems import (
    Mixture,
    Regression,
    adaptive_metropolis,
    expectations,
    langevin,
    value_and_score,
)
from torchis.core.random import Random
from torchis.diagnostics import energy_distance
from torchis.weights import (
    ControlFunctionalWeights,
    KernelDensityWeights,
    MinimumEnergyWeights,
    SteinWeights,
)

SEEDS = 20
SLOW_SEEDS = 3
FREQUENCIES, PHASES = Random(0).normal(20), 2 * math.pi * Random(1).uniform(20)


def printed_kde(n, dim, **options):
    """With the bandwidth rule that both papers print."""
    constant = dim * 2 ** (dim + 5) * math.gamma(dim / 2 + 3) / (2 * dim + 1)
    return KernelDensityWeights(bandwidth=(constant / n) ** (1 / (dim + 4)), **options)


RBF = {"kernel": "rbf", "precondition": None}
LIU_LEE = {
    "Stein": lambda n, dim: SteinWeights(**RBF),
    "Stein, w ≥ -0.01": lambda n, dim: SteinWeights(**RBF, relax=0.01),
    "CF": lambda n, dim: ControlFunctionalWeights(**RBF),
    "CF, raw": lambda n, dim: ControlFunctionalWeights(**RBF, normalize=False),
    "KDE": printed_kde,
    "KDE, raw": partial(printed_kde, normalize=False),
    "Energy": lambda n, dim: MinimumEnergyWeights(),
}
DEFAULTS = {
    "Energy": lambda n, dim: MinimumEnergyWeights(),
    "Stein": lambda n, dim: SteinWeights(),
    "KDE": lambda n, dim: KernelDensityWeights(),
    "KDE, printed rule": printed_kde,
}


def squared_errors(target, samples):
    pairs = zip(expectations(samples, FREQUENCIES, PHASES), target.truth(FREQUENCIES, PHASES), strict=True)
    return [float((found - true).square().mean()) for found, true in pairs]


def distance(target, samples):
    return [energy_distance(samples, target.reference)]


def compare(target, sampler, methods, measure, seeds=SEEDS):
    """Mean errors, `(measures,)`, by method. The sampler gives points to weigh and unweighted draws."""
    errors = {name: [] for name in ("Unweighted", *methods)}
    for seed in range(seeds):
        points, unweighted = sampler(Random(seed))
        values, score = value_and_score(target.log_density, points)
        errors["Unweighted"].append(measure(target, torchis.WeightedSamples(unweighted)))
        for name, make in methods.items():
            solver = make(*points.shape)
            if name == "KDE, raw" and not isinstance(target, Mixture):
                errors[name].append([math.nan] * 3)  # It needs a normalised density.
                continue
            given = {"log_density": values, "score": score if solver.needs else None}
            errors[name].append(
                measure(target, torchis.reweight(points, **given, method=solver, progress=False))
            )
    return {name: torch.tensor(runs, dtype=torch.float64).mean(0) for name, runs in errors.items()}


def ratios(errors):
    """The unweighted error, then each method's as a share of it."""
    base, *others = errors.values()
    shares = [" / ".join(f"{share:.2g}" for share in error / base) for error in others]
    return [" / ".join(f"{each:.2g}" for each in base), *("n/a" if "nan" in s else s for s in shares)]


def twice(sampler):
    return lambda random: (sampler(random),) * 2


def independent(target, n):
    return twice(partial(target.draw, n))


def metropolis(target, n):
    identity = torch.eye(target.dim, dtype=torch.float64)
    return lambda random: adaptive_metropolis(target, random.normal(target.dim), identity, n, random)


def gaussian(dim, correlation=0.0):
    return Mixture(torch.zeros(1, dim, dtype=torch.float64), correlation)


def liu_and_lee(mixture):
    small, large = Regression(100, 10, "probit", Random(0)), Regression(10_000, 54, "probit", Random(0))

    def mala(random):
        return langevin(mixture.log_density, 3 * random.normal(200, 2), 10, 1.0, random, adjusted=True)

    def short_chains(random):
        return langevin(small.log_density, 0.3 * random.normal(200, 10), 100, 0.02, random)

    def minibatch_chains(random):
        noisy = partial(large.minibatch_log_density, random=random)
        return langevin(noisy, large.mode + 0.03 * random.normal(200, 54), 1000, 1e-5, random)

    cases = [
        (f"Gaussian, d = {d}, 100 exact draws", gaussian(d), independent(gaussian(d), 100))
        for d in (2, 10, 50)
    ]
    cases += [(f"Mixture, d = 2, {n} exact draws", mixture, independent(mixture, n)) for n in (50, 200, 800)]
    merged = Mixture(mixture.centres / 2)
    cases += [(f"Merged mixture, {n} exact draws", merged, independent(merged, n)) for n in (50, 200, 800)]
    cases += [
        ("Mixture, d = 2, 200 MALA chains of 10 steps", mixture, twice(mala)),
        ("Probit, 100 × 10, 200 Langevin chains of 100 steps", small, twice(short_chains)),
    ]
    rows = [
        [name, *ratios(compare(target, sampler, LIU_LEE, squared_errors))] for name, target, sampler in cases
    ]
    errors = compare(large, twice(minibatch_chains), LIU_LEE, squared_errors, SLOW_SEEDS)
    rows.append(["Probit, 10,000 × 54, 200 SGLD chains of 1,000 steps", *ratios(errors)])
    return table(["Target and draws", "Unweighted", *LIU_LEE], rows)


def huang_and_joseph(mixture):
    logistic = Regression(50_000, 55, "logistic", Random(0))

    def chain(random):
        start, root = logistic.mode + logistic.root @ random.normal(55), 0.003 * torch.eye(55).double()
        return adaptive_metropolis(logistic, start, root, 2000, random)

    targets = {
        "Gaussian, d = 2": gaussian(2),
        "Gaussian, d = 2, τ = 0.9": gaussian(2, 0.9),
        "Gaussian, d = 16": gaussian(16),
        "Gaussian, d = 16, τ = 0.9": gaussian(16, 0.9),
        "Mixture, d = 2": mixture,
        "Mixture, d = 16": Mixture(Random(0).normal(20, 16)),
        "Mixture, d = 64": Mixture(Random(0).normal(20, 64)),
    }
    cases = [(f"{name}, 512 MCMC steps", target, metropolis(target, 512)) for name, target in targets.items()]
    cases += [
        (f"Gaussian, d = {d}, 512 exact draws", gaussian(d), independent(gaussian(d), 512)) for d in (2, 16)
    ]
    rows = [
        [name, *ratios(compare(target, sampler, DEFAULTS, distance, 10))] for name, target, sampler in cases
    ]
    errors = compare(logistic, chain, DEFAULTS, distance, SLOW_SEEDS)
    rows.append(["Logistic, 50,000 × 55, 2,000 MCMC steps", *ratios(errors)])
    return table(["Target and draws", "Unweighted", *DEFAULTS], rows)


def hard_cases():
    apart = Mixture(torch.tensor([[-6.0, 0.0], [6.0, 0.0]], dtype=torch.float64))

    def lopsided(random):
        return apart.centres[(torch.arange(500) < 50).long()] + random.normal(500, 2)

    cases = [
        ("Equal modes 12 sd apart, drawn 9 to 1", apart, lopsided),
        ("Gaussian, d = 2, draws of half its sd", gaussian(2), lambda random: 0.5 * random.normal(500, 2)),
        ("Gaussian, d = 2, draws of twice its sd", gaussian(2), lambda random: 2 * random.normal(500, 2)),
        ("Gaussian, d = 2, draws 4 sd off", gaussian(2), lambda random: 4 + random.normal(500, 2)),
        ("Gaussian, d = 16, draws 1 sd off", gaussian(16), lambda random: 1 + random.normal(500, 16)),
        ("Gaussian, d = 1, exact draws", gaussian(1), lambda random: random.normal(500, 1)),
    ]
    rows = [
        [name, *ratios(compare(target, twice(draw), DEFAULTS, distance, 5))] for name, target, draw in cases
    ]
    return table(["Target and 500 draws", "Unweighted", *DEFAULTS], rows)


def growth_figure(mixture):
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
    sizes, methods = (64, 256, 1024, 4096), {name: DEFAULTS[name] for name in ("Energy", "Stein", "KDE")}
    targets = {"Gaussian, d = 2": gaussian(2), "Mixture, d = 2": mixture, "Gaussian, d = 16": gaussian(16)}
    for axis, (title, target) in zip(axes, targets.items(), strict=True):
        errors = [compare(target, metropolis(target, n), methods, distance, SLOW_SEEDS) for n in sizes]
        for name in errors[0]:
            axis.loglog(sizes, [float(each[name]) for each in errors], "o-", label=name)
        axis.set(title=title, xlabel="MCMC steps")
    axes[0].set_ylabel("energy distance to the target")
    axes[0].legend()
    return save_figure(figure, "reweighting")


def main():
    warnings.simplefilter("ignore", UserWarning)  # Some of these weights are meant to be doubtful.
    mixture = Mixture(3 * Random(0).normal(20, 2))
    text = f"""## Reweighting

`python -m benchmarks.reproduce reweighting`. Both papers report curves, not tables, so the comparison is of
their findings: see [which method to pick](reweighting.md#which-method). Each method's column gives its mean
error as a share of the unweighted error, so below 1 is a gain. The Covtype data are replaced by simulated
data of the same size. Mixtures have 20 unit Gaussians with Huang and Joseph's random centres. Step sizes
and starting points that the papers leave out are in the script.

### Liu and Lee, *Black-Box Importance Sampling*

Mean squared error of `x` / `x²` / `cos(ωx + b)`, over seeds 0 to {SEEDS - 1} (0 to {SLOW_SEEDS - 1} in the
last row). As in the paper, the kernel is RBF at the median distance, with no preconditioning, and KDE uses
the printed bandwidth rule. CF is the control functional, and "raw" is unnormalised. The paper only
pictures its mixture, on which it finds Stein weights among the best. Ours has modes that barely touch, and
scores cannot weigh those. The merged mixture has the same centres, half as far apart.

{liu_and_lee(mixture)}

### Huang and Joseph, *Enhancing Sample Quality through Minimum Energy Importance Weights*

Energy distance to 4,096 quasi-random points of the target, over seeds 0 to 9 (0 to {SLOW_SEEDS - 1} in the
last row and the figure), at our defaults. As in the paper, the methods weigh every proposal of an adaptive
Metropolis chain, and "unweighted" is the chain itself. The distance includes the constant term that the
paper drops.

{huang_and_joseph(mixture)}

![Energy distance against the length of the chain]({growth_figure(mixture)})

### Hard cases

Energy distance again, over seeds 0 to 4.

{hard_cases()}
"""
    write_section("reproduction.md", "reweighting", text)

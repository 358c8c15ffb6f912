"""RADIS: the banana, parsimonious emulators, and the bias and cost of the outer weights."""

import math
import time

import matplotlib.pyplot as plt
import numpy as np
import torch

import torchis
from benchmarks.report import save_figure, table, write_section
from benchmarks.reproduce import radis_image, radis_mixture, radis_velocity
from benchmarks.reproduce.radis_problems import BANANA_EVIDENCE, BANANA_MEAN, banana, gaussian
from torchis.core.mixture import log_stage_mixture
from torchis.methods import radis
from torchis.proposals import FromPrior
from torchis.surrogates import NearestNeighbours, Parsimonious
from torchis.surrogates.cube_gp import CubeGP

CALLS = (110, 310, 1010)
METHODS = {
    "NN-AIS+U (the default)": lambda seed: radis(banana(), seed=seed),
    "NN-AIS": lambda seed: radis(banana(), share=0, seed=seed),
    "GP-AIS+U": lambda seed: radis(banana(), surrogate=CubeGP(refit_after=0.5), seed=seed),
    "uniform sampling": lambda seed: torchis.AdaptiveLoop(banana(), proposal=FromPrior(), seed=seed),
}
RULES = [
    *((rule, sequential) for rule in ("A1", "A2", "A3") for sequential in (False, True)),
    *(
        (rule, False)
        for rule in ("threshold", "resample_density", "resample_error", "resample_weighted_error")
    ),
]


def root_mean_square(values):
    return float(np.sqrt(np.mean(np.square(values))))


def evidence_error(result):
    return math.exp(result.log_evidence) / BANANA_EVIDENCE - 1


def banana_results(method, seeds, calls=CALLS):
    """For each number of calls, the result of each seed."""
    loops = [METHODS[method](seed) for seed in range(seeds)]
    return {n: [loop.run(n) for loop in loops] for n in calls}


def parsimonious(rule, sequential, seeds, calls=1010):
    """The mean number of nodes, and the relative root error of the evidence."""
    emulators = [Parsimonious(NearestNeighbours(), rule, sequential=sequential) for _ in range(seeds)]
    loops = [radis(banana(), surrogate=emulator, seed=seed) for seed, emulator in enumerate(emulators)]
    error = root_mean_square([evidence_error(loop.run(calls)) for loop in loops])
    return round(np.mean([loop.surrogate.num_nodes for loop in loops])), error


def biases(results, evidence=1.0):
    """Each estimate's mean relative error with its standard error, and how many runs were called reliable."""
    logs = [
        [r.log_evidence, r.diagnostics["unbiased_log_evidence"], r.diagnostics["emulator_log_evidence"]]
        for r in results
    ]
    errors = np.exp(logs).T / evidence - 1
    cells = [f"{e.mean():+.3f} ± {e.std(ddof=1) / math.sqrt(len(e)):.3f}" for e in errors]
    return [
        *cells,
        *map(root_mean_square, errors[:2]),
        f"{sum(r.reliable for r in results)} of {len(results)}",
    ]


def weight_seconds(stages):
    """CPU seconds for the outer weights: in one pass, and by asking each stage's density in turn."""
    loop = radis(gaussian(4, 5), inner_size=500, seed=0)
    drawn = loop.run(10 + 10 * stages).history.weighable
    start = time.process_time()
    log_stage_mixture(drawn)
    middle = time.process_time()
    torch.stack([stage.density.log_prob(drawn.latent) for stage in drawn.stages[1:]]).logsumexp(0)
    return middle - start, time.process_time() - middle


def banana_sections():
    runs = {name: banana_results(name, 50) for name in ("NN-AIS+U (the default)", "uniform sampling")}
    runs |= {"NN-AIS": banana_results("NN-AIS", 20), "GP-AIS+U": banana_results("GP-AIS+U", 10, CALLS[:2])}
    paper = {"NN-AIS+U (the default)": "about 0.029", "uniform sampling": "0.158"}
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4))
    rows = []
    for name, results in runs.items():
        errors = [root_mean_square([*map(evidence_error, each)]) for each in results.values()]
        left.loglog(list(results), errors, "o-", label=name)
        last = results[calls := max(results)]
        mean_error = root_mean_square([np.linalg.norm(r.samples.mean.numpy() - BANANA_MEAN) for r in last])
        rows.append([name, calls, len(last), errors[-1], paper.get(name, ""), mean_error])
    left.set(xlabel="calls", ylabel="relative root error of Z", title="The banana")
    left.legend(loc="lower left", fontsize="small")

    default = runs["NN-AIS+U (the default)"][1010]
    rules = [["every point", "", 1010, root_mean_square([*map(evidence_error, default[:16])])]]
    rules += [[rule, "sequential" if one else "batch", *parsimonious(rule, one, 16)] for rule, one in RULES]
    right.barh([f"{rule} {form}" for rule, form, *_ in rules], [row[2] for row in rules])
    right.bar_label(right.containers[0], [f" error {row[3]:.3f}" for row in rules])
    right.set(xlabel="nodes after 1,010 calls", xlim=(0, 1400), title="Parsimonious rules")
    right.invert_yaxis()
    figure.tight_layout()

    header = ["Method", "Calls", "Seeds", "Relative root error of Z", "Paper", "Root error of the mean"]
    text = f"""
## RADIS: the banana and parsimonious emulators

`python -m benchmarks.reproduce radis`. Section 8.1 of Llorente, Martino, Delgado and Camps-Valls, with
10 first nodes, stages of 10 and 10,000 inner draws. Seeds count from 0.

{table(header, rows)}

The rules of section 6, on 16 seeds, which fix each error to about 18% of itself. The paper finds that A2
with these settings halves the nodes at the same error.

{table(["Rule", "Form", "Nodes", "Relative root error of Z"], rules)}

![Error against calls, and the nodes that each rule keeps]({save_figure(figure, "radis-banana")})
"""
    write_section("reproduction.md", "radis-banana", text)
    return default


def weight_section(banana_runs):
    rows = [["banana", 1010, *biases(banana_runs, BANANA_EVIDENCE)]]
    for dim, half_width in (2, 20), (4, 5), (6, 4), (10, 3):
        results = [radis(gaussian(dim, half_width), seed=seed).run(400) for seed in range(30)]
        rows.append([f"{dim}-D normal in ±{half_width}", 400, *biases(results)])
    estimates = [
        "Bias, mixture",
        "Bias, own stage",
        "Bias, emulator",
        "Root error, mixture",
        "Root error, own stage",
    ]
    costs = [[stages, *weight_seconds(stages)] for stages in (50, 100, 200, 400)]
    text = f"""
## RADIS: the bias and cost of the outer weights

`python -m benchmarks.reproduce radis`. Equation 11 weighs a point by later emulators that were fitted to it.
Here is the relative error of Z from those mixture weights, from each point's own stage, which is unbiased,
and from the final emulator's integral. All runs use the defaults, and seeds count from 0.

{table(["Problem", "Calls", *estimates, "Called reliable"], rows)}

CPU seconds for the outer weights in 4 dimensions, with stages of 10, on seed 0. One pass compares each
point with each node once, so its cost for a point grows at most linearly with the stages.

{table(["Stages", "One pass", "Searching each emulator anew"], costs)}
"""
    write_section("reproduction.md", "radis-weights", text)


def main():
    weight_section(banana_sections())
    radis_mixture.main()
    radis_velocity.main()
    radis_image.main()

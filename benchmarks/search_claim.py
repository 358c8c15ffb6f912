"""Does the `search` line hold? A second mode is planted in a box that fills a known share of the prior."""

import argparse

import numpy as np

import torchis
from benchmarks.report import table, write_section

SHARES, SD = (0.1, 0.2, 0.35), 0.01


def attempt(share, by_outputs, seed):
    """Whether the planted mode was found, and the least share that the search claimed it would find."""
    random = np.random.default_rng([seed, round(100 * share)])
    dim = 2 + seed % 3
    side = share ** (1 / dim)
    low = random.uniform(0, 1 - side, dim)
    planted, other = low + side * random.uniform(0.2, 0.8, dim), low
    while np.all((low - 3 * SD < other) & (other < low + side + 3 * SD)):
        other = random.uniform(0.04, 0.96, dim)

    def residuals(x):
        """Every point of the box drains to the planted mode, and every other point knows nothing of it."""
        offsets = x - (planted if np.all((low < x) & (x < low + side)) else other)
        return (offsets + 0.1 * np.sin(4 * np.roll(offsets, 1))) / SD

    prior = [(0, 1)] * dim
    if by_outputs:
        target = torchis.ForwardTarget(residuals, prior, np.zeros(dim), noise=1.0)
    else:
        target = torchis.Target(lambda x: -0.5 * np.square(residuals(x)).sum(), prior)
    result = torchis.sample(target, seed=seed, progress=False)
    found = (np.abs(result.draws(1000).numpy() - planted).max(1) < 5 * SD).mean() > 0.1
    return found, result.diagnostics["smallest_basin"], result.num_evaluations


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=9)
    seeds, rows = parser.parse_args().seeds, []
    for by_outputs in True, False:
        for share in SHARES:
            found, claimed, calls = np.array([attempt(share, by_outputs, seed) for seed in range(seeds)]).T
            missed, source = found == 0, "Outputs" if by_outputs else "Log-likelihoods"
            rows.append(
                (
                    source,
                    f"{share:.0%}",
                    seeds,
                    missed.sum(),
                    (missed & (claimed <= share)).sum(),
                    int(np.median(calls)),
                )
            )
            print(rows[-1], flush=True)
    header = "From", "Planted share", "Runs", "Missed", "Missed, against the claim", "Median calls"
    write_section("calibrations.md", "search claim", table(header, rows))

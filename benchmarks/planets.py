"""How many planets do a star's radial velocities show? `python -m benchmarks.planets [SEEDS]`."""

import sys

import numpy as np
from scipy import stats

import torchis
from benchmarks.report import table, write_section
from benchmarks.reproduce.radis_problems import ORBIT_BOX, ORBITS, as_orbits, velocities

NIGHTS = np.arange(1.0, 51)
TRUE_VELOCITIES = velocities(ORBITS[None], NIGHTS)[0]
DATA = TRUE_VELOCITIES + np.random.default_rng(0).standard_normal(len(NIGHTS))


def star(planets):
    def model(point):
        return velocities(as_orbits(point[None]), NIGHTS)[0] if planets else np.full(len(NIGHTS), point[0])

    angles = [1 + 5 * planet + index for planet in range(planets) for index in (1, 4)]
    return torchis.ForwardTarget(model, ORBIT_BOX[: 1 + 5 * planets], DATA, noise=1.0, periodic=angles)


def row(planets, seed):
    result = torchis.sample(star(planets), seed=seed, progress=False)
    verdict = ", ".join(f"`{doubt.name}`" for doubt in result.doubts) or "reliable"
    evidence = f"{result.log_evidence:.1f} ± {result.log_evidence_error:.1f}"
    best = f"{result.history.log_likelihood.max():.0f}"
    print(planets, seed, result.num_evaluations, best, evidence, verdict, flush=True)
    return [planets, seed, result.num_evaluations, best, evidence, verdict]


def main(seeds):
    rows = [row(planets, seed) for planets in range(3) for seed in range(seeds if planets else 1)]
    text = f"""
## Counting planets

`python -m benchmarks.planets {seeds}` fits no, one and two planets, at the defaults, to the 50 nightly
velocities of [the RADIS paper's problem](reproduction.md#radis-radial-velocities). The data hold two, and the
true orbits have a log-likelihood of {stats.norm.logpdf(DATA, TRUE_VELOCITIES).sum():.0f}.

{table(["Planets", "Seed", "Calls", "Best log-likelihood", "Log evidence", "Verdict"], rows)}
"""
    write_section("calibrations.md", "planets", text)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 3)

"""CAMB and BAO distances through `cobaya-run`, beside Cobaya's `mcmc`: `python -m benchmarks.bao`.

Runs are kept in output/bao. Name a sampler, `mcmc` or `torchis`, to run only that one again.
"""

import json
import re
import subprocess
import sys
import time
from pathlib import Path

import camb
import getdist
import numpy as np
import yaml
from cobaya.likelihoods.base_classes import BAO

from benchmarks.report import table, write_section

FOLDER = Path("output/bao")
REDSHIFTS, SHARE = np.array([0.3, 0.5, 0.7, 0.9, 1.3, 1.5, 2.3]), 0.015  # Each distance has this relative sd.
PARAMS = {
    "H0": {"prior": [50, 90], "ref": [68, 1], "proposal": 0.5},
    "omch2": {"prior": [0.05, 0.25], "ref": [0.12, 0.005], "proposal": 0.003},
    "ombh2": {"prior": {"dist": "norm", "loc": 0.0222, "scale": 0.0005}, "proposal": 0.0003},
    "ruler": {"prior": {"dist": "norm", "loc": 1, "scale": 0.01}, "proposal": 0.005},
    "rdrag": None,
    "omegam": None,
}
SAMPLERS = {"mcmc": {"mcmc": {"seed": 0}}, "torchis": {"torchis.interop.CobayaSampler": {"seed": 0}}}


class Rescaled(BAO):
    """Cobaya's own BAO likelihood, with an unknown factor on the sound horizon."""

    params, install_options = {"ruler": None}, {}  # It has no data to download.

    def logp(self, ruler, **others):
        self.rs_rescale = ruler
        return super().logp(**others)


def observe():
    sky = camb.get_background(camb.set_params(H0=68, ombh2=0.0222, omch2=0.12))
    distances = np.r_[sky.comoving_radial_distance(REDSHIFTS), 1 / sky.h_of_z(REDSHIFTS)]
    truth = distances / sky.get_derived_params()["rdrag"]
    kinds = np.repeat(["DM_over_rs", "DH_over_rs"], len(REDSHIFTS))
    rows = zip(
        np.tile(REDSHIFTS, 2), np.random.default_rng(0).normal(truth, SHARE * truth), kinds, strict=True
    )
    (FOLDER / "distances.txt").write_text("".join(f"{z} {value} {kind}\n" for z, value, kind in rows))
    np.savetxt(FOLDER / "covariance.txt", np.diag((SHARE * truth) ** 2))


def run(name):
    files = {"path": str(FOLDER), "measurements_file": "distances.txt", "cov_file": "covariance.txt"}
    info = {
        "theory": {"camb": {"path": "global"}},
        "likelihood": {"benchmarks.bao.Rescaled": files},
        "params": PARAMS,
        "sampler": SAMPLERS[name],
        "output": str(FOLDER / name),
        "timing": True,
    }
    (path := FOLDER / f"{name}.yaml").write_text(yaml.dump(info, sort_keys=False))
    start = time.monotonic()
    with (FOLDER / f"{name}.log").open("w") as log:
        subprocess.run(
            [Path(sys.executable).with_name("cobaya-run"), "--force", path], stdout=log, check=True
        )
    (FOLDER / f"{name}.seconds").write_text(json.dumps(time.monotonic() - start))


def row(name):
    """Its calls of CAMB and of the likelihood, as Cobaya's timers count them, and its chain."""
    timed = re.findall(r"time for (\S+): (\S+) s +\((\d+) eval", (FOLDER / f"{name}.log").read_text("utf-8"))
    counts = {part: f"{int(count):,} of {1000 * float(each):.2g} ms" for part, each, count in timed}
    chain = getdist.loadMCSamples(str(FOLDER / name), settings={"ignore_rows": 0.2 * (name == "mcmc")})
    seconds = round(json.loads((FOLDER / f"{name}.seconds").read_text("utf-8")))
    return [name, counts["camb.transfers"], counts["benchmarks.bao.Rescaled"], seconds], chain


if __name__ == "__main__":
    FOLDER.mkdir(parents=True, exist_ok=True)
    observe()
    for name in sys.argv[1:] or SAMPLERS:
        run(name)
    if all((FOLDER / f"{name}.seconds").exists() for name in SAMPLERS):
        rows, (theirs, ours) = zip(*map(row, SAMPLERS), strict=True)
        shift = max(abs(ours.mean(p) - theirs.mean(p)) / theirs.std(p) for p in PARAMS)
        width = max(abs(ours.std(p) / theirs.std(p) - 1) for p in PARAMS)
        error = min(theirs.getEffectiveSamples(i) for i in range(4)) ** -0.5
        text = table(["Sampler", "Calls of CAMB", "Calls of the likelihood", "Seconds"], rows)
        text += (
            f"\n\nOver four sampled and two derived parameters, the means differ by at most {shift:.2f} sd"
            f" and the sds by {width:.0%}.\nThe Monte Carlo error of `mcmc`'s means is up to {error:.2f} sd."
        )
        write_section("cobaya.md", "bao", text)

"""Fit six cosmological parameters to a simulated microwave background, with CAMB as the slow model.

A call takes a few seconds. Stop the script at any time: it resumes from output/cosmology.
"""

import sys

import numpy as np

import torchis

try:
    import camb
except ModuleNotFoundError:
    sys.exit('This example needs CAMB. Run pip install ".[camb]" in the checkout.')

PRIOR = {
    "ombh2": (0.018, 0.027),
    "omch2": (0.09, 0.15),
    "H0": (55, 80),
    "tau": (0.02, 0.12),
    "logA": (2.7, 3.4),
    "ns": (0.88, 1.05),
}
TRUTH = {"ombh2": 0.0224, "omch2": 0.12, "H0": 67.4, "tau": 0.055, "logA": 3.045, "ns": 0.965}
EDGES = np.r_[2, 6, 10, 20, 30:1501:30]  # Of the bands of multipoles.
CENTRES = (EDGES[1:] + EDGES[:-1] - 1) / 2
SKY_SHARE, BEAM, DEPTHS = 0.6, 7, {"TT": 35, "EE": 65}  # The beam is in arcminutes, the depths in μK arcmin.


def spectra(p):
    """The slow model: band powers of temperature and polarisation, in μK², and the age in Gyr."""
    settings = {name: float(p[name]) for name in ("ombh2", "omch2", "H0", "tau", "ns")}
    settings |= {"As": 1e-10 * np.exp(p["logA"]), "lmax": int(EDGES[-1]), "lens_potential_accuracy": 0}
    solution = camb.get_results(camb.set_params(**settings))
    powers = solution.get_total_cls(EDGES[-1] - 1, CMB_unit="muK")
    bands = np.add.reduceat(powers, EDGES[:-1]) / np.diff(EDGES)[:, None]
    return {"TT": bands[:, 0], "EE": bands[:, 1], "age": solution.get_derived_params()["age"]}


def observe():
    """A satellite's data and their sds: cosmic variance and detector noise, as independent Gaussians."""
    arcminute, squared = np.radians(1 / 60), CENTRES * (CENTRES + 1)
    blur = np.exp(squared * (BEAM * arcminute) ** 2 / (8 * np.log(2)))
    modes = SKY_SHARE * (2 * CENTRES + 1) * np.diff(EDGES)
    sky, random = spectra(TRUTH), np.random.default_rng(0)
    sds = {
        name: np.sqrt(2 / modes) * (sky[name] + (depth * arcminute) ** 2 * blur * squared / (2 * np.pi))
        for name, depth in DEPTHS.items()
    }
    return {name: random.normal(sky[name], sd) for name, sd in sds.items()}, sds


if __name__ == "__main__":
    data, sds = observe()
    target = torchis.ForwardTarget(spectra, PRIOR, data, noise=sds)
    result = torchis.sample(target, seed=0, directory="output/cosmology")
    print(result)
    result.plot_posterior(TRUTH).savefig("output/cosmology_posterior.png")
    result.plot_fit(CENTRES, xlabel="multipole").savefig("output/cosmology_fit.png")

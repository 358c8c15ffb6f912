"""Find how a lithium-ion cell has aged from two simulated discharges, with PyBaMM as the slow model.

Over most of the prior the cell reaches its voltage cut-off before the measurements end. The model returns
what the solver reached, and `sample` learns from that too. Its warning that the first runs all ended early
is expected. The script resumes from output/battery.
"""

import os
import sys

import numpy as np
from scipy import stats

import torchis

os.environ.setdefault("PYBAMM_DISABLE_TELEMETRY", "true")  # Or its first import stops to ask a question.
try:
    import pybamm
except ModuleNotFoundError:
    sys.exit('This example needs PyBaMM. Run pip install ".[pybamm]" in the checkout.')

PRIOR = {
    "share_n": (0.4, 0.8),
    "share_p": (0.4, 0.8),
    "diffusivity_n": stats.loguniform(1e-16, 1e-12),
    "diffusivity_p": stats.loguniform(1e-16, 1e-12),
}
TRUTH = {"share_n": 0.68, "share_p": 0.62, "diffusivity_n": 1e-14, "diffusivity_p": 4e-15}
INPUTS = {  # PyBaMM's names for them.
    "Negative electrode active material volume fraction": "share_n",
    "Positive electrode active material volume fraction": "share_p",
    "Negative particle diffusivity [m2.s-1]": "diffusivity_n",
    "Positive particle diffusivity [m2.s-1]": "diffusivity_p",
    "Current function [A]": "current",
}
CURRENTS = {"0.5 C": 2.5, "2 C": 10.0}  # In amperes.
CHARGES = {"0.5 C": np.linspace(0.1, 4.4, 30), "2 C": np.linspace(0.1, 3.8, 30)}  # Drawn, in ampere hours.
NOISE = 0.005  # In volts.

values = pybamm.ParameterValues("Chen2020")  # An LG M50 cell, which is cut off at 2.5 V.
values.update({name: pybamm.InputParameter(short) for name, short in INPUTS.items()})
cell = pybamm.Simulation(pybamm.lithium_ion.SPM(), parameter_values=values)


def voltages(p):
    """The slow model: each discharge's voltages, as far as the cut-off lets it go."""
    curves = {}
    for name, current in CURRENTS.items():
        times = 3600 * CHARGES[name] / current
        inputs = {key: float(p[key]) for key in PRIOR} | {"current": current}
        solution = cell.solve([0, times[-1]], inputs=inputs)
        curves[name] = solution["Voltage [V]"](times[times <= solution.t[-1]])
    return curves


if __name__ == "__main__":
    random = np.random.default_rng(0)
    data = {name: random.normal(curve, NOISE) for name, curve in voltages(TRUTH).items()}
    target = torchis.ForwardTarget(voltages, PRIOR, data, noise=NOISE, on_failure="impossible")
    result = torchis.sample(target, seed=0, directory="output/battery")
    print(result)
    result.plot_posterior(TRUTH).savefig("output/battery_posterior.png")
    result.plot_fit(CHARGES, xlabel="charge drawn (A h)").savefig("output/battery_fit.png")

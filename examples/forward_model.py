"""Fit one pendulum's swings with an unknown noise, then two more with the runs already paid for."""

from pathlib import Path

import numpy as np
from scipy import stats
from scipy.integrate import solve_ivp

import torchis

TIMES = np.linspace(0.1, 2, 20)
PRIOR = {"length": (0.5, 2.0), "friction": (0.0, 1.0)}


def swing(p):
    """The slow model: the angle of a damped pendulum let go from one radian."""

    def rates(_, state):
        angle, speed = state
        return [speed, -9.81 / p["length"] * np.sin(angle) - p["friction"] * speed]

    return solve_ivp(rates, (0, TIMES[-1]), [1, 0], t_eval=TIMES, rtol=1e-8).y[0]


def measure(truth):
    """Noisy angles, of which the camera misses some."""
    angles = random.normal(swing(truth), truth["noise"])
    return np.where(random.random(len(TIMES)) < 0.1, np.nan, angles)


def report(truth, result):
    means, sds = result.samples.mean, result.samples.cov.diagonal().sqrt()
    rows = zip(result.names, means, sds, strict=True)
    found = ", ".join(f"{name} {mean:.3f} ± {sd:.3f} (true {truth[name]})" for name, mean, sd in rows)
    print(f"{found}: {result.num_evaluations} calls, {'reliable' if result.reliable else 'NOT RELIABLE'}")


random = np.random.default_rng(0)
first, *others = [
    {"length": 1.2, "friction": 0.5, "noise": 0.05},
    {"length": 1.25, "friction": 0.4, "noise": 0.03},
    {"length": 0.9, "friction": 0.7, "noise": 0.08},
]

target = torchis.ForwardTarget(swing, PRIOR, measure(first), noise=stats.loguniform(1e-3, 1))
result = torchis.sample(target, seed=0)
report(first, result)
Path("output").mkdir(exist_ok=True)
result.plot_fit().savefig("output/pendulum_fit.png")

for truth in others:
    result = torchis.sample(target.with_data(measure(truth)), evaluations=result, seed=0)
    report(truth, result)

torchis.ForwardEmulator(result).save("output/pendulum.npz")
emulator = torchis.ForwardEmulator.load("output/pendulum.npz")
error = abs(emulator([1.2, 0.5]).numpy() - swing(first)).max()
print(
    f"output/pendulum.npz holds {len(emulator.points)} runs. At a new point it is off by {error:.1g} radians."
)

"""Fit an ODE that is written in torch, with and without the Jacobians that autograd gives.

A Jacobian saves calls and makes each one dearer, so the script prints both the calls and the time.

    python examples/torch_ode.py --device cuda
"""

import argparse
import time

import torch
from scipy import stats
from torch import nn

import torchis

PRIOR = {
    "birth": stats.lognorm(0.4, scale=1.0),
    "predation": stats.lognorm(0.4, scale=0.5),
    "death": stats.lognorm(0.4, scale=1.0),
    "conversion": stats.lognorm(0.4, scale=0.5),
    "prey": stats.lognorm(0.4, scale=3.0),
    "predators": stats.lognorm(0.4, scale=1.0),
}
TRUTH = {"birth": 1.1, "predation": 0.45, "death": 0.8, "conversion": 0.35, "prey": 4.0, "predators": 1.2}
NOISE = 0.1


class LotkaVolterra(nn.Module):
    """Prey and predators after each Runge-Kutta step: a dict of scalars to `(steps, 2)`."""

    def __init__(self, step=0.4, steps=15):
        super().__init__()
        self.step, self.steps = step, steps

    def forward(self, p):
        growth = torch.stack([p["birth"], -p["death"]])
        coupling = torch.stack([-p["predation"], p["conversion"]])

        def slope(logs):  # In logs, so that no step makes a population negative.
            return self.step * (growth + coupling * logs.exp().flip(0))

        logs, path = torch.stack([p["prey"], p["predators"]]).log(), []
        for _ in range(self.steps):
            a = slope(logs)
            b = slope(logs + a / 2)
            c = slope(logs + b / 2)
            logs = logs + (a + 2 * b + 2 * c + slope(logs + c)) / 6
            path.append(logs)
        return torch.stack(path).exp()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    device = parser.parse_args().device
    if device.startswith("cuda") and not torch.cuda.is_available():
        parser.error(f"the device {device!r} is absent here. Use --device cpu.")

    torch.manual_seed(0)
    model = LotkaVolterra().to(device)
    clean = model({name: torch.tensor(value, device=device) for name, value in TRUTH.items()})
    data = clean + NOISE * torch.randn_like(clean)

    rows = []
    for label, jacobian in {"values alone": False, "autograd": "autograd"}.items():
        target = torchis.ForwardTarget(model, PRIOR, data, noise=NOISE, inputs="torch", jacobian=jacobian)
        start = time.perf_counter()
        result = torchis.sample(target, seed=0, device=device, progress=False)
        seconds, verdict = time.perf_counter() - start, "reliable" if result.reliable else "in doubt"
        rows.append(
            f"{label:>12}: {result.num_evaluations:3} calls in {seconds:4.1f} s, "
            f"log evidence {result.log_evidence:.2f}, {verdict}"
        )
    print(result, f"The data came from {TRUTH}.", "\n".join(rows), sep="\n\n")


if __name__ == "__main__":
    main()

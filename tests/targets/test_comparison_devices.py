"""Every comparison scores on the device of the outputs that it is given."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import torchis
from tests.device_guards import ForgottenDevice, PretendGPU

BOX, DATA = [(0, 1)] * 2, np.array([0.3, np.nan, 0.5])
OBSERVED = torch.tensor([0.3, 0.5])


def model(x):
    return {"y": [x[0], x[1], x[0] + x[1]]}


def in_pyro():
    mean, sd = pyro.sample("mean", dist.Normal(0.0, 1.0)), pyro.sample("sd", dist.HalfNormal(1.0))
    pyro.sample("y", dist.Normal(mean * OBSERVED, sd).to_event(1), obs=OBSERVED)


TARGETS = {
    "covariance": lambda: torchis.ForwardTarget(model, BOX, {"y": DATA}, 1 + np.eye(3)),
    "unknown sd": lambda: torchis.ForwardTarget(model, BOX, {"y": DATA}, stats.loguniform(0.1, 1)),
    **{
        repr(errors)[:14]: lambda errors=errors: torchis.ForwardTarget(
            model, BOX, {"y": np.ceil(DATA)}, errors
        )
        for errors in (
            torchis.noise.Normal(1, 0.1, ar1=(0, 0.9), x=[3, 2, 1]),
            torchis.noise.Discrepancy(1, 1, length=(1, 2)),
            torchis.noise.Censored(torchis.noise.StudentT(1, df=(1, 5)), below=1),
            torchis.noise.NegativeBinomial((1, 5)),
        )
    },
    "function": lambda: torchis.ForwardTarget(
        model, BOX, {"y": DATA}, log_likelihood=lambda y, u: y["y"][0] * u[0], nuisance=[stats.expon()]
    ),
    "pyro": lambda: torchis.PyroTarget(in_pyro),
}


@pytest.mark.parametrize("name", TARGETS)
def test_a_comparison_follows_the_device(name):
    target = TARGETS[name]()
    with torch.device("meta"), ForgottenDevice() as meta, PretendGPU() as gpu:
        loop = torchis.AdaptiveLoop(target, proposal=torchis.proposals.FromPrior(), seed=0, device=gpu.device)
        history, comparison = loop.run(5).history, target.comparison
        outputs, latent = comparison.outputs(history), history.latent
        found = [
            comparison.log_likelihood(outputs, latent),
            comparison.restricted(outputs[0], outputs[1:3])(outputs[:, :2], latent),
            comparison.pointwise(outputs, latent),
            comparison.expected(outputs, latent),
            comparison.replicate(outputs, latent, 0),
            target.prior.log_density(history.points),
        ]
        assert {values.device for values in found if values is not None} == {gpu.device}
    assert not meta.faults | gpu.faults, "\n".join(sorted(meta.faults | gpu.faults))

import math

import numpy as np
import pytest
import scipy
import torch

from torchis.proposals.policy_updates import PolicyUpdate
from torchis.sampling.densities import StudentMixture

# A skewed aim on a grid: so many points that the old policy keeps next to no share.
GRID = torch.linspace(-4, 8, 100_000, dtype=torch.float64)
LOG_AIM = torch.as_tensor(scipy.stats.skewnorm.logpdf(GRID, 4))
AIM = LOG_AIM.softmax(0).numpy()


def updated(rule, degrees, covariance="full"):
    start = StudentMixture.single(GRID.new_ones(1), GRID.new_full((1, 1), 0.8), degrees)
    policy = PolicyUpdate(rule, covariance)(start, GRID[:, None], LOG_AIM, torch.zeros_like(GRID))
    return float(policy.means), float(policy.roots)


@pytest.mark.parametrize("degrees", [3, 8, math.inf])
def test_moments_are_matched(degrees):
    mean, scale = updated("moments", degrees)
    assert mean == pytest.approx(scipy.stats.skewnorm.mean(4), abs=1e-4)
    assert scale / math.sqrt(1 - 2 / degrees) == pytest.approx(scipy.stats.skewnorm.std(4), rel=0.03)


@pytest.mark.parametrize("rule", ["kl", "variance"])
@pytest.mark.parametrize("degrees", [3, 10])
def test_the_risk_is_minimised(rule, degrees):
    def risk(parameters):
        log_policy = scipy.stats.t.logpdf(GRID[::50], degrees, *parameters)
        return AIM[::50] @ (-log_policy if rule == "kl" else np.exp(LOG_AIM.numpy()[::50] - log_policy))

    best = scipy.optimize.minimize(risk, [1, 1], method="Nelder-Mead").x
    assert updated(rule, degrees) == pytest.approx(best, abs=0.015)


def test_a_fixed_covariance_stays():
    assert updated("kl", 3, "fixed")[1] == 0.8

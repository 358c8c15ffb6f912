import numpy as np
import pytest
import scipy
import torch

import torchis
from torchis.core.history import History, Stage
from torchis.core.random import Random
from torchis.diagnostics import integral
from torchis.sampling.densities import StudentMixture
from torchis.weights import ImportanceWeights, StageWeights


def history(centres, sizes, seed=0, scale=1.5):
    """Normal stages around `centres`, for a standard normal target with an evidence of exp(-50)."""
    random, root = Random(seed), scale * torch.eye(1, dtype=torch.float64)
    policies = [StudentMixture.single(root.new_full((1,), centre), root) for centre in centres]
    draws = [policy.sample(n, random) for policy, n in zip(policies, sizes, strict=True)]
    latent = torch.cat(draws)
    return History.of(
        latent,
        torch.as_tensor(scipy.stats.norm.logpdf(latent[:, 0]) - 50),
        log_proposal=torch.cat([policy.log_prob(x) for policy, x in zip(policies, draws, strict=True)]),
        stage=torch.repeat_interleave(torch.tensor(sizes)),
        stages=tuple(Stage("", policy) for policy in policies),
    )


def test_the_weights_are_those_of_equation_12_for_unequal_stages():
    drawn = history([3, 1, 0], [300, 900, 400])
    estimate = StageWeights().estimate(drawn)
    ratios = np.exp((drawn.log_density - drawn.log_proposal).numpy() - estimate.log_evidence)
    expected = np.concatenate([part / np.mean((part - 1) ** 2) for part in np.split(ratios, [300, 1200])])
    np.testing.assert_allclose(estimate.samples.weights, expected / expected.sum())


def test_stages_that_missed_do_not_drag_the_evidence_down():
    drawn = history([20, 12, 0], [1000, 1000, 1000])
    estimate = StageWeights().estimate(drawn)
    assert abs(estimate.log_evidence + 50) < 3 * estimate.log_evidence_error < 0.05
    assert ImportanceWeights().estimate(drawn).log_evidence < -51


def test_stages_too_small_to_judge_are_joined():
    drawn = history([0.5, 0] * 50, [1] * 100)
    torch.testing.assert_close(StageWeights()(drawn).weights, ImportanceWeights()(drawn).weights)


def test_a_policy_that_is_too_narrow_is_doubted():
    doubted = [StageWeights().estimate(history([0], [5000], seed, 0.3)).doubts for seed in range(10)]
    assert sum(map(bool, doubted)) >= 7


@pytest.mark.parametrize("solver", [ImportanceWeights(), StageWeights()])
@pytest.mark.parametrize("normalised", [True, False])
def test_standard_errors_match_the_spread_over_seeds(solver, normalised):
    estimates = [solver.estimate(history([1.5, 0.5, 0], [500] * 3, seed)) for seed in range(150)]
    values = [integral(e, lambda x: 2 + x[:, 0] ** 2, normalize=normalised, log_unit=-50) for e in estimates]
    scores = np.array([float((value - 3) / error) for value, error in values])
    assert abs(scores.mean()) < 4 / 150**0.5
    assert abs(scores.std() - 1) < 3 / 300**0.5


def test_the_unnormalised_error_of_plain_weights_is_that_of_a_mean():
    drawn = history([1, 0], [200, 300])
    terms = drawn.points[:, 0] ** 2 * (drawn.log_density - drawn.log_proposal).exp()
    value, error = integral(ImportanceWeights().estimate(drawn), lambda x: x[:, 0] ** 2, normalize=False)
    assert value / terms.mean() == pytest.approx(1)
    assert error / (terms.std() / 500**0.5) == pytest.approx(1, abs=0.01)


def test_an_integral_that_would_underflow_is_refused():
    target = torchis.Target(lambda x: -1e4, [(0, 1)])
    result = torchis.AdaptiveLoop(target, proposal=torchis.proposals.FromPrior(), seed=0).run(10)
    with pytest.raises(ValueError, match="log_unit"):
        integral(result, lambda x: x, normalize=False)

import math

import numpy as np
import pytest
import scipy
import torch

import torchis
from torchis import WeightedSamples, reweight
from torchis._kernels.stein import SteinKernel
from torchis.core.history import Batch, History
from torchis.core.random import Random
from torchis.diagnostics import energy_distance
from torchis.proposals import FromPrior
from torchis.weights import ControlFunctionalWeights, KernelDensityWeights, MinimumEnergyWeights, SteinWeights

SOLVERS = [MinimumEnergyWeights, SteinWeights, ControlFunctionalWeights, KernelDensityWeights]
POINTS = 0.3 + 1.3 * Random(0).normal(200, 3)
LOG_DENSITY = -POINTS.square().sum(1) / 2 - 1.5 * math.log(2 * math.pi)


def names(answer):
    return [doubt.name for doubt in answer.doubts]


@pytest.mark.parametrize(("delta", "power"), [(0.01, 1), (0.1, 4)])
def test_energy_weights_minimise_the_papers_criterion(delta, power):
    squares = (
        scipy.spatial.distance.cdist(POINTS, POINTS, "mahalanobis", VI=np.linalg.inv(POINTS.T.cov())) ** 2
    )
    charge = ((LOG_DENSITY.max() - LOG_DENSITY) / 6).exp()
    matrix = (charge * charge[:, None] / torch.tensor(squares + delta).sqrt()) ** power
    samples = reweight(POINTS, log_density=LOG_DENSITY, method=MinimumEnergyWeights(delta=delta, power=power))
    gradient = matrix @ samples.weights
    assert samples.discrepancy_before == pytest.approx(float(matrix.mean()))
    assert samples.discrepancy_after == pytest.approx(float(gradient @ samples.weights))
    assert gradient.min() > samples.discrepancy_after * (1 - 1e-4)


@pytest.mark.parametrize("normalize", [True, False])
def test_control_functional_weights_equal_dense_algebra(normalize):
    matrix = SteinKernel("imq", None, "covariance").gram(POINTS, -POINTS, POINTS).dense()
    expected = torch.linalg.solve(matrix + 1 + 1e-6 * matrix.diag().diag(), torch.ones(200).double())
    samples = reweight(
        POINTS, score=-POINTS, method=ControlFunctionalWeights(ridge=1e-6, normalize=normalize)
    )
    torch.testing.assert_close(samples.weights, expected / expected.sum() if normalize else expected)


def test_kde_weights_equal_scipy_and_count_impossible_points():
    kde = scipy.stats.gaussian_kde(POINTS.T)
    own = scipy.stats.multivariate_normal(cov=kde.covariance).pdf([0, 0, 0])
    log_density = LOG_DENSITY.where(POINTS[:, 0] > 0, -torch.inf)
    expected = log_density.exp() / torch.tensor((200 * kde(POINTS.T) - own) / 199) / 200
    samples = reweight(POINTS, log_density=log_density, method=KernelDensityWeights(normalize=False))
    torch.testing.assert_close(samples.weights, expected)
    with pytest.raises(ValueError, match="normalize=True"):
        samples.quantile(0.5)
    with pytest.raises(ValueError, match="not normalised"):
        reweight(POINTS, log_density=log_density - 1e8, method=KernelDensityWeights(normalize=False))


@pytest.mark.parametrize("method", [ControlFunctionalWeights(), SteinWeights(relax=0.01)])
def test_negative_weights_give_means_and_refuse_the_rest(method):
    samples = reweight(POINTS, score=-POINTS, method=method)
    assert samples.weights.min() < 0
    assert samples.mean.abs().max() < 0.02
    for refused in samples.draws, samples.thin, samples.quantile:
        with pytest.raises(ValueError, match="negative weights"):
            refused(1)


def test_thinning_beats_resampling():
    samples = reweight(POINTS, score=-POINTS)
    resampled = min(energy_distance(samples.draws(30, seed), samples) for seed in range(10))
    assert energy_distance(samples.thin(30), samples) < resampled
    assert samples.thin(5).points.equal(samples.thin(30).points[:5])


@pytest.mark.parametrize(
    ("solver", "points", "doubt"),
    [
        (SteinWeights, POINTS + 6, "poor_fit"),
        (MinimumEnergyWeights, POINTS + 6, "few_effective_points"),
        (KernelDensityWeights, POINTS + 6, "few_effective_points"),
        (MinimumEnergyWeights, POINTS[:, :1], "biased_in_one_dimension"),
    ],
)
def test_doubts_are_raised_only_where_due(solver, points, doubt):
    assert doubt in names(solver()(History.of(points, -points.square().sum(1) / 2, score=-points)))
    assert not solver()(History.of(POINTS, LOG_DENSITY, score=-POINTS)).doubts


class Exact(torchis.Surrogate):
    provides = frozenset(torchis.parts.Feature)

    def update(self, history):
        pass

    def forward(self, latent):
        return -(latent - 0.5).square().sum(1)


class Chosen(torchis.Proposal):
    """A grid, with its first points repeated."""

    used = 0

    def propose(self, n, state):
        grid = torch.cartesian_prod(*[torch.linspace(-3, 3.5, 14, dtype=torch.float64)] * 2)
        self.used += n
        return Batch(torch.cat([grid[:5], grid])[self.used - n : self.used])


def run(solver, proposal, budget):
    target = torchis.Target(
        lambda x: np.where(x[:, 0] < -2.2, -np.inf, -((x - 1) ** 2).sum(1) / 2),
        [scipy.stats.norm()] * 2,
        vectorized=True,
    )
    loop = torchis.AdaptiveLoop(target, proposal=proposal, surrogate=Exact(), weight_solver=solver, seed=0)
    return loop.run(budget, batch_size=budget)


@pytest.mark.parametrize("solver", SOLVERS)
def test_in_the_loop_random_points_give_a_checked_answer(solver):
    result = run(solver(), FromPrior(), 400)
    assert result.reliable
    assert (result.samples.mean - 0.5).abs().max() < 3 * math.sqrt(0.5 / 200)
    assert abs(result.log_evidence - (-0.5 - math.log(2))) < 3 * result.log_evidence_error
    assert "x0" in str(result)


@pytest.mark.parametrize("solver", SOLVERS)
def test_in_the_loop_chosen_points_give_no_evidence(solver):
    result = run(solver(), Chosen(), 196)
    assert not result.history.fresh.all()
    assert (result.samples.mean - 0.5).abs().max() < 0.05
    assert not result.samples.weights[result.history.log_density.isneginf()].any()
    assert math.isnan(result.log_evidence)
    assert "unchecked_weights" in names(result)


def test_wrong_scores_are_caught_by_the_importance_weights():
    points = Random(0).normal(400, 2)
    log_density = -points.square().sum(1) / 2
    history = History.of(points, log_density, log_proposal=log_density, score=0.5 - points)
    assert names(SteinWeights().estimate(history)) == ["weights_disagree"]


def test_a_loop_is_refused_before_any_call():
    target = torchis.Target(lambda x: pytest.fail("called"), [(0, 1)])
    with pytest.raises(ValueError, match="gradients"):
        torchis.AdaptiveLoop(target, proposal=FromPrior(), weight_solver=SteinWeights())
    with pytest.raises(ValueError, match="at most 200,000"):
        torchis.AdaptiveLoop(target, proposal=FromPrior(), weight_solver=MinimumEnergyWeights(), budget=10**6)


@pytest.mark.parametrize(
    "options",
    [{"kernel": "matern"}, {"bandwidth": 0}, {"precondition": "id"}, {"relax": -1}, {"tolerance": 1}],
)
def test_bad_settings_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        SteinWeights(**options)


def test_results_are_weighted_samples_that_print_their_account():
    samples = reweight(POINTS, score=-POINTS)
    assert isinstance(samples, WeightedSamples)
    assert f"{samples.discrepancy_before:.3g} -> {samples.discrepancy_after:.3g}" in repr(samples)

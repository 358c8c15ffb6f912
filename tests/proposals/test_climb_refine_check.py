"""The default method uses the parts that it is given, and its check can fail."""

import dataclasses

import gpytorch
import pytest
import torch

import torchis
from tests.truths import Truth, doubts, sample
from torchis.core.doubt import Doubt
from torchis.proposals import ClimbRefineCheck
from torchis.surrogates import GaussianProcess
from torchis.weights import ImportanceWeights

BOX = [(-9, 9)] * 2


def bowl(x):
    return -0.5 * (x[0] ** 2 + x[1] ** 2)


def banana(x):
    return -0.5 * (x[0] ** 2 + (x[1] + x[0] ** 2) ** 2)


TARGET, TRUTH = torchis.Target(bowl, BOX), Truth.on_grid(bowl, BOX)


def matern():
    return gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(ard_num_dims=2))


class Tilted(GaussianProcess):
    """Sure of itself, and wrong by one posterior sd."""

    slope = 7

    def forward(self, latent):
        return super().forward(latent) + self.slope * latent[:, 0]


class Spiked(GaussianProcess):
    """Puts all the weight of any pool on one draw, where its value is exactly right but for a constant."""

    def forward(self, latent):
        values = super().forward(latent)
        return values + 100 * (values == values.max()) if len(values) else values


class Quadratic(torchis.Surrogate):
    """Least squares on the log-likelihoods, in the user's parameters: the two methods and no more."""

    shift = 0.0

    def update(self, history):
        self.keep(
            fit=torch.linalg.lstsq(self.terms(history.latent), history.log_likelihood[:, None]).solution
        )

    def forward(self, latent):
        return (self.terms(latent, self.shift) @ self.fit)[:, 0] + TARGET.prior.log_prob(latent)

    @staticmethod
    def terms(latent, shift=0.0):
        points = TARGET.prior.from_latent(latent) - shift
        return torch.cat([points[:, :1] ** 0, points, points**2], 1)


class Broken(gpytorch.kernels.Kernel):
    """No matrix of it can be factorised."""

    def forward(self, x1, x2, diag=False, **_):
        return x1.new_ones(len(x1)) if diag else 1 + torch.cdist(x1, x2)


def test_a_wrong_emulator_fails_the_check_and_spends_the_budget():
    result = sample(TARGET, surrogate=Tilted(), budget=70)
    assert "emulator_misfit" in doubts(result)
    assert result.num_evaluations == 70
    assert "NOT RELIABLE" in str(result)


def test_a_collapsed_inner_sample_fails_the_check():
    assert "collapsed_inner_sample" in doubts(sample(TARGET, surrogate=Spiked(), budget=40))


def test_a_gp_that_cannot_be_factorised_ends_in_a_verdict():
    assert not sample(TARGET, surrogate=GaussianProcess(Broken()), budget=50).reliable


def test_a_surrogate_with_two_methods_serves():
    result = sample(TARGET, surrogate=Quadratic())
    TRUTH.check(result)
    assert result.diagnostics["misfit"] < 1e-6


def test_the_answer_is_that_of_the_users_surrogate():
    surrogate = Quadratic()
    surrogate.shift = 1.5
    result = sample(TARGET, surrogate=surrogate, budget=60)
    assert result.samples.mean.tolist() == pytest.approx([1.5, 1.5], abs=4 * result.samples.ess**-0.5)
    assert "emulator_misfit" in doubts(result)


def test_a_users_kernel_and_mean_serve():
    surrogate = GaussianProcess(matern(), gpytorch.means.ConstantMean())
    TRUTH.check(sample(TARGET, surrogate=surrogate))
    assert isinstance(surrogate.models[0].covar_module.base_kernel, gpytorch.kernels.MaternKernel)


def test_a_poor_kernel_leaves_no_doubt_while_calls_are_left():
    prior = [(-6, 6), (-20, 4)]
    result = sample(banana, prior, surrogate=GaussianProcess(matern()), budget=400)
    assert result.reliable or result.num_evaluations > 390, result
    Truth.on_grid(banana, prior).check(result, reliable=False)


def test_a_kernel_of_the_wrong_width_is_refused_at_once():
    with pytest.raises(ValueError, match="2 columns"):
        sample(TARGET, surrogate=GaussianProcess(gpytorch.kernels.RBFKernel(ard_num_dims=5)))


def test_a_users_criterion_chooses_the_refining_calls():
    class Rightmost(torchis.Acquisition):
        def forward(self, prediction):
            return prediction.latent[:, 0]

    history = sample(TARGET, acquisition=Rightmost(), accuracy=0, budget=80).history
    chosen = history.points[history.labelled("refine"), 0]
    assert len(chosen) > 10
    assert (chosen > 1.5).double().mean() > 0.5  # The others go to tails that no call has tested.


def test_an_acquisition_that_is_no_instance_is_refused_at_once():
    with pytest.raises(TypeError, match="acquisition must be an instance"):
        ClimbRefineCheck(torchis.acquisition.DensityError)


class Wary(ImportanceWeights):
    def estimate(self, history):
        return dataclasses.replace(super().estimate(history), doubts=(Doubt("wary", "It is.", "Wait."),))


class Offset(ImportanceWeights):
    def estimate(self, history):
        estimate = super().estimate(history)
        return dataclasses.replace(estimate, log_evidence=estimate.log_evidence + 3)


class Lopsided(torchis.WeightSolver):
    def forward(self, history):
        points = history.weighable.points
        return torchis.WeightedSamples.from_log_weights(points, 50 * points[:, 0])


@pytest.mark.parametrize(
    ("solver", "doubt"), [(Wary, "wary"), (Offset, "evidences_disagree"), (Lopsided, "few_effective_points")]
)
def test_the_weight_solver_has_a_say_in_the_verdict(solver, doubt):
    parts = {"proposal": ClimbRefineCheck(), "surrogate": Quadratic(), "weight_solver": solver()}
    result = torchis.AdaptiveLoop(TARGET, **parts, seed=0).run(200)
    assert doubt in doubts(result)
    assert result.num_evaluations == 200 or "Raise the budget" not in str(result)


def test_an_unfinished_run_is_unchecked():
    loop = torchis.methods.default(torchis.Target(banana, BOX), budget=100, seed=0)
    points = loop.ask()
    loop.tell(points, banana(points.T))
    assert {"unchecked", "search_cut_short"} <= set(doubts(loop.result()))


def test_a_loose_accuracy_does_not_loosen_the_verdict():
    surrogate = Tilted()
    surrogate.slope = 4
    result = sample(TARGET, surrogate=surrogate, accuracy=1, budget=200)
    assert result.num_evaluations < 200
    assert "`accuracy`" in doubts(result)["emulator_misfit"].remedy

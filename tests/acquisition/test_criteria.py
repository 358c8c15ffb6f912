import math

import numpy as np
import pytest
import torch
from botorch.acquisition import (
    LogExpectedImprovement,
    UpperConfidenceBound,
    qKnowledgeGradient,
    qUpperConfidenceBound,
)

import torchis
from torchis.acquisition import (
    BoTorchAcquisition,
    ExpectedIntegratedVariance,
    RandomisedOptimisation,
    UpperJensenBound,
)
from torchis.methods import bis
from torchis.surrogates import CubeGP, GaussianProcess, Prediction

TARGET = torchis.Target(lambda x: -0.5 * (x[0] ** 2 + (x[1] - np.sin(x[0])) ** 2), [(-8, 8)] * 2)


class UpperBound(torchis.Acquisition):
    def forward(self, prediction):
        return prediction.mean + 2 * prediction.sd


def chosen(criterion, budget=22, batch_size=4):
    loop = bis(TARGET, pool_size=200, acquisition=criterion, surrogate=CubeGP(fit=False, nugget=1e-4), seed=0)
    loop.run(budget, batch_size=batch_size)
    return loop.history.points


def test_the_expected_fall_in_variance_agrees_with_simulation():
    root = torch.tensor([[0.5, 0, 0], [0.3, 0.4, 0], [-0.1, 0.2, 0.3]], dtype=torch.float64)
    mean, covariance = root.new_tensor([0, -0.5, 0.2]), root @ root.T
    prediction = Prediction(root, mean, covariance.diagonal(), 0.05, lambda index: covariance[:, index])
    nodes, weights = map(torch.as_tensor, np.polynomial.hermite_e.hermegauss(40))

    def variance_of_density(mean, variance):
        return ((2 * mean + variance).exp() * variance.expm1()).sum(-1)

    for point, score in enumerate(ExpectedIntegratedVariance()(prediction)):
        shift = covariance[point] / (covariance[point, point] + 0.05).sqrt()
        after = variance_of_density(mean + nodes[:, None] * shift, covariance.diagonal() - shift**2)
        fall = variance_of_density(mean, covariance.diagonal()) - weights @ after / weights.sum()
        assert score.exp() == pytest.approx(fall)


def test_integrated_variance_refuses_other_links():
    with pytest.raises(ValueError, match="link='log'"):
        bis(TARGET, link="sqrt", acquisition=ExpectedIntegratedVariance())


@pytest.mark.parametrize("batch_size", [1, 5])
def test_randomised_optimisation_explores_with_half_of_its_points(batch_size):
    loop = bis(TARGET, acquisition=RandomisedOptimisation(), surrogate=CubeGP(refit_after=0.3), seed=0)
    late = loop.run(70, batch_size=batch_size).history.log_likelihood[30:]
    assert 15 <= (late > -2).sum() <= 25


def test_botorchs_upper_bound_picks_what_ours_does_in_batches():
    criterion = BoTorchAcquisition(lambda model, best: UpperConfidenceBound(model, beta=4.0))
    assert torch.equal(chosen(criterion), chosen(UpperBound()))


def test_a_monte_carlo_criterion_is_seeded_by_the_run():
    def criterion():
        return BoTorchAcquisition(lambda model, best: qUpperConfidenceBound(model, beta=4.0))

    before, points = torch.get_rng_state(), chosen(criterion())
    assert torch.equal(torch.get_rng_state(), before)
    assert torch.equal(chosen(criterion()), points)
    assert torch.isin(points[10:, 0], chosen(UpperBound())[:, 0]).double().mean() > 0.7


def test_a_wrong_builder_fails_before_any_call():
    for build, message in [
        (lambda model: UpperConfidenceBound(model, 4.0), "positional argument"),
        (lambda model, best: qKnowledgeGradient(model), "needs only `model.posterior`"),
        (lambda model, best: torch.sum, "Return one each"),
    ]:
        with pytest.raises(ValueError, match=message):
            bis(TARGET, acquisition=BoTorchAcquisition(build))
    with pytest.raises(TypeError, match="BoTorchAcquisition"):
        bis(TARGET, acquisition=LogExpectedImprovement)


@pytest.mark.parametrize(
    "criterion",
    [
        UpperJensenBound(),
        ExpectedIntegratedVariance(),
        RandomisedOptimisation(),
        BoTorchAcquisition(LogExpectedImprovement),
    ],
    ids=lambda part: type(part).__name__,
)
def test_every_criterion_serves_the_default_method(criterion):
    proposal = torchis.proposals.ClimbRefineCheck(criterion)
    result = torchis.AdaptiveLoop(TARGET, proposal=proposal, surrogate=GaussianProcess(), seed=0).run(120)
    assert result.log_evidence == pytest.approx(math.log(2 * math.pi / 256), abs=0.15)


def test_a_class_whose_second_argument_is_not_the_best_value_is_refused():
    with pytest.raises(TypeError, match="lambda model, best"):
        BoTorchAcquisition(UpperConfidenceBound)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda scores: scores.numpy(), "Faulty returned numpy.ndarray"),
        (lambda scores: None, "Faulty returned builtins.NoneType"),
        (lambda scores: scores[:, None], "Faulty gave scores of shape"),
        (lambda scores: (scores - scores.median()).log(), "Faulty gave NaN for"),
    ],
)
def test_a_faulty_criterion_is_named_the_first_time(spoil, message):
    uses = []

    class Faulty(torchis.Acquisition):
        def forward(self, prediction):
            uses.append(1)
            return spoil(prediction.mean)

    with pytest.raises((TypeError, ValueError), match=message):
        chosen(Faulty())
    assert len(uses) == 1


def test_nan_at_a_point_that_was_picked_is_harmless():
    class Dividing(UpperBound):
        def forward(self, prediction):
            return super().forward(prediction) * (prediction.variance / prediction.variance)

    assert torch.equal(chosen(Dividing()), chosen(UpperBound()))

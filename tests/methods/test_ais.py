import math

import numpy as np
import pytest
import scipy
import torch

import torchis
from benchmarks.reproduce.ais import experiment
from torchis.diagnostics import integral
from torchis.methods import ais
from torchis.weights import ImportanceWeights


def normal(sd=1.0, shift=0.0, dim=2):
    def log_likelihood(x):
        return shift + scipy.stats.norm.logpdf(x, 3, sd).sum(1)

    return torchis.Target(log_likelihood, [(-10, 10)] * dim, vectorized=True)


def test_wais_beats_ais_and_its_intervals_cover():
    scores = experiment(6, seeds=20, calls=(8000,), stage_sizes=500)
    error, covered, evidence_covered = scores["wAIS"][0]
    assert error < scores["AIS"][0, 0] / 3
    assert 0.87 < covered < 1
    assert evidence_covered >= 0.8


@pytest.mark.parametrize("update", ["moments", "kl", "variance"])
@pytest.mark.parametrize(
    "options", [{}, {"degrees": math.inf}, {"components": 2}, {"covariance": "diagonal"}], ids=str
)
def test_every_policy_finds_a_narrow_posterior(update, options):
    result = ais(normal(sd=0.05, dim=3), update=update, seed=0, **options).run(5000)
    mean, error = integral(result, lambda x: x)
    assert result.reliable
    assert result.samples.ess > 1000
    assert ((mean - 3).abs() < 4 * error).all()
    assert abs(result.log_evidence + 3 * math.log(20)) < 4 * result.log_evidence_error


def test_a_mixture_weighs_two_modes():
    def log_likelihood(x):
        return np.logaddexp(-2 * ((x - 3) ** 2).sum(1) + math.log(3), -2 * ((x + 3) ** 2).sum(1))

    target = torchis.Target(log_likelihood, [(-8, 8)] * 2, vectorized=True)
    mixed = ais(target, components=4, update="kl", seed=0).run(8000)
    share, error = integral(mixed, lambda x: x[:, 0] > 0)
    assert abs(share - 0.75) < 3 * error
    assert mixed.samples.ess > 5000


def test_an_integrand_steers_the_policy_to_a_rare_event():
    def payoff(x):
        return (x[:, 0] - 3).clamp_min(0) ** 6

    runs = [
        ais(normal(), integrand=f, weight_solver=ImportanceWeights(), seed=0).run(4000)
        for f in (None, payoff)
    ]
    (_, plain), (value, aimed) = (integral(run, payoff, normalize=False) for run in runs)
    assert abs(value - 7.5 / 400) < 3 * aimed
    assert aimed < plain / 2


def test_stages_keep_their_sizes_whatever_is_asked():
    runs = [ais(normal(), stage_sizes=[30, 1, 20], seed=0).run(100, batch_size=n) for n in (None, 1)]
    for run in runs:
        assert run.history.stage.bincount().tolist() == [30, 1, 20, 20, 20, 9]


def test_a_stage_goes_on_while_nothing_has_come_back():
    loop = ais(normal(), stage_sizes=10, seed=0)
    points = loop.ask(35)
    loop.tell([[3.0, 3.0]], [0.0])
    loop.tell(points.flip(0), loop.target.log_likelihood(points.flip(0).numpy()))
    assert len(loop.history.weighable.stage.unique()) == 1
    assert len(loop.result().samples) == 35


def test_a_constant_changes_only_the_evidence():
    plain, shifted = (ais(normal(shift=shift), seed=0).run(2000) for shift in (0, -1e4))
    torch.testing.assert_close(shifted.samples.points, plain.samples.points)
    torch.testing.assert_close(shifted.samples.weights, plain.samples.weights)
    assert shifted.log_evidence + 1e4 == pytest.approx(plain.log_evidence, abs=1e-8)


def test_a_mostly_impossible_target():
    target = torchis.Target(lambda x: np.where(x[:, 0] > 0.99, 0, -np.inf), [(0, 1)] * 2, vectorized=True)
    result = ais(target, seed=0).run(5000)
    assert abs(result.log_evidence - math.log(0.01)) < 3 * result.log_evidence_error < 0.1


def test_a_run_that_has_not_arrived_is_doubted():
    assert not ais(normal(sd=0.01, dim=8), seed=0).run(1500).reliable


def test_the_policy_round_trips():
    loop, other = ais(normal(), seed=0), ais(normal(), seed=1)
    loop.run(300)
    other.proposal.load_state_dict(loop.proposal.state_dict())
    latent = loop.history.latent
    assert torch.equal(other.proposal._policy.log_prob(latent), loop.proposal._policy.log_prob(latent))


@pytest.mark.parametrize(
    ("dim", "options", "message"),
    [
        (33, {}, "at most 32 parameters"),
        (2, {"budget": 40}, "first stage of 40"),
        (2, {"budget": 3e6}, "most 2,000,000"),
        (2, {"degrees": 2}, "above 2"),
        (2, {"update": "em"}, "update must be"),
        (2, {"covariance": "none"}, "covariance must be"),
        (2, {"stage_sizes": [10, 0]}, "stage size"),
        (2, {"stage_sizes": []}, "stage size"),
        (2, {"integrand": lambda x: x}, "one number for each"),
    ],
)
def test_refusals(dim, options, message):
    with pytest.raises(ValueError, match=message):
        ais(normal(dim=dim), **options)


@pytest.mark.parametrize("seed", range(3))
def test_a_policy_that_covers_only_a_part_of_a_curved_ridge_is_doubted(seed):
    def ridge(x):
        return -0.5 * (x[:, 0] ** 2 + ((x[:, 1] - x[:, 0] ** 2) / 0.02) ** 2)

    target = torchis.Target(ridge, [(-5, 5), (-1, 20)], vectorized=True)
    assert not ais(target, seed=seed).run(5000).reliable


def test_a_policy_that_is_merely_too_wide_is_not_doubted():
    def ring(x):
        return -0.5 * (((x**2).sum(1) ** 0.5 - 3) / 0.1) ** 2

    assert ais(torchis.Target(ring, [(-5, 5)] * 2, vectorized=True), seed=0).run(5000).reliable

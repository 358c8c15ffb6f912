import math
import pickle
import random
import warnings

import numpy as np
import pyro
import pytest
import torch
from scipy import stats

import torchis
from benchmarks.problems import PROBLEMS
from benchmarks.scoring import run_torchis, tight_budget
from tests.truths import sample

BOX = [(-9, 9), (-9, 9)]
BOWL_EVIDENCE = math.log(2 * math.pi / 18**2)


def bowl(x):
    return -0.5 * (x[0] ** 2 + x[1] ** 2)


def never(_):
    raise AssertionError("The likelihood was called.")


@pytest.mark.parametrize("vectorized", [False, True])
def test_linear_regression_has_its_closed_form(vectorized):
    design = np.random.default_rng(0).standard_normal((20, 3)) + 1
    seen = np.random.default_rng(1).normal(design @ [1, -2, 0.5], 0.5)
    covariance = np.linalg.inv(design.T @ design / 0.25 + np.eye(3) / 9)
    mean, sd = covariance @ design.T @ seen / 0.25, np.sqrt(covariance.diagonal())
    log_evidence = stats.multivariate_normal(cov=9 * design @ design.T + 0.25 * np.eye(20)).logpdf(seen)

    def log_likelihood(x):
        return stats.norm.logpdf(seen, x @ design.T, 0.5).sum(-1)

    result = sample(log_likelihood, [stats.norm(0, 3)] * 3, vectorized=vectorized)
    assert result.reliable
    assert result.num_evaluations < 125
    assert result.log_evidence == pytest.approx(log_evidence, abs=3 * result.log_evidence_error)
    assert result.log_evidence_error < 0.05
    error = result.samples.ess**-0.5
    assert (abs(result.samples.mean.numpy() - mean) < 4 * error * sd).all()
    assert (abs(result.samples.cov.numpy() - covariance) < 6 * error * np.outer(sd, sd)).all()
    assert (abs(result.evaluated.mean.numpy() - mean) < 4 * sd / result.evaluated.ess**0.5).all()


def test_counts_under_a_dirichlet_prior_have_their_closed_form():
    counts, alpha = torch.tensor([12.0, 3, 30], dtype=torch.float64), torch.tensor([1.0, 2, 3])
    result = sample(lambda p: counts @ p.log(), torch.distributions.Dirichlet(alpha))
    log_beta = [float(a.lgamma().sum() - a.sum().lgamma()) for a in (alpha + counts, alpha)]
    assert result.log_evidence == pytest.approx(log_beta[0] - log_beta[1], abs=3 * result.log_evidence_error)
    torch.testing.assert_close(result.samples.mean, (alpha + counts) / 51, atol=0.005, rtol=0)


@pytest.mark.parametrize(
    "region",
    [
        {"bounds": [(-9, 9), (0, 30)]},
        {"bounds": [(-math.inf, math.inf), (0, math.inf)], "start": [(20, 22), (1, 2)]},
    ],
)
def test_a_bare_density_gives_its_own_integral(region):
    result = sample(
        torchis.Target.from_density(lambda x: -0.5 * x[0] ** 2 + 2 * np.log(x[1]) - x[1], **region)
    )
    assert result.reliable
    assert result.log_evidence == pytest.approx(
        math.log(2 * (2 * math.pi) ** 0.5), abs=3 * result.log_evidence_error
    )


@pytest.mark.parametrize("name", ["needle", "wrapped", "funnel", "growth"])
def test_hard_posteriors_are_solved(name):
    run = run_torchis(PROBLEMS[name], seed=0)
    assert run.solved
    assert run.trusted


@pytest.mark.parametrize("name", ["speck", "growth"])
def test_too_few_calls_are_owned_up_to(name):
    run = run_torchis(PROBLEMS[name], seed=0, budget=int(0.15 * tight_budget(PROBLEMS[name])))
    assert run.solved or not run.trusted
    assert run.solved or run.covered


@pytest.mark.parametrize("batch_size", [1, 7, 1000])
def test_the_budget_is_spent_exactly_with_zero_accuracy(batch_size):
    calls = []
    result = sample(
        lambda x: calls.append(tuple(x)) or bowl(x), BOX, budget=53, batch_size=batch_size, accuracy=0
    )
    assert len(calls) == len(set(calls)) == result.num_evaluations == 53
    assert result.reliable == (batch_size < 53)


@pytest.mark.slow
def test_more_calls_give_a_better_answer():
    few, many = (run_torchis(PROBLEMS["heavy_tails"], 0, budget=n, accuracy=0) for n in (75, 200))
    assert many.evidence_error < few.evidence_error
    assert many.gskl < few.gskl


def test_one_seed_gives_one_answer_and_nothing_global_changes(capsys):
    def global_state():
        generators = random.getstate(), np.random.get_state(), torch.get_rng_state().tolist()  # noqa: NPY002
        settings = torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled(), np.geterr()
        return pickle.dumps((generators, settings)), list(warnings.filters), set(pyro.get_param_store())

    prior = [(-9, 9), torch.distributions.Kumaraswamy(2.0, 3.0)]
    before = global_state()
    first, again, other = (sample(bowl, prior, seed=seed) for seed in (1, 1, 2))
    assert global_state() == before
    assert torch.equal(first.draws(100), again.draws(100))
    assert first.log_evidence == again.log_evidence != other.log_evidence
    assert capsys.readouterr() == ("", "")


def test_a_good_guess_saves_calls_and_a_wrong_one_costs_only_calls():
    problem = PROBLEMS["speck"]
    truth = problem.reference[1].mean(0)
    guesses = None, np.c_[truth - 0.2, truth + 0.3], -truth
    plain, good, wrong = (run_torchis(problem, 0, guess, budget=tight_budget(problem)) for guess in guesses)
    assert plain.solved
    assert plain.trusted
    assert good.solved
    assert good.calls < plain.calls
    assert wrong.solved


def test_a_guess_finds_a_small_possible_region():
    def log_likelihood(p):
        return bowl([100 * (p["a"] - 7), p["b"]]) if abs(p["a"] - 7) < 0.08 else -math.inf

    result = sample(log_likelihood, {"a": (-9, 9), "b": (-9, 9)}, guess={"a": 7.02})
    assert result.log_evidence == pytest.approx(BOWL_EVIDENCE - math.log(100), abs=0.1)


@pytest.mark.parametrize("declared", ["returned", pytest.param("unknown", marks=pytest.mark.slow), None])
def test_noise_is_averaged_out_and_reported_if_undeclared(declared):
    generator = np.random.default_rng(0)

    def noisy(x):
        value = bowl(x) + generator.standard_normal()
        return (value, 1.0) if declared == "returned" else value

    result = sample(noisy, BOX, noise=declared, budget=600)
    assert result.log_evidence == pytest.approx(BOWL_EVIDENCE, abs=3 * result.log_evidence_error)
    assert result.log_evidence_error < 0.15
    assert [doubt.name for doubt in result.doubts] == ([] if declared else ["undeclared_noise"])


def test_noise_that_collapses_the_climb_is_still_reported():
    generator = np.random.default_rng(0)
    result = sample(lambda x: bowl(x - 1) + 3 * generator.normal(), [(-5, 5)] * 2)
    assert result.doubts[0].name == "undeclared_noise"


def test_a_bare_density_may_be_far_wider_than_its_start():
    result = sample(torchis.Target.from_density(lambda x: bowl(x / 30), start=[(-1, 1)] * 2))
    assert result.log_evidence == pytest.approx(
        math.log(2 * math.pi * 900), abs=3 * result.log_evidence_error
    )


def test_a_larger_budget_takes_up_a_search_that_was_cut_short(tmp_path):
    problem = PROBLEMS["three_modes"]
    short, long = (
        sample(problem.log_likelihood, problem.prior, budget=n, directory=tmp_path) for n in (45, 300)
    )
    assert "search_cut_short" in [doubt.name for doubt in short.doubts]
    assert long.reliable
    assert long.diagnostics["modes"] == 3
    assert "3 found" in str(long)
    assert long.log_evidence == pytest.approx(problem.reference[0], abs=4 * long.log_evidence_error)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 10}, "too small to start.*at least 31"),
        ({"budget": 10**5}, "at most 5000"),
        ({"budget": 50.5}, "budget must be a whole number"),
        ({"prior": [(0, 1)] * 31}, "at most 20 parameters"),
        ({"prior": None}, "needs a prior"),
        ({"accuracy": -1}, "accuracy must be"),
        ({"accuracy": 95}, "from 0 to 1"),
        ({"batch_size": 0}, "batch_size must be"),
        ({"guess": [0, 20]}, "x1=20.0 lies outside the prior"),
        ({"guess": [0]}, "for each of x0, x1"),
        ({"device": "cuda:99"}, "'cuda:99' is absent"),
        ({"vectorised": True}, "unexpected keyword argument 'vectorised'"),
    ],
)
def test_bad_arguments_are_refused_before_any_call(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sample(never, **{"prior": BOX} | options)

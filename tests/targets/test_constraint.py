"""A prior that is cut by a constraint."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats

import torchis
from torchis import ForwardTarget, Target
from torchis.core.random import Random

BOX = {"a": (0, 1), "b": (0, 1)}


def from_prior(target, n, **options):
    return torchis.AdaptiveLoop(target, proposal=torchis.proposals.FromPrior(), seed=0, **options).run(n)


@pytest.mark.parametrize(
    ("prior", "constraint", "options"),
    [
        (BOX, lambda p: p["a"] + p["b"] < 0.5, {}),
        (BOX, lambda p: p["a"] < 0.5 and math.fsum(p.values()) < 0.5, {}),
        ([(0, 1)] * 2, lambda x: x[0] + x[1] < 0.5, {}),
        ([(0, 1)] * 2, lambda x: x.sum(-1) < 0.5, {"inputs": "torch"}),
        ([(0, 1)] * 2, lambda x: x[:, 0] + x[:, 1] < 0.5, {"vectorized": True}),
        (
            [(0, 1)] * 2,
            lambda x: x[0] + x[1] - x.max() + np.maximum(*x) < 0.5,
            {},
        ),  # It mixes up a batch's rows.
    ],
)
def test_the_cut_prior_is_normalised_and_zero_outside(prior, constraint, options):
    prior = Target(print, prior, constraint=constraint, **options).prior
    latent = Random(0).normal(5000, 2)
    inside = prior.from_latent(latent).sum(1) < 0.5
    gain = prior.log_prob(latent) - torch.from_numpy(stats.norm.logpdf(latent).sum(1))
    assert gain[~inside].isneginf().all()
    assert (gain[inside] - math.log(8)).abs().max() < 4 * prior.cut.error < 0.01


def test_no_call_is_made_outside_and_the_evidence_is_the_cut_priors():
    calls = []

    def model(p):
        calls.append(p["a"] + p["b"])
        return [p["a"], p["b"]]

    target = ForwardTarget(model, BOX, [0.45, 0.5], 0.1, constraint=lambda p: p["a"] + p["b"] < 1)
    result = torchis.sample(target, seed=0, progress=False)
    mass = integrate.dblquad(
        lambda b, a: stats.norm.pdf([a, b], [0.45, 0.5], 0.1).prod(), 0, 1, 0, lambda a: 1 - a
    )
    assert max(calls) < 1
    assert result.reliable
    assert result.log_evidence == pytest.approx(math.log(2 * mass[0]), abs=4 * result.log_evidence_error)
    assert (result.draws(1000).sum(1) < 1).all()
    assert result.best_fit.tolist() == pytest.approx([0.45, 0.5], abs=0.02)
    assert [finding.name for finding in result.findings] == ["against_bound"]


def test_the_shares_error_reaches_the_evidence_and_another_prior_gets_its_own_share():
    target = Target(lambda p: 0.0, BOX, constraint=lambda p: p["a"] < p["b"])
    result = from_prior(target, 1000)
    plain = torchis.weights.ImportanceWeights().estimate(result.history)
    assert (
        result.log_evidence_error
        == math.hypot(plain.log_evidence_error, target.prior.cut.error)
        > plain.log_evidence_error
    )
    narrower = result.with_prior({"a": (0, 0.5)})
    assert narrower.log_evidence == pytest.approx(0, abs=3 * narrower.log_evidence_error)


def test_a_bare_density_is_only_cut():
    prior = Target.from_density(print, BOX, constraint=lambda p: p["a"] < p["b"]).prior
    assert prior.log_density(torch.tensor([[0.1, 0.2], [0.2, 0.1]]).double()).tolist() == [0, -math.inf]


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (lambda p: p["a"] - p["b"], "truth value"),
        (lambda p: p["a"] == p["b"], "only 0 of"),
        (lambda p: p["c"], "KeyError"),
    ],
)
def test_a_bad_constraint_is_refused(constraint, message):
    with pytest.raises(ValueError, match=message):
        Target(print, BOX, constraint=constraint)


@pytest.mark.parametrize("make", [Target, Target.from_density])
def test_a_directory_notices_another_constraint(make, tmp_path):
    def run(constraint):
        return from_prior(make(lambda p: 0.0, BOX, constraint=constraint), 3, directory=tmp_path)

    assert run(lambda p: p["a"] < 0.999).history.points.equal(run(lambda p: 0.999 > p["a"]).history.points)  # noqa: SIM300
    for other in None, lambda p: p["a"] < 0.998:
        with pytest.raises(torchis.JournalError, match="another prior"):
            run(other)

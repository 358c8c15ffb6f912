"""What every shipped part promises, alone and with every other.

Every pairing is either refused or, but for some criteria, run on a conjugate problem. The checks that
take several runs go over a smaller set of assemblies, in which each part still appears. Importance weights
forgive a poor part, so each is also held to its own job, by a check that fails once the part is broken.
"""

import dataclasses
import functools
import inspect
import itertools
import math

import numpy as np
import pytest
import scipy
import torch
from botorch.acquisition import UpperConfidenceBound
from botorch.models import SingleTaskGP

import torchis
from torchis import acquisition, proposals, surrogates, weights
from torchis.core.history import log_proposal_of
from torchis.core.random import Random
from torchis.parts import Part, RunState

# The posterior and evidence of x, given DATA = x + noise and a standard normal prior.
DATA, NOISE = np.array([1.2, -0.9]), 0.7
MEAN, SD = DATA / (1 + NOISE**2), NOISE / math.sqrt(1 + NOISE**2)
LOG_EVIDENCE = scipy.stats.norm(0, math.sqrt(1 + NOISE**2)).logpdf(DATA).sum() + scipy.stats.norm.logpdf(0)
PRIOR, SHIFT = [scipy.stats.norm()] * 2, -1e4

# Every exported part, with options that keep it quick.
PROPOSALS = {
    "FromPrior": {},
    "QuasiRandom": {},
    "FixedMixture": {"degrees": 5},
    "PMC": {"size": 30, "scale": 0.7},
    "LAIS": {"size": 40, "scale": 0.8},
    "AMIS": {},
    "AdaptivePolicy": {},
    "DeepImportance": {"inner_size": 500},
    "CandidatePool": {"size": 64},
    "ClimbRefineCheck": {},
}
SURROGATES = {
    "NearestNeighbours": {},
    "Parsimonious": {"surrogate": "NearestNeighbours", "rule": "A1"},
    "ForwardSurrogate": {},
    "CubeGP": {"inputs": "latent", "refit_after": 1.0},
    "GaussianProcess": {},
    "BoTorchSurrogate": {"build": SingleTaskGP, "fit": False},
}
ACQUISITIONS = {
    "UpperJensenBound": {},
    "DensityError": {},
    "ExpectedIntegratedVariance": {"nodes": 16},
    "RandomisedOptimisation": {},
    "BoTorchAcquisition": {"build": lambda model, best: UpperConfidenceBound(model, beta=4.0)},
}
SOLVERS = {
    "ImportanceWeights": {},
    "MixtureWeights": {},
    "StageWeights": {},
    "MinimumEnergyWeights": {},
    "KernelDensityWeights": {},
    "SteinWeights": {},
    "ControlFunctionalWeights": {},
}
OPTIONS = PROPOSALS | SURROGATES | ACQUISITIONS | SOLVERS
PACKAGES = proposals, surrogates, acquisition, weights

# What fits what is stated here, not read from the parts, so that a wrong `needs` or `provides` shows.
RANKING = {"CandidatePool", "ClimbRefineCheck"}
NOT_RANDOM = RANKING | {"QuasiRandom"}
GPS = {"CubeGP", "GaussianProcess", "BoTorchSurrogate"}
# The digits that a shift rounds away send these to other points, so only their answers can be compared.
ROUNDING_SENSITIVE = {"ClimbRefineCheck"}


def fits(proposal, surrogate, criterion, solver):
    return not (
        (proposal == "DeepImportance" and surrogate is None)
        or (criterion is not None and surrogate not in {*GPS, "ForwardSurrogate"})
        or (solver in ("SteinWeights", "ControlFunctionalWeights") and surrogate not in GPS)
        or (solver in ("MixtureWeights", "StageWeights") and proposal in NOT_RANDOM)
    )


SAMPLERS = [
    (proposal, surrogate, criterion)
    for proposal, surrogate in itertools.product(PROPOSALS, [None, *SURROGATES])
    for criterion in (ACQUISITIONS if proposal in RANKING else [None])
]
WITH_EVERY_CRITERION = {
    ("CandidatePool", "CubeGP"),
    ("CandidatePool", "BoTorchSurrogate"),
    ("ClimbRefineCheck", "ForwardSurrogate"),
}
# A proposal that reads no surrogate gets one only to give the solvers their scores.
SENSIBLE = [
    (proposal, surrogate, criterion)
    for proposal, surrogate, criterion in SAMPLERS
    if fits(proposal, surrogate, criterion, None)
    and (proposal in {*RANKING, "DeepImportance"} or surrogate == "CubeGP")
    and (criterion in (None, "DensityError") or (proposal, surrogate) in WITH_EVERY_CRITERION)
]
ASSEMBLIES = [
    ("FromPrior", None, None, "KernelDensityWeights"),
    ("QuasiRandom", None, None, "MinimumEnergyWeights"),
    ("FixedMixture", "CubeGP", None, "SteinWeights"),
    ("PMC", None, None, "ImportanceWeights"),
    ("LAIS", None, None, "MixtureWeights"),
    ("AMIS", None, None, "MixtureWeights"),
    ("AdaptivePolicy", None, None, "StageWeights"),
    ("DeepImportance", "NearestNeighbours", None, "MixtureWeights"),
    ("DeepImportance", "Parsimonious", None, "StageWeights"),
    ("DeepImportance", "ForwardSurrogate", None, "MixtureWeights"),
    ("CandidatePool", "CubeGP", "UpperJensenBound", "ImportanceWeights"),
    ("CandidatePool", "CubeGP", "ExpectedIntegratedVariance", "ControlFunctionalWeights"),
    ("CandidatePool", "CubeGP", "BoTorchAcquisition", "ImportanceWeights"),
    ("CandidatePool", "BoTorchSurrogate", "RandomisedOptimisation", "MinimumEnergyWeights"),
    ("ClimbRefineCheck", "GaussianProcess", "DensityError", "ImportanceWeights"),
]


def each(name, assemblies):
    return pytest.mark.parametrize(name, assemblies, ids=lambda names: "-".join(filter(None, names)))


def make(name, *arguments):
    if name is None:
        return None
    (kind,) = (getattr(package, name) for package in PACKAGES if name in package.__all__)
    options = {key: make(value) if key == "surrogate" else value for key, value in OPTIONS[name].items()}
    return kind(*arguments, **options)


class Model:
    """The identity, with a third output of zero through which the data can shift the log-density."""

    def __init__(self):
        self.calls = []

    def __call__(self, points):
        self.calls += [tuple(point) for point in points.tolist()]
        return np.pad(points, ((0, 0), (0, 1)))


def assemble(proposal, surrogate, criterion, solver, shift=0.0, seed=0):
    data, noise = [*DATA, math.sqrt(-2 * shift)], [NOISE, NOISE, 1]
    return torchis.AdaptiveLoop(
        torchis.ForwardTarget(Model(), PRIOR, data, noise, vectorized=True),
        proposal=make(proposal, make(criterion)) if criterion else make(proposal),
        surrogate=make(surrogate),
        weight_solver=make(solver),
        budget=budget_for(proposal),
        seed=seed,
    )


def budget_for(proposal):
    return 71 if proposal in RANKING else 199  # Primes, which no batch divides.


def batch_for(proposal):
    return {"CandidatePool": 15, "ClimbRefineCheck": 6, "LAIS": 9}.get(proposal, 35)


@functools.cache
def plain_run(assembly):
    return assemble(*assembly).run(batch_size=batch_for(assembly[0]))


def tell(loop, points):
    loop.tell(points, outputs=loop.target.model(points.numpy()))


def check_the_calls(loop, proposal):
    calls = loop.target.model.calls
    assert len(set(calls)) == len(calls) == loop.num_evaluations <= budget_for(proposal)
    assert set(calls) == {tuple(point) for point in loop.history.points.tolist()}


def check_the_answer(result):
    """The moments are as good as 20 draws would give, and the evidence is right within a useful error."""
    samples = result.samples
    assert torch.isclose(samples.weights.sum(), torch.tensor(1.0, dtype=torch.float64))
    np.testing.assert_allclose(samples.mean, MEAN, atol=3 * SD / math.sqrt(20))
    np.testing.assert_allclose(samples.cov.diagonal().sqrt(), SD, rtol=3 / math.sqrt(2 * 20))
    assert abs(result.log_evidence - LOG_EVIDENCE) < 4 * result.log_evidence_error + 0.01
    assert result.log_evidence_error < (0.25 if result.reliable else 0.6)


def test_every_exported_part_is_covered():
    exported = {
        name
        for package in (torchis, *PACKAGES)
        for name in package.__all__
        if inspect.isclass(kind := getattr(package, name))
        and issubclass(kind, Part)
        and not inspect.isabstract(kind)
    }
    assert exported == set(OPTIONS), "Add each new part to the tables at the top of this file."
    assert exported == set(itertools.chain(*ASSEMBLIES)) - {None}
    assert exported == set(itertools.chain(*SENSIBLE, SOLVERS)) - {None}


@pytest.mark.parametrize("proposal", PROPOSALS)
def test_pairings_that_do_not_fit_are_refused_before_any_call(proposal, monkeypatch):
    monkeypatch.setattr(Model, "__call__", lambda *_: pytest.fail("The model was called."))
    for sampler, solver in itertools.product(SAMPLERS, SOLVERS):
        if sampler[0] == proposal and not fits(*sampler, solver):
            with pytest.raises(ValueError, match="needs a"):
                assemble(*sampler, solver)


@each("sampler", SENSIBLE)
def test_pairings_that_fit_keep_to_the_budget_and_find_the_posterior(sampler):
    loop = assemble(*sampler, None)
    check_the_answer(loop.run(batch_size=batch_for(sampler[0])))
    for solver in filter(functools.partial(fits, *sampler), SOLVERS):
        other = assemble(*sampler, solver)
        # A solver has no say in the points and never meets the criterion, so one run serves them all.
        if sampler[2] in (None, "DensityError"):
            loop.weight_solver = other.weight_solver
            check_the_answer(loop.result())
    check_the_calls(loop, sampler[0])


@each("assembly", ASSEMBLIES)
def test_one_seed_gives_one_answer_in_any_order_and_however_often_it_is_read(assembly):
    loop, expected = assemble(*assembly), plain_run(assembly)
    for step in itertools.count():
        if loop.done:
            break
        points = loop.ask(batch_for(assembly[0]))
        if len(points) > 1:
            tell(loop, points[1:].flip(0))
        if step in (0, 3):
            loop.result()
        tell(loop, points[:1])
        if step == 2:
            loop.result()
    result = loop.result()
    assert torch.equal(result.history.points, expected.history.points)
    assert torch.equal(result.samples.weights, expected.samples.weights)
    np.testing.assert_equal(result.log_evidence, expected.log_evidence)
    assert not torch.equal(assemble(*assembly, seed=1).ask(3), expected.history.points[:3])


@each("assembly", ASSEMBLIES)
def test_a_constant_in_the_log_density_moves_only_the_evidence(assembly):
    result, expected = assemble(*assembly, SHIFT).run(batch_size=batch_for(assembly[0])), plain_run(assembly)
    if assembly[0] in ROUNDING_SENSITIVE:
        tolerance = 3 * expected.log_evidence_error
    else:
        np.testing.assert_allclose(result.history.points, expected.history.points, atol=(tolerance := 1e-4))
    np.testing.assert_allclose(result.samples.mean, expected.samples.mean, atol=tolerance)
    np.testing.assert_allclose(result.log_evidence - SHIFT, expected.log_evidence, atol=tolerance)
    assert [doubt.name for doubt in result.doubts] == [doubt.name for doubt in expected.doubts]


@each("assembly", ASSEMBLIES)
def test_odd_asks_with_points_left_pending(assembly):
    loop, random, batch = assemble(*assembly), np.random.default_rng(0), batch_for(assembly[0])
    for size in itertools.cycle([1, 2 * batch + 1, 3, batch + 2]):
        if loop.done:
            break
        assert len(loop.ask(size)) <= size
        pending = loop.pending[random.permutation(len(loop.pending))]
        tell(loop, pending[: math.ceil(0.7 * len(pending))])
    check_the_calls(loop, assembly[0])
    check_the_answer(loop.result())


def true_log_density(latent):
    standard = (latent - torch.tensor(MEAN)) / SD
    return LOG_EVIDENCE - 0.5 * standard.square().sum(1) - math.log(2 * math.pi * SD**2)


def after_prior_draws(n, surrogate=None, solver=None):
    loop = assemble("FromPrior", surrogate, None, solver)
    tell(loop, loop.ask(n))
    return loop


def check_a_proposal(name):
    """Its points have the density that it states, and one that learns does better than the prior."""
    loop = assemble(name, "NearestNeighbours" if name == "DeepImportance" else None, None, None)
    drawn = loop.run(1500, batch_size=None if name == "LAIS" else 100).history.weighable[-1000:]
    ratios = (drawn.log_density - drawn.log_proposal - LOG_EVIDENCE).exp()
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / math.sqrt(len(ratios))
    assert ratios.std() < (2 if name in UNADAPTED else 1.2)  # The prior's is 1.6.


def check_a_surrogate(name):
    """It is near the truth on the posterior, in level as in shape."""
    latent = torch.tensor(MEAN) + SD * Random(1).normal(200, 2)
    errors = after_prior_draws(80, name).surrogate(latent) - true_log_density(latent)
    assert errors.abs().median() < (0.4 if name in ROUGH else 0.1)


def check_a_criterion(name):
    """Its picks lie in the posterior, which few of the candidates do."""
    loop, criterion = after_prior_draws(12, "CubeGP"), make(name)
    state = RunState(loop.target, loop.history, loop.history[:0], Random(1), loop.surrogate, math.inf)
    criterion.setup(state)
    candidates = 1.5 * Random(2).normal(200, 2)
    picks, truth = criterion.select(candidates, 5, state), true_log_density(candidates)
    assert len(set(picks.tolist())) == 5
    assert truth[picks].median() > truth.quantile(0.7)


def check_a_solver(name):
    """It turns draws from the prior into the posterior, as well as 100 draws from that would."""
    samples = after_prior_draws(199, "CubeGP" if name in SCORED else None, solver=name).result().samples
    np.testing.assert_allclose(samples.mean, MEAN, atol=3 * SD / math.sqrt(100))
    np.testing.assert_allclose(samples.cov.diagonal().sqrt(), SD, rtol=3 / math.sqrt(2 * 100))


def wrong_density(batch):
    known = log_proposal_of(batch)
    return batch if known is None else dataclasses.replace(batch, log_proposal=known + 0.3)


def flattened(estimate):
    samples = torchis.WeightedSamples(estimate.samples.points, estimate.samples.weights.abs() ** 0.3)
    return dataclasses.replace(estimate, samples=samples)


def uniform(estimate):
    return dataclasses.replace(estimate, samples=torchis.WeightedSamples(estimate.samples.points))


UNADAPTED, ROUGH = (
    {"FromPrior", "QuasiRandom", "FixedMixture"},
    {"NearestNeighbours", "Parsimonious", "BoTorchSurrogate"},
)
SCORED = {"SteinWeights", "ControlFunctionalWeights"}
# For each kind: its parts, their check, and a method with ways to spoil what it returns.
JOBS = [
    (set(PROPOSALS) - RANKING, check_a_proposal, "propose", [wrong_density]),
    (SURROGATES, check_a_surrogate, "forward", [lambda values: values + 1, lambda values: values.flip(0)]),
    (ACQUISITIONS, check_a_criterion, "select", [torch.argsort, lambda picks: picks[:1].expand(5)]),
    (SOLVERS, check_a_solver, "estimate", [flattened, uniform]),
]


@pytest.mark.parametrize(
    ("name", "check", "method", "faults"),
    [pytest.param(name, *job, id=name) for names, *job in JOBS for name in sorted(names)],
)
def test_each_part_does_its_job_and_a_broken_one_is_noticed(name, check, method, faults, monkeypatch):
    check(name)
    kind = type(make(name))
    sound = getattr(kind, method)
    for fault in faults:
        monkeypatch.setattr(kind, method, lambda *args, fault=fault: fault(sound(*args)))
        with pytest.raises(AssertionError):
            check(name)


@pytest.mark.parametrize("name", SURROGATES)
def test_a_surrogate_that_stops_learning_is_noticed(name, monkeypatch):
    kind = type(make(name))
    sound = kind.update
    monkeypatch.setattr(kind, "update", lambda self, history: sound(self, history[:2]))
    with pytest.raises(AssertionError):
        check_a_surrogate(name)

"""A small adaptive method, so that these tests do not depend on the shipped ones."""

import math

import pytest
import torch

import torchis
from torchis.core.history import Batch, Stage
from torchis.parts import Feature
from torchis.sampling.densities import StudentMixture


class Follow(torchis.Proposal):
    """Draws around the mean so far. Every value, and every moment of learning, changes all later points."""

    provides = frozenset({Feature.WEIGHABLE, Feature.RANDOM_STAGES})

    def __init__(self, shift=0.0):
        super().__init__()
        self.shift, self.updates = shift, 0

    def setup(self, state):
        self.keep(centre=0.1 * state.random.normal(state.dim))

    def adapt(self, state):
        history, self.updates = state.history, self.updates + 1
        mean = history.log_density.nan_to_num().softmax(0) @ history.latent
        self.keep(centre=mean + 0.01 * state.random.normal(state.dim))

    def propose(self, n, state):
        root = torch.eye(state.dim, dtype=torch.float64, device=state.device)
        density = StudentMixture.single(self.centre + self.shift, root, 5)
        latent = density.sample(n, state.random)
        return Batch(latent, Stage("follow", density), predicted=latent[:, 0])


class Bump:
    """A Gaussian log-likelihood that lists its calls. `trouble` maps a call's number to a stand-in."""

    prior = ((-4, 4), (-4, 4))
    log_evidence = math.log(2 * math.pi / 64)

    def __init__(self, trouble=None):
        self.calls, self.trouble = [], trouble or {}

    def __call__(self, x):
        self.calls.append(tuple(x))
        return self.trouble.get(len(self.calls), self.at)(x)

    @staticmethod
    def at(x):
        return -0.5 * (x[..., 0] ** 2 + x[..., 1] ** 2)


@pytest.fixture(scope="session")
def bump():
    return Bump


@pytest.fixture(scope="session")
def follow():
    return Follow


@pytest.fixture(scope="session")
def make():
    """Builds a loop. The keywords of `Target` go in `target`."""

    def make(likelihood=Bump.at, prior=Bump.prior, *, target=None, **options):
        options = {"proposal": Follow(), "seed": 0} | options
        return torchis.AdaptiveLoop(torchis.Target(likelihood, list(prior), **target or {}), **options)

    return make


@pytest.fixture(scope="session")
def assert_same():
    """Checks that two results are equal bit for bit."""

    def assert_same(one, other):
        def parts(result):
            history, samples = result.history, result.samples
            trace = [list(vars(step).values()) for step in result.trace]
            evidence = [result.log_evidence, result.log_evidence_error, result.num_evaluations]
            return history.columns(), history.derived, samples.points, samples.weights, trace, evidence

        torch.testing.assert_close(parts(one), parts(other), rtol=0, atol=0, equal_nan=True)
        assert one.doubts == other.doubts

    return assert_same

"""Likelihoods that break samplers, each with an evidence in closed form."""

import math
import random

import numpy as np
import pytest
import torch
from scipy import stats

import torchis

BOX = [(-5, 5), (-5, 5)]
WHOLE = math.log(2 * math.pi / 100)  # The evidence of `bowl` in `BOX`.


def bowl(x):
    return -0.5 * (x[0] ** 2 + x[1] ** 2)


def overwriting(x):
    value = bowl(x)
    x[:] = 1e6
    return value


def reseeding(x):
    random.seed(0)
    np.random.seed(0)  # noqa: NPY002
    torch.manual_seed(0)
    return bowl(x)


CASES = {
    "impossible half": (lambda x: bowl(x) if x[0] + 2 * x[1] > 0 else -np.inf, BOX, WHOLE - math.log(2)),
    "offset": (lambda x: bowl(x) - 1e8, BOX, WHOLE - 1e8),
    "flat top": (lambda x: min(bowl(x) + 2, 0), BOX, math.log((4 + 2) * math.pi / 100)),
    "flat floor": (
        lambda x: max(bowl(x), -4),
        BOX,
        math.log((2 * math.pi * (1 - 5 * math.e**-4)) / 100 + math.e**-4),
    ),
    "step": (lambda x: 0.0 if x[0] > 1 else -1.0, BOX, math.log(0.4 + 0.6 / math.e)),
    "top hat": (lambda x: 0.0 if x @ x < 9 else -np.inf, BOX, math.log(9 * math.pi / 100)),
    "units": (lambda x: bowl([x[0] * 1e6, x[1] / 1e6]), [(-5e-6, 5e-6), (-5e6, 5e6)], WHOLE),
    "mode on a bound": (bowl, [(0, 10), (-5, 5)], WHOLE - math.log(2)),
    "mode past a bound": (lambda x: -20 * x[0], [(0, 1)], -math.log(20)),
    "one parameter": (lambda x: -0.5 * x[0] ** 2, [(-5, 5)], WHOLE / 2),
    "idle parameter": (bowl, [*BOX, (3, 4)], WHOLE),
    "fixed parameter": (lambda x: bowl(x) + x[2], [*BOX, 2.0], WHOLE + 2),
    "far in the prior's tail": (
        lambda x: stats.norm.logpdf(x[0], 40, 0.1),
        [stats.norm()],
        stats.norm.logpdf(40, 0, 1.01**0.5),
    ),
    "log-uniform": (
        lambda x: -0.5 * np.log(x[0] / 1e-3) ** 2,
        [stats.loguniform(1e-12, 1e12)],
        math.log((2 * math.pi) ** 0.5 / math.log(1e24)),
    ),
    "heavy-tailed prior": (
        lambda x: stats.norm.logpdf(x[0], 3000, 2),
        [stats.cauchy()],
        stats.cauchy.logpdf(3000),
    ),
    "explosive": (
        lambda x: 5 * x[0] - np.exp(x[0]) - 0.5 * x[1] ** 2,
        [(-40, 460), (-5, 5)],
        math.log(24 / 500) + WHOLE / 2,
    ),
    "float32": (lambda x: np.float32(bowl(x)), BOX, WHOLE),
    "one-element array": (lambda x: np.array([bowl(x)]), BOX, WHOLE),
    "tensor with a gradient": (lambda x: bowl(torch.tensor(x, requires_grad=True)), BOX, WHOLE),
    "overwrites its argument": (overwriting, BOX, WHOLE),
    "resets the global seeds": (reseeding, BOX, WHOLE),
}


@pytest.mark.parametrize("name", CASES)
def test_the_evidence_is_right(name):
    log_likelihood, prior, log_evidence = CASES[name]
    result = torchis.sample(log_likelihood, prior, seed=0, progress=False)
    assert result.log_evidence == pytest.approx(log_evidence, abs=0.1)
    assert result.reliable, result


def test_no_finite_value_ends_in_advice():
    result = torchis.sample(lambda x: -np.inf, BOX, budget=40, seed=0, progress=False)
    assert [doubt.name for doubt in result.doubts] == ["no_finite_value"]
    assert "narrow the prior" in str(result)


@pytest.mark.filterwarnings("error::UserWarning")
def test_data_in_conflict_with_the_prior_end_in_a_doubt():
    result = torchis.sample(lambda x: -50 * (x[0] - 50) ** 2, [stats.halfnorm()], seed=0, progress=False)
    assert len(result.history) < 200, result  # No call can help, and its points would repeat for ever.
    assert result.doubts[0].name == "beyond_prior"


def test_a_mistake_that_fails_every_call_is_not_taken_for_an_empty_posterior():
    result = torchis.sample(lambda x: x[5], [(0, 1)], on_failure="impossible", budget=30, progress=False)
    assert "on_failure='raise'" in result.doubts[0].remedy

"""`sample` with a model's own Jacobians: right ones save calls, and wrong ones are named and do no harm."""

import itertools

import numpy as np
import pytest
from scipy import stats

from tests.truths import Truth, sample
from torchis import ForwardTarget

# As many outputs as parameters, so that a transposed Jacobian has the right shape.
NAMES, SD = ["gain", "rate", "floor"], 0.02
PRIOR = dict(zip(NAMES, [(1, 6), (0.1, 1.0), (-1, 1)], strict=True))
TIMES = np.array([0.0, 2, 12])


def decay(x):
    gain, rate, floor = (np.asarray(column)[..., None] for column in x)
    return gain * np.exp(-rate * TIMES) + floor


def slopes(x):
    falls = np.exp(-x[1] * TIMES)
    return np.stack([falls, -x[0] * TIMES * falls, np.ones(3)], 1)


DATA = decay([3, 0.5, 0.2])
TRUTH = Truth.on_grid(
    lambda x: stats.norm.logpdf(DATA, decay(x), SD).sum(-1),
    PRIOR.values(),
    [(2.8, 3.2), (0.42, 0.58), (0.05, 0.35)],
    n=50,
)


def fit(jacobian, **options):
    def model(p):
        x = np.array([p[name] for name in NAMES])
        return (decay(x), jacobian(x)) if jacobian else decay(x)

    TRUTH.check(result := sample(ForwardTarget(model, PRIOR, DATA, SD, jacobian=bool(jacobian)), **options))
    return result


def test_a_right_jacobian_saves_calls():
    # With restarts, since so simple a model otherwise takes little more than its draws and its check.
    plain, sloped = fit(None, search_effort=2), fit(slopes, search_effort=2)
    assert "jacobian" not in sloped.notes
    assert sloped.num_evaluations < 0.8 * plain.num_evaluations


@pytest.mark.parametrize(
    ("jacobian", "suspects"),
    [
        pytest.param(lambda x: slopes(x) * [1, -1, 1], ["rate"], id="a sign lost"),
        pytest.param(lambda x: slopes(x) * [x[0], 1, 1], ["gain"], id="in a log parameter"),
        pytest.param(lambda x: slopes(x).T, NAMES, id="transposed"),
    ],
)
def test_a_wrong_jacobian_is_named_and_the_answer_is_still_right(jacobian, suspects):
    result = fit(jacobian)
    assert any(name in result.notes["jacobian"] for name in suspects)
    assert result.notes["jacobian"] in " ".join(str(result).split())


@pytest.mark.parametrize(
    ("absent", "every"), [(None, 2), (np.full((3, 3), np.nan), 2), (None, 1)], ids=["none", "nan", "always"]
)
def test_a_call_may_leave_its_jacobian_out(absent, every):
    calls = itertools.count()
    assert "jacobian" not in fit(lambda x: slopes(x) if next(calls) % every else absent).notes

"""`sample` goes on from earlier work: a directory, a result or bare evaluations."""

import math
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch

import torchis
from tests.truths import Counted, Truth, doubts, sample

BOX = [(-6, 6), (-8, 4)]
ONE_CHECK = 15


def banana(x):
    return -0.5 * (x[0] ** 2 + (x[1] + x[0] ** 2 / 2) ** 2 / 0.5)


TRUTH = Truth.on_grid(banana, BOX)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    directory = tmp_path_factory.mktemp("run")
    result = sample(Counted(banana), BOX, directory=directory)
    TRUTH.check(result)
    return result, directory


@pytest.fixture
def first(stored):
    return stored[0]


@pytest.fixture
def directory(stored, tmp_path):
    return shutil.copytree(stored[1], tmp_path / "run")


REOPEN = f"""
import sys, torchis
result = torchis.sample(lambda x: sys.exit("It was called."), {BOX}, directory=sys.argv[1])
print(result.log_evidence, result.reliable)
"""


def test_a_finished_run_reopens_with_no_call_under_other_arithmetic(first, directory):
    other = {"ATEN_CPU_CAPABILITY": "default", "MKL_ENABLE_INSTRUCTIONS": "SSE4_2", "OMP_NUM_THREADS": "2"}
    command = [sys.executable, "-W", "ignore", "-c", REOPEN, directory]
    printed = subprocess.check_output(command, env=os.environ | other, text=True)
    assert printed.split() == [str(first.log_evidence), "True"]


def test_a_finished_run_that_cannot_be_replayed_and_has_lost_its_answer_needs_no_call(directory, monkeypatch):
    (directory / "result.npz").unlink()
    monkeypatch.setattr("torchis.loop.adaptive.same_points", lambda *_: False)
    TRUTH.check(sample(counted := Counted(banana), BOX, directory=directory))
    assert not counted.calls


def test_a_killed_run_ends_as_an_unbroken_one(first, tmp_path):
    def killed(x):
        if len(counted.calls) == first.num_evaluations - 15:
            raise KeyboardInterrupt
        return banana(x)

    counted = Counted(killed)
    with pytest.raises(KeyboardInterrupt):
        sample(counted, BOX, directory=tmp_path)
    result = sample(counted, BOX, directory=tmp_path)
    assert torch.equal(result.history.points, first.history.points)
    assert (result.log_evidence, len(counted.calls)) == (first.log_evidence, first.num_evaluations + 1)


@pytest.mark.parametrize(("seed", "form"), [(1, "result"), (2, "directory"), (3, "arrays")])
def test_a_whole_run_as_evaluations_costs_one_check(first, directory, seed, form):
    arrays = first.history.points.numpy(), first.history.log_likelihood.numpy()
    earlier = {"result": first, "directory": directory, "arrays": arrays}[form]
    result = sample(counted := Counted(banana), BOX, evaluations=earlier, seed=seed)
    TRUTH.check(result)
    assert len(result.evaluated) == len(counted.calls) == result.num_evaluations <= ONE_CHECK


def test_earlier_work_at_one_mode_of_two_does_not_hide_a_higher_point_at_the_other():
    def two_modes(x):
        return np.logaddexp(-2 * ((x[0] - 3) ** 2 + x[1] ** 2), -2 * ((x[0] + 3) ** 2 + x[1] ** 2))

    points = np.r_[np.random.default_rng(0).normal([3, 0], 0.7, (40, 2)), [[-3.3, 0.2]]]
    result = sample(two_modes, BOX, evaluations=(points, two_modes(points.T)))
    Truth.on_grid(two_modes, BOX).check(result)


def test_a_harder_search_extends_a_finished_directory(first, directory):
    result = sample(Counted(banana), BOX, search_effort=4, directory=directory)
    assert result.num_evaluations > first.num_evaluations
    assert result.diagnostics["smallest_basin"] < first.diagnostics["smallest_basin"]


def check_the_true_weights(result, wanted):
    drawn = result.evaluated
    assert result.reliable, result
    assert drawn.ess >= wanted * (1 - 1e-6)
    assert result.log_evidence == result.diagnostics["weighted_log_evidence"]
    assert result.log_evidence == pytest.approx(TRUTH.log_evidence, abs=4 * result.log_evidence_error + 1e-3)
    assert (abs(drawn.mean.numpy() - TRUTH.mean) < 4 * TRUTH.sd / math.sqrt(wanted)).all()


def test_an_effective_size_costs_little_more_than_that_many_calls(first):
    result = sample(banana, BOX, effective_size=200)
    check_the_true_weights(result, 200)
    assert result.num_evaluations < first.num_evaluations + 1.5 * 200


def test_an_effective_size_extends_a_finished_directory(first, directory):
    result = sample(counted := Counted(banana), BOX, effective_size=200, directory=directory)
    check_the_true_weights(result, 200)
    assert torch.equal(result.history.points[: first.num_evaluations], first.history.points)
    assert len(counted.calls) == result.num_evaluations - first.num_evaluations < 1.5 * 200
    again = sample(counted := Counted(banana), BOX, directory=directory)
    assert (again.log_evidence, len(counted.calls)) == (result.log_evidence, 0)


def test_true_weights_mend_a_wrong_emulator():
    class Tilted(torchis.surrogates.GaussianProcess):
        def forward(self, latent):
            return super().forward(latent) + 3 * latent[:, 0]

    result = sample(banana, BOX, surrogate=Tilted(), effective_size=100, budget=300)
    assert result.log_evidence == pytest.approx(TRUTH.log_evidence, abs=4 * result.log_evidence_error)
    assert abs(result.evaluated.mean[0]) < 4 / math.sqrt(result.evaluated.ess)
    assert not result.reliable or abs(result.samples.mean[0]) < 0.4


def test_an_effective_size_that_the_budget_cannot_pay_for_is_owned_up_to():
    result = sample(banana, BOX, effective_size=500, budget=200)
    assert result.num_evaluations == 200
    assert "budget" in doubts(result)["few_effective_points"].remedy

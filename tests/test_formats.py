"""Files that users hold must open in every later release. Never write these fixtures anew."""

import functools
import json
import math
import pickle
import shutil
from pathlib import Path

import pytest
import torch
from scipy import stats

import torchis
from tests.fixtures.problems import open_run

FIXTURES = Path(__file__).parent / "fixtures"
AMPLE = 800  # The stored budgets are too small for today's search for modes, which is then cut short.
LAST_CALLS = 15  # To refine and check, where an old run had already made about all the calls of today's.
DIVERGING = {"format_1": ("bis", "radis", "ais"), "format_3": ("sample_jacobian",)}
PRIOR = {"rate": stats.gamma(2), "shift": (-3, 3), "shares": torch.distributions.Dirichlet(torch.ones(2))}


def model(p):
    return [p["rate"], p["rate"] + p["shift"], p["shares"][0]]


def forward_target():
    return torchis.ForwardTarget(model, PRIOR, data=[1.0, 2.0, 0.4], noise=0.2)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_checkpoint_in_format_1_resumes():
    loop = torchis.methods.default(forward_target())
    loop.load_state_dict(torch.load(FIXTURES / "format_1/checkpoint.pt", weights_only=True))
    points, outputs = loop.history.points, loop.history.derived["output"]
    assert (loop.num_evaluations, len(loop.pending)) == (25, 2)
    torch.testing.assert_close(outputs[:, 1], points[:, 0] + points[:, 1])
    assert loop.run(40).num_evaluations == 40


@pytest.mark.parametrize("folder", ["format_2", "format_3"])
def test_a_checkpoint_in_a_later_format_resumes(folder):
    loop, calls = open_run("ais", None)
    loop.load_state_dict(torch.load(FIXTURES / folder / "ais_checkpoint.pt", weights_only=True))
    assert (loop.num_evaluations, len(loop.pending), len(loop.history.weighable)) == (50, 4, 50)
    check_against_the_unbroken_run(loop.run(), FIXTURES / folder / "ais_finished", "ais", 3)
    assert len(calls) == 350


@pytest.mark.parametrize("folder", ["format_1", "format_2"])
def test_a_saved_emulator_predicts(folder):
    emulator = torchis.ForwardEmulator.load(FIXTURES / folder / "emulator.npz")
    assert emulator([1.0, 1.0, 0.4, 0.6]).tolist() == pytest.approx([1.0, 2.0, 0.4], abs=0.01)


@pytest.mark.parametrize(
    ("name", "log_evidence"),
    [("sample_forward", 8.971493), ("bis", -2.980494), ("radis", -2.983153), ("ais", -3.054252)],
)
def test_a_result_that_was_pickled_before_the_modules_moved_loads(name, log_evidence):
    result = pickle.loads((FIXTURES / f"pickles/{name}.pickle").read_bytes())
    assert result.log_evidence == pytest.approx(log_evidence)
    assert result.draws(5).shape == (5, 2)
    assert f"{result.num_evaluations}" in str(result)


def stored(*states):
    """Every stored run in these states. The `DIVERGING` ones come again, as if their replay failed."""
    for folder in sorted(f for state in states for f in FIXTURES.glob(f"format_*/*_{state}")):
        name, label = folder.name.rpartition("_")[0], f"{folder.parent.name}-{folder.name}"
        yield pytest.param(folder, name, False, id=label)
        if name in DIVERGING.get(folder.parent.name, ()):
            yield pytest.param(folder, name, True, id=f"{label}-diverging")


def check_against_the_unbroken_run(result, folder, name, errors):
    answers = json.loads((folder.parent / "answers.json").read_text("utf-8"))
    old = answers.get(folder.name) or answers[name]  # Two releases have written format 2.
    error = math.hypot(result.log_evidence_error, old["log_evidence_error"])
    assert result.log_evidence == pytest.approx(old["log_evidence"], abs=errors * error)
    assert result.log_evidence_error < 5 * old["log_evidence_error"]
    shift = (result.samples.mean - torch.tensor(old["mean"])) / torch.tensor(old["sd"])
    assert shift.abs().max() < errors * max(error, 0.05)  # A mean's error, in sds, is about the evidence's.
    assert result.reliable or not old["reliable"], result.doubts
    return old["calls"]


@functools.cache
def calls_today(name, with_outputs):
    """Of an unbroken run. Format 1 kept no outputs of a Pyro model, so such a run goes on by its values."""
    surrogate = None if with_outputs else torchis.surrogates.GaussianProcess()
    return open_run(name, None, seed=0, budget=AMPLE, surrogate=surrogate)[0].run().num_evaluations


@pytest.fixture
def reopened(folder, name, diverging, tmp_path, monkeypatch):
    if diverging:
        monkeypatch.setattr("torchis.loop.adaptive.same_points", lambda *_: False)
    return open_run(name, shutil.copytree(folder, tmp_path / "run"))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("folder", "name", "diverging"), list(stored("finished")))
def test_a_finished_run_reopens_with_no_call(folder, name, reopened):
    loop, calls = reopened
    result = loop.run()
    assert (len(calls), result.num_evaluations) == (
        0,
        check_against_the_unbroken_run(result, folder, name, 2),
    )


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("folder", "name", "diverging"), list(stored("halfway", "pending")))
def test_an_unfinished_run_ends_about_as_soon_as_an_unbroken_one(folder, name, reopened):
    loop, calls = reopened
    before, pending, with_outputs = loop.num_evaluations, loop.pending, "output" in loop.history.derived
    result = loop.run(AMPLE if (searches := name.startswith("sample")) else None)
    assert len(pending) > 0
    assert torch.equal(torch.stack(calls[: len(pending)]), pending)
    assert before + len(calls) == result.num_evaluations
    unbroken = check_against_the_unbroken_run(result, folder, name, 3)
    if searches:
        unbroken = max(calls_today(name, with_outputs), before + LAST_CALLS)
    assert result.num_evaluations <= 1.25 * unbroken  # An earlier release chose its first calls.

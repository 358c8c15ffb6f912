"""What a directory keeps beside the values: the answer, the options, the likelihood's identity, its lock."""

import errno
import functools
import math
import multiprocessing
import os
import shutil
import sqlite3
import subprocess
import sys
import warnings
from contextlib import closing
from pathlib import Path, PureWindowsPath

import numpy as np
import pandas as pd
import pyro
import pytest
import torch

import torchis
from tests.fixtures.problems import open_run
from torchis.loop.journal import file_uri
from torchis.loop.method import stores_options
from torchis.methods import ais, radis
from torchis.proposals import AdaptivePolicy, FromPrior
from torchis.surrogates import NearestNeighbours
from torchis.weights import ImportanceWeights

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and fcntl")

BOWL = torchis.Target(lambda x: -0.5 * (x**2).sum(1), [(-4, 4)] * 2, vectorized=True)
FORMAT_1 = Path(__file__).parents[1] / "fixtures/format_1"


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir() if path.name != "lock"}


def version(directory):
    with closing(sqlite3.connect(directory / "journal.sqlite")) as db:
        return db.execute("PRAGMA user_version").fetchone()[0]


def test_a_finished_run_hands_back_its_answer_with_no_replay(assert_same, monkeypatch, tmp_path):
    first = ais(BOWL, stage_sizes=np.array([30, 50]), degrees=math.inf, directory=tmp_path).run(200)
    assert "from disk" not in str(first)
    before = contents(tmp_path)
    monkeypatch.setattr(AdaptivePolicy, "setup", lambda *_: pytest.fail("The parts were started."))
    for budget in None, 200, 150:
        loop = ais(BOWL, directory=tmp_path, evaluations=first)
        assert (loop.done, loop.num_evaluations, len(loop.history)) == (True, 200, 200)
        assert_same(again := loop.run(budget), first)
        assert f"every value, with no new call ({tmp_path})" in str(again)
    assert contents(tmp_path) == before


def test_the_parts_of_a_finished_run_are_there_when_wanted(assert_same, tmp_path):
    (first := radis(BOWL, inner_size=100, directory=tmp_path)).run(30)
    latent = first.history.latent[:5] + 0.1
    assert torch.equal(radis(BOWL, directory=tmp_path).surrogate(latent), first.surrogate(latent))
    extended = radis(BOWL, directory=tmp_path).run(50)
    assert "30 of 50 values" in str(extended)
    assert_same(radis(BOWL, directory=tmp_path).result(), extended)


def test_a_replay_that_is_interrupted_begins_again(assert_same, monkeypatch, tmp_path):
    def interrupt(*args):
        raise KeyboardInterrupt

    for directory in tmp_path / "broken", tmp_path / "unbroken":
        ais(BOWL, seed=0, directory=directory).run(100)
    loop = ais(BOWL, directory=tmp_path / "broken")
    with monkeypatch.context() as patch:
        patch.setattr(AdaptivePolicy, "adapt", interrupt)
        with pytest.raises(KeyboardInterrupt):
            loop.run(200)
    assert_same(loop.run(200), ais(BOWL, directory=tmp_path / "unbroken").run(200))


def test_a_run_that_was_finished_by_hand_keeps_its_answer(tmp_path):
    loop = ais(BOWL, budget=50, directory=tmp_path)
    while not loop.done:
        for points in loop.ask(50).split(30):  # The budget is asked for before it is spent.
            loop.result()
            assert not (tmp_path / "result.npz").exists()
            loop.tell(points, BOWL.log_likelihood(points))
    assert loop.result().log_evidence == torchis.Result.load(tmp_path / "result.npz").log_evidence


def test_a_changed_part_or_a_new_value_outdates_the_answer(tmp_path):
    first = ais(BOWL, directory=tmp_path, seed=1).run(600)
    plain = ais(BOWL, weight_solver=ImportanceWeights(), directory=tmp_path).result()
    assert plain.log_evidence != first.log_evidence
    assert len(ais(BOWL, directory=tmp_path, evaluations=([[0.0, 0.0]], [0.0])).result().history) == 601


@pytest.mark.parametrize("harm", [Path.unlink, lambda path: path.write_bytes(path.read_bytes()[:999])])
def test_a_lost_answer_is_made_again(assert_same, tmp_path, harm):
    first = ais(BOWL, directory=tmp_path).run(50)
    harm(tmp_path / "result.npz")
    assert_same(ais(BOWL, directory=tmp_path).run(), first)
    assert_same(torchis.Result.load(tmp_path / "result.npz"), first)


class Until(FromPrior):
    def __init__(self, enough, guess):
        super().__init__()
        self.enough, self.guess = enough, guess

    def finished(self, state):
        return len(state.history) >= self.enough


@stores_options
def until(target, *, enough=16, guess=None, surrogate=None, **loop_options):
    return torchis.AdaptiveLoop(target, proposal=Until(enough, guess), surrogate=surrogate, **loop_options)


def test_options_that_are_left_out_are_the_stored_ones(tmp_path):
    guess = {"x0": torch.tensor([0.0, 1.0]), "x1": np.float64(2)}
    assert until(BOWL, enough=32, guess=guess, directory=tmp_path).run(500).num_evaluations == 32
    loop = until(BOWL, enough=None, directory=tmp_path)
    assert (loop.proposal.enough, loop.proposal.guess) == (32, {"x0": [0.0, 1.0], "x1": 2.0})
    assert until(BOWL, enough=64, directory=tmp_path).run().num_evaluations == 64
    assert until(BOWL, directory=tmp_path).proposal.enough == 64
    assert until(BOWL, enough=16, directory=tmp_path).proposal.enough == 16


def test_a_part_that_cannot_be_stored_is_missed_only_if_the_run_goes_on(tmp_path):
    until(BOWL, surrogate=NearestNeighbours(), directory=tmp_path).run(10)
    assert until(BOWL, directory=tmp_path).run().num_evaluations == 10
    with pytest.warns(UserWarning, match="its own surrogate"):
        until(BOWL, directory=tmp_path).run(12)


def test_format_1_is_migrated_by_the_first_write_and_not_by_a_look(assert_same, tmp_path):
    directory = shutil.copytree(FORMAT_1 / "ais_halfway", tmp_path / "run")
    before = contents(directory)
    old = open_run("ais", directory)[0].result().history
    with pytest.warns(UserWarning, match="by another method"):
        torchis.methods.bis(open_run("ais", directory)[0].target, directory=directory)
    assert (contents(directory), version(directory)) == (before, 1)
    result = open_run("ais", directory)[0].run()
    assert version(directory) == 3
    assert torch.equal(result.history.log_likelihood[: len(old)], old.log_likelihood)
    (directory / "result.npz").unlink()
    assert_same(open_run("ais", directory)[0].result(), result)


SCRIPT = """
import functools, numpy as np, pandas as pd
DATA, SIGMA, TABLE = np.array([1.0, 2.0]), 0.5, pd.DataFrame({"y": [3.0], "tag": ["a"]})
count, tally, seen, best, work = 0, np.zeros(1), [], -1e9, np.zeros(2)

class Model:
    def __init__(self):
        self.gains, self.calls = [1.0, 1.5], 0
    def predict(self, x):
        self.calls += 1
        return x * self.gains

model = Model()

def log_likelihood(x, offset=0.0):
    global count, best
    count += 1
    tally[0] += 1
    seen.append(float(x[0]))
    work[:] = model.predict(x) - DATA  # The residuals.
    value = offset - 0.5 * work @ work / SIGMA**2 + TABLE.y[0]
    best = max(best, value)
    return value

function = functools.partial(log_likelihood, offset=1.0)
"""


def script(old="", new=""):
    assert old in SCRIPT
    exec(compile(SCRIPT.replace(old, new) if old else SCRIPT, "script.py", "exec"), namespace := {})
    return namespace["function"]


def from_prior(function, directory):
    return torchis.AdaptiveLoop(
        torchis.Target(function, [(-4, 4)] * 2), proposal=FromPrior(), directory=directory
    )


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("- 0.5 *", "- 0.4 *", "its code"),
        ("x * self.gains", "x + self.gains", "the code of model.predict"),
        ("[1.0, 2.0]", "[2.0, 1.0]", "DATA"),
        (", 0.5, ", ", 0.6, ", "SIGMA"),
        ("[3.0]", "[3.5]", "TABLE"),
        ("1.5]", "1.6]", ".*model.gains"),
        ("offset=1.0", "offset=2.0", "offset"),
    ],
)
def test_an_edited_likelihood_is_named_and_costs_no_call(tmp_path, old, new, named):
    first = from_prior(script(), tmp_path).run(4)
    with pytest.warns(UserWarning, match=f"has changed .*: {named}\\. "):
        again = from_prior(edited := script(old, new), tmp_path).run(4)
    assert (again.log_evidence, edited.func.__globals__["count"]) == (first.log_evidence, 0)
    assert "CHANGED" in str(again)


def test_counters_workspaces_comments_and_rounding_are_no_change(tmp_path):
    from_prior(function := script(), tmp_path / "another").run(3)  # Its counters no longer start from zero.
    for budget in 4, 8:
        from_prior(function, tmp_path / "run").run(budget)
    for edit in (), ("  # The residuals.", "\n\n"), ("[1.0, 2.0]", "[1.0, 2.000000000000002]"):
        assert "CHANGED" not in str(from_prior(script(*edit), tmp_path / "run").run(12))


def test_the_covariates_of_a_pyro_model_count(tmp_path):
    def model(x):
        slope = pyro.sample("slope", pyro.distributions.Normal(0.0, 1.0))
        pyro.sample("y", pyro.distributions.Normal(slope * x, 1.0), obs=torch.tensor(1.0))

    def loop(x):
        return torchis.AdaptiveLoop(
            torchis.PyroTarget(model, torch.tensor(x)), proposal=FromPrior(), directory=tmp_path
        )

    loop(1.0).run(2)
    loop(1.0)
    with pytest.warns(UserWarning, match="has changed"):
        loop(2.0)


def banana(x):
    return -0.5 * (x[0] ** 2 + (x[1] + 0.3 * x[0] ** 2) ** 2)


@pytest.mark.parametrize(
    ("before", "after", "doubted"),
    [
        (banana, lambda x: banana(x) + 2, True),
        (banana, lambda x: banana(x - 0.7), True),
        (banana, banana, False),
        (rough := lambda x: banana(x) + math.sin(1e6 * x[0]), rough, False),
        (walled := lambda x: banana(x) if x[0] < x[1] else -1e10, walled, False),
    ],
)
def test_new_values_that_contradict_the_old_are_doubted(tmp_path, before, after, doubted):
    def run(function, budget):
        # As with a file that the likelihood reads, no fingerprint can tell.
        target = torchis.Target(functools.partial(map_rows, function), [(-4, 4)] * 2, vectorized=True)
        with warnings.catch_warnings(action="ignore"):
            return ais(target, seed=0, directory=tmp_path).run(budget)

    run(before, 120)
    for _ in range(2):  # The stored answer keeps the doubt.
        assert ("changed_likelihood" in [doubt.name for doubt in run(after, 200).doubts]) == doubted


def map_rows(function, points):
    return pd.Series(map(function, points)).to_numpy()


def is_locked(directory):
    """Whether another program finds the directory in use."""
    lock = Path(torchis.__file__).parent / "loop/lock.py"
    code = "import runpy, sys\nwith runpy.run_path(sys.argv[1])['locked'](sys.argv[2]): pass"
    return (
        b"BlockingIOError"
        in subprocess.run(
            [sys.executable, "-S", "-c", code, lock, directory / "lock"], capture_output=True
        ).stderr
    )


def test_a_backup_in_mid_run_leaves_the_lock(make, tmp_path):
    def back_up(loop):
        shutil.copytree(tmp_path / "run", tmp_path / "backup")
        found.append(is_locked(tmp_path / "run"))

    found = []
    make(directory=tmp_path / "run").run(4, callback=back_up)
    assert (found, is_locked(tmp_path / "run")) == ([True], False)
    assert make(directory=tmp_path / "backup").num_evaluations == 4


@posix
def test_a_forked_simulator_neither_keeps_nor_drops_the_lock(make, tmp_path):
    context, found = multiprocessing.get_context("fork"), []
    started, finished = context.Event(), context.Event()
    child = context.Process(target=lambda: started.set() or finished.wait(60))

    def fork(loop):
        child.start()
        found.append(started.wait(60) and is_locked(tmp_path))

    try:
        make(directory=tmp_path).run(4, callback=fork)
        assert (found, is_locked(tmp_path), child.is_alive()) == ([True], False, True)
    finally:
        finished.set()
        child.join()


@posix
def test_a_file_system_with_no_locks_gets_a_warning_and_a_run(make, monkeypatch, tmp_path):
    def no_locks(*args):
        raise OSError(errno.ENOLCK, "No locks available")

    def connect(address, *args, real=sqlite3.connect, **options):
        assert "nolock=1" in address or "mode=rw&" in address and not any(tmp_path.iterdir())  # noqa: RUF021
        return real(address, *args, **options)

    for name in "fcntl", "flock", "lockf":
        monkeypatch.setattr(f"fcntl.{name}", no_locks)
    monkeypatch.setattr("sqlite3.connect", connect)  # SQLite's own locks would fail likewise.
    with pytest.warns(UserWarning, match="has no locks"):
        make(directory=tmp_path).run(4)
    with pytest.warns(UserWarning, match="has no locks"):
        assert make(directory=tmp_path).run(8).num_evaluations == 8


def test_a_unc_path_has_no_host_in_its_address(tmp_path):
    assert file_uri(PureWindowsPath(r"\\server\share\a b\j.db")) == "file:////server/share/a%20b/j.db"
    assert file_uri(PureWindowsPath(r"C:\runs\j.db")) == "file:///C:/runs/j.db"
    if os.name == "posix":  # Two slashes begin a local path here, so SQLite can show that it takes the form.
        sqlite3.connect(file_uri(Path(f"/{tmp_path}/j.db")) + "?mode=rwc", uri=True).close()
        assert (tmp_path / "j.db").exists()

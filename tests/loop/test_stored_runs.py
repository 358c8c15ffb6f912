"""A directory gives no answer to another problem, pays for nothing twice, and can be read with no target."""

import json
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import numpy as np
import pyro
import pytest
import torch
from scipy import stats

import torchis
from torchis.proposals import FromPrior

SHAPE = np.linspace(1, 2, 5)


def loop(target, directory, **options):
    return torchis.AdaptiveLoop(target, proposal=FromPrior(), directory=directory, **options)


def in_sets(small, noise=1e-10):
    data = {"pressure": 1e5 * SHAPE, "conc": small * SHAPE}
    return torchis.ForwardTarget(lambda x: data, [(0, 1)], data, {"pressure": 1e3, "conc": noise})


def in_one_array(small, size=1):
    data = np.repeat(np.concatenate([1e3 * SHAPE, small * SHAPE]), size)
    return torchis.ForwardTarget(lambda x: data, [(0, 1)], data, 1.0)


def in_sites(small):
    def model():
        normal = pyro.distributions.Normal(pyro.sample("a", pyro.distributions.Normal(0.0, 1.0)), 1e5)
        for name, size in ("pressure", 1e5), ("conc", small):
            pyro.sample(name, normal, obs=torch.tensor(size * SHAPE).float())

    return torchis.PyroTarget(model)


@pytest.mark.filterwarnings("ignore:The likelihood has changed")
@pytest.mark.parametrize(
    "target",
    [
        in_sets,
        in_one_array,
        in_sites,
        lambda small: in_sets(0, small),
        lambda small: in_one_array(small, 999),
    ],
)
def test_small_data_that_change_beside_large_ones_are_noticed(target, tmp_path):
    loop(target(1e-9), tmp_path).run(2)
    assert loop(target(1e-9 * (1 + 1e-14)), tmp_path).num_evaluations == 2
    with pytest.raises(torchis.JournalError) as refusal:
        loop(target(3e-9), tmp_path)
    assert refusal.value.reason == "changed_data"


def as_format_2(directory):
    with closing(sqlite3.connect(directory / "journal.sqlite")) as db, db:
        problem = json.loads(db.execute("SELECT prior FROM run").fetchone()[0])
        del problem["descriptions"]
        db.execute("UPDATE run SET prior = ?", [json.dumps(problem)])
        db.execute("PRAGMA user_version = 2")


@pytest.mark.filterwarnings("ignore:The likelihood has changed")
def test_an_older_directory_is_compared_by_its_own_rule(tmp_path):
    loop(in_sets(1e-9), tmp_path).run(2)
    as_format_2(tmp_path)
    assert loop(in_sets(1e-9), tmp_path).run(4).num_evaluations == 4
    with pytest.raises(torchis.JournalError, match="other data"):
        loop(in_sets(1.0), tmp_path)


@pytest.mark.parametrize(("name", "reason"), [("prior's cut", "changed_prior"), ("errors", "changed_data")])
@pytest.mark.parametrize(("old", "new"), [("a", "b"), ("a", None), (None, "b"), ("format 2", "b")])
def test_any_description_that_comes_goes_or_changes_is_noticed(name, reason, old, new, tmp_path, monkeypatch):
    def describe(text):
        extra = {name: text} if text else {}
        monkeypatch.setattr(torchis.ForwardTarget, "descriptions", property(lambda self: usual | extra))

    usual = (target := in_sets(1.0)).descriptions
    describe(old)
    loop(target, tmp_path).run(2)
    assert loop(target, tmp_path).done
    if old == "format 2":
        as_format_2(tmp_path)
    describe(new)
    with pytest.raises(torchis.JournalError, match=name) as refusal:
        loop(target, tmp_path)
    assert refusal.value.reason == reason


@pytest.mark.parametrize("harm", ["emptied", "removed", "older"])
def test_a_journal_that_lacks_the_answers_calls_is_refused(make, bump, harm, tmp_path):
    run, journal = tmp_path / "run", tmp_path / "run/journal.sqlite"
    make(directory=run).run(4)
    older = journal.read_bytes()
    first = make(directory=run).run(8)
    journal.unlink() if harm == "removed" else journal.write_bytes(older if harm == "older" else b"")
    with pytest.raises(torchis.JournalError, match="beside it has 8") as refusal:
        make(likelihood := bump(), directory=run).run(8)
    assert (refusal.value.reason, likelihood.calls) == ("damaged", [])
    assert torchis.Result.load(run).log_evidence == first.log_evidence
    assert len(make(directory=tmp_path / "new", evaluations=run / "result.npz").history) == 8


def test_a_directory_gives_its_answer_or_says_how_far_it_is(make, bump, assert_same, tmp_path):
    with pytest.raises(FileNotFoundError, match="no run"):
        torchis.Result.load(tmp_path)
    first = make(directory=tmp_path, evaluations=([[0.0, 0.0]], [0.0])).run(8)
    assert_same(torchis.Result.load(tmp_path), first)

    going = make(directory=tmp_path, budget=30)
    going.tell(points := going.ask(4)[:1], bump.at(points))
    before = (tmp_path / "journal.sqlite").read_bytes()
    so_far = torchis.Result.load(str(tmp_path))
    assert (so_far.num_evaluations, len(so_far.history), so_far.notes["phase"]) == (9, 10, "follow")
    assert so_far.log_evidence == going.trace[-1].log_evidence
    assert [doubt.name for doubt in so_far.doubts] == ["unfinished"]
    assert "9 of at most 30 calls are back, and 3 are pending" in " ".join(str(so_far).split())
    assert (tmp_path / "journal.sqlite").read_bytes() == before

    going.run()
    (tmp_path / "result.npz").unlink()
    assert torchis.Result.load(tmp_path).notes["phase"] == "finished"


def test_too_many_parameters_are_not_blamed_on_the_disk(tmp_path):
    with closing(sqlite3.connect(":memory:")) as db:
        most = db.getlimit(sqlite3.SQLITE_LIMIT_COLUMN)
    target = torchis.Target(lambda x: pytest.fail("It was called."), [stats.norm(np.zeros(most), 1)])
    with pytest.raises(torchis.JournalError, match="each parameter needs one") as refusal:
        loop(target, tmp_path).run(3)
    assert "disk" not in str(refusal.value).partition("journal.sqlite")[2]


SYSTEM = """
import concurrent.futures, os, signal, torchis
signal.signal(signal.SIGINT, signal.default_int_handler)
def simulate(x):
    calls.append(x)
    status = os.system(f"touch {name}.started; exec sleep 30" if len(calls) == 3 else "true")
    return float("nan") if status and name != "heedless" else 0.0
threads = concurrent.futures.ThreadPoolExecutor(1)
for name, workers in ("serial", None), ("heedless", None), ("threads", threads):
    calls, target = [], torchis.Target(simulate, [(0, 1)], on_failure="impossible")
    try:
        torchis.AdaptiveLoop(target, proposal=torchis.proposals.FromPrior()).run(6, workers=workers)
    except KeyboardInterrupt as stop:
        print(name, len(calls), stop.loop.num_evaluations, int(stop.loop.history.failed.sum()))
"""


@pytest.mark.skipif(os.name != "posix" or not shutil.which("cat"), reason="needs signals")
def test_ctrl_c_inside_os_system_stops_the_run_and_spoils_no_point(tmp_path):
    names = "serial", "heedless", "threads"
    environment = os.environ | {"PYTHONPATH": os.path.dirname(torchis.__path__[0])}
    options = {"cwd": tmp_path, "env": environment, "start_new_session": True, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", SYSTEM], text=True, **options) as child:
        for name in names:
            while not (tmp_path / f"{name}.started").exists():
                assert child.poll() is None
                time.sleep(0.02)
            time.sleep(0.2)
            os.killpg(child.pid, signal.SIGINT)
        assert child.communicate()[0].splitlines() == [f"{name} 3 2 0" for name in names]

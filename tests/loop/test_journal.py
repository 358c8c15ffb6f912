import multiprocessing
import os
import signal
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

import pyro
import pytest
import scipy.stats
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchis
from torchis.loop import JournalError

posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)


def in_child(function):
    """The exit code of a forked process that runs `function`."""
    child = multiprocessing.get_context("fork").Process(target=function)
    child.start()
    child.join()
    return child.exitcode


def refusal(build):
    with pytest.raises(JournalError, match=r"journal\.sqlite") as caught:
        build()
    return caught.value.reason


def sql(directory, statement):
    with closing(sqlite3.connect(directory / "journal.sqlite")) as db:
        return db.execute(statement).fetchall()


@pytest.fixture(scope="module")
def stored(make, bump, tmp_path_factory):
    """The bytes of a journal of many pages, and its history."""
    directory = tmp_path_factory.mktemp("stored")
    result = make(bump.at, target={"vectorized": True}, directory=directory).run(300, batch_size=60)
    return (directory / "journal.sqlite").read_bytes(), result.history


def assert_prefix_or_refusal(make, content, history):
    with tempfile.TemporaryDirectory() as directory:
        (path := Path(directory, "journal.sqlite")).write_bytes(content)
        try:
            found = make(directory=directory).history
        except JournalError as error:
            assert (error.reason, path.read_bytes()) == ("damaged", content)  # noqa: PT017
        else:
            assert torch.equal(found.points, history.points[: len(found)])
            assert torch.equal(found.log_likelihood, history.log_likelihood[: len(found)])


@seeded
@given(st.data())
def test_any_cut_opens_with_a_prefix_or_is_refused(make, stored, data):
    content, history = stored
    size = len(content)
    pages = st.integers(0, size // 4096).map(lambda page: page * 4096)
    cut = data.draw(st.integers(0, size) | st.integers(size - 4096, size) | st.integers(0, 200) | pages)
    assert_prefix_or_refusal(make, content[:cut], history)


@seeded
@given(st.data())
def test_any_end_of_zeros_opens_with_a_prefix_or_is_refused(make, stored, data):
    # After a power cut, a file can have its full length but lack its last sectors.
    content, history = stored
    cut = 512 * data.draw(st.integers(0, len(content) // 512))
    assert_prefix_or_refusal(make, content[:cut].ljust(len(content), b"\0"), history)


@settings(seeded, max_examples=25)
@given(st.lists(st.tuples(st.integers(1, 5), st.integers(0, 255), st.booleans()), min_size=1, max_size=5))
def test_any_asks_and_tells_replay_exactly(make, bump, assert_same, rounds):
    with tempfile.TemporaryDirectory() as directory:
        loop, unbroken = make(directory=directory), make()
        for n, mask, restart in rounds:
            assert torch.equal(loop.ask(n), unbroken.ask(n))
            back = loop.pending[[bool(mask >> i % 8 & 1) for i in range(len(loop.pending))]].flip(0)
            for each in loop, unbroken:
                each.tell(back, bump.at(back))
            loop = make(directory=directory) if restart else loop
        assert_same(make(directory=directory).result(), unbroken.result())


def test_the_journal_can_be_read_without_torchis_while_the_run_goes_on(make, bump, tmp_path):
    counts = []

    def likelihood(x):
        counts.append(len(sql(tmp_path, "SELECT * FROM evaluations")))
        return bump.at(x)

    history = make(likelihood, directory=tmp_path).run(10).history
    assert counts == list(range(10))
    rows = sql(tmp_path, "SELECT x0, x1, log_likelihood FROM evaluations ORDER BY id")
    assert list(map(list, rows)) == torch.column_stack([history.points, history.log_likelihood]).tolist()


@posix
def test_a_torn_last_write_is_rolled_back(make, assert_same, tmp_path):
    result, path = make(directory=tmp_path).run(12), tmp_path / "journal.sqlite"
    whole = path.read_bytes()

    def die_while_writing():
        db = sqlite3.connect(path)
        db.execute("PRAGMA cache_size = 1")  # So that pages reach the file before the commit.
        db.executemany("INSERT INTO evaluations VALUES (NULL, 0.5, 0, 0, ?, 0)", zip(range(5000)))
        os.kill(os.getpid(), signal.SIGKILL)

    assert in_child(die_while_writing) == -signal.SIGKILL
    assert path.read_bytes() != whole
    assert_same(make(directory=tmp_path).result(), result)


@posix
def test_a_full_disk_stops_the_run_and_loses_nothing(make, bump, assert_same, tmp_path):
    import resource

    def fill_up_then_free():
        make(directory=tmp_path).run(4)
        loop, limits = make(likelihood, directory=tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, ((tmp_path / "journal.sqlite").stat().st_size, limits[1]))
        assert refusal(lambda: loop.run(60)) == "cannot_write"
        assert refusal(lambda: loop.run(60)) == "cannot_write"
        assert 4 < loop.num_evaluations == 4 + len(counter.calls) < 60
        assert make(directory=tmp_path).num_evaluations == loop.num_evaluations - 1
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        loop.run(60)
        assert len(counter.calls) == 56

    def likelihood(x):
        return counter(x), {"bulk": [0.0] * 50}

    counter = bump()
    assert in_child(fill_up_then_free) == 0
    unbroken = make()
    unbroken.run(4)
    assert torch.equal(make(directory=tmp_path).history.points, unbroken.run(60).history.points)


def test_a_directory_that_cannot_be_made_is_refused_before_any_call(make, bump, tmp_path):
    (tmp_path / "file").touch()
    likelihood = bump()
    assert refusal(lambda: make(likelihood, directory=tmp_path / "file" / "run").run(4)) == "cannot_write"
    assert not likelihood.calls


@posix
def test_a_second_process_may_look_but_not_run(make, bump, assert_same, tmp_path):
    ready, finished = (multiprocessing.get_context("fork").Event() for _ in range(2))

    def pause(x):
        ready.set()
        finished.wait(60)
        return bump.at(x)

    first = multiprocessing.get_context("fork").Process(
        target=lambda: make(bump({7: pause}), directory=tmp_path).run(12)
    )
    first.start()
    try:
        assert ready.wait(60)
        second = make(likelihood := bump(), directory=tmp_path)
        assert second.result().num_evaluations == 6
        assert refusal(lambda: second.run(12)) == "in_use"
    finally:
        finished.set()
        first.join()
    assert refusal(lambda: second.run(12)) == "in_use"  # It is now out of date.
    assert not likelihood.calls
    assert_same(make(directory=tmp_path).result(), make().run(12))


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"prior": [(-4, 4), (-4, 4.001)]}, "changed_prior"),
        ({"prior": [(-4, 4), scipy.stats.truncnorm(-0.4, 0.4, 0, 10)]}, "changed_prior"),
        ({"prior": [(-4, 4), 0.0]}, "changed_prior"),
        ({"prior": [(-4, 4)] * 3}, "changed_prior"),
        ({"target": {"names": ["a", "b"]}}, "changed_prior"),
        ({"seed": 1}, "changed_seed"),
        ("PRAGMA user_version = 4", "newer_format"),
        ("PRAGMA application_id = 0", "damaged"),
    ],
)
def test_a_run_that_does_not_fit_is_refused_unharmed(make, tmp_path, change, reason):
    make(directory=tmp_path).run(4)
    if isinstance(change, str):
        change = sql(tmp_path, change) or {}
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert refusal(lambda: make(directory=tmp_path, **change)) == reason
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_the_same_prior_in_other_words_is_accepted(make, tmp_path):
    directory = tmp_path / "odd name?#%20"
    make(directory=directory).run(8)
    assert len(make(prior=[scipy.stats.uniform(-4, 8)] * 2, directory=directory).result().evaluated) == 8


@posix
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_ctrl_c_and_sigterm_leave_a_run_that_resumes(make, bump, assert_same, tmp_path, number):
    likelihood = bump({10: lambda x: signal.raise_signal(number)})
    assert in_child(lambda: make(likelihood, directory=tmp_path).run(20)) != 0
    assert_same(make(rest := bump(), directory=tmp_path).run(20), make().run(20))
    assert len(rest.calls) == 11


def forward_target(data):
    return torchis.ForwardTarget(lambda x: [x[0]] * 3, [(-4, 4)], data=data, noise=1.0)


def pyro_target(data):
    def model():
        mean = pyro.sample("mean", pyro.distributions.Normal(0.0, 1.0))
        pyro.sample("y", pyro.distributions.Normal(mean, 1.0).expand([3]).to_event(1), obs=torch.tensor(data))

    return torchis.PyroTarget(model)


@pytest.mark.parametrize("target", [forward_target, pyro_target])
def test_a_run_on_other_data_is_refused(target, tmp_path):
    def loop(data, **options):
        return torchis.AdaptiveLoop(target(data), proposal=torchis.proposals.FromPrior(), **options)

    (first := loop([1.0, 2.0, 3.0], directory=tmp_path)).run(3)
    assert loop([1.0, 2.00000000001, 3.0], directory=tmp_path).num_evaluations == 3
    with pytest.raises(torchis.JournalError, match="other data") as caught:
        loop([1.0, 3.0, 2.0], directory=tmp_path)
    assert caught.value.reason == "changed_data"
    with pytest.raises(ValueError, match="other data"):
        loop([1.0, 2.0, 3.01]).load_state_dict(first.state_dict())


def test_a_change_of_data_with_a_large_offset_is_refused(tmp_path):
    def loop(date):
        target = torchis.ForwardTarget(lambda x: 2459000 + x, [(-1, 1)], [date], 0.02)
        return torchis.AdaptiveLoop(target, proposal=torchis.proposals.FromPrior(), directory=tmp_path)

    loop(2459000.2).run(3)
    with pytest.raises(torchis.JournalError, match="other data"):
        loop(2459000.21)

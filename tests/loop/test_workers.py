"""The likelihoods here are local functions, which travel by value, so that no worker imports torch."""

import multiprocessing
import os
import signal
import sys
import threading
import time
import uuid
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import torch

import torchis
from torchis.proposals import FromPrior

posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")
IMPOSSIBLE = {"on_failure": "impossible"}


def eventually(condition):
    for _ in range(3000):
        if condition():
            return True
        time.sleep(0.01)
    return False


def gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def marking(folder, trouble=None, where=None, times=0):
    """A likelihood that leaves a file a call, and runs `trouble` the first few `times` at one point."""
    folder.mkdir()

    def likelihood(x):
        (folder / f"{x[0]!s} {uuid.uuid4().hex}").touch()
        if x[0] == where and len(list(folder.glob(f"{x[0]!s} *"))) <= times:
            trouble()
        return -0.5 * (x[0] ** 2 + x[1] ** 2)

    return likelihood


def bulky(folder):
    """A likelihood with data that leaves a file whenever it is unpickled."""

    class Data:
        def __reduce__(self):
            return (lambda values: (folder / uuid.uuid4().hex).touch() or values), (np.zeros(100_000),)

    data = Data()
    return lambda x: (time.sleep(0.01) or data[0], {"pid": os.getpid()})


@pytest.fixture(scope="module")
def cluster_client():
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0", "allowed_failures": 1}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, scheduler_kwargs=scheduler, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def client(cluster_client):
    cluster_client.wait_for_workers(2)  # An earlier test may have killed some.
    return cluster_client


@pytest.fixture(params=["processes", "executor", "dask"])
def workers(request):
    if request.param == "executor":
        with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as executor:
            yield executor
    else:
        yield 2 if request.param == "processes" else request.getfixturevalue("client")


@pytest.mark.parametrize("vectorized", [False, True])
def test_with_a_batch_size_workers_do_not_change_the_answer(make, assert_same, workers, vectorized):
    def build():
        return make(lambda x: (-abs(x).sum(-1), {"twice": 2 * x}), target={"vectorized": vectorized})

    assert_same(build().run(23, batch_size=5, workers=workers), build().run(23, batch_size=5))


def test_the_likelihood_reaches_each_worker_once(make, workers, tmp_path):
    result = make(bulky(tmp_path)).run(60, workers=workers)
    used = set(result.history.derived["pid"].tolist())
    assert os.getpid() not in used
    assert len(list(tmp_path.iterdir())) == len(used) == 2


def test_an_executor_is_not_sent_the_likelihood_with_every_call(make, tmp_path):
    sizes = []

    class Counting(ProcessPoolExecutor):
        def submit(self, function, *args):
            sizes.append(sum(len(arg) for arg in args if isinstance(arg, bytes)))
            return super().submit(function, *args)

    with Counting(1, multiprocessing.get_context("fork")) as executor:
        make(bulky(tmp_path)).run(20, workers=executor)
        assert executor.submit(abs, -1).result() == 1
    assert sum(size > 800_000 for size in sizes) == 1


def test_an_exception_comes_back_with_its_point_and_the_other_calls_are_kept(make, workers, tmp_path):
    def fail():
        class Odd(Exception):
            def __init__(self, code, text):  # Its pickle cannot be loaded.
                super().__init__(text)

        raise Odd(3, "no convergence")

    where = float(make().ask(8)[2, 0])
    loop = make(marking(tmp_path / "calls", fail, where, 1))
    with pytest.raises(torchis.LikelihoodError, match=f"no convergence.*x0={where!r}") as caught:
        loop.run(8, batch_size=8, workers=workers)
    assert "in fail" in caught.value.__cause__.__notes__[0]
    assert loop.num_evaluations == len(list((tmp_path / "calls").iterdir())) - 1


@pytest.mark.parametrize("workers", ["processes", "dask"], indirect=True)
@pytest.mark.parametrize("times", [1, 99])
def test_a_worker_that_dies_costs_that_one_call(make, workers, tmp_path, times):
    where = float(make().ask(8)[2, 0])
    loop = make(marking(tmp_path / "calls", lambda: os._exit(1), where, times), target=IMPOSSIBLE)
    history = loop.run(8, batch_size=8, workers=workers).history
    assert history.failed.tolist() == [i == 2 and times > 1 for i in range(8)]
    assert len(list((tmp_path / "calls").iterdir())) == 9


def test_a_value_outlives_a_dask_worker_that_dies_before_it_is_fetched(make, client, tmp_path, monkeypatch):
    import distributed

    fetch = distributed.Future.result

    def kill_then_fetch(future):
        assert eventually(future.done)
        client.restart_workers(list(client.who_has([future])[future.key]))
        return fetch(future)

    monkeypatch.setattr(distributed.Future, "result", kill_then_fetch)
    assert make(marking(tmp_path / "calls")).run(1, workers=client).history.log_likelihood.isfinite().all()
    assert len(list((tmp_path / "calls").iterdir())) == 1


@pytest.mark.parametrize("deaths", [1, 99])
def test_a_call_is_not_blamed_for_dask_workers_that_died_before_it_began(make, client, monkeypatch, deaths):
    import distributed

    submit, left = client.submit, iter(range(deaths))

    def die():
        raise distributed.KilledWorker("queued", SimpleNamespace(address="elsewhere"), 1)

    monkeypatch.setattr(
        client, "submit", lambda job, key: submit(job if next(left, -1) < 0 else die, key=key)
    )
    loop = make(lambda x: 0.0, target=IMPOSSIBLE)
    with pytest.raises(torchis.LikelihoodError, match="keep dying") if deaths > 1 else nullcontext():
        loop.run(1, workers=client)
    assert loop.history.failed.tolist() == ([] if deaths > 1 else [False])


def test_a_call_past_the_time_limit_costs_that_one_call(make, workers, tmp_path):
    where = float(make().ask(8)[2, 0])
    loop = make(marking(tmp_path / "calls", lambda: time.sleep(600), where, 99), target=IMPOSSIBLE)
    history = loop.run(8, batch_size=8, workers=workers, time_limit=1).history
    assert history.failed.tolist() == [i == 2 for i in range(8)]
    assert len(list((tmp_path / "calls").iterdir())) == 9


def test_a_time_limit_alone_stops_a_call_and_its_process(make, tmp_path):
    loop = make(lambda x: (tmp_path / str(os.getpid())).touch() or time.sleep(600))
    with pytest.raises(torchis.LikelihoodError, match=r"time limit of 0\.5 s, 2 times.* at x0="):
        loop.run(4, time_limit=0.5)
    assert [gone(int(path.name)) for path in tmp_path.iterdir()] == [True, True]


def test_workers_that_are_at_fault_never_make_a_point_impossible(make):
    class Unloadable:
        def __reduce__(self):
            return __import__, ("a_module_that_workers_lack",)

        def __call__(self, x):
            return 0.0

    loop = make(Unloadable(), target=IMPOSSIBLE)
    with pytest.raises(torchis.LikelihoodError, match=r"workers could not run.*a_module_that_workers_lack"):
        loop.run(4, workers=1)
    broken = make(lambda x: os._exit(1), target=IMPOSSIBLE)
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as executor,
        pytest.raises(torchis.LikelihoodError, match=r"workers could not run.*BrokenProcessPool"),
    ):
        broken.run(4, workers=executor)
    assert loop.num_evaluations == broken.num_evaluations == 0


def test_a_likelihood_that_cannot_be_pickled_needs_threads(make):
    lock = threading.Lock()
    loop = make(lambda x: float(lock.locked()))
    with pytest.raises(TypeError, match="ThreadPoolExecutor"):
        loop.run(4, workers=2)
    with ThreadPoolExecutor(2) as threads:
        assert loop.run(4, workers=threads).num_evaluations == 4


def test_workers_share_the_cores_and_end_with_the_run(make, monkeypatch):
    def likelihood(x):
        threads = [int(os.environ[f"{name}_NUM_THREADS"]) for name in ("OMP", "OPENBLAS", "MKL")]
        return 0.0, {"threads": threads, "pid": os.getpid(), "torch": "torch" in sys.modules}

    monkeypatch.setattr("loky.cpu_count", lambda: 8)
    monkeypatch.setenv("OMP_NUM_THREADS", "8")
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    monkeypatch.delenv("MKL_NUM_THREADS")
    derived = make(likelihood).run(4, workers=2).history.derived
    assert derived["threads"].tolist() == [[4, 1, 4]] * 4
    assert not derived["torch"].any()
    assert all(gone(int(pid)) for pid in derived["pid"])


def test_tensors_with_gradients_come_back(make):
    loop = make(lambda x: (x.requires_grad_() ** 2).sum().float(), target={"inputs": "torch"})
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as executor:
        history = loop.run(4, workers=executor).history
    torch.testing.assert_close(history.log_likelihood, history.points.square().sum(1), rtol=1e-6, atol=0)


def test_one_slow_call_holds_up_no_other_and_the_run_replays(make, bump, assert_same, tmp_path):
    likelihood = bump({1: lambda x: 0.0 if eventually(lambda: len(likelihood.calls) == 40) else np.nan})
    with ThreadPoolExecutor(3) as threads:
        result = make(likelihood, directory=tmp_path).run(40, workers=threads)
    assert len(set(likelihood.calls)) == len(likelihood.calls) == 40
    assert_same(make(directory=tmp_path).result(), result)


def test_a_value_is_written_while_the_loop_is_refitting(make, bump, follow, tmp_path):
    refitting, written = threading.Event(), []

    class Slow(follow):
        def adapt(self, state):
            if not refitting.is_set():
                refitting.set()
                written.append(eventually(lambda: make(directory=tmp_path).num_evaluations == 2))
            super().adapt(state)

    with ThreadPoolExecutor(2) as threads:
        likelihood = bump({1: lambda x: float(refitting.wait(60))})
        make(likelihood, proposal=Slow(), directory=tmp_path).run(4, workers=threads)
    assert written == [True]


def test_refits_after_the_last_value_is_written_are_replayed(make, bump, follow, assert_same, tmp_path):
    refitting = threading.Event()

    class Late(follow):
        def adapt(self, state):
            refitting.set()
            assert eventually(lambda: len(loop._record.values) == 2)
            super().adapt(state)

        def finished(self, state):
            return self.updates > 0

    loop = make(bump({1: lambda x: float(refitting.wait(60))}), proposal=Late(), directory=tmp_path)
    with ThreadPoolExecutor(2) as threads:
        result = loop.run(10, workers=threads)
    assert len(result.trace) == 2
    assert_same(make(proposal=Late(), directory=tmp_path).result(), result)


def test_fast_calls_do_not_cause_a_refit_each(make, follow):
    class Slow(follow):
        def adapt(self, state):
            time.sleep(0.02)
            super().adapt(state)

        def batch_size(self, state):
            return 20

    loop = make(proposal=Slow())
    with ThreadPoolExecutor(2) as threads:
        loop.run(200, workers=threads)
    assert loop.proposal.updates < 40


def test_slow_calls_do_not_bias_a_run_that_stops_early(make):
    class Content(FromPrior):
        def finished(self, state):
            return len(state.history) >= 100

    def likelihood(x):
        time.sleep(0.1 * (x[0] > 0))
        return 0.0 if x[0] > 0 else -np.inf

    loop = make(likelihood, proposal=Content())
    with ThreadPoolExecutor(32) as threads:
        result = loop.run(1000, workers=threads)
    # Every draw of the stream counts, so the answer is that of a serial run of this length.
    serial = make(lambda x: 0.0 if x[0] > 0 else -np.inf, proposal=FromPrior()).run(result.num_evaluations)
    assert (len(loop.pending), result.log_evidence) == (0, serial.log_evidence)
    assert 100 <= result.num_evaluations < 1000


def test_sample_is_right_where_half_the_posterior_is_slow_and_its_run_replays(bump, assert_same, tmp_path):
    def likelihood(x):
        time.sleep(0.2 if x[0] > 0 else 0.02)
        return bump.at(x)

    options = {"seed": 0, "directory": tmp_path, "progress": False}
    with ThreadPoolExecutor(8) as threads:
        result = torchis.sample(likelihood, bump.prior, workers=threads, **options)
    assert abs(result.log_evidence - bump.log_evidence) < 0.1
    assert result.samples.mean.abs().max() < 0.1
    assert_same(torchis.sample(likelihood, bump.prior, **options), result)


@posix
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_workers_do_not_outlive_an_interrupted_run(make, tmp_path, number):
    (pids := tmp_path / "pids").mkdir()
    slow = set(make().ask(8)[[2, 3], 0].tolist())

    def likelihood(x):
        if x[0] in slow:
            (pids / str(os.getpid())).touch()
            time.sleep(600)
        return 0.0

    loop = make(likelihood, directory=tmp_path)
    parent = multiprocessing.get_context("fork").Process(target=lambda: loop.run(8, batch_size=8, workers=2))
    parent.start()
    started = eventually(lambda: len(list(pids.iterdir())) == 2)
    os.kill(parent.pid, number)
    assert started
    assert eventually(lambda: not parent.is_alive() and all(gone(int(path.name)) for path in pids.iterdir()))
    resumed = make(directory=tmp_path)
    assert (resumed.num_evaluations, resumed.run(8).num_evaluations) == (2, 8)

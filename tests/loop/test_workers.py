"""The likelihoods here are local functions, which travel by value, so that no worker imports torch."""

import ctypes
import faulthandler
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
import uuid
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext
from multiprocessing.pool import ThreadPool
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import schwimmbad
import torch
from scipy import stats

import torchis
from torchis.loop.calls import open_calls
from torchis.loop.workers.pace import Pace
from torchis.proposals import FromPrior

posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")
linux = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc, or children that are forks")
FORK = multiprocessing.get_context("fork") if os.name == "posix" else None
ROOT = Path(__file__).parents[2]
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


class MapOnly:
    """All that emcee asks of a pool."""

    def __init__(self):
        self._pool, self.size, self.rounds = FORK.Pool(2), 2, []

    def map(self, function, tasks):
        self.rounds.append(len(tasks))
        return self._pool.map(function, tasks, chunksize=1)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._pool.terminate()


WORKERS = {
    "processes": lambda: nullcontext(2),
    "executor": lambda: ProcessPoolExecutor(2, FORK),
    "pool": lambda: FORK.Pool(2),
    "map": MapOnly,
    "threads": lambda: ThreadPoolExecutor(2),
    "thread_pool": lambda: ThreadPool(2),
    "schwimmbad_multi": lambda: schwimmbad.MultiPool(2),
    "schwimmbad_serial": schwimmbad.SerialPool,
    "schwimmbad_joblib": lambda: schwimmbad.JoblibPool(2, backend="threading"),
}


@pytest.fixture(params=["processes", "executor", "pool", "dask"])
def workers(request):
    if request.param == "dask":
        yield request.getfixturevalue("client")
    else:
        with WORKERS[request.param]() as workers:
            yield workers


def on(*kinds):
    return pytest.mark.parametrize("workers", kinds, indirect=True)


def in_a_fork(function):
    """Whether `function` returns true in a process of its own."""
    process = FORK.Process(target=lambda: sys.exit(not function()))
    process.start()
    process.join(30)
    process.kill()
    return process.exitcode == 0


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

    with Counting(1, FORK) as executor:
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


def test_outputs_are_kept_from_every_call_whose_scoring_raised(tmp_path):
    together, calls = threading.Barrier(3), []

    def model(x):
        calls.append(together.wait(30))
        return x

    def build(score):
        target = torchis.ForwardTarget(model, [(0, 1)], log_likelihood=score)
        return torchis.AdaptiveLoop(target, proposal=FromPrior(), seed=0, directory=tmp_path)

    with ThreadPoolExecutor(3) as threads:
        with pytest.raises(torchis.LikelihoodError, match="ZeroDivisionError"):
            build(lambda outputs, nuisance: 1 / 0).run(3, workers=threads)
        history = build(lambda outputs, nuisance: -outputs[0]).run(3, workers=threads).history
    assert len(calls) == 3
    torch.testing.assert_close(history.log_likelihood, -history.points[:, 0])


@on("processes", "pool", "dask")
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


@posix
@on("processes", "executor", "pool", "map", "threads", "dask")
def test_a_call_past_the_time_limit_is_ended_and_costs_that_one_call(make, workers, tmp_path):
    def hang():
        (tmp_path / f"hung {os.getpid()}").touch()
        ctypes.PyDLL(None).sleep(20)  # It holds the GIL, as Fortran does.

    where = float(make().ask(8)[2, 0])
    loop = make(marking(tmp_path / "calls", hang, where, 99), target=IMPOSSIBLE)
    history = loop.run(8, batch_size=8, workers=workers, time_limit=1).history
    assert history.failed.tolist() == [i == 2 for i in range(8)]
    assert len(list((tmp_path / "calls").iterdir())) == 9
    assert [gone(int(path.name.split()[1])) for path in tmp_path.glob("hung *")] == [True, True]


@linux
def test_a_pyro_model_that_hangs_blocks_no_other_point():
    import pyro
    import pyro.distributions as dist

    def model():
        x = pyro.sample("x", dist.Uniform(0.0, 1.0))
        if os.getpid() != driver and x < 0.5:
            time.sleep(20)
        pyro.sample("y", dist.Normal(x, 1.0), obs=torch.tensor(0.5))

    driver = os.getpid()
    target = torchis.PyroTarget(model)
    target.on_failure = "impossible"
    with ProcessPoolExecutor(1, FORK) as executor:
        history = (
            torchis.AdaptiveLoop(target, proposal=FromPrior(), seed=0)
            .run(4, workers=executor, time_limit=1)
            .history
        )
    assert history.failed.tolist() == (history.points[:, 0] < 0.5).tolist()
    assert history.failed.sum() == 1


@linux
def test_under_a_time_limit_a_call_sees_its_workers_set_up_and_a_crash_spares_the_worker(make):
    def likelihood(x):
        return sys.offset if x[0] != where else os._exit(1)

    where = float(make().ask(4)[2, 0])
    with ProcessPoolExecutor(1, FORK, setattr, (sys, "offset", -7.0)) as executor:
        history = (
            make(likelihood, target=IMPOSSIBLE).run(4, batch_size=4, workers=executor, time_limit=60).history
        )
    assert history.log_likelihood.tolist() == [-7, -7, -np.inf, -7]


@posix
@on("processes", "executor")
def test_a_time_limit_ends_a_programs_whole_tree_and_quotes_its_errors(make, workers, tmp_path):
    def run_program(command):
        with tempfile.TemporaryDirectory() as folder, open(f"{folder}/errors.txt", "w") as errors:
            code = subprocess.call(command, cwd=folder, stdin=subprocess.DEVNULL, stderr=errors)
            raise RuntimeError(f"It ended with exit code {code}: {Path(errors.name).read_text('utf-8')}")

    (script := tmp_path / "simulator.sh").write_text(
        f"""pwd >> {tmp_path}/folders; echo mesh is tangled >&2
        (sleep 20 & echo $! >> {tmp_path}/pids)
        {sys.executable} -S -c "import os, time; os.setsid(); time.sleep(20)" & echo $! >> {tmp_path}/pids
        wait"""
    )
    with pytest.raises(torchis.LikelihoodError, match=r"time limit.*mesh is tangled"):
        make(lambda x: run_program(["sh", script])).run(1, workers=workers, time_limit=1)
    pids, folders = ((tmp_path / name).read_text("utf-8").split() for name in ("pids", "folders"))
    assert (len(pids), len(set(folders))) == (4, 2)
    assert eventually(lambda: all(gone(int(pid)) for pid in pids))
    assert not any(map(os.path.exists, folders))
    with pytest.raises(torchis.LikelihoodError, match=r"exit code 3.*no licence"):
        make(lambda x: run_program(["sh", "-c", "echo no licence >&2; exit 3"])).run(1)


@on("map", "thread_pool", "schwimmbad_multi", "schwimmbad_serial", "schwimmbad_joblib")
def test_any_pool_that_emcee_takes_will_do(make, assert_same, workers):
    def build():
        return make(lambda x: -abs(x).sum())

    assert_same(build().run(9, batch_size=3, workers=workers), build().run(9, batch_size=3))
    with pytest.raises(torchis.LikelihoodError, match="ZeroDivisionError"):
        make(lambda x: 1 / 0).run(2, workers=workers)
    assert list(workers.map(abs, [-1, -2])) == [1, 2]


@on("map")
def test_a_pool_with_only_map_gets_full_rounds(make, workers, monkeypatch):
    monkeypatch.setattr("torchis.loop.workers.pools._GATHERING", 0.3)
    make(lambda x: time.sleep(0.05) or 0.0).run(6, workers=workers)
    assert workers.rounds == [2, 2, 2]


@on("processes", "executor")
def test_workers_keep_the_default_dtype(make, workers):
    def run():
        loop = make(lambda x: float(torch.tensor(1 + 1e-12) - 1))
        return float(loop.run(1, workers=workers).history.log_likelihood)

    assert workers == 2 or run() == 0  # An executor has then been forked in float32.
    torch.set_default_dtype(torch.float64)
    try:
        assert run() == pytest.approx(1e-12, rel=1e-3, abs=0)
    finally:
        torch.set_default_dtype(torch.float32)
    assert workers == 2 or run() == 0


@on("executor", "pool")
@pytest.mark.parametrize("time_limit", [None, 60])
def test_each_worker_draws_noise_of_its_own(make, workers, time_limit):
    frozen = stats.norm()  # It holds NumPy's global generator.

    def likelihood(x):
        time.sleep(0.05)
        return 0.0, {
            "pid": os.getpid(),
            "noise": [np.random.mtrand.normal(), frozen.rvs(), float(torch.randn(()))],
        }

    derived = make(likelihood).run(6, workers=workers, time_limit=time_limit).history.derived
    assert (len(derived["pid"].unique()), len(derived["noise"].unique())) == (2, 18)


@on("schwimmbad_serial")
def test_the_drivers_own_generators_are_left_alone(make, workers):
    before = torch.get_rng_state()
    make().run(2, workers=workers)
    assert torch.equal(torch.get_rng_state(), before)


@posix
def test_dask_spares_a_worker_whose_call_holds_the_gil(make, client, tmp_path, monkeypatch):
    scheduler = client.cluster.scheduler
    monkeypatch.setattr(scheduler, "worker_ttl", 0.1)  # Dask raises this to five seconds.
    where, before = float(make().ask(1)[0, 0]), set(client.nthreads())
    loop = make(marking(tmp_path / "calls", lambda: ctypes.PyDLL(None).sleep(7), where, 1))
    with ThreadPoolExecutor(1) as background:
        run = background.submit(loop.run, 1, workers=client)
        while not run.done():
            time.sleep(0.2)
            client.sync(scheduler.check_worker_ttl)
    assert run.result().num_evaluations == len(list((tmp_path / "calls").iterdir())) == 1
    assert set(client.nthreads()) == before
    assert not any(name.startswith("torchis") for name in scheduler.plugins)


@pytest.mark.parametrize("batch_size", [None, 8])
def test_a_dask_cluster_is_shown_the_demand_but_given_no_points_ahead(make, client, tmp_path, batch_size):
    scheduler = client.cluster.scheduler
    go = tmp_path / "go"

    def likelihood(x):
        while not go.exists():
            time.sleep(0.01)
        return 0.0

    loop = make(likelihood)
    with ThreadPoolExecutor(1) as background:
        background.submit(loop.run, 8, batch_size=batch_size, workers=client)
        grows = eventually(lambda: client.sync(asked_for, scheduler) >= 8)
        pending = len(loop.pending)
        go.touch()
    assert (grows, pending, loop.num_evaluations) == (True, batch_size or 2, 8)
    assert eventually(lambda: not scheduler.unrunnable)


async def asked_for(scheduler):
    return scheduler.adaptive_target(target_duration=0.01)


@posix
def test_a_simulator_may_touch_the_terminal(make):
    def likelihood(x):
        with open("/dev/tty") as terminal:
            return float(subprocess.run(["stty", "sane"], stdin=terminal).returncode)

    def run():
        os.login_tty(os.openpty()[1])
        return make(likelihood).run(1, time_limit=5).history.log_likelihood.tolist() == [0]

    assert in_a_fork(run)


@linux
def test_a_signal_handler_from_c_survives_a_run(make, tmp_path):
    def run():
        with (tmp_path / "stack").open("w") as stack:
            faulthandler.register(signal.SIGTERM, stack)
            make().run(2)
            signal.raise_signal(signal.SIGTERM)
        return "in run" in (tmp_path / "stack").read_text("utf-8")

    assert in_a_fork(run)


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
        ProcessPoolExecutor(1, FORK) as executor,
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
        with pytest.raises(TypeError, match="no `time_limit`"):
            loop.run(4, workers=threads, time_limit=60)
        assert loop.num_evaluations == len(loop.pending) == 0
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


@pytest.mark.parametrize(
    ("count", "setting", "expected"), [(1, "16", [16, 0]), (2, "2", [2, 2]), (2, "3,2", [3, 3])]
)
def test_workers_keep_the_users_thread_limit(make, monkeypatch, count, setting, expected):
    def likelihood(x):
        return 0.0, {"threads": [int(os.environ.get(f"{name}_NUM_THREADS", 0)) for name in ("OMP", "MKL")]}

    monkeypatch.setattr("loky.cpu_count", lambda: 8)
    monkeypatch.setenv("OMP_NUM_THREADS", setting)
    monkeypatch.delenv("MKL_NUM_THREADS")
    assert make(likelihood).run(1, workers=count).history.derived["threads"].tolist() == [expected]


def test_idle_workers_do_not_wake_the_loop(monkeypatch):
    monkeypatch.setattr("torchis.loop.calls._LOOK_AROUND", 0.01)
    kept, target = [], torchis.Target(lambda x: time.sleep(0.2) or 0.0, [(0, 1)])
    with ThreadPoolExecutor(4) as threads:
        calls = open_calls(target, kept.append, threads, None, False)
        calls.submit(torch.zeros(1, 1, dtype=torch.float64))
        assert (calls.has_room, calls.wanted(10)) == (True, 3)
        calls.wait()
        assert len(kept) == 1


@pytest.mark.parametrize(("lengths", "due"), [([100, 101, 99], {"with it"}), ([30, 300, 100], set())])
def test_only_calls_of_one_length_are_kept_in_step(lengths, due):
    now = 0
    pace = Pace(lambda: now)
    for length in lengths:
        pace.start_call("earlier")
        now += length
        pace.end_call("earlier")
    pace.start_call("overdue")
    now += 50
    pace.start_call("with it")
    now += 50
    pace.start_call("later")
    now += 48
    assert pace.due()[0] == due


def test_tensors_with_gradients_come_back(make):
    loop = make(lambda x: (x.requires_grad_() ** 2).sum().float(), target={"inputs": "torch"})
    with ProcessPoolExecutor(1, FORK) as executor:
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


def test_a_call_that_ctrl_c_cuts_short_during_a_refit_stays_pending(make, bump, follow):
    pressed = threading.Event()

    class Interrupted(follow):
        def adapt(self, state):
            signal.raise_signal(signal.SIGINT)
            pressed.set()
            time.sleep(1)

    likelihood = bump({1: lambda x: pressed.wait(60) / 0})
    loop = make(likelihood, proposal=Interrupted(), target=IMPOSSIBLE)
    with ThreadPoolExecutor(2) as threads, pytest.raises(KeyboardInterrupt):
        loop.run(4, workers=threads)
    assert (loop.history.failed.tolist(), len(loop.pending)) == ([False], 1)


@linux
def test_many_runs_at_once_do_not_end_each_others_calls(make, tmp_path):
    def likelihood(x):
        (tmp_path / uuid.uuid4().hex).touch()
        while len(list(tmp_path.iterdir())) < 6:
            time.sleep(0.01)
        return 0.0

    loops = [make(likelihood) for _ in range(6)]
    with ThreadPoolExecutor(6) as threads, ThreadPoolExecutor(6) as drivers:
        results = list(drivers.map(lambda loop: loop.run(1, workers=threads, time_limit=60), loops))
    assert sum(result.num_evaluations for result in results) == len(list(tmp_path.iterdir())) == 6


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
            ctypes.PyDLL(None).sleep(60)  # No thread can keep watch while this holds the GIL.
        return 0.0

    loop = make(likelihood, directory=tmp_path)
    parent = FORK.Process(target=lambda: loop.run(8, batch_size=8, workers=2))
    parent.start()
    started = eventually(lambda: len(list(pids.iterdir())) == 2)
    os.kill(parent.pid, number)
    assert started
    assert eventually(lambda: not parent.is_alive() and all(gone(int(path.name)) for path in pids.iterdir()))
    resumed = make(likelihood, directory=tmp_path)
    slow.clear()
    assert (resumed.num_evaluations, resumed.run(8).num_evaluations) == (2, 8)


@pytest.mark.parametrize("script", ["fit_slurm.py", "fit_mpi.py"])
def test_the_manual_shows_the_scripts_that_the_cluster_check_runs(script):
    assert (ROOT / "tests/cluster" / script).read_text("utf-8") in (ROOT / "docs/clusters.md").read_text(
        "utf-8"
    )


@linux
def test_a_fork_that_waits_for_its_workers_threads_blames_no_point(make, monkeypatch):
    def likelihood(x):
        return sys.helpers.submit(float, x[0]).result()

    with ThreadPoolExecutor(1) as helpers, ThreadPoolExecutor(1) as workers:
        monkeypatch.setattr(sys, "helpers", helpers, raising=False)
        helpers.submit(int).result()
        time.sleep(0.1)  # Until its thread counts as idle.
        with pytest.raises(torchis.LikelihoodError, match="lacks that worker's threads") as error:
            make(likelihood, target=IMPOSSIBLE).run(1, workers=workers, time_limit=0.5)
    assert (len(error.value.loop.history), len(error.value.loop.pending)) == (0, 1)


@linux
def test_a_worker_that_has_opened_a_gpu_is_not_forked(make, monkeypatch, tmp_path):
    def is_fork():
        loop = make(lambda x: float(hasattr(sys, "set_up")))
        with ThreadPoolExecutor(1) as workers:
            return bool(loop.run(1, workers=workers, time_limit=60).history.log_likelihood)

    monkeypatch.setattr(sys, "set_up", True, raising=False)
    assert is_fork()
    with (tmp_path / "gpu").open("w") as file:
        real, links = os.path.realpath, {f"/proc/self/fd/{file.fileno()}": "/dev/nvidia-uvm"}
        monkeypatch.setattr(os.path, "realpath", lambda path, **k: links.get(path) or real(path, **k))
        assert not is_fork()

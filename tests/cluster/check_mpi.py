"""Runs `fit_mpi.py` under `mpirun`. The death of any rank ends the job, which is then started again."""

import collections
import itertools
import os
import subprocess
import time

import psutil
from trial import HERE, KILLS, TIME_LIMITS, Trial, wait_for

OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_oob_tcp_if_include": "lo",
    "OMPI_MCA_btl": "self,vader",
    "MPI4PY_FUTURES_BACKOFF": "0.01",
}


def mpirun(trial, *program):
    environment = os.environ | OPEN_MPI | {"TIME_LIMIT": next(TIME_LIMITS)}
    with (trial.folder / "mpirun.log").open("a") as log:
        command = ["mpirun", "-n", "5", "python", *program]
        return subprocess.Popen(
            command, cwd=trial.folder, env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log
        )


def rank_to_kill(job, victim, call):
    ranks = psutil.Process(job.pid).children()
    if victim == "driver":
        return next(rank for rank in ranks if rank.environ()["OMPI_COMM_WORLD_RANK"] == "0")
    caller = psutil.Process(call["pid"])
    return caller if caller in ranks else caller.parent()


def survivors(trial):
    return [p for p in psutil.process_iter(["cwd"]) if p.info["cwd"] == str(trial.folder)]


def check(name, total, *program):
    kills, victims = collections.Counter(), itertools.cycle(["worker", "worker", "driver"])
    while kills.total() < total:
        trial = Trial()
        job = mpirun(trial, *program)
        while kills.total() < total and (call := trial.call_in_progress()):
            victim, began = next(victims), time.time()
            rank_to_kill(job, victim, call).kill()
            kills[victim] += 1
            job.wait(60)
            wait_for(lambda trial=trial: not survivors(trial), "all processes to end", 20)
            trial.note_outage(began)
            job = mpirun(trial, *program)
        assert job.wait(600) == 0
        trial.audit()
    print(f"{name}: {dict(kills)} killed.", flush=True)


if __name__ == "__main__":
    check("mpi4py.futures", KILLS, "-m", "mpi4py.futures", HERE / "fit_mpi.py")
    check("schwimmbad", 3, HERE / "fit_schwimmbad.py")

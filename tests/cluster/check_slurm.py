"""Runs `fit_slurm.py` as a job. Its workers queue, time out and are cancelled, and so is the driver."""

import collections
import itertools
import subprocess
import time

from trial import HERE, KILLS, TIME_LIMITS, Trial, wait_for


def slurm(*command):
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()


def jobs(states, name="dask-worker"):
    time.sleep(0.4)
    return slurm("squeue", "--noheader", "--format=%i", f"--states={states}", f"--name={name}")


def submit_driver(trial):
    script = f"TIME_LIMIT={next(TIME_LIMITS)} exec python {HERE / 'fit_slurm.py'}"
    return slurm("sbatch", "--parsable", "--job-name=driver", f"--chdir={trial.folder}", f"--wrap={script}")[
        0
    ]


def outlast_the_wall_time(trial):
    wait_for(lambda: len(jobs("RUNNING")) == 3 and jobs("PENDING"), "jobs to run, and others to queue")
    (trial.folder / "hold").touch()
    wait_for(lambda: len(jobs("TIMEOUT")) >= 3, "jobs to reach their wall time")
    (trial.folder / "hold").unlink()


def main():
    kills = collections.Counter()
    victims = itertools.cycle(["worker", "worker", "worker", "driver"])
    signals = itertools.cycle([[], [], ["--full", "--signal=KILL"]])  # Plain scancel sends SIGTERM first.
    while kills.total() < KILLS:
        trial = Trial()
        driver = submit_driver(trial)
        if not kills:
            outlast_the_wall_time(trial)
        while kills.total() < KILLS and (call := trial.call_in_progress()):
            victim, began = next(victims), time.time()
            slurm("scancel", *next(signals), driver if victim == "driver" else call["job"])
            kills[victim] += 1
            if victim == "driver":
                wait_for(lambda: not jobs("RUNNING,COMPLETING", "driver"), "the driver to end")
                time.sleep(2)  # Calls in flight finish, with nobody to tell.
                trial.note_outage(began)
                driver = submit_driver(trial)
        wait_for(lambda trial=trial: trial.done, "the answer", 600)
        wait_for(lambda: not jobs("PENDING,RUNNING", "driver,dask-worker"), "all jobs to end")
        trial.audit()
    print(f"SLURM: {dict(kills)} killed, and {len(jobs('TIMEOUT'))} jobs reached their wall time.")


if __name__ == "__main__":
    main()

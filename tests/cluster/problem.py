"""A curved posterior whose calls run a program, and note in `calls.log` when they start and finish."""

import json
import math
import os
import subprocess
import time

prior = [(-8, 8)] * 3
time_limit = float(os.environ.get("TIME_LIMIT", 0)) or None

LOG_EVIDENCE = 1.5 * math.log(2 * math.pi) + math.log(0.5 * 0.4) - 3 * math.log(16)
MEAN, SD = (0, 0.2, 0), (1, math.sqrt(0.33), math.sqrt(1.16))


def exact(x):
    return -0.5 * (x[0] ** 2 + ((x[1] - 0.2 * x[0] ** 2) / 0.5) ** 2 + ((x[2] - x[0]) / 0.4) ** 2)


def log_likelihood(x):
    note("started", x)
    subprocess.run(["sleep", f"{1 + 0.4 * math.sin(7 * x[0]):.2f}"], check=True)
    while os.path.exists("hold"):  # The check stretches calls to meet a wall time.
        subprocess.run(["sleep", "2"], check=True)
    note("finished", x)
    return exact(x)


def note(event, x):
    job = os.environ.get("SLURM_JOB_ID")
    line = {"event": event, "point": x.tolist(), "time": time.time(), "pid": os.getpid(), "job": job}
    with open("calls.log", "a") as log:
        log.write(json.dumps(line) + "\n")

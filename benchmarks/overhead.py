"""Overhead for each call against an earlier commit: `python -m benchmarks.overhead COMMIT`.

Both versions run the same problems by turns, each in a process of its own.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from scipy import stats

import torchis
from benchmarks.calibrations import CALIBRATIONS
from benchmarks.report import table
from benchmarks.scoring import SimulatorMeter

ROOT = Path(__file__).parent.parent


def measure(name):
    """The calls, and the CPU seconds outside them, with whichever torchis this process has imported."""
    torchis.sample(CALIBRATIONS["viscosity"].target(), budget=40, seed=0, progress=False)  # Lazy imports.
    meter = SimulatorMeter(CALIBRATIONS[name])
    torchis.sample(CALIBRATIONS[name].target(meter), seed=0, progress=False)
    return meter.calls, meter.overhead


def measure_in(folder, name):
    code = f"import json, benchmarks.overhead as it; print(json.dumps(it.measure({name!r})))"
    settings = os.environ | {"PYTHONPATH": str(folder), "OMP_NUM_THREADS": "1"}
    return json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=folder, env=settings))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("names", nargs="*", default=list(CALIBRATIONS))
    options, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", options.commit, "torchis"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        shutil.copytree(ROOT / "benchmarks", Path(folder) / "benchmarks")
        for name in options.names:
            (calls, seconds), (then, spent) = (measure_in(place, name) for place in (ROOT, folder))
            rows.append([name, calls, then, seconds / spent, seconds / calls / (spent / then)])
    ratios = [float(stats.gmean([row[column] for row in rows])) for column in (3, 4)]
    header = ["Problem", "Calls", f"At {options.commit}", "Ratio of overheads", "For each call"]
    print(table(header, [*rows, ["Geometric mean", "", "", *ratios]]))


if __name__ == "__main__":
    main()

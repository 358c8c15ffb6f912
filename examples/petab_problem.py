"""Fit a PEtab problem: a receptor that binds its ligand, after pre-equilibration, at two simulated doses.

Give the path of another problem's YAML file to fit that instead.
"""

import sys
from pathlib import Path

import torchis
from torchis import interop

path = sys.argv[1] if len(sys.argv) > 1 else Path(__file__).parent / "binding/problem.yaml"
result = torchis.sample(interop.from_petab(path), seed=0)
print(result)
Path("output").mkdir(exist_ok=True)
result.plot_fit().savefig("output/petab_fit.png")

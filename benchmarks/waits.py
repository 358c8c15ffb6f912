"""The README's run, as a GPU would meet it: `python -m benchmarks.waits [--lines 20]`.

It counts the tensor operations but views, and those that would make the host wait for a GPU. It runs on the
CPU, where a tensor that would have stayed on the host is like any other, so both counts are upper bounds.
"""

import argparse
import sys
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchis

_PACKAGE = f"{Path(torchis.__file__).parent}/"
# These hand a number to Python, make a tensor whose shape depends on values, or check a solver's status.
_WAITING = {
    *("_local_scalar_dense", "equal", "allclose", "is_nonzero"),
    *("nonzero", "masked_select", "_unique2", "unique_dim", "unique_consecutive", "bincount"),
    *("_linalg_check_errors", "_linalg_eigh", "linalg_eig", "_linalg_svd", "linalg_lstsq", "linalg_pinv"),
}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}  # By a mask, they count it first.
_READING = {"tolist", "numpy", "__array__"}  # On the CPU these are no operations at all.


class Counts(TorchDispatchMode):
    """Counts the operations and the waits, by the line of torchis that they come from."""

    def __init__(self) -> None:
        super().__init__()
        self.operations: Counter[str] = Counter()
        self.waits: Counter[str] = Counter()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, line = func.overloadpacket.__name__, _line()
        self.operations[line] += not func.is_view
        masked = name in _INDEXING and any(i is not None and i.dtype == torch.bool for i in args[1])
        unsized = name == "repeat_interleave" and (kwargs or {}).get("output_size") is None
        if name in _WAITING or masked or unsized:
            self.waits[f"{line} {name}"] += 1
        return func(*args, **kwargs or {})


class Reads(TorchFunctionMode):
    """Adds the reads of whole tensors, which a dispatch mode does not see."""

    def __init__(self, counts: Counts) -> None:
        super().__init__()
        self._counts = counts

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func.__name__ in _READING and isinstance(args[0], Tensor):
            self._counts.waits[f"{_line()} {func.__name__}"] += 1
        return func(*args, **kwargs or {})


def _line() -> str:
    frame: Any = sys._getframe(1)
    while frame and not frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
    return f"{frame.f_code.co_filename.removeprefix(_PACKAGE)}:{frame.f_lineno}" if frame else "elsewhere"


def readme_run(seed: int) -> torchis.Result:
    hours = np.linspace(0, 10, 25)
    data = np.random.default_rng(0).normal(3 * np.exp(-0.4 * hours), 0.1)
    prior = {"dose": (0, 10), "rate": stats.loguniform(0.01, 10)}
    target = torchis.ForwardTarget(
        lambda p: p["dose"] * np.exp(-p["rate"] * hours), prior, data, noise=stats.loguniform(0.01, 1)
    )
    return torchis.sample(target, seed=seed, progress=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lines", type=int, default=0, help="list this many of the lines that wait most")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with Counts() as counts, Reads(counts):
        calls = readme_run(options.seed).num_evaluations
    reads = sum(count for line, count in counts.waits.items() if line.rpartition(" ")[2] in _READING)
    totals = {"operations": counts.operations.total(), "waits": counts.waits.total(), "- whole reads": reads}
    print(f"{calls} calls")
    for name, total in totals.items():
        print(f"{name:14}{total:8,} in all{total / calls:9.1f} a call")
    if options.lines:
        folders: Counter[str] = Counter()
        for line, count in counts.waits.items():
            folders[line.partition("/")[0].partition(":")[0]] += count
        print("waits by package:", ", ".join(f"{name} {count:,}" for name, count in folders.most_common()))
        for line, count in counts.waits.most_common(options.lines):
            print(f"{count:8,}  {line}")


if __name__ == "__main__":
    main()

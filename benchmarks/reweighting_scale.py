"""How the time and memory of `reweight` grow with the number of points."""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from benchmarks.report import table, write_section
from benchmarks.reweighting import KERNELS, biased_draws, reweight, timed

ROWS, UNTHINNED = 1_000_000, 20_000
DIMS = (2, 4, 16, 100)


def measure(kernel, dim, n, options):
    seconds, samples = timed(partial(reweight, **options), biased_draws(n, dim), kernel)
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return f"{seconds:.3g} s, {gigabytes:.2f} GB", float(samples.mean.abs().max()), samples.gap


def in_new_process(*case):
    """Peak memory never falls, so each case gets a process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, *case).result()


def row(kernel, dim):
    cost, error, gap = in_new_process(kernel, dim, ROWS, {})
    whole = in_new_process(kernel, dim, UNTHINNED, {"max_points": UNTHINNED})[0] if dim in (2, 16) else ""
    return [KERNELS[kernel], dim, cost, f"{error:.2g}", f"{gap:.1e}", whole]


def main():
    header = ["Weights", "d", f"{ROWS:,} rows", "Error", "Gap", f"{UNTHINNED:,} rows, not thinned"]
    text = f"""## Reweighting many points

`python -m benchmarks.reweighting_scale`, with draws from N(0.3, 1.2² I), seed 0, for the target N(0, I).
Each cost is one call of `reweight` in a new process: CPU time, and the peak memory of the process, torch
and the input included. The million rows are thinned to the default `max_points`. Their error is
the largest of the weighted means, which is 0.3 with no weights. The last column raises `max_points`.

{table(header, [row(kernel, dim) for kernel in ("energy", "imq") for dim in DIMS])}
"""
    write_section("benchmarks.md", "reweighting at scale", text)


if __name__ == "__main__":
    main()

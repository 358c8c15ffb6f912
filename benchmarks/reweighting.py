"""The simplex solver beside Clarabel and SciPy, and the Stein matrix beside stein-thinning's."""

import statistics
import time
import warnings

import clarabel
import numpy as np
import scipy
import stein_thinning.kernel
import stein_thinning.stein
import torch

import torchis
from benchmarks.report import table, write_section
from torchis._kernels.stein import SteinKernel
from torchis.core.random import Random
from torchis.weights import MinimumEnergyWeights, SteinWeights
from torchis.weights.black_box import Distinct
from torchis.weights.energy import energy_terms

SIZE = 2000
KERNELS = {"energy": "Energy", "imq": "Stein, IMQ", "rbf": "Stein, RBF"}


def biased_draws(n, dim):
    """Draws that are off centre and too wide for their target, the standard normal."""
    return 0.3 + 1.2 * Random(0).normal(n, dim)


def reweight(points, kernel, **options):
    if kernel == "energy":
        given = {"log_density": -points.square().sum(1) / 2, "method": MinimumEnergyWeights()}
    else:
        given = {"score": -points, "method": SteinWeights(kernel=kernel)}
    return torchis.reweight(points, **given, **options, progress=False)


def matrix_of(points, kernel):
    if kernel != "energy":
        return SteinKernel(kernel, None, "covariance").gram(points, -points, points).dense().numpy()
    ones = torch.ones_like(points[:, 0])
    gram, charge = energy_terms(Distinct(points, -points.square().sum(1) / 2, -points, ones, points[:0]))
    return (gram.dense() * charge * charge[:, None]).numpy()


def by_clarabel(matrix):
    n, sparse = len(matrix), scipy.sparse
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    limits = sparse.vstack([np.ones((1, n)), -sparse.eye(n)]).tocsc(), np.r_[1.0, np.zeros(n)]
    cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(n)]
    solver = clarabel.DefaultSolver(sparse.csc_matrix(np.triu(matrix)), np.zeros(n), *limits, cones, settings)
    return np.maximum(solver.solve().x, 0)


def by_nnls(matrix, truncate=False):
    """The least of `wKw + (sum(w) - 1)²` over `w >= 0` is a multiple of the least on the simplex."""
    if truncate:
        packed, order, rank, _ = scipy.linalg.lapack.dpstrf(matrix)
        root = np.triu(packed[:rank])[:, order.argsort()]
    else:
        root = scipy.linalg.cholesky(matrix + np.diag(1e-13 * matrix.diagonal()))
    design = np.vstack([root, np.ones(len(matrix))])
    return scipy.optimize.nnls(design, np.r_[np.zeros(len(root)), 1.0], maxiter=100 * len(matrix))[0]


def timed(function, *args, repeats=1):
    """The median CPU time, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = function(*args)
        times.append(time.process_time() - start)
    return statistics.median(times), result


def solver_row(kernel, dim):
    points = biased_draws(SIZE, dim)
    building, matrix = timed(matrix_of, points, kernel, repeats=3)
    peers = [timed(by_clarabel, matrix)]
    ours, samples = timed(reweight, points, kernel, repeats=7)
    cholesky, _ = timed(torch.linalg.cholesky, torch.as_tensor(matrix + np.eye(SIZE)), repeats=7)
    peers += [timed(by_nnls, matrix), timed(by_nnls, matrix, True)]
    times = [building + seconds for seconds, _ in peers]
    mine, *theirs = (w @ matrix @ w / w.sum() ** 2 for w in (samples.weights.numpy(), *(w for _, w in peers)))
    excess, speed_up = f"{mine / min(theirs) - 1:.0e}", f"{min(times[:2]) / ours:.1f}"
    return [KERNELS[kernel], dim, ours, f"{ours / cholesky:.1f}", *times[:2], speed_up, excess, times[2]]


def matrix_row(dim):
    points = biased_draws(SIZE, dim)
    x, precision = points.numpy(), np.eye(dim) / dim

    def entries(i, j):
        return stein_thinning.kernel.vfk0_imq(x[i], x[j], -x[i], -x[j], precision)

    kernel = SteinKernel("imq", dim**0.5, None)
    ours, mine = timed(lambda: kernel.gram(points, -points, points).dense(), repeats=7)
    peer, theirs = timed(stein_thinning.stein.kmat, entries, SIZE, repeats=3)
    return [dim, ours, peer, f"{peer / ours:.0f}", f"{abs(mine.numpy() - theirs).max() / theirs.max():.0e}"]


def main():
    warnings.simplefilter("error", UserWarning)  # A solver that stalls must not be timed as if it finished.
    solvers = table(
        [
            "Weights",
            "d",
            "torchis",
            "In Choleskys",
            "Clarabel",
            "`nnls`",
            "Speed-up",
            "Excess",
            "`nnls`, truncated",
        ],
        [solver_row(kernel, dim) for kernel in KERNELS for dim in (2, 16)],
    )
    matrices = table(
        ["d", "torchis", "stein-thinning", "Speed-up", "Largest difference"], map(matrix_row, (2, 16))
    )
    text = f"""## Reweighting {SIZE:,} points

`python -m benchmarks.reweighting`. The draws are N(0.3, 1.2² I) with seed 0, and the target is N(0, I).
Times are CPU seconds and include the kernel matrix. torchis's is the median of seven whole calls of
`reweight`.

{solvers}

The speed-up is over the faster of Clarabel, at its defaults, and SciPy's `nnls` on a Cholesky factor. The
excess is our objective over the best peer's, less one. The last column first cuts the factor to its
numerical rank with LAPACK's `dpstrf`, which helps `nnls` where that rank is low.

The IMQ Stein matrix alone, with the difference as a share of the largest entry:

{matrices}
"""
    write_section("benchmarks.md", "reweighting", text)


if __name__ == "__main__":
    main()

import clarabel
import numpy as np
import pytest
import scipy
import torch

import torchis
from tests.device_guards import PretendGPU
from torchis._kernels.radial import Radial
from torchis._kernels.stein import SteinKernel
from torchis._simplex import interior, pivoting, solver
from torchis._simplex.search import Search
from torchis._simplex.solver import minimise, minimise_above
from torchis.core.random import Random


def problem(kernel, dim, n=300, seed=0, shift=0.3, sd=1.2):
    points = shift + sd * Random(seed).normal(n, dim)
    if kernel == "energy":
        return Radial(points, lambda squares: (squares + 0.01).rsqrt()), (
            -points.square().sum(1) / dim / 4
        ).exp()
    return SteinKernel(kernel, None, "covariance").gram(points, -points, points), torch.ones(n).double()


def least(gram, mass):
    matrix = gram.dense().numpy()
    values, vectors = np.linalg.eigh(matrix)
    design = np.vstack([(vectors * values.clip(0) ** 0.5).T, mass])
    found = scipy.optimize.nnls(design, np.r_[np.zeros(len(mass)), 1], maxiter=10**5)[0]
    return found @ matrix @ found / (found @ mass.numpy()) ** 2


def check(gram, mass, point, gap):
    assert point.min() >= 0
    assert float(point @ mass) == pytest.approx(1, abs=1e-12)
    assert gram.form(point) * (1 - gap - 1e-14) <= least(gram, mass) + 1e-13 * float(gram.diagonal.mean())


@pytest.mark.parametrize("dim", [1, 2, 4, 16])
@pytest.mark.parametrize("kernel", ["energy", "imq", "rbf"])
def test_reaches_the_optimum_of_nnls(kernel, dim):
    gram, mass = problem(kernel, dim)
    point, gap = minimise(solver.stored_if_small(gram), mass, tolerance=1e-6)
    assert gap <= 1e-6
    check(gram, mass, point, gap)


@pytest.mark.parametrize("seed", range(30))
def test_the_gap_is_a_true_bound_on_random_problems(seed):
    choose = np.random.default_rng(seed).choice
    kernel, dim, n = choose(["energy", "imq", "rbf"]), choose([1, 2, 3, 8]), choose([2, 3, 10, 70, 200])
    gram, mass = problem(kernel, dim, n, seed, choose([0, 1, 5]), choose([0.1, 1, 3, 10]))
    tolerance = choose([0.5, 1e-2, 1e-6])
    point, gap = minimise(gram, mass, tolerance=tolerance)
    assert gap <= tolerance
    check(gram, mass, point, gap)


@pytest.mark.parametrize("kernel", ["energy", "imq"])
def test_conjugate_gradients_finish_a_support_too_large_to_factor(kernel, monkeypatch):
    monkeypatch.setattr(pivoting, "LARGEST_FACTOR", 100)
    monkeypatch.setattr("torchis._simplex.conjugate._RANK", 60)
    monkeypatch.delattr(solver, "interior")
    gram, mass = problem(kernel, 16, 500)
    point, gap = minimise(gram, mass, tolerance=1e-4)
    assert gap <= 1e-4
    assert (point > 0).sum() > 100
    check(gram, mass, point, gap)


@pytest.mark.parametrize(("dim", "most_held"), [(10, 1500), (8, 1500), (10, 768)])
def test_conjugate_gradients_settle_an_ill_conditioned_stein_matrix(dim, most_held, monkeypatch):
    monkeypatch.setattr(pivoting, "LARGEST_FACTOR", 250)
    monkeypatch.setattr("torchis._simplex.conjugate._RANK", 60)
    monkeypatch.setattr("torchis._simplex.conjugate._MOST_HELD", most_held)
    monkeypatch.delattr(solver, "interior")
    gram = solver.stored_if_small(problem("imq", dim, 1500)[0])
    point, gap = minimise(gram, tolerance=1e-4)
    gradient = gram.matrix @ point
    assert gap <= 1e-4
    assert (point > 0).sum() > 250
    assert gradient.min() > 0.99 * (point @ gradient)


@pytest.mark.parametrize(("dim", "largest_factor"), [(16, 300), (16, 100), (2, 300)])
def test_pivots_conjugate_gradients_and_the_safeguard_stay_on_the_device(dim, largest_factor, monkeypatch):
    monkeypatch.setattr(pivoting, "LARGEST_FACTOR", largest_factor)
    points = 0.3 + 1.2 * Random(0).normal(300, dim)
    with PretendGPU() as gpu:
        points = points.to(gpu.device)
        point, gap = minimise(SteinKernel("imq", None, None).gram(points, -points, points), tolerance=1e-4)
    assert gap <= 1e-4
    assert gpu.holds(point)
    assert not gpu.copies
    assert not gpu.faults


def test_working_sets_finish_what_the_factor_cannot(monkeypatch):
    monkeypatch.setattr(interior, "LARGEST_FACTOR", 300)
    monkeypatch.setattr(interior, "_HIGHEST_RANK", 20)
    gram, mass = problem("rbf", 2, 500)
    search = Search(gram, mass, 1e-4, lambda gap: None)
    interior.interior(search)
    assert search.done
    check(gram, mass, search.best, search.gap)


@pytest.mark.parametrize("debt", [1e-3, 0.03])
def test_a_relaxed_bound_agrees_with_clarabel(debt):
    gram, ones = problem("imq", 3, 80)
    weights, gap = minimise_above(gram, debt * ones, tolerance=1e-6, progress=False)
    sparse, settings = scipy.sparse, clarabel.DefaultSettings()
    settings.verbose = False
    limits = sparse.vstack([np.ones((1, 80)), -sparse.eye(80)]).tocsc(), np.r_[1, debt * ones]
    cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(80)]
    matrix = sparse.csc_matrix(np.triu(1e4 * gram.dense()))
    theirs = clarabel.DefaultSolver(matrix, np.zeros(80), *limits, cones, settings).solve().x
    assert gap <= 1e-6
    assert float(weights.min()) == pytest.approx(-debt, rel=1e-3)
    assert float(weights.sum()) == pytest.approx(1)
    assert gram.form(weights) == pytest.approx(gram.form(torch.tensor(theirs, dtype=torch.float64)), rel=1e-5)


def test_a_solver_that_stalls_says_so(monkeypatch):
    monkeypatch.setattr(interior, "_MOST_STEPS", 2)
    points = 0.3 + Random(0).normal(300, 2)
    with pytest.warns(UserWarning, match="solver_stalled"):
        samples = torchis.reweight(points, score=-points)
    assert samples.gap > 1e-4
    assert samples.discrepancy_after < samples.discrepancy_before


@pytest.mark.parametrize("progress", [True, False])
def test_the_blocked_path_gives_the_same_weights_and_a_bar(progress, monkeypatch, capsys):
    points = Random(0).normal(300, 8)
    dense = torchis.reweight(points, score=-points, progress=False)
    monkeypatch.setattr(solver, "LARGEST_STORED", 100)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    blocked = torchis.reweight(points, score=-points, progress=progress)
    torch.testing.assert_close(blocked.weights, dense.weights)
    assert ("gap" in capsys.readouterr().err) == progress

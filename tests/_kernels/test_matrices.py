import numpy as np
import pytest
import stein_thinning.kernel
import stein_thinning.stein
import torch
from torch.func import grad, jacrev, vmap

from torchis._kernels.geometry import Whitening, distinct_rows
from torchis._kernels.stein import SteinKernel
from torchis.core.random import Random

BASES = {"imq": lambda u: (1 + u) ** -0.5, "rbf": lambda u: (-u).exp()}


@pytest.mark.parametrize("kernel", BASES)
def test_stein_matrix_equals_autograd(kernel):
    points, scores = 5 + Random(0).normal(12, 3), Random(1).normal(12, 3)

    def base(x, y):
        return BASES[kernel]((x - y).square().sum() / 1.7**2)

    def entry(x, s, y, t):
        slopes = s @ grad(base, 1)(x, y) + t @ grad(base, 0)(x, y)
        return base(x, y) * (s @ t) + slopes + jacrev(grad(base, 0), 1)(x, y).trace()

    expected = vmap(vmap(entry, (None, None, 0, 0)), (0, 0, None, None))(points, scores, points, scores)
    gram = SteinKernel(kernel, 1.7, None).gram(points, scores, points)
    torch.testing.assert_close(gram.dense(), expected, rtol=0, atol=1e-13)
    torch.testing.assert_close(gram.block(slice(None), slice(None)), expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("dim", [1, 2, 16])
def test_stein_matrix_and_median_equal_stein_thinning(dim):
    points, scores = Random(0).normal(302, dim), Random(1).normal(302, dim)  # An odd number of pairs.
    x, s = points.numpy(), scores.numpy()
    entries = stein_thinning.kernel.make_imq(x, "med")
    expected = stein_thinning.stein.kmat(lambda i, j: entries(x[i], x[j], s[i], s[j]), len(x))
    found = SteinKernel("imq", None, None).gram(points, scores, points).dense()
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("share", [0.0, 0.1, 0.6, 1.0])
def test_blocked_products_equal_dense_ones(share):
    random = Random(0)
    points = random.normal(700, 2)
    gram = SteinKernel("imq", None, "covariance").gram(points, -points, points)
    vector = random.normal(700) * (random.uniform(700) < share)
    torch.testing.assert_close(gram.times(vector), gram.dense() @ vector, rtol=0, atol=1e-11)
    assert gram.form(vector) == pytest.approx(float(vector @ gram.dense() @ vector))


@pytest.mark.parametrize("most_held", [0, 512, 700])
def test_rough_products_agree_however_much_is_held(most_held):
    points, vector = Random(0).normal(700, 2), Random(1).normal(700)
    gram = SteinKernel("imq", None, "covariance").gram(points, -1e30 * points, points)  # Beyond float32.
    root = gram.diagonal.sqrt()
    expected = gram.dense() @ (vector / root) / root
    torch.testing.assert_close(gram.rough_multiplier(most_held)(vector), expected, rtol=0, atol=1e-4)


def test_whitening_drops_flat_directions_and_carries_scores():
    free = Random(0).normal(200, 2)
    points = torch.column_stack([1e6 * free[:, 0], 1e-6 * free.sum(1), free[:, 1], torch.full((200,), 0.1)])
    whitening = Whitening.of(points)
    whitened = whitening.points(points)
    torch.testing.assert_close(whitened.T.cov(), torch.eye(2).double())
    slope = torch.tensor([[1e-6, 2e6, 3.0, 4.0]], dtype=torch.float64)
    torch.testing.assert_close(whitened @ whitening.scores(slope).T, (points - points.mean(0)) @ slope.T)


def test_distinct_rows_keep_their_order():
    first, group = distinct_rows(torch.tensor([[2.0], [0.0], [2.0], [-0.0], [1.0]]).double())
    assert (first.tolist(), group.tolist()) == ([0, 1, 4], [0, 1, 0, 1, 2])

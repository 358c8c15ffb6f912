import pytest
import torch

from torchis.core.frame import Frame, aligned_root, nearest_frame
from torchis.core.random import Random

RANDOM = Random(0)
FRAME = Frame(RANDOM.normal(3), aligned_root(RANDOM.normal(3, 9).cov() / 50), flat=(0, 2), periodic=(2,))


def test_the_maps_are_inverses():
    latent = RANDOM.normal(100, 3)
    local = FRAME.local(latent)
    assert FRAME.inside(local).all()
    torch.testing.assert_close(FRAME.latent(local), latent)


def test_the_jacobian_equals_autograds():
    point = RANDOM.normal(3)
    jacobian = torch.autograd.functional.jacobian(lambda x: FRAME.local(x[None])[0], point)
    torch.testing.assert_close(FRAME.log_jacobian(point[None])[0], jacobian.slogdet().logabsdet)


@pytest.mark.parametrize("flat", [(0, 2), (2,)])
def test_the_nearest_frame_is_the_one_whose_gaussian_is_highest(flat):
    random = Random(1)
    frames, latent = [FRAME, Frame(random.normal(3), 2 * FRAME.root, flat, (2,))], random.normal(200, 3)
    heights = [
        torch.distributions.MultivariateNormal(0 * f.centre, f.root @ f.root.T).log_prob(f.offsets(latent))
        for f in frames
    ]
    nearest = nearest_frame(frames, latent)
    assert nearest.equal(torch.stack(heights).argmax(0))
    assert 0 < nearest.sum() < len(latent)


def test_the_ends_of_a_periodic_axis_are_neighbours():
    ends = FRAME.centre.repeat(2, 1)
    ends[:, 2] = torch.tensor([-6.0, 6.0])
    assert FRAME.local(ends).diff(dim=0).norm() < 1e-6

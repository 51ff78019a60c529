import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from tests.helpers import close
from tests.reference import affine as reference
from torchsim.affine import ssim_critical_points, ssim_extremes
from torchsim.io import read_image


def test_four_of_the_listed_points_are_stationary_on_the_sphere():
    blocks = 0.4 + 0.2 * torch.rand(5, 1, 16, dtype=torch.float64)
    points, values = ssim_critical_points(blocks[:, 0], 1.0)
    close((points - blocks).norm(dim=-1), torch.ones(5, 6), 1e-12)
    literal = reference.ssim(points.requires_grad_(), blocks, (0, 0))
    close(values, literal, 1e-12)
    assert (values[:, 4:] < 0).all()
    (grad,), normal = torch.autograd.grad(literal.sum(), points), points - blocks
    sideways = (grad - (grad * normal).sum(-1, keepdim=True) * normal).norm(dim=-1)
    assert (sideways[:, :4] < 1e-10).all()
    assert (sideways[:, 4:] > 1e-3).all()
    assert ssim_critical_points(blocks[:, 0], 0.1).ssim.isnan().all(0).tolist() == [False] * 4 + [True] * 2


@given(arrays(np.float64, 3, elements=st.floats(0, 1)), st.floats(0.01, 30))
def test_no_point_of_the_sphere_beats_the_extremes(block, distance):
    block, constants = torch.tensor(block), (0.01, 0.03)
    points, values = ssim_extremes(block, distance, constants=constants)
    close((points - block).norm(dim=-1), [distance] * 2, 1e-9)
    close(values, reference.ssim(points, block, constants), 1e-9)
    sphere = block + distance * torch.nn.functional.normalize(torch.randn(50000, 3, dtype=torch.float64), dim=1)
    others = reference.ssim(sphere, block, constants)
    assert values[1] - 1e-9 <= others.min() <= others.max() <= values[0] + 1e-9


def test_the_thesis_misses_a_third_of_the_minima_on_boat(data):
    blocks = reference.blocks(read_image(data / "classic" / "boat.png")[0].double(), 8)
    listed, (best, worst) = ssim_critical_points(blocks, 300).ssim, ssim_extremes(blocks, 300).ssim.T
    gains = best - listed.nan_to_num(-9).amax(1), listed.nan_to_num(9).amin(1) - worst
    assert min(gain.min() for gain in gains) > -1e-12
    for gain, share in zip(gains, (0.01, 0.32), strict=True):  # The share depends on how small a gain still counts.
        assert (gain > 1e-5).double().mean() < share < (gain > 1e-6).double().mean()
    close(ssim_extremes(blocks.float(), 300).ssim, torch.stack([best, worst], 1), 1e-5)


def test_gradients():
    inputs = torch.rand(4, 6, dtype=torch.float64, requires_grad=True), torch.tensor(1.5).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda *args: tuple(ssim_extremes(*args, constants=(0.01, 0.03))), inputs)

import pytest
import pywt
import torch

from tests.helpers import close, run_python
from tests.reference import affine as reference
from torchsim.transforms import from_quadtrees, to_quadtrees


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("wavelet", ["haar", "db2", "db6", "sym8", "bior2.2"])
@pytest.mark.parametrize("shape", [(8, 8), (16, 40), (104, 96)])
def test_equals_pywavelets_in_float64_even_where_a_level_is_shorter_than_the_filter(wavelet, shape):
    image = torch.rand(2, *shape, dtype=torch.float64)
    quadtrees = to_quadtrees(image, wavelet=wavelet)
    approximation, *levels = pywt.wavedec2(image[1].numpy(), wavelet, "periodization", 3)
    close(quadtrees.approximation[1], approximation, 1e-12)
    for orientation in range(3):
        nodes = [reference.blocks(torch.from_numpy(bands[orientation]), 2**i) for i, bands in enumerate(levels)]
        close(quadtrees.trees[1, orientation].flatten(0, 1), torch.cat(nodes, 1), 1e-12)
        close(quadtrees.truncated(2)[1, orientation].flatten(0, 1), torch.cat(nodes[:2], 1), 1e-12)
    close(from_quadtrees(quadtrees), image, 1e-10)


def test_odd_sizes_come_back_under_autocast():
    image = torch.rand(1, 1, 33, 35)
    with torch.autocast("cpu"):
        close(from_quadtrees(to_quadtrees(image, wavelet="db6")), image, 2e-6)


def test_first_and_second_derivatives():
    def shrink(image):
        quadtrees = to_quadtrees(image, wavelet="db4", levels=2)
        return from_quadtrees(quadtrees._replace(trees=quadtrees.trees.tanh()))

    inputs = [torch.rand(9, 14, dtype=torch.float64, requires_grad=True)]
    assert torch.autograd.gradcheck(shrink, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(shrink, inputs, fast_mode=True)


def test_the_stand_in_for_pkg_resources_leaves_no_trace():
    code = """
import sys, torch, torchsim
torchsim.transforms.to_quadtrees(torch.rand(8, 8))
import pytorch_wavelets
print("pkg_resources" in sys.modules, len(pytorch_wavelets.DTCWTForward(J=2)(torch.rand(1, 1, 16, 16))[1]))
"""
    assert run_python(code) == "False 2"

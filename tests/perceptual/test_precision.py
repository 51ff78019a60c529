"""The trunks under autocast."""

import pytest
import torch
from torch.nn import functional
from torch.utils._python_dispatch import TorchDispatchMode

from tests.helpers import all_close, close, gradients, noisy_pair, photograph
from torchsim import losses
from torchsim.core import tiling

LOSSES = {
    "alex": losses.LPIPSLoss,
    "vgg": lambda **options: losses.LPIPSLoss(net="vgg", **options),
    "dists": losses.DISTSLoss,
    "VGGLoss": lambda **options: losses.VGGLoss(net="vgg16", **options),
    "distortion": lambda **options: losses.WassersteinDistortionLoss(scales=2, **options),
}


def cast(function, dtype=torch.bfloat16):
    return torch.autocast("cpu", dtype)(function)


def cosines(actual, expected):
    return functional.cosine_similarity(actual.flatten(1).double(), expected.flatten(1).double(), eps=1e-30)


class Types(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.found = []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if op is torch.ops.aten.convolution.default and args[-1] == 1 and args[0].shape[1] > 1:
            self.found.append(args[0].dtype)
        return op(*args, **kwargs or {})


@pytest.mark.parametrize(
    ("name", "wide", "narrow"), [("alex", 1, 4), ("vgg", 3, 10), ("VGGLoss", 4, 9), ("dists", 13, 0)]
)
def test_all_but_the_first_layers_take_autocasts_type(name, wide, narrow):
    x, y = noisy_pair(1, 3, 32, 32)
    loss = LOSSES[name]().with_target(y)
    with Types() as types:
        value = cast(loss)(x)
    assert [*types.found, value.dtype] == [torch.float32] * wide + [torch.bfloat16] * narrow + [torch.float32]


@pytest.mark.parametrize("name", LOSSES)
def test_a_match_is_still_0(name):
    image = torch.rand(1, 3, 32, 32)
    close(cast(LOSSES[name]())(image, image), 0, 0)


def test_float64_stays():
    pair, loss = noisy_pair(1, 3, 32, 32, dtype=torch.float64), losses.LPIPSLoss()
    close(cast(loss)(*pair), loss(*pair), 0)


def test_a_target_that_is_kept_under_autocast_is_not_rounded():
    (x, y), loss = noisy_pair(1, 3, 32, 32), losses.LPIPSLoss()
    close(cast(loss.with_target)(y)(x), loss(x, y), 0)


def test_a_second_run_in_backward_keeps_the_type_of_the_first(monkeypatch):
    monkeypatch.setattr(tiling, "HOSTS", set())
    (x, y), loss = noisy_pair(1, 3, 32, 32), cast(losses.LPIPSLoss())
    (again,) = torch.autograd.grad(loss(x.requires_grad_(), y), x, create_graph=True)
    all_close([again], gradients(loss, x, y)[1:2], 1e-6)


def test_a_gradient_that_is_found_in_forward_does_not_underflow_in_float16(monkeypatch):
    monkeypatch.setattr(tiling, "HOSTS", set())
    pair, loss = noisy_pair(1, 3, 16, 16), losses.VGGLoss(layers={"conv3_1": 1e-5})
    actual, expected = gradients(cast(loss, torch.float16), *pair), gradients(loss, *pair)
    close(actual[0] / expected[0], 1, 1e-2)
    assert cosines(actual[1], expected[1]) > 0.99


@pytest.mark.slow
@pytest.mark.usefixtures("imagenet_trunks")
@pytest.mark.parametrize("name", LOSSES)
def test_the_gradient_in_bfloat16_points_as_that_in_float32(name):
    y = torch.cat([photograph(each)[..., 60:188, 160:288] for each in ("astronaut", "chelsea", "rocket")])
    small = functional.interpolate(y, scale_factor=1 / 4, mode="bicubic", antialias=True)
    x, loss = functional.interpolate(small, scale_factor=4, mode="bicubic").clamp(0, 1), LOSSES[name]()
    actual, expected = [gradients(lambda image, each=each: each(image, y), x)[1] for each in (cast(loss), loss)]
    assert cosines(actual, expected).min() > 0.99

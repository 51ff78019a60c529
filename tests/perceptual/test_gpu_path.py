"""What only a GPU runs, on CPU tensors: Triton's interpreter has the kernels, and a mock stands for cuDNN and CUDA."""

from functools import partial
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

import torchsim
from tests.helpers import all_close, close, compiles_whole, fake_cuda, gradients, noisy_pair, running
from tests.perceptual.test_networks import in_small_tiles
from torchsim import losses, perceptual
from torchsim.core import numerics, tiling
from torchsim.kernels import devices
from torchsim.kernels.networks import ops
from torchsim.perceptual import features, heads
from torchsim.perceptual.learned import LPIPS
from torchsim.transforms.tiles import WHOLE

needs_triton = pytest.mark.skipif(
    not devices.has_triton() or torch.cuda.is_available(), reason="needs the interpreter of Triton 3.5 or later"
)
SHALLOW = partial(losses.VGGLoss, layers={"conv1_2": 1, "relu2_1": 0.5}, criterion="l2")


def _cut_to_tf32(values):
    return (values.view(torch.int32) & -8192).view(torch.float32)


@pytest.fixture
def _kernels(monkeypatch, interpreter):
    monkeypatch.setattr(devices, "TRITON_DEVICES", {"cpu"})
    monkeypatch.setattr(tiling, "HOSTS", set())


@pytest.fixture
def cudnn(monkeypatch, _kernels):
    """The fused convolution, under its own schema. Its ReLU turns NaN into 0, and with `tf32` it cuts its operands."""
    state = SimpleNamespace(calls=0, tf32=False, error=None)

    def convolution_relu(images, kernel, bias, stride, padding, dilation, groups):
        if state.error:
            raise state.error
        state.calls += 1
        assert all(each.is_contiguous(memory_format=torch.channels_last) for each in (images, kernel))
        operands = map(_cut_to_tf32, (images, kernel)) if state.tf32 else (images, kernel)
        return functional.conv2d(*operands, bias, stride, padding, dilation, groups).nan_to_num(0).relu()

    monkeypatch.setattr("torchsim.kernels.networks.cuda.trunks._has_cudnn", lambda _: True)
    monkeypatch.setattr(numerics, "_is_lowered", lambda _, convolution: convolution and state.tf32)
    monkeypatch.setattr(ops.convolution.cuda, "failed", {})
    with torch.library._scoped_library("aten", "IMPL") as library:
        library.impl("cudnn_convolution_relu", convolution_relu, "CPU")
        yield state


def by_definition(function, *inputs):
    with torchsim.backend("torch"):
        return gradients(function, *[each.double() for each in inputs])


@needs_triton
@pytest.mark.parametrize(
    ("make", "side", "names"),
    [
        (losses.LPIPSLoss, 33, "feature_distances"),
        (SHALLOW, 7, "max_pool feature_distances"),
        pytest.param(losses.DISTSLoss, 9, "local_moments channel_moments", marks=pytest.mark.slow),
        pytest.param(
            partial(losses.WassersteinDistortionLoss, scales=1, sigma=2), 17, "local_moments", marks=pytest.mark.slow
        ),
    ],
    ids=["LPIPS", "VGG", "DISTS", "distortion"],
)
def test_a_step_through_the_kernels_is_the_definitions(make, side, names, cudnn):
    pair, loss = noisy_pair(1, 3, side, side + 1), make()
    with running(*[name + end for name in ["convolution", *names.split()] for end in ("", "_backward")]):
        all_close(gradients(loss, *pair), by_definition(loss, *pair), 1e-3)
    assert cudnn.calls


@needs_triton
def test_scores_are_exact_under_tf32(cudnn):
    x, y = noisy_pair(1, 3, 31, 31)
    with torchsim.backend("torch"):
        expected = torchsim.lpips(x.double(), y.double())[0]
    cudnn.tf32 = True
    close(torchsim.lpips(x, y)[0] / expected, 1, 3e-6)
    assert abs(losses.LPIPSLoss()(x, y) / expected - 1) > 1e-5


@needs_triton
def test_a_loss_does_not_round_its_first_layer(cudnn):
    pair, loss = noisy_pair(1, 3, 6, 7, noise=1e-3), losses.VGGLoss(layers="relu1_1")
    expected = by_definition(loss, *pair)[0]
    cudnn.tf32 = True
    close(loss(*pair) / expected, 1, 1e-4)


@needs_triton
@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize(
    "function", [torchsim.lpips, perceptual.lpips_map, lambda x, y: torchsim.pairwise("lpips", x, y).diagonal()]
)
def test_nan_shows_though_cudnns_relu_hides_it(function, side, cudnn):
    pair = noisy_pair(2, 3, 31, 31)
    pair[side][0, 1, 5, 6] = torch.nan
    assert [bool(result.isnan().any()) for result in function(*pair)] == [True, False]


@needs_triton
@pytest.mark.parametrize("switch", [{"enabled": False}, {"enabled": True, "deterministic": True}])
def test_the_fused_convolution_obeys_cudnns_switches(switch, cudnn):
    pair, loss = noisy_pair(1, 3, 6, 7), SHALLOW()
    with torch.backends.cudnn.flags(**switch), running("convolution"):
        all_close(gradients(loss, *pair), by_definition(loss, *pair), 1e-4)
    assert not cudnn.calls


@needs_triton
def test_the_definition_takes_over_if_cudnn_refuses(cudnn):
    pair, loss = noisy_pair(1, 3, 6, 7), SHALLOW()
    cudnn.error = RuntimeError("unable to find an engine")
    with pytest.warns(UserWarning, match="convolution kernel failed.*find an engine"):
        all_close(gradients(loss, *pair), by_definition(loss, *pair), 1e-4)


@needs_triton
@pytest.mark.parametrize("tf32", [False, True])
def test_second_derivatives(tf32, cudnn):
    def gradient(x, y):
        return torch.autograd.grad(SHALLOW()(x, y), x, create_graph=True)[0]

    pair = noisy_pair(1, 3, 6, 7)
    expected = by_definition(gradient, *pair)
    cudnn.tf32 = tf32
    all_close(gradients(gradient, *pair), expected, 0.1 if tf32 else 1e-4)


@needs_triton
@compiles_whole
@pytest.mark.slow
@pytest.mark.parametrize("make", [SHALLOW, losses.LPIPSLoss, losses.DISTSLoss], ids=["VGG", "LPIPS", "DISTS"])
def test_the_ops_compile_whole(make, cudnn):
    torch.compiler.reset()
    cudnn.tf32 = True
    pair, loss = noisy_pair(1, 3, *(31, 33) if make is losses.LPIPSLoss else (6, 7)), make()
    expected = gradients(loss, *pair)
    with running("convolution", "convolution_backward"):
        all_close(gradients(torch.compile(loss, fullgraph=True, backend="aot_eager"), *pair), expected, 1e-5)


@needs_triton
@pytest.mark.usefixtures("_kernels")
@pytest.mark.parametrize("downsample", ["none", "stride", "area"])
@pytest.mark.parametrize("size", [(1, 1), (1, 2), (2, 3), (5, 4), (6, 9)])
def test_local_moments_at_every_border(size, downsample):
    pool = partial(lambda options, x: ops.local_moments(x, options), ops.Pooling(True, downsample, squares=True))
    x = torch.rand(2, *size, 3)
    with running("local_moments", "local_moments_backward"):
        all_close(gradients(pool, x), by_definition(pool, x), 1e-6)


@needs_triton
@pytest.mark.usefixtures("_kernels")
def test_a_small_variance_keeps_its_digits():
    x, y = 100 + 1e-2 * torch.rand(2, 1, 40, 50, 8)
    with running("channel_moments"):
        variances = heads.channel_moments(x, y)[:, 3:]
    all_close([variances], [by_definition(heads.channel_moments, x, y)[0][:, 3:]], 1e-5)


@needs_triton
@pytest.mark.usefixtures("_kernels")
def test_a_place_without_features_has_a_finite_gradient():
    x, y = torch.rand(2, 1, 2, 3, 8)
    x[0, 0, 0] = 0
    head = lambda x, y: heads.distances(x, y, "lpips", torch.ones(8).to(x))  # noqa: E731
    with running("feature_distances_backward"):
        all_close(gradients(head, x, y), by_definition(head, x, y), 1e-5)


@pytest.fixture
def gpu(monkeypatch):
    """What CUDA says of its memory, in GB. Asking during a capture fails."""
    state = SimpleNamespace(free=80, cached=0, fraction=1.0, capturing=False)

    def mem_get_info(_):
        assert not state.capturing
        return state.free * 10**9, 80 * 10**9

    answers = {
        "is_initialized": lambda: True,
        "is_current_stream_capturing": lambda: state.capturing,
        "mem_get_info": mem_get_info,
        "memory_reserved": lambda _: state.cached * 10**9,
        "memory_allocated": lambda _: 0,
        "get_per_process_memory_fraction": lambda _: state.fraction,
    }
    monkeypatch.setattr(features, "_room", {})
    state.patched = partial(mock.patch.multiple, torch.cuda, **answers)
    return state


def tile_pixels(gpu, height=1080, width=1920):
    metric = LPIPS(net="vgg")
    with fake_cuda():
        image = torch.empty(1, 3, height, width, device="cuda")
        with gpu.patched():
            tiles = metric.tiles(image, image)
        return [tile.cut(image)[0, 0].numel() for tile in tiles]


@pytest.mark.parametrize(
    ("memory", "is_whole"),
    [
        ({}, True),
        ({"free": 10}, True),
        ({"free": 9}, False),
        ({"free": 1, "cached": 9}, True),
        ({"fraction": 0.1}, False),
    ],
)
def test_an_image_is_whole_where_it_has_room(memory, is_whole, gpu):
    vars(gpu).update(memory)
    assert (len(tile_pixels(gpu)) == 1) == is_whole


@pytest.mark.parametrize(("free", "most"), [(0, 10**6), (80, 10**7)])
def test_the_tiles_of_an_8k_image_are_bounded(free, most, gpu):
    gpu.free = free
    assert max(tile_pixels(gpu, 4320, 7680)) < most


@pytest.mark.parametrize("free", [4, 80])
def test_a_capture_takes_the_tiles_of_the_call_before_it(free, gpu):
    gpu.free = free
    expected = tile_pixels(gpu)
    gpu.capturing, gpu.free = True, 84 - free
    assert tile_pixels(gpu) == expected


def test_deterministic_tiles_do_not_follow_the_free_memory(gpu, monkeypatch):
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    expected = tile_pixels(gpu)
    gpu.free = 1
    assert tile_pixels(gpu) == expected


@pytest.mark.parametrize("is_kept", [True, False], ids=["kept", "shared"])
@pytest.mark.parametrize("rooms", [(True, False), (False, True)], ids=["shrinks", "grows"])
def test_a_checkpoint_survives_a_change_of_the_free_memory(rooms, is_kept, monkeypatch):
    in_small_tiles(monkeypatch)
    monkeypatch.setattr(tiling, "HOSTS", set())
    smallest, has_room = LPIPS.tiles, True

    def tiles(metric, x, y, may_grow=True):
        return [WHOLE] if may_grow and has_room else smallest(metric, x, y)

    monkeypatch.setattr(LPIPS, "tiles", tiles)
    x, y = noisy_pair(2, 3, 31, 320, dtype=torch.float64)
    loss = losses.LPIPSLoss().with_target(y[:1]) if is_kept else partial(losses.LPIPSLoss(), target=y[:1])
    expected = torch.autograd.grad(loss(x.requires_grad_()), x)
    has_room = rooms[0]
    value = checkpoint(loss, x, use_reentrant=False)
    has_room = rooms[1]
    all_close(torch.autograd.grad(value, x), expected, 1e-9)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs cuDNN")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
@pytest.mark.parametrize(("channels", "side"), [(64, 256), (256, 64), (512, 16)])
def test_cudnn_does_not_read_the_memory_that_it_is_to_write(channels, side, dtype):
    """torch gives it the unwritten result as a term to add, with a factor of 0."""
    shapes = (8, side, side, channels), (channels, 3, 3, channels), (channels,)
    layer = partial(ops.convolution, *[torch.rand(shape, device="cuda", dtype=dtype) for shape in shapes])
    for _ in range(2):  # The first call's memory is the second's.
        result = layer(ops.Convolution(padding=1, relu=True))
        assert (result > 0).all()
        result.fill_(torch.nan)
        del result

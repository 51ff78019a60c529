"""Every loss and denoiser under what people wrap them in: compilers, export, transforms, subclasses and settings."""

import contextlib
from functools import partial

import pytest
import torch
from monai.data import MetaTensor, list_data_collate
from torch._dynamo.testing import CompileCounterWithBackend
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

import torchsim
from tests.helpers import all_close, compiles_whole, gradients, noisy_pair
from tests.test_contract import CASES, Case
from torchsim import denoise, losses
from torchsim.core import tiling
from torchsim.perceptual import ON_NETWORKS

DENOISERS = {
    "nl_means": partial(denoise.nl_means, search=3),
    "nl_regression": partial(denoise.nl_regression, effort="low"),
    "block_nl_means": partial(denoise.block_nl_means, block=4, stride=3),
    "wavelet_nl_means": partial(denoise.wavelet_nl_means, levels=2),
}
LOSSES = {loss.__name__: loss for loss in map(vars(losses).get, losses.__all__) if hasattr(loss, "metric")}
ON_LABELS = {
    "DiceLoss on labels": partial(losses.DiceLoss, cross_entropy=1, weight=(1, 2, 3), ignore_index=1),
    "HausdorffLoss on labels": partial(losses.HausdorffLoss, spacing=(2, 1), ignore_index=1),
}
NAMES = [*LOSSES, *ON_LABELS, *DENOISERS]


QUICK = "SSIMLoss", "MSSSIMLoss", "LRILoss", "OverlapLoss", "SlicedWassersteinLoss"
traced = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in NAMES]
)


class Denoising(torch.nn.Module):
    def __init__(self, denoiser):
        super().__init__()
        self.denoiser = denoiser

    def forward(self, x, y):
        return (self.denoiser(x) - y).square().mean((1, 2, 3))


class Labelling(torch.nn.Module):
    """A loss on the labels of the target's brightest channels. The target gets a gradient of zeros."""

    def __init__(self, loss):
        super().__init__()
        self.loss = loss

    def forward(self, x, y):
        return self.loss(4 * x, y.argmax(1)) + 0 * y.sum()


@pytest.fixture(params=NAMES)
def name(request):
    return request.param


@pytest.fixture
def case(name):
    if name in LOSSES:
        return CASES.get(LOSSES[name].metric, Case())
    return Case(size=(7, 8)) if name == "nl_regression" else Case()


@pytest.fixture
def module(name, case):
    if name in DENOISERS:
        return Denoising(DENOISERS[name])
    if name in ON_LABELS:
        return Labelling(ON_LABELS[name](reduction="none"))
    required = {"variances": torch.rand(82) + 0.1} if name == "STSIMMLoss" else {}
    return LOSSES[name](reduction="none", **case.options, **required).eval()


@pytest.fixture
def pair(case):
    return noisy_pair(2, 3, *case.size)


@pytest.fixture
def _small_tiles(monkeypatch):
    monkeypatch.setitem(tiling.TILE_VALUES, "cpu", 1)


def agree(actual, expected):
    all_close(actual, expected, 1e-3)


def gradient(module, x, y):
    x = x.detach().requires_grad_()
    return torch.autograd.grad(module(x, y).sum(), x)[0]


@pytest.mark.parametrize(
    "function",
    [partial(torchsim.ssim_map, border="reflect", crop=1), partial(torchsim.ms_ssim, scales=2, preset="torchmetrics")],
    ids=["map", "MS-SSIM"],
)
def test_the_ssim_family_compiles_whole_on_any_torch(function, backend):
    torch.compiler.reset()
    pair = noisy_pair(1, 1, 24, 26)
    agree(gradients(torch.compile(function, fullgraph=True, backend="eager"), *pair), gradients(function, *pair))


@pytest.mark.parametrize("name", ["LEBCLoss", "RISCDLoss", "LRIPlusLoss"])
def test_on_a_gpu_too_a_flat_plane_has_no_variance(module, monkeypatch):
    x, y = torch.full((1, 1, 67, 71), 0.7), torch.rand(1, 1, 67, 71)
    expected = gradient(module, x.double(), y.double())
    monkeypatch.setattr(tiling, "HOSTS", set())
    assert gradient(module, x, y).norm() <= 2 * expected.norm() + 1e-2


@pytest.mark.parametrize("name", ["CWSSIMLoss", "RISCDLoss", "LEBCLoss", "STSIM2Loss", "SlicedWassersteinLoss"])
@pytest.mark.usefixtures("_small_tiles")
def test_a_target_from_inference_mode(module, pair):
    with torch.inference_mode():
        taught = pair[1].clone()
    agree([gradient(module, pair[0], taught)], [gradient(module, *pair)])


@pytest.mark.parametrize("name", ["SlicedWassersteinLoss"])
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_an_overflow_shows_in_the_gradient(module, pair, value, backend):
    pair[0][0, 0, 5, 6] = value
    assert gradient(module, *pair).isfinite().flatten(1).all(1).tolist() == [False, True]


def test_the_steps_written_for_a_gpu_give_the_same(module, pair, monkeypatch):
    x, y = [image.double() for image in pair]
    expected = gradients(module, x, y)
    monkeypatch.setattr(tiling, "HOSTS", set())
    all_close(gradients(module, x, y), expected, 1e-8)


@compiles_whole
@traced
def test_it_compiles_whole(module, pair):
    """Options and constants are variables here. The sizes are not, as tracing then takes three times as long."""
    torch.compiler.reset()
    for image in pair:
        torch._dynamo.mark_static(image.requires_grad_())
    total = torch.compile(module, fullgraph=True, dynamic=True, backend="eager")(*pair).sum()
    agree([total, torch.autograd.grad(total, pair[0])[0]], [module(*pair).sum().detach(), gradient(module, *pair)])


@pytest.mark.parametrize("name", ["RISCDLoss", "LBPLoss", "SelfSimilarityLoss", "OverlapLoss", "DiceLoss on labels"])
@compiles_whole
def test_one_graph_serves_several_sizes(module):
    torch.compiler.reset()
    counter = CompileCounterWithBackend("eager")
    compiled = torch.compile(module, fullgraph=True, dynamic=True, backend=counter)
    for height in (57, 59):
        pair = noisy_pair(2, 3, height, 62)
        agree(gradients(compiled, *pair), gradients(module, *pair))
    assert counter.frame_count == 1


@pytest.mark.parametrize("option", ["guide", "data_range"])
@compiles_whole
def test_an_option_of_fixed_size_fits_a_batch_of_any_size(option):
    image = torch.rand(2, 3, 12, 14)
    held = torch.nn.Parameter(image.flip(0) if option == "guide" else torch.ones(2), requires_grad=False)

    def function(x):
        if option == "guide":
            return denoise.nl_means(x, sigma=0.1, search=3, guide=held)
        return torchsim.ssim(x, 0.9 * x, data_range=held)

    agree([torch.compile(function, fullgraph=True, dynamic=True, backend="eager")(image)], [function(image)])


@pytest.mark.parametrize("name", ["CWSSIMLoss", "nl_means", "DiceLoss on labels"])
@pytest.mark.slow
@compiles_whole
def test_backward_compiles_too(module, pair):
    torch.compiler.reset()
    agree(gradients(torch.compile(module, fullgraph=True, backend="aot_eager"), *pair), gradients(module, *pair))


@traced
def test_it_exports_to_a_graph_of_torchs_own_ops(module, pair):
    x, y = pair
    program = torch.export.export(module, (x, y), strict=False)
    assert "torch.ops.torchsim" not in program.graph_module.code
    agree([program.module()(y, x)], [module(y, x)])


@pytest.mark.parametrize("name", ["SSIMLoss", "MSSSIMLoss", "SSIMDistanceLoss", "PSNRLoss", "OverlapLoss"])
@pytest.mark.slow
def test_onnx_runtime_agrees(module, pair):
    x, y = pair
    agree(torch.onnx.export(module.eval(), (x, y), dynamo=True, verbose=False)(y, x), [module(y, x)])


@pytest.mark.usefixtures("_small_tiles")
def test_torch_func(module, pair):
    x, y = pair
    expected = gradient(module, x, y)
    each = torch.func.vmap(torch.func.grad(lambda a, b: module(a[None], b[None])[0]))(x, y)
    _, slope = torch.func.jvp(lambda a: module(a, y).sum(), (x,), (expected,))
    agree([each, slope], [expected, expected.square().sum()])


@pytest.mark.usefixtures("_small_tiles")
def test_batched_gradients(module, pair, backend):
    x, y = pair
    expected = gradient(module, x, y)
    jacobian = torch.autograd.functional.jacobian(lambda a: module(a, y), x, vectorize=True)
    values = module(x.requires_grad_(), y)
    rows = torch.vmap(lambda upstream: torch.autograd.grad(values, x, upstream)[0])(torch.eye(2))
    agree([jacobian.sum(0), rows.sum(0)], [expected, expected])


@pytest.mark.usefixtures("_small_tiles")
@pytest.mark.parametrize("requires_grad", [False, True])
def test_forward_mode(module, pair, requires_grad):
    x, y = pair
    expected = gradient(module, x, y)
    with forward_ad.dual_level():
        dual = module(forward_ad.make_dual(x.requires_grad_(requires_grad), expected), y)
        agree([forward_ad.unpack_dual(dual).tangent.sum()], [expected.square().sum()])


def kernels_in(function):
    with torch.profiler.profile() as profile:
        result = function()
    return result, {event.name for event in profile.events() if event.name.startswith("torchsim::")}


@pytest.mark.parametrize("reentrant", [None, False, True], ids=["plain", "checkpoint", "reentrant"])
def test_backward_keeps_the_backend_of_forward(module, pair, reentrant):
    x, y = pair
    call = module if reentrant is None else partial(checkpoint, module, use_reentrant=reentrant)
    with torchsim.backend("torch"):
        expected = gradient(module, x, y)
        total = call(x.requires_grad_(), y).square().sqrt().sum()
    assert kernels_in(total.backward)[1] == set()
    agree([x.grad], [expected])


def test_monai_tensors(module, pair, backend):
    expected = gradients(module, *pair)
    agree(gradients(module, *map(MetaTensor, pair)), expected)
    agree(gradients(module, *[list_data_collate(list(map(MetaTensor, batch))) for batch in pair]), expected)


def test_the_default_device_does_not_matter(module, pair, backend):
    expected = gradients(module, *pair)
    with torch.device("meta"):
        actual = gradients(module, *pair)
    agree(actual, expected)


@contextlib.contextmanager
def precision(name):
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision(name)
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(before)


class BFloat16Products(torch.utils._python_dispatch.TorchDispatchMode):
    """Rounds the float32 operands of matrix products, as newer processors do under the precision "medium"."""

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if op.overloadpacket in (torch.ops.aten.mm, torch.ops.aten.bmm) and args[0].dtype == torch.float32:
            args = [operand.bfloat16().float() for operand in args]
        return op(*args, **kwargs or {})


def test_lowered_matmul_precision_changes_nothing(module, pair):
    with torchsim.backend("torch"):
        expected = gradients(module, *pair)
        with precision("medium"), BFloat16Products():
            all_close(gradients(module, *pair), expected, 2e-4)


def test_backward_inside_autocast_changes_nothing(module, pair, backend, monkeypatch):
    for tile in (tiling.TILE_VALUES["cpu"], 1):
        monkeypatch.setitem(tiling.TILE_VALUES, "cpu", tile)
        expected = gradient(module, *pair)
        is_cast = getattr(module, "metric", None) in ON_NETWORKS  # A trunk follows the autocast of its forward.
        call = torch.autocast("cpu", enabled=False)(module) if is_cast else module
        with torch.autocast("cpu", dtype=torch.bfloat16):
            all_close([gradient(call, *pair)], [expected], 1e-6)


def test_a_gradient_of_zeros_that_has_no_memory(module, pair):
    x, y = pair
    for total in (module(x.requires_grad_(), y).sgn().sum(), module(x, y).sum().sgn()):
        assert not torch.autograd.grad(total, x, retain_graph=True)[0].any()


def test_a_hook_that_stores_saved_tensors_in_another_layout(module, pair):
    def stored(tensor):
        return tensor.detach().transpose(0, -1).contiguous().transpose(0, -1) if tensor.ndim > 1 else tensor.detach()

    expected = gradients(module, *pair)
    with torch.autograd.graph.saved_tensors_hooks(stored, lambda tensor: tensor):
        all_close(gradients(module, *pair), expected, 1e-4)

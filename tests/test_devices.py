"""What is not a metric or a denoiser also stays on its device, reads nothing back, and is safe from TF32."""

from functools import partial
from typing import ClassVar

import pytest
import skimage.color
import torch
from monai.data import MetaTensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchsim
from tests.helpers import all_close, fake_cuda, gradients
from torchsim import affine, bilevel, codecs, denoise, evaluate, texture, transforms
from torchsim.core import colour, numerics
from torchsim.core.memory import is_out_of_memory
from torchsim.texture.maps import cells

aten = torch.ops.aten

OPERATIONS = {
    "blocks": lambda x: transforms.fold_blocks(
        transforms.isometries(transforms.extract_blocks(x, 4, stride=3)), stride=3
    ),
    "decimate": transforms.decimate,
    "quadtrees": lambda x: transforms.from_quadtrees(transforms.to_quadtrees(x, wavelet="db3")),
    "pyramid": lambda x: transforms.from_pyramid(transforms.to_pyramid(x, complex=True)),
    "rfs": transforms.rfs_max_responses,
    "terms": lambda x: torchsim.ssim_terms(x, x.flip(0), mask=x > 0.1, border="reflect"),
    "self-similarity": lambda x: torchsim.self_similarity(x, block=4)[:2],
    "sampled": lambda x: torchsim.self_similarity(x, block=4, samples=50)[:2],
    "best match": lambda x: affine.self_similarity_map(x, block=4, reduce="best"),
    "measure": lambda x: affine.BlockOperator(x, h=0.2, block=4).measure(levels=4),
    "information": lambda x: affine.mutual_information(x, block=8, levels=4),
    "extremes": lambda x: affine.ssim_extremes(x, 0.5).ssim,
    "noise model": lambda x: denoise.estimate_noise_model(x.repeat(1, 1, 3, 3)).grey,
    "regression": lambda x: denoise.nl_regression(x[..., :12, :12], sigma=0.1),
    "noise": lambda x: denoise.estimate_noise(x, method="blocks"),
    "lri": lambda x: texture.lri_histogram(x, threshold="quantile", softness=0.1),
    "stsim": lambda x: (texture.stsim_features(x), torchsim.stsim2(x, x.flip(0), window_size=2)),
    "pairwise": lambda x: torchsim.pairwise("stsim", x, x),
}


@pytest.fixture(params=OPERATIONS)
def operation(request):
    return lambda image: tree_leaves(OPERATIONS[request.param](image))


def test_fake_cuda_and_meta(operation):
    assert all(part.is_meta for part in operation(torch.empty(2, 1, 16, 19, device="meta")))
    with fake_cuda():
        assert {part.device.type for part in operation(torch.empty(2, 1, 16, 19, device="cuda"))} == {"cuda"}


def test_every_device_gives_the_float64_result(operation, device):
    image = torch.rand(2, 1, 16, 19)
    all_close(operation(image.to(device)), operation(image.double()), 1e-4)


class TF32(TorchDispatchMode):
    """Cuts the operands of products to 10 bits of mantissa, as a GPU may."""

    OPERANDS: ClassVar = {aten.mm: 2, aten.bmm: 2, aten.convolution: 2, aten.convolution_backward: 3}

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        count = self.OPERANDS.get(op.overloadpacket, 0)
        if count and args[0].dtype == torch.float32:
            cut = [(operand.view(torch.int32) & -8192).view(torch.float32) for operand in args[:count]]
            args = *cut, *args[count:]
        return op(*args, **kwargs or {})


@pytest.mark.parametrize("name", ["quadtrees", "self-similarity"])
def test_tf32_changes_no_result(name, monkeypatch):
    image = torch.rand(2, 1, 16, 19)
    expected = tree_leaves(OPERATIONS[name](image))
    with TF32(), torchsim.backend("torch"):
        with pytest.raises(AssertionError):
            all_close(tree_leaves(OPERATIONS[name](image)), expected, 5e-6)
        monkeypatch.setattr(
            numerics, "bilinear", lambda product, *operands, **_: numerics._split_products(product, *operands)
        )
        monkeypatch.setattr(transforms.wavelets, "bilinear", numerics.bilinear)
        all_close(tree_leaves(OPERATIONS[name](image)), expected, 5e-6)


class SeemsOnGPU(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    device = torch.device("cuda")


@pytest.fixture
def _products_as_on_a_gpu(monkeypatch):
    """Products take the path of a GPU that allows TF32."""
    bilinear = numerics.bilinear

    def on_gpu(product, left, right, **options):
        return bilinear(product, left.as_subclass(SeemsOnGPU), right, **options)

    monkeypatch.setattr(numerics, "_is_lowered", lambda device, _: device == "cuda")
    for module in (numerics, transforms.wavelets, texture.slabs, cells):
        monkeypatch.setattr(module, "bilinear", on_gpu)


def gram_gradient(image):
    """A gradient, so that its own is a second derivative that mixes both operands."""
    return torch.autograd.grad(numerics.matmul(image, image.mT).square().sum(), image, create_graph=True)[0]


WITH_PRODUCTS = {
    "wavelet_nl_means": partial(denoise.wavelet_nl_means, sigma=0.1, h=0.3),
    "quadtrees": OPERATIONS["quadtrees"],
    "slabs": lambda x: texture.slabs.projected_slabs(x, torch.arange(50).to(x).sin().view(2, 1, 5, 5), (0.0, 1.0)),
    "all pairs": lambda x: affine.fit_all(x[0], x[1]).alpha,
    "second derivative": gram_gradient,
}


@pytest.mark.usefixtures("_products_as_on_a_gpu")
@pytest.mark.parametrize("name", WITH_PRODUCTS)
def test_tf32_changes_no_gradient(name):
    image = torch.rand(2, 1, 16, 19)
    with torchsim.backend("torch"):
        expected = gradients(WITH_PRODUCTS[name], image.double())
        with TF32():
            all_close(gradients(WITH_PRODUCTS[name], image), expected, 2e-5)


class CudnnTF32(TF32):
    """Only what cuDNN would take on a GPU: the convolutions that are not depthwise, which one channel never is."""

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if op.overloadpacket is torch.ops.aten.convolution and args[-1] == 1:
            return super().__torch_dispatch__(op, types, args, kwargs)
        return op(*args, **kwargs or {})


def test_the_blur_of_one_plane_stays_out_of_cudnn():
    x, y = torch.rand(2, 1, 1, 40, 44)
    expected = torchsim.stsim2(x, y, window_size=3)
    with CudnnTF32():
        all_close([torchsim.stsim2(x, y, window_size=3)], [expected], 1e-7)


@pytest.mark.usefixtures("_products_as_on_a_gpu")
@pytest.mark.parametrize("features", [1, 3])
def test_tf32_changes_no_pooled_cell(features):
    values = torch.rand(1, 20, 24, features)
    expected = cells.pool(values.double(), 3)
    with CudnnTF32():
        all_close([cells.pool(values, 3)], [expected], 2e-6)


def test_lab_has_no_product_and_is_scikit_images():
    image = torch.rand(1, 3, 9, 8) ** 3
    expected = torch.from_numpy(skimage.color.rgb2lab(image.double().numpy(), channel_axis=1))[:, 1:]
    with TF32():
        all_close([colour.lab_chroma(image)], [expected], 2e-6)


def test_components_need_no_unique_of_wide_keys():
    """On MPS, `unique` takes int64 keys through a narrower type."""

    class NoUnique(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            assert "unique" not in op.name()
            return op(*args, **kwargs or {})

    x, y = torch.rand(2, 1, 1, 40, 40) > 0.9
    expected = bilevel.connected_components(x, y)
    with NoUnique():
        assert bilevel.connected_components(x, y) == expected > 0


def test_mps_out_of_memory_is_known_for_what_it_is():
    assert is_out_of_memory(RuntimeError("MPS backend out of memory (MPS allocated: 8.00 GB, max allowed: 9.07 GB)"))
    assert not is_out_of_memory(RuntimeError("shapes cannot be multiplied"))


def searched(image):
    index = texture.FeatureIndex("stsim")
    index.add(image)
    return index.search(image, k=2)


def epoch_mean(image):
    mean = evaluate.Accumulator("ssim")
    mean.update(image, image.flip(0))
    return mean.compute()


ON_THE_HOST = {
    "fractal": lambda x: codecs.fractal.decode(codecs.fractal.encode(x[0], quality=50)),
    "mtc": lambda x: codecs.mtc.decode(codecs.mtc.encode(x[0].repeat(1, 6, 4))),
    "retrieval": lambda x: evaluate.retrieval_scores(x[0, 0, :4, :4], [0, 0, 1, 1], higher_is_better=True)[4:],
    "screening": lambda x: evaluate.screen_subjects(evaluate.scale_ratings(x[0, 0])),
    "components": lambda x: bilevel.connected_components(x > 0.5, x > 0.6),
    "index": searched,
    "accumulator": epoch_mean,
}


@pytest.mark.parametrize("name", [*OPERATIONS, *ON_THE_HOST])
def test_results_follow_the_input_whatever_the_default_device_or_subclass(name):
    function, image = (OPERATIONS | ON_THE_HOST)[name], torch.rand(2, 1, 16, 19)
    expected = [part.double() for part in tree_leaves(function(image))]
    with torch.device("meta"):
        elsewhere = tree_leaves(function(image))
    all_close(elsewhere, expected, 1e-6)
    all_close(tree_leaves(function(MetaTensor(image))), expected, 1e-6)

from functools import partial
from unittest import mock

import kornia
import numpy as np
import pytest
import scipy.ndimage
import torch
from torch._subclasses import FakeTensorMode

import torchsim
from tests.helpers import close, compiles_whole
from tests.reference import bilevel as reference
from tests.reference import texture
from torchsim import bilevel, losses, metrics
from torchsim.bilevel.counts import INDICES
from torchsim.bilevel.morphology import component_labels
from torchsim.io import read_image


def spiral(side):
    image = np.zeros((side, side), bool)
    for ring in range(0, side // 2, 2):
        image[ring, max(ring - 2, 0) : side - ring] = image[ring : side - ring, side - 1 - ring] = True
        image[side - 1 - ring, ring : side - ring] = image[ring + 2 : side - ring, ring] = True
    return image


@pytest.fixture(params=["random", "spiral", "blank", "manuscript"])
def pair(request):
    generator = np.random.default_rng(0)
    if request.param == "manuscript":
        folder = request.getfixturevalue("data") / "bilevel"
        return [
            read_image(folder / f"2JohnC1V3-{name}.pbm")[0, 100:137, 200:245].numpy() > 0
            for name in ("Niblack", "GroundTruth")
        ]
    target = {
        "random": generator.random((21, 26)) < 0.1,
        "spiral": spiral(25),
        "blank": np.arange(32) + np.zeros((20, 1)) < 16,
    }[request.param]
    return target ^ (generator.random(target.shape) < 0.06) & (np.arange(len(target))[:, None] > 8), target


def cases(x, y):
    """The name, options and literal value in a window of every metric."""
    yield "percentage_error", {}, lambda w: (x[w] != y[w]).mean()
    for index in INDICES:
        yield "overlap", {"index": index}, lambda w, index=index: reference.overlap(x[w], y[w], index)
    for kind in ("plain", "dilated", "foreground"):
        yield "ape", {"variant": kind}, lambda w, kind=kind: reference.ape(x[w], y[w], kind)
    dx, dy = map(reference.directions, (x, y))
    for kind in ("product", "divergence", "weighted"):
        yield (
            "gradient_histogram",
            {"variant": kind},
            lambda w, kind=kind: reference.gradient_histogram(dx[w], dy[w], kind),
        )
    for options in ({"variant": kind, "dilate": dilate} for kind in ("count", "shape") for dilate in (False, True)):
        yield (
            "connected_components",
            options,
            lambda w, options=options: reference.connected_components(x[w], y[w], **options),
        )
    lx, ly = (texture.lbp(np.pad(image, 1, "edge")) for image in (x, y))
    yield "bilevel_lbp", {}, lambda w: reference.code_divergence(lx[w], ly[w], range(10))
    rx, ry = (texture.lri(np.pad(image, 2, "edge"), "a", 2, 0.5) for image in (x, y))
    yield "bilevel_lri", {"radius": 2}, lambda w: reference.code_divergence(rx[w], ry[w], range(-2, 3))


@pytest.mark.parametrize(("size", "stride"), [(8, None), (12, 5), (None, None)])
def test_every_metric_and_loss_equals_the_loop(pair, size, stride, backend):
    places, shared = reference.windows(pair[0].shape, size, stride), {"window_size": size, "stride": stride}
    x, y = (torch.from_numpy(image).double() for image in pair)
    for name, options, literal in cases(*pair):
        expected = [literal(place) for place in places]
        close(bilevel.window_map(name, x, y, **options, **shared).flatten(), expected, 1e-10)
        close(metrics.get(name)(x, y.byte(), **options, **shared), np.mean(expected), 1e-10)
        if name in losses.names() and options.get("index") != "kulczynski_1":
            loss = losses.get(name, **options, **shared)(x, y.byte())
            close(1 - loss if name == "overlap" else loss, np.mean(expected), 1e-10)
    terms = reference.smsim_terms(*pair)
    close(bilevel.smsim(x, y, **shared), np.mean([terms[place].mean((1, 2)) for place in places], 0).prod(), 1e-10)
    expected = (
        1
        - (-bilevel.ape(x, y, **shared) / 0.05).exp() ** 0.2
        * (-bilevel.gradient_histogram(x, y, **shared)).exp() ** 0.4
    )
    close([bilevel.ape_gh(x, y, **shared), losses.APEGHLoss(**shared)(x, y)], [expected] * 2, 1e-10)


def test_the_checked_values(data):
    x, y = (read_image(data / "bilevel" / f"2JohnC1V3-{name}.pbm") for name in ("Sauvola", "GroundTruth"))
    close(bilevel.percentage_error(x, y, window_size=None), 0.023285)
    close(bilevel.overlap(x, y, window_size=None), 0.932047)
    close(
        bilevel.overlap(x, y, window_size=None, foreground=0), bilevel.overlap(~x, ~y, window_size=None, foreground=1)
    )


def test_grey_needs_a_threshold():
    x, y = torch.randint(256, (2, 20, 20), dtype=torch.uint8)
    with pytest.raises(ValueError, match=r"input is not bilevel.*threshold"):
        bilevel.ape(x, y)
    close(bilevel.ape_gh(x, y, threshold=100), bilevel.ape_gh(x >= 100, y >= 100))


def test_softness_tends_to_the_threshold():
    x, y = torch.randint(256, (2, 20, 20), dtype=torch.uint8)
    expected = bilevel.ape_gh(x >= 100, y >= 100)
    soft = bilevel.ape_gh((x / 255).requires_grad_(), y / 255, threshold=99.5 / 255, softness=1e-4)
    close(soft, expected)
    assert soft.requires_grad


def test_labelling_is_exact(backend):
    assert bilevel.label_components(torch.tensor([[1, 0, 1]])).max() == 2
    assert bilevel.label_components(torch.ones(1, 300)).max() == 1
    assert bilevel.label_components(torch.from_numpy(spiral(201))).max() == 1
    images = torch.rand(3, 1, 40, 50) < 0.4
    expected = [scipy.ndimage.label(image[0], reference.SQUARE)[0][None] for image in images]
    close(bilevel.label_components(images), np.array(expected), 0)


def test_numbering_starts_again_after_an_empty_image(backend):
    images = torch.tensor([[1, 0, 1], [0, 0, 0], [1, 1, 0], [1, 0, 1]]).view(4, 1, 1, 3)
    assert bilevel.label_components(images).view(4, 3).tolist() == [[1, 0, 2], [0, 0, 0], [1, 1, 0], [1, 0, 2]]


@pytest.mark.parametrize("shape", [(3, 17, 23), (2, 1, 9), (4, 9, 1), (5, 1, 1), (0, 4, 5)])
@pytest.mark.parametrize("share", [0, 0.4, 1])
def test_scipy_finds_the_labels_that_torch_does(shape, share):
    bits = (torch.rand(shape[::-1]) < share).permute(2, 1, 0)
    with mock.patch.object(scipy.ndimage, "label", wraps=scipy.ndimage.label) as label:
        with torchsim.backend("torch"):
            expected = component_labels(bits)
        assert not label.called
        assert torch.equal(component_labels(bits), expected)
    assert label.called == bits.any()


def test_the_op_of_labelling_keeps_its_schema():
    found = torch.library.opcheck(torch.ops.torchsim.component_labels, (torch.rand(2, 9, 11) > 0.6,))
    assert set(found.values()) == {"SUCCESS"}


@compiles_whole
def test_labelling_compiles_whole():
    images = torch.rand(2, 1, 9, 11) < 0.4
    compiled = torch.compile(bilevel.label_components, fullgraph=True, backend="aot_eager")
    assert torch.equal(compiled(images), bilevel.label_components(images))


def test_labelling_takes_fake_tensors():
    with FakeTensorMode():
        labels = bilevel.label_components(torch.empty(2, 1, 9, 11, dtype=torch.bool))
    assert (labels.shape, labels.dtype) == ((2, 1, 9, 11), torch.int64)


def test_distortions():
    image = torch.rand(1, 1, 200, 200) < 0.5
    for ours, peer in ((bilevel.dilate, kornia.morphology.dilation), (bilevel.erode, kornia.morphology.erosion)):
        step = partial(peer, kernel=torch.ones(3, 3))
        for sparse in (image & image.roll(1, 2) & image.roll(5, 3), image | image.roll(1, 2) | image.roll(5, 3)):
            close(ours(sparse, 2), step(step(sparse.float())), 0)
    close((bilevel.flip_bits(image, 0.1) != image).float().mean(), 0.1, 0.005)


@pytest.mark.parametrize("dtype", [torch.bool, torch.uint8, torch.float32])
def test_a_bad_softness_is_refused_for_every_type(dtype):
    image = torch.eye(8).to(dtype)
    with pytest.raises(ValueError, match="softness"):
        bilevel.ape(image, image, softness=-1)


@pytest.mark.parametrize("paper", [0, 1])
def test_ape_over_the_foreground_sees_marks_on_a_blank_target(paper):
    blank = torch.full((8, 8), paper)
    assert bilevel.ape(blank ^ torch.eye(8).long(), blank, variant="foreground") == 8

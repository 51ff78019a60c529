"""Each loss prefers the right answers, trains its way to them, and says where it cannot."""

import re
from pathlib import Path

import pytest
import torch
from torch.nn import functional

import torchsim
from tests.helpers import close, photograph, ripple
from torchsim import bilevel, losses, texture
from torchsim.demo.experiments import descend, synthesise
from torchsim.evaluate.diagnostics.distortions import DISTORTIONS
from torchsim.perceptual import ON_NETWORKS
from torchsim.transforms import extract_blocks, fold_blocks

LOSSES = {loss.__name__: loss for loss in map(vars(losses).get, losses.__all__) if hasattr(loss, "metric")}
BILEVEL = [name for name, loss in LOSSES.items() if loss.metric in bilevel.__all__]
GREY = [
    pytest.param(name, marks=pytest.mark.slow) if loss.metric in ON_NETWORKS else name
    for name, loss in LOSSES.items()
    if name not in BILEVEL
]
MANUAL = (Path(__file__).parents[1] / "docs" / "choosing.md").read_text("utf-8")


def grey_losses(chosen):
    return [case for case in GREY if chosen(LOSSES[case if isinstance(case, str) else case.values[0]])]


@pytest.fixture(autouse=True)
def _trained_networks(request):
    name = request.getfixturevalue("name") if "name" in request.fixturenames else None
    if name and LOSSES[name].metric in ON_NETWORKS:
        request.getfixturevalue("imagenet_trunks")


def make(name):
    if name in ("DiceLoss", "HausdorffLoss"):
        return LOSSES[name](activation=None)
    if name == "VGGLoss":  # `tests.trunks` has no trained VGG-19.
        return losses.VGGLoss(net="vgg16")
    if name == "STSIMMLoss":
        tiles = [extract_blocks(photograph(each), 128).reshape(-1, 1, 128, 128) for each in ("camera", "grass")]
        return losses.STSIMMLoss(variances=texture.stsim_variances(torch.cat(tiles)))
    return LOSSES[name](**({"scales": 3} if name == "MSSSIMLoss" else {}))


def picture(name="astronaut", top=0, left=96, side=64):
    return functional.avg_pool2d(photograph(name)[..., top : top + 256, left : left + 256], 256 // side)


def masks():
    """A disc and a bar, whose contours run both ways alike."""
    rows, columns = torch.meshgrid(torch.arange(64), torch.arange(64), indexing="ij")
    disc = (rows - 16) ** 2 + (columns - 14) ** 2 < 70
    return (disc | ((rows - 47).abs() < 3) & ((columns - 48).abs() < 11))[None, None].float()


def shuffled(image):
    return image.flatten(2)[..., torch.randperm(image[0, 0].numel())].view(image.shape)


def with_blocks_scrambled(image):
    blocks = extract_blocks(image, 8)
    return fold_blocks(blocks.flatten(-2)[..., torch.randperm(64)].view(blocks.shape))


CHANGES = {
    "brightness": lambda image: image + 0.3,
    "contrast": lambda image: image.mean() + 0.5 * (image - image.mean()),
    "negation": lambda image: 2 * image.mean() - image,
    "colour": lambda image: DISTORTIONS["colour"].apply(image, 180),
    "rotation": lambda image: image.rot90(1, (2, 3)),
    "position": lambda image: image.roll((20, 28), (2, 3)),
    "block content": with_blocks_scrambled,
}


def framed(image):
    """The picture in an even surround, so that moving it about changes none of its statistics."""
    fade = torch.hann_window(image.shape[-1], periodic=False).sqrt()
    level = image.mean((2, 3), keepdim=True)
    faded = functional.pad((image - level) * fade * fade[:, None], (32, 64, 32, 64))
    return faded + level


@pytest.mark.parametrize("name", GREY)
def test_a_loss_is_blind_to_what_it_declares_and_to_nothing_else(name):
    loss = make(name)
    for kind, change in CHANGES.items():
        target, noise = (framed(picture()), 0.005) if kind == "position" else (picture(side=128), 0.01)
        noisy = target + noise * torch.randn(target.shape)
        ratio = loss(change(target), target, data_range=1) / loss(noisy, target, data_range=1)
        assert ratio < 3 if kind in loss.blind_spots else ratio > 1, kind


@pytest.mark.parametrize("name", GREY)
@pytest.mark.parametrize("source", ["astronaut", "brick"])
def test_a_blank_a_shuffled_or_a_negative_image_is_worse_than_a_noisy_one(name, source):
    loss, target = make(name), picture(source, side=128)
    wrong = [torch.zeros_like(target), target.mean().expand(target.shape), shuffled(target)]
    wrong += [] if "negation" in loss.blind_spots else [1 - target]
    noisy = loss(target + 0.005 * torch.randn(target.shape), target)
    assert [bool(loss(image, target) > noisy) for image in wrong] == [True] * len(wrong)


@pytest.mark.parametrize("name", BILEVEL)
@pytest.mark.parametrize("classes", [1, 2])
def test_wrong_masks_are_worse_than_a_noisy_one(name, classes):
    loss, target = make(name), torch.cat([masks(), 1 - masks()], 1)[:, :classes]
    noisy = loss((target - 0.02 * torch.rand(target.shape)).abs(), target)
    wrong = {"negation": 1 - target, "position": target.roll((5, 3), (2, 3))}
    assert {kind for kind, mask in wrong.items() if loss(mask, target) < noisy} == set(loss.blind_spots)
    for mask in (torch.zeros_like(target), torch.ones_like(target), torch.full_like(target, 0.5), shuffled(target)):
        assert loss(mask, target) > noisy


@pytest.mark.parametrize("name", grey_losses(lambda loss: not loss.blind_spots or "fine patterns" in loss.blind_spots))
def test_descending_from_noise_ends_at_the_target_or_at_fine_patterns(name):
    target = picture()
    result, _ = descend(make(name), torch.rand(target.shape), target, steps=400, rate=0.05)
    inner = (..., slice(4, -4), slice(4, -4))  # A window weighs the outermost pixels at under a thousandth.
    assert (torchsim.psnr(result[inner], target[inner]) > 35) == (not LOSSES[name].blind_spots)


@pytest.mark.parametrize("name", GREY)
@pytest.mark.parametrize("level", [0, 0.5])
def test_a_loss_draws_detail_from_a_flat_image_unless_the_manual_says_it_cannot(name, level):
    [warning] = [paragraph for paragraph in MANUAL.split("\n\n") if "perfectly flat" in paragraph]
    target = picture("brick")
    if name == "CharbonnierLoss":  # Like L1, it pulls alike on all pixels that lie below the target's.
        level = max(level, 0.4)
    image = torch.full_like(target, level, requires_grad=True)
    make(name)(image, target).backward()
    assert (image.grad.std() < 1e-7) == (f"`{name}`" in warning)


def test_descending_self_similarity_ends_at_the_targets_pattern_of_fits():
    target = picture("camera", side=32)
    result, _ = descend(losses.SelfSimilarityLoss(), torch.rand(target.shape), target, steps=400, rate=0.05)
    maps = [torchsim.affine.self_similarity_map(image) for image in (result, target)]
    close(*maps, 0.01)


@pytest.mark.parametrize("name", [name for name in BILEVEL if not LOSSES[name].blind_spots])
@pytest.mark.parametrize("classes", [1, 3])
def test_descending_logits_ends_at_the_labels(name, classes):
    labels = (masks() * torch.where(torch.arange(64) > 32, max(classes - 1, 1), 1)).long()[0]
    logits, loss = torch.randn(1, classes, 64, 64, requires_grad=True), make(name)
    optimizer = torch.optim.Adam([logits], 0.3, eps=1e-12)
    for _ in range(200 if name == "HausdorffLoss" else 100):  # It pulls least on the pixels next to a boundary.
        optimizer.zero_grad()
        loss(logits.sigmoid() if classes == 1 else logits.softmax(1), labels).backward()
        optimizer.step()
    assert torch.equal((logits[:, 0] > 0).long() if classes == 1 else logits.argmax(1), labels)


@pytest.mark.parametrize("period", [2, 3, 4, 8, 32, 64])
def test_the_complex_wavelet_loss_sees_stripes_of_every_period(period):
    target, loss = picture("camera", side=128), losses.CWSSIMLoss()
    stripes = 0.3 * (2 * torch.pi * torch.arange(128) / period).cos()
    assert loss(target + stripes, target) > max(0.02, loss(target + 0.002 * torch.randn(target.shape), target))


def test_the_complex_wavelet_loss_sees_a_checkerboard_and_forgives_a_shift():
    target, loss = picture("camera", side=128), losses.CWSSIMLoss()
    assert loss(target + ripple(0, 0.1, 128), target) > 0.02
    assert loss(target.roll(1, 3), target) < 0.5 * losses.SSIMLoss()(target.roll(1, 3), target)


@pytest.mark.parametrize("name", ["LRIPlusLoss", "STSIM2Loss", "SCDLoss", "SlicedWassersteinLoss"])
def test_grown_textures_have_no_lone_pixels_and_no_checkerboard(name):
    """Without their guard, LRI⁺ and SCD leave over 100 lone pixels here, and over 20 times the target's checks."""

    def checks(image):
        alternating = torch.tensor([1.0, -3, 3, -1])
        return functional.conv2d(image, torch.outer(alternating, alternating)[None, None]).std()

    target = picture("brick", left=0, side=128)[..., :64, :64]
    grown = synthesise(make(name), target, steps=120)[1]
    squares = functional.pad(grown, (1, 1, 1, 1), "reflect").unfold(2, 3, 1).unfold(3, 3, 1).flatten(-2)
    around = squares[..., [0, 1, 2, 3, 5, 6, 7, 8]]
    assert ((grown > around.amax(-1) + 0.1) | (grown < around.amin(-1) - 0.1)).sum() < 10
    assert checks(grown) < 2 * checks(target)


@pytest.mark.parametrize("name", grey_losses(lambda loss: "position" in loss.blind_spots))
def test_a_texture_loss_pulls_on_every_pixel_and_against_a_faint_checkerboard(name):
    target, board = picture("brick", left=0), ripple(0, 0.02, 64)
    image = (target + board + 0.002 * torch.randn(target.shape)).requires_grad_()
    (slope,) = torch.autograd.grad(make(name)(image, target), image)
    assert (slope * board).sum() > 0
    assert slope.all()


def test_the_manuals_table_is_what_the_losses_declare():
    table = MANUAL.partition("| Loss | Blind to |")[2].partition("\n\n")[0]
    listed = {}
    for names, spots in re.findall(r"^\| (`.*) \| (.*) \|$", table, re.M):
        listed |= dict.fromkeys(re.findall(r"`(\w+)`", names), set(spots.split(", ")) - {"nothing"})
    assert listed == {name: set(loss.blind_spots) for name, loss in LOSSES.items()}

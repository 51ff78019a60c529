"""`DiceLoss` and `HausdorffLoss` beside MONAI's losses and their formulas."""

import itertools

import numpy as np
import pytest
import torch
from monai import losses as monai
from scipy import ndimage
from torch.nn import functional

from tests.helpers import all_close, close, fake_cuda, gradients
from torchsim import bilevel, losses
from torchsim.core import tiling
from torchsim.losses import DiceLoss, HausdorffLoss

both = pytest.mark.parametrize("make", [DiceLoss, HausdorffLoss])
shapes = pytest.mark.parametrize("size", [(7, 9), (4, 5, 6)], ids=["image", "volume"])
LABELS = {"softmax": True, "to_onehot_y": True}
WEIGHT = torch.tensor([0.2, 1, 3], dtype=torch.float64)


def sample(size=(7, 9), classes=3):
    return 2 * torch.randn(2, classes, *size, dtype=torch.float64), torch.randint(max(classes, 2), (2, 1, *size))


def one_hot(labels, classes=3):
    return functional.one_hot(labels[:, 0], classes).movedim(-1, 1).double()


def step(loss, x, y):
    return gradients(lambda logits: loss(logits, y), x)


def agree(ours, theirs, x, y, tolerance=1e-10):
    all_close(step(ours, x, y), step(theirs, x, y), tolerance)


def test_the_losses_have_their_metrics_names():
    assert [type(losses.get(name)) for name in ("dice", "hausdorff")] == [DiceLoss, HausdorffLoss]


@shapes
@pytest.mark.parametrize("activation", ["softmax", "sigmoid"])
@pytest.mark.parametrize("reduction", ["mean", "sum"])
@pytest.mark.parametrize("ignoring", [{}, {"ignore_index": 1}], ids=["all", "ignoring"])
def test_dice_is_monais(size, activation, reduction, ignoring):
    if ignoring:
        pytest.importorskip("monai", minversion="1.6.2", reason="older ones may lack ignore_index")
    x, y = sample(size)
    for batch, background, weighted in itertools.product((False, True), repeat=3):
        options = {"batch": batch, "include_background": background, "reduction": reduction, **ignoring}
        options["weight"] = WEIGHT[1 - background :] if weighted else None
        theirs = monai.DiceLoss(to_onehot_y=True, **{activation: True}, **options)
        agree(DiceLoss(activation=activation, **options), theirs, x, y)


def test_without_reduction_an_image_has_the_mean_of_monais_classes():
    theirs = monai.DiceLoss(reduction="none", **LABELS)
    agree(DiceLoss(reduction="none"), lambda x, y: theirs(x, y).flatten(1).mean(1), *sample())


def test_a_pooled_batch_has_one_loss():
    agree(DiceLoss(batch=True, reduction="none"), DiceLoss(batch=True), *sample())


def test_the_smoothing_is_monais():
    agree(DiceLoss(smooth=(0, 2)), monai.DiceLoss(smooth_nr=0, smooth_dr=2, **LABELS), *sample())


@pytest.mark.parametrize("options", [{"alpha": 0.3, "beta": 0.8}, {"alpha": 0.5}, {"beta": 0.7, "batch": True}])
def test_tversky_is_monais(options):
    agree(DiceLoss(**options), monai.TverskyLoss(**options, **LABELS), *sample())


@shapes
@pytest.mark.parametrize("reduction", ["mean", "sum"])
@pytest.mark.parametrize("target", ["labels", "one-hot", "one mask"])
def test_with_cross_entropy_it_is_monais(size, reduction, target):
    x, y = sample(size, 1 if target == "one mask" else 3)
    y = one_hot(y) if target == "one-hot" else y.double()
    activation = "sigmoid" if target == "one mask" else "softmax"
    for batch, background, weight in itertools.product((False, True), (False, True), (None, WEIGHT[: x.shape[1]])):
        options = {"batch": batch, "include_background": background or x.shape[1] == 1}
        options |= {"weight": weight, "reduction": reduction}
        theirs = monai.DiceCELoss(lambda_ce=0.7, to_onehot_y=target == "labels", **{activation: True}, **options)
        agree(DiceLoss(cross_entropy=0.7, activation=activation, **options), theirs, x, y)


@pytest.mark.parametrize("activation", ["softmax", "sigmoid"])
@pytest.mark.parametrize("hosts", [{"cpu"}, set()], ids=["host", "accelerator"])
def test_dice_is_its_formula_in_any_tiles(activation, hosts, monkeypatch):
    monkeypatch.setattr(tiling, "HOSTS", hosts)
    monkeypatch.setattr(tiling, "TILE_VALUES", {"cpu": 200, "accelerator": 200})
    x, y = sample((4, 5, 6))
    y[0, :, :2] = 255

    def literal(x, y):
        kept = y[:, 0] != 255
        dice = 0
        for image, k in itertools.product(range(2), range(3)):
            p = (x.softmax(1) if activation == "softmax" else x.sigmoid())[image, k][kept[image]]
            q = y[image, 0][kept[image]] == k
            dice += WEIGHT[k] * (1 - (2 * p[q].sum() + 1e-5) / (p.sum() + q.sum().double() + 1e-5)) / 6
        if activation == "softmax":
            return dice + functional.cross_entropy(x, y[:, 0], WEIGHT, ignore_index=255)
        logits, masks = x.movedim(1, -1)[kept], functional.one_hot(y[:, 0][kept]).double()
        return dice + functional.binary_cross_entropy_with_logits(logits, masks, pos_weight=WEIGHT)

    agree(DiceLoss(activation=activation, weight=(0.2, 1, 3), ignore_index=255, cross_entropy=1), literal, x, y)


@both
@shapes
@pytest.mark.parametrize("dtype", [torch.uint8, torch.int8, torch.uint16, torch.int32, torch.float16, torch.float32])
def test_labels_may_have_any_type_and_no_channel(make, size, dtype):
    x, y = sample(size)
    all_close(step(make(ignore_index=-100), x, y[:, 0].to(dtype)), step(make(), x, y), 1e-12)


@pytest.mark.parametrize("activation", ["softmax", "sigmoid"])
@pytest.mark.parametrize(("make", "options"), [(DiceLoss, {"cross_entropy": 1}), (HausdorffLoss, {})])
def test_masks_score_as_their_labels(make, options, activation):
    x, y = sample()
    masks, loss = one_hot(y), make(activation=activation, ignore_index=255, include_background=False, **options)
    y[..., :2] = masks[..., :2] = 255
    all_close(step(loss, x, masks.byte()), step(loss, x, y), 1e-12)


def test_ignored_pixels_do_not_mind_a_class_that_is_ruled_out():
    x, y = sample()
    y = y.clamp_max(1)
    y[..., :2] = 255
    loss, ruled_out, unlikely = DiceLoss(cross_entropy=1, ignore_index=255), x.clone(), x.clone()
    ruled_out[:, 2], unlikely[:, 2] = -torch.inf, -1000
    all_close(step(loss, ruled_out, y), step(loss, unlikely, y), 1e-12)


@both
def test_one_image_needs_no_batch(make):
    x, y = sample()
    close(make(reduction="none")(x[0], y[0, 0]), make()(x[:1], y[:1]))


@pytest.mark.parametrize("loss", [DiceLoss(ignore_index=9, cross_entropy=1, smooth=0), HausdorffLoss(ignore_index=9)])
def test_nothing_to_score_is_no_loss(loss):
    x, y = sample()
    assert not any(part.any() for part in step(loss, x, torch.full_like(y, 9)))


@both
@pytest.mark.parametrize("label", [3, -1, 0.5, torch.nan])
def test_a_label_of_no_class_is_refused(make, label):
    x, y = sample()
    with pytest.raises(ValueError, match=f"the label {label}, but the classes are 0 to 2"):
        make()(x, y.float().index_fill(3, torch.tensor(2), label))


@both
def test_a_label_that_cannot_be_refused_spoils_its_image(make, monkeypatch):
    monkeypatch.setattr("torchsim.losses.segmentation.holds_values", lambda _: False)
    x, y = sample()
    y[1, 0, 2, 2] = 3
    assert make(reduction="none")(x, y).isnan().tolist() == [False, True]


@both
@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({}, lambda x, y: (x[:, :1], y), 'activation="sigmoid"'),
        ({}, lambda x, y: (x, y[..., 1:]), "must have the input's shape"),
        ({}, lambda x, y: (x.long(), y), "must be floats"),
        ({}, lambda x, y: (x, 255 * one_hot(y)), "masks from 0 to 1, but it holds 255"),
        ({"activation": None}, lambda x, y: (5 * x, y), "not probabilities"),
        ({"weight": (1, 2)}, lambda x, y: (x, y), "each of the 3 classes"),
        ({"weight": -WEIGHT}, lambda x, y: (x, y), "at least 0"),
        ({"ignore_index": 0}, lambda x, y: (x, one_hot(y)), "must be labels"),
    ],
)
def test_bad_input_names_its_cause(make, options, change, message):
    loss = make(**options)
    with pytest.raises((ValueError, TypeError), match=message):
        loss(*change(*sample()))


def test_cross_entropy_needs_logits():
    with pytest.raises(ValueError, match="needs logits"):
        DiceLoss(activation=None, cross_entropy=1)


@pytest.mark.parametrize("loss", [DiceLoss(cross_entropy=1, ignore_index=1), HausdorffLoss()])
def test_second_derivatives_on_labels(loss):
    x, y = sample((3, 4))
    assert torch.autograd.gradgradcheck(lambda logits: loss(logits, y), x.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_logits_are_scored_in_float32(dtype):
    (x, y), loss = sample(), DiceLoss(cross_entropy=1)
    value, slope = step(loss, x.to(dtype).float(), y)
    with torch.autocast("cpu"):
        all_close(step(loss, x.to(dtype), y), [value, slope.to(dtype)], 1e-6)


@pytest.mark.parametrize(("activation", "classes"), [("softmax", 3), ("sigmoid", 1)])
def test_sure_mistakes_have_a_finite_cross_entropy(activation, classes):
    x, y = sample(classes=classes)
    theirs = monai.DiceCELoss(to_onehot_y=classes > 1, **{activation: True})
    agree(DiceLoss(activation=activation, cross_entropy=1), theirs, 1e4 * x.float(), y, 1e-5)


@pytest.mark.parametrize("activation", ["softmax", "sigmoid"])
@pytest.mark.parametrize("masks", [False, True])
def test_the_written_gradient_is_autograds(activation, masks):
    x, y = sample()
    y = torch.rand_like(x) if masks else y
    y = y.masked_fill(torch.rand(y.shape) < 0.2, 255)
    loss = DiceLoss(activation=activation, cross_entropy=2, weight=WEIGHT, alpha=0.2, ignore_index=255)
    all_close(step(loss, x, y)[1:], [torch.func.grad(loss)(x, y)], 1e-10)


@pytest.mark.parametrize("activation", ["softmax", "sigmoid"])
def test_dice_keeps_nothing_of_the_inputs_size_for_backward(activation):
    (x, y), saved = sample(), []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t) or t, lambda t: t):
        DiceLoss(activation=activation, cross_entropy=1)(x.requires_grad_(), y)
    assert {tensor.data_ptr() for tensor in saved if tensor.numel() >= y.numel()} == {x.data_ptr(), y.data_ptr()}


@both
def test_no_label_is_read_back(make):
    loss = make(weight=(1, 2, 3), ignore_index=255)
    x, y = (image.to("meta") for image in sample())
    assert all(part.is_meta for part in step(loss, x, y))
    with fake_cuda():
        assert loss(torch.empty(x.shape, device="cuda"), torch.empty(y.shape, device="cuda")).is_cuda


def test_a_network_trains_as_well_as_with_monais():
    labels = functional.interpolate(torch.randn(16, 3, 3, 3), (16, 16), mode="bilinear").argmax(1, keepdim=True)
    images = labels - 1 + 0.4 * torch.randn(labels.shape)

    def held_out_dice(loss):
        torch.manual_seed(0)
        net = torch.nn.Sequential(torch.nn.Conv2d(1, 8, 3, padding=1), torch.nn.ReLU(), torch.nn.Conv2d(8, 3, 1))
        optimizer = torch.optim.Adam(net.parameters(), 0.03)
        for _ in range(80):
            optimizer.zero_grad()
            loss(net(images[:8]), labels[:8]).backward()
            optimizer.step()
        return bilevel.dice(net(images[8:]).argmax(1, keepdim=True), labels[8:], classes=3).mean()

    ours = held_out_dice(DiceLoss(cross_entropy=1))
    assert ours > max(0.8, held_out_dice(monai.DiceCELoss(**LABELS)) - 0.005)


@shapes
@pytest.mark.parametrize("options", [{"include_background": True}, {"include_background": False, "reduction": "sum"}])
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_hausdorff_is_monais(size, options):
    x, y = sample(size)
    y[0], x[1, 2] = y[0].clamp_max(1), -9  # Each side lacks a class.
    agree(HausdorffLoss(exponent=1.5, **options), monai.HausdorffDTLoss(alpha=1.5, **options, **LABELS), x, y, 1e-6)


@shapes
def test_hausdorff_is_the_papers_formula(size):
    (x, y), spacing = sample(size), (2.5, 0.8, 1.1)[: len(size)]

    def squares(mask):
        return sum(ndimage.distance_transform_edt(side, spacing) for side in (mask, ~mask)) ** 2

    planes = zip(x.softmax(1).flatten(0, 1).numpy(), one_hot(y).flatten(0, 1).numpy(), strict=True)
    expected = np.mean([(p - q) ** 2 * (squares(p > 0.5) + squares(q > 0.5)) for p, q in planes])
    close(HausdorffLoss(spacing=spacing)(x, y) / expected, 1)


@pytest.mark.parametrize(("guess", "truth", "expected"), [(0, 0, 0), (1, 1, 0), (0, 1, 25), (1, 0, 25)])
def test_hausdorff_of_empty_or_full_masks(guess, truth, expected):
    close(HausdorffLoss(activation=None)(torch.full((3, 4), float(guess)), torch.full((3, 4), truth)), expected)


def test_an_ignored_margin_is_as_if_cropped_off():
    x, y = sample()
    y[..., 6:] = 255
    close(HausdorffLoss(ignore_index=255)(x, y), HausdorffLoss()(x[..., :6], y[..., :6]))

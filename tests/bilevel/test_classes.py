"""Several classes, labels and ignored pixels, and the faults that averaging or multiplying once hid."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from monai.losses import DiceLoss
from monai.metrics import compute_dice, compute_iou
from torch.nn import functional

from tests.helpers import close, gradients
from torchsim import bilevel, losses, metrics

METRICS = [name for name in metrics.names() if name in bilevel.scores.MEASURES]
LOSSES = [name for name in METRICS if name in losses.names()]
PLAIN = {"window_size": None, "foreground": 1}


def one_hot(labels, classes):
    return functional.one_hot(labels, classes).movedim(-1, 1)


def square(side, size, corner):
    image = torch.zeros(size, size)
    image[corner : corner + side, corner : corner + side] = 1
    return image


@pytest.mark.parametrize("name", METRICS)
def test_each_channel_is_its_own_mask_and_labels_are_the_same(name, backend):
    metric, (guess, truth) = metrics.get(name), torch.randint(3, (2, 2, 20, 24))
    x, y = one_hot(guess, 3), one_hot(truth, 3)
    expected = torch.stack([metric(x[:, [c]], y[:, [c]], window_size=8) for c in range(3)])
    for given_x, given_y, options in [
        (x.float(), y.bool(), {}),
        (x, truth, {}),
        (x.byte(), truth[:, None].byte(), {}),
        (guess, truth, {"classes": 3}),
    ]:
        close(metric(given_x, given_y, window_size=8, **options), expected.mean(0))
    close(metric(guess[0], truth[0], window_size=8, classes=3, include_background=False), expected[1:, 0].mean())


@pytest.mark.parametrize("name", ["percentage_error", "overlap", "ape"])
def test_every_pixel_wrong_is_the_worst_loss_and_has_a_gradient(name):
    target = one_hot(torch.randint(2, (1, 40, 40)), 2).float()
    close(losses.get(name)(1 - target, target), 1)
    _, slope = gradients(lambda x: losses.get(name)(x, target), 0.99 - 0.98 * target)
    assert (slope * (2 * target - 1) <= 0).all()
    assert slope.any()


@given(st.integers(2, 5), st.integers(1, 4), st.booleans())
def test_plain_dice_and_iou_are_those_of_monai(classes, batch, background):
    labels, logits = torch.randint(classes, (batch, 37, 41)), torch.randn(batch, classes, 37, 41)
    options = {"include_background": background, **PLAIN}
    for index in ("dice", "jaccard"):
        theirs = DiceLoss(background, to_onehot_y=True, softmax=True, jaccard=index == "jaccard")
        ours = losses.OverlapLoss(index=index, **options)
        expected = gradients(lambda x, loss=theirs: loss(x, labels[:, None]), logits)
        for actual, wanted in zip(
            gradients(lambda x, loss=ours: loss(x.softmax(1), labels), logits), expected, strict=True
        ):
            close(actual, wanted, 1e-6)
    guess, truth = one_hot(logits.argmax(1), classes), one_hot(labels, classes)
    close(bilevel.overlap(guess, labels, **options), compute_dice(guess, truth, background).mean(1))
    close(bilevel.overlap(guess, labels, index="jaccard", **options), compute_iou(guess, truth, background).mean(1))


@pytest.mark.parametrize("index", ["dice", "jaccard", "ochiai", "simpson", "kulczynski_2"])
def test_empty_windows_reward_being_nearly_empty(index):
    target, loss = square(40, 256, 100), losses.OverlapLoss(index=index)
    assert loss((20 * target - 10).sigmoid(), target) < 0.005 < loss(0 * target, target)
    _, slope = gradients(lambda x: loss(x, target), (target + 0.5 * torch.rand(256, 256)).clamp_max(1))
    assert (slope[:96] > 0).all()


def test_ape_gh_is_bad_if_either_part_is():
    target = square(8, 32, 4)
    nearly = target.clone()
    nearly[4, 4] = 0
    for function in (bilevel.ape_gh, losses.APEGHLoss()):
        assert function(nearly, target) < 0.05
        assert min(function(1 - target, target), function(square(8, 32, 20), target)) > 0.8


def test_an_even_grey_has_no_contours():
    close(losses.GradientHistogramLoss()(torch.full((32, 32), 0.5), torch.zeros(32, 32)), 0)


@pytest.mark.parametrize("name", METRICS)
@pytest.mark.parametrize("classes", [1, 3])
@pytest.mark.parametrize("ignored", [255, -100])
def test_ignored_pixels_count_for_nothing(name, classes, ignored):
    guess, truth = torch.randint(max(classes, 2), (2, 2, 32, 24))
    x = (one_hot(guess, 3) if classes == 3 else guess[:, None]).float()
    marked, changed = truth.clone(), x.clone()
    marked[:, 12:] = ignored
    changed[:, :, 12:] = 1 - x[:, :, 12:]
    options = {"ignore_index": ignored, "window_size": 8}
    metric = metrics.get(name)
    score = metric(x, marked, **options)
    close(metric(changed, marked, **options), score, 0)
    if name in ("percentage_error", "overlap", "ape", "connected_components"):  # These see no neighbours.
        close(score, metric(x[:, :, :12], truth[:, :12], window_size=8))
    close(metric(x, torch.full_like(truth, ignored), **options), [metric.best] * 2)
    if name in LOSSES:
        loss = losses.get(name, reduction="none", **options)
        close(loss(x, marked), (score - metric.best).abs())
        _, slope = gradients(lambda chances: loss(chances, marked), 0.2 + 0.6 * x)
        assert (bool(slope[:, :, :12].any()), bool(slope[:, :, 12:].any())) == (True, False)


def test_a_class_that_is_ignored_is_left_out_of_the_mean():
    guess, truth = torch.tensor([[1, 1, 2, 2]]), torch.tensor([[0, 1, 1, 2]])
    close(bilevel.overlap(guess, truth, classes=3, ignore_index=0, **PLAIN), 2 / 3)


def test_doubtful_labels_are_named():
    chances, labels = torch.rand(2, 2, 8, 8).softmax(1), torch.randint(2, (2, 8, 8))
    marked = labels.index_fill(1, torch.tensor(0), 255)
    with pytest.raises(ValueError, match=r"label 255.*0 to 1.*ignore_index"):
        losses.OverlapLoss()(chances, marked)
    with pytest.raises(ValueError, match="ignore_index"):
        losses.OverlapLoss()(chances[:, :1], marked.byte())
    with pytest.raises(ValueError, match=r"target\[:, None\]"):
        losses.OverlapLoss()(chances, labels.byte())
    with pytest.raises(ValueError, match="classes"):
        bilevel.overlap(2 * labels[0] + labels[1], labels[0])


SOFT_LOSSES = ["overlap", "percentage_error", "ape", "gradient_histogram", "ape_gh"]


@pytest.mark.parametrize("name", SOFT_LOSSES)
@pytest.mark.parametrize("deviation", [0.01, 0.1, 3])
@pytest.mark.parametrize("channels", [1, 3])
def test_logits_are_refused(name, deviation, channels):
    with pytest.raises(ValueError, match="softmax or sigmoid"):
        losses.get(name)(deviation * torch.randn(2, channels, 16, 16), torch.randint(2, (2, 16, 16)))


def test_the_ringing_of_resized_probabilities_is_taken():
    masks = torch.rand(2, 1, 8, 8).round()
    resized, target = [torch.nn.functional.interpolate(masks, 64, mode=mode) for mode in ("bicubic", "nearest")]
    assert resized.min() < -0.1
    assert losses.OverlapLoss()(resized, target) < 0.5

"""Images with nothing to score stay out of means."""

import pytest
import torch

from tests.helpers import close, fake_cuda, noisy_pair
from torchsim import losses, metrics
from torchsim.evaluate import Accumulator, as_torchmetric

X, Y = noisy_pair(2, 3, 24, 24)
SECOND = torch.tensor([False, True]).view(2, 1, 1, 1).expand(2, 1, 24, 24)
CORNER = SECOND.clone()
CORNER[0, 0, 0, 0] = True
GUESS, LABELS = torch.randint(3, (2, 2, 1, 24, 24))
VOID = LABELS.masked_fill(~SECOND, 255)

# The first image of each has nothing to score.
CASES = [
    ("ssim", X, Y, {"mask": SECOND}),
    ("ssim", X, Y, {"mask": SECOND, "preset": "3dgs"}),
    ("ssim", X, Y, {"mask": CORNER, "crop": 2}),
    ("ssim", X, Y, {"mask": CORNER, "sigma": 0.2}),
    ("ssim", X, Y, {"mask": SECOND | torch.tensor([True, False, True]).view(3, 1, 1), "luma": True}),
    ("psnr", X, Y, {"mask": SECOND.float()}),
    ("psnr", X, Y, {"mask": CORNER, "crop": 1}),
    ("ms_ssim", X, Y, {"mask": SECOND, "scales": 2}),
    ("ssim_distance", X, Y, {"mask": SECOND, "window": "whole"}),
    ("worst_ssim", X, Y, {"mask": SECOND}),
    ("iou", GUESS, VOID, {"classes": 3, "ignore_index": 255}),
    ("ape", GUESS[:, 0], VOID[:, 0], {"classes": 3, "ignore_index": 255}),
    ("dice", (GUESS > 0) & SECOND, (LABELS > 0) & SECOND, {}),
    ("dice", (GUESS > 0) | ~SECOND, (LABELS > 0) | ~SECOND, {"foreground": 0}),
    ("hausdorff", GUESS * SECOND, LABELS * SECOND, {"classes": 3, "include_background": False, "percentile": 95}),
]


@pytest.mark.parametrize("make", [Accumulator, as_torchmetric])
@pytest.mark.parametrize(("name", "x", "y", "options"), CASES)
def test_an_empty_image_is_counted_in_place_of_its_score(make, name, x, y, options):
    mean = make(name, **options)
    mean.update(x, y)
    close(mean.compute(), metrics.get(name)(x, y, **options)[1], 1e-5)
    assert mean.empty == 1


@pytest.mark.parametrize("name", metrics.names())
def test_an_ordinary_image_is_not_empty(name):
    metric = metrics.get(name)
    assert metric.is_empty(X.round(), Y.round()).tolist() == [False, False]
    assert metric.is_empty(X[0].round(), Y[0].round()).tolist() is False


@pytest.mark.parametrize(
    ("name", "option"), [("lpips", "mask"), ("texture_distance", "mask"), ("texture_distance", "target_mask")]
)
def test_the_masks_of_other_families_can_be_empty(name, option):
    assert metrics.get(name).is_empty(X, Y[:1], **{option: SECOND}).tolist() == [True, False]


@pytest.mark.parametrize("guess", [torch.eye(4), torch.full((4, 4), torch.nan)])
def test_a_wrong_guess_at_an_empty_reference_counts(guess):
    assert not metrics.get("dice").is_empty(guess, torch.zeros(4, 4))


@pytest.mark.parametrize("pooled", [False, True])
def test_only_empty_images_have_no_mean(pooled):
    mean = Accumulator("dice")
    mean.update(torch.zeros(4, 4), torch.zeros(4, 4))
    assert mean.compute(pooled=pooled).isnan()


@pytest.mark.parametrize(("name", "option"), [("ssim", "mask"), ("iou", "ignore_index"), ("ape", "ignore_index")])
def test_emptiness_reads_nothing_back(name, option):
    with fake_cuda():
        x = torch.empty(2, 1, 16, 16, device="cuda")
        assert metrics.get(name).is_empty(x, x, **{option: x if option == "mask" else 255}).is_cuda


@pytest.mark.parametrize(
    "loss",
    [
        losses.SSIMLoss(),
        losses.SSIMLoss(exponents=(1, 2, 2), border="zeros"),
        losses.L1SSIMLoss(),
        losses.SSIMDistanceLoss(p=3),
        losses.MSSSIMLoss(scales=2),
        losses.MSSSIMLoss(scales=2, preset="monai"),
    ],
)
def test_a_channel_that_the_mask_empties_is_left_out(loss, backend):
    mask = torch.tensor([True, False, True]).view(1, 3, 1, 1)
    close(loss(X, Y, mask=mask), loss(X[:, ::2], Y[:, ::2]))

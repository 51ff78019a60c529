"""Five axes that may be the frames of a video are not scored as a volume."""

import pytest
import torch

from tests.helpers import close, noisy_pair
from torchsim import bilevel, losses, metrics, ssim

X, Y = noisy_pair(1, 15, 3, 24, 24)
BORDERS = [{"border": "reflect"}, {"preset": "3dgs"}, {"preset": "monodepth2"}, {"window": "whole"}]


@pytest.mark.parametrize("options", BORDERS)
@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("name", ["ssim", "ms_ssim", "ssim_distance", "worst_ssim"])
def test_the_ssim_family_refuses_video(name, channels, options):
    with pytest.raises(ValueError, match=r"flatten\(0, 1\)"):
        metrics.get(name)(X[:, :, :channels], Y[:, :, :channels], **options)


@pytest.mark.parametrize("loss", [losses.SSIMLoss, losses.L1SSIMLoss, losses.MSSSIMLoss, losses.SSIMDistanceLoss])
def test_its_losses_refuse_a_short_clip(loss):
    with pytest.raises(ValueError, match=r"flatten\(0, 1\)"):
        loss(border="reflect")(X[:, :2], Y[:, :2])


@pytest.mark.parametrize("score", [bilevel.hausdorff, bilevel.surface_dice, bilevel.ape, losses.OverlapLoss()])
def test_the_scores_of_masks_refuse_video(score):
    with pytest.raises(ValueError, match=r"flatten\(0, 1\)"):
        score(X.round(), Y.round())


@pytest.mark.parametrize(
    ("score", "by_axis", "options"), [(ssim, (1, 11, 11), {"border": "reflect"}), (bilevel.ape, (1, 32, 32), {})]
)
def test_a_window_for_each_axis_says_that_it_is_a_volume(score, by_axis, options):
    x, y = X.round(), Y.round()
    close(score(x, y, window_size=by_axis, **options)[0], score(x[0], y[0], **options).mean())


def test_a_spacing_for_each_axis_says_that_it_is_a_volume():
    assert bilevel.hausdorff(Y.round(), Y.round(), spacing=(1, 1, 1)) == 0


def test_a_thin_volume_of_labels_is_no_video():
    labels = torch.randint(5, (1, 1, 3, 8, 8))
    assert bilevel.hausdorff(labels, labels, classes=5) == 0

"""Find the turn, the scale and the shift between two views by descending SSIM through kornia's warps."""

import argparse

import pywt.data
import torch
from kornia.geometry import get_affine_matrix2d, warp_affine
from torch.nn import functional

from torchsim.losses import SSIMLoss

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=60, help="at each of four sizes")
steps = parser.parse_args().steps
torch.manual_seed(0)


def warp(image, pose):
    """A pose is a turn in radians, the logarithm of a scale, and a shift as shares of the side."""
    side = image.shape[-1]
    matrix = get_affine_matrix2d(
        translations=side * pose[None, 2:],
        center=torch.full((1, 2), (side - 1) / 2),
        scale=pose[1].exp().expand(1, 2),
        angle=pose[:1].rad2deg(),
    )
    return warp_affine(image, matrix[:, :2], (side, side))


def describe(label, pose):
    turn, scale, across, down = pose.detach()
    print(f"{label:8} turn {turn.rad2deg():.2f}°, scale {scale.exp():.4f}, shift {512 * across:.2f}, {512 * down:.2f}")


# The second view is also darker and noisy, which SSIM forgives.
moving, truth = torch.tensor(pywt.data.camera())[None, None] / 255, torch.tensor([0.15, 0.08, 0.04, -0.03])
fixed = 0.7 * warp(moving, truth) + 0.02 * torch.randn_like(moving)
describe("Truth", truth)

pose, criterion = torch.zeros(4, requires_grad=True), SSIMLoss(window_size=7, data_range=1)
for factor in (16, 8, 4, 2):  # Small images show a large motion, and large ones make it exact.
    source, target = functional.avg_pool2d(moving, factor), functional.avg_pool2d(fixed, factor)
    optimizer = torch.optim.Adam([pose], lr=factor / 1000)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        overlap = warp(torch.ones_like(source), pose.detach()) > 0.999
        optimizer.zero_grad()
        criterion(warp(source, pose), target, mask=overlap).backward()
        optimizer.step()
        schedule.step()
    describe(f"1/{factor} size", pose)

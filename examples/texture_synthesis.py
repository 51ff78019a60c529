"""Grow a texture from noise with the sliced Wasserstein loss and with the STSIM-2 loss, and write both beside it."""

import argparse

import pywt.data
import torch

import torchsim
from torchsim import losses

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=300)
parser.add_argument("--output", default="textures.png")
arguments = parser.parse_args()

target = torch.tensor(pywt.data.camera()[410:506, 410:506]) / 255  # Grass.
criteria = {"blocks": losses.SlicedWassersteinLoss(), "STSIM-2": losses.STSIM2Loss()}


def print_scores(label, image):
    distance = torchsim.texture.sliced_wasserstein(image, target)
    print(f"{label:10}{distance:10.4f}{torchsim.stsim2(image, target):10.3f}", flush=True)


torch.manual_seed(0)
noise, results = 0.5 + 0.1 * torch.randn_like(target), [target]
print(f"{'':10}{'W₁':>10}{'STSIM-2':>10}")
print_scores("noise", noise)
for name, criterion in criteria.items():
    image, loss = noise.clone().requires_grad_(), criterion.with_target(target)
    optimizer = torch.optim.Adam([image], 0.05, eps=1e-12)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, arguments.steps)
    for _ in range(arguments.steps):
        optimizer.zero_grad()
        loss(image).backward()
        optimizer.step()
        schedule.step()
    results.append(image.detach())
    print_scores(name, results[-1])
torchsim.io.write_image(arguments.output, torch.cat(results, 1))
print(f"Wrote {arguments.output}")

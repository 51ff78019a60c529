"""Train a non-local means layer, with a small network that makes its guide, and score it on a held-out photograph."""

import argparse

import pywt.data
import torch
from torch import nn

import torchsim

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=400)
steps = parser.parse_args().steps


class GuidedNLMeans(nn.Module):
    """The network learns what to compare, and the layer how strongly to smooth."""

    def __init__(self):
        super().__init__()
        self.features = nn.Sequential(nn.Conv2d(1, 8, 5, padding=2), nn.ReLU(), nn.Conv2d(8, 3, 3, padding=1))
        self.smooth = torchsim.denoise.NLMeans(h=0.06, sigma=0, patch=3, search=11, data_range=1)

    def forward(self, noisy):
        return self.smooth(noisy, guide=noisy + self.features(noisy - 0.5))


torch.manual_seed(0)
photographs = torch.stack([torch.tensor(pywt.data.ascent()), torch.tensor(pywt.data.aero())]) / 255
train = torchsim.transforms.extract_blocks(photographs, 48, stride=16).reshape(-1, 1, 48, 48)
clean = torch.tensor(pywt.data.camera())[None, None] / 255
noisy, model, criterion = clean + 0.1 * torch.randn_like(clean), GuidedNLMeans(), torchsim.losses.PSNRLoss(data_range=1)


def print_score(label, denoise):
    with torch.no_grad():
        print(f"{label:24}{torchsim.psnr(denoise(noisy), clean, data_range=1).item():6.2f} dB", flush=True)


print_score("noisy", nn.Identity())
print_score("nl_means, no arguments", torchsim.nl_means)
print_score("before training", model)
optimizer = torch.optim.Adam(model.parameters(), 0.01)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
for _ in range(steps):
    target = train[torch.randint(len(train), (4,))]
    optimizer.zero_grad()
    criterion(model(target + 0.1 * torch.randn_like(target)), target).backward()
    optimizer.step()
    schedule.step()
print_score("after training", model)

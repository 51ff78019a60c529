"""Train a small denoising network on a torchvision data set, under autocast, and validate it with accumulators."""

import argparse
import tempfile
from pathlib import Path

import pywt.data
import torch
from PIL import Image
from torch import nn
from torch.utils.data import DataLoader, RandomSampler
from torchvision.datasets import ImageFolder
from torchvision.transforms import v2

from torchsim.evaluate import Accumulator
from torchsim.losses import SSIMLoss

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", type=Path, help="a folder with train/ and val/, each laid out for ImageFolder")
parser.add_argument("--steps", type=int, default=100, help="in each of three epochs")
arguments = parser.parse_args()
device = "cuda" if torch.cuda.is_available() else "cpu"
torch.manual_seed(0)


def write_samples(root):
    """Stand-ins for your own data: the photographs that PyWavelets ships."""
    for split, name in (("train", "ascent"), ("train", "aero"), ("val", "camera")):
        (root / split / "photos").mkdir(parents=True, exist_ok=True)
        Image.fromarray(getattr(pywt.data, name)()).save(root / split / "photos" / f"{name}.png")
    return root


class Denoiser(nn.Module):
    def __init__(self, width=16):
        super().__init__()
        self.noise = nn.Sequential(
            nn.Conv2d(1, width, 5, padding=2),
            nn.ReLU(),
            nn.Conv2d(width, width, 3, padding=1),
            nn.ReLU(),
            nn.Conv2d(width, 1, 3, padding=1),
        )

    def forward(self, noisy):
        return noisy - self.noise(noisy - 0.5)


scratch = tempfile.TemporaryDirectory()
root = arguments.data or write_samples(Path(scratch.name))
to_floats = v2.Compose([v2.Grayscale(), v2.ToImage(), v2.ToDtype(torch.float32, scale=True)])
training = ImageFolder(root / "train", v2.Compose([v2.RandomCrop(48), v2.RandomHorizontalFlip(), to_floats]))
validation = ImageFolder(root / "val", to_floats)
batches = DataLoader(training, batch_size=4, sampler=RandomSampler(training, num_samples=4 * arguments.steps))
add_noise = v2.GaussianNoise(sigma=0.1)

model, criterion = Denoiser().to(device), SSIMLoss(data_range=1)
optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 3 * arguments.steps)

for epoch in range(1, 4):
    for clean, _ in batches:
        clean = clean.to(device)
        with torch.autocast(device, torch.bfloat16):  # The loss still runs in float32.
            restored = model(add_noise(clean))
            loss = nn.functional.l1_loss(restored, clean) + 0.1 * criterion(restored, clean)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()

    psnr, ssim = Accumulator("psnr"), Accumulator("ssim")
    with torch.no_grad():
        for clean, _ in DataLoader(validation):
            clean = clean.to(device)
            restored = model(add_noise(clean)).clamp(0, 1)
            psnr.update(restored, clean)
            ssim.update(restored, clean)
    print(f"Epoch {epoch}: PSNR {psnr.compute():.2f} dB, SSIM {ssim.compute():.3f}", flush=True)
scratch.cleanup()

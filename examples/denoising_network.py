"""Train a small denoising network with each of four losses, under autocast, and score it on a held-out photograph."""

import argparse

import pywt.data
import torch
from torch import nn

import torchsim
from torchsim import losses

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=150)
steps = parser.parse_args().steps
device = "cuda" if torch.cuda.is_available() else "cpu"


def patches(*photographs, stride):
    images = torch.stack([torch.tensor(photograph) for photograph in photographs]).to(device) / 255
    return torchsim.transforms.extract_blocks(images, 48, stride=stride).reshape(-1, 1, 48, 48)


def add_noise(images):
    return images + 0.1 * torch.randn_like(images)


def print_scores(label, images):
    scores = torchsim.psnr(images, clean), torchsim.ssim(images, clean), torchsim.ms_ssim(images, clean, scales=3)
    print(f"{label:14}", *(f"{score.mean():8.3f}" for score in scores), flush=True)


torch.manual_seed(0)
train, clean = patches(pywt.data.ascent(), pywt.data.aero(), stride=16), patches(pywt.data.camera(), stride=48)
noisy = add_noise(clean)
print(f"{'':14}     PSNR     SSIM  MS-SSIM")
print_scores("noisy", noisy)

criteria = {
    "MSE": nn.MSELoss(),
    "SSIM": losses.SSIMLoss(data_range=1),
    "MS-SSIM": losses.MSSSIMLoss(data_range=1, scales=3),
    "SSIM distance": losses.SSIMDistanceLoss(data_range=1),
}
for name, criterion in criteria.items():
    torch.manual_seed(1)
    layers = [nn.Conv2d(1, 12, 5, padding=2), nn.ReLU(), nn.Conv2d(12, 12, 3, padding=1), nn.ReLU()]
    network = nn.Sequential(*layers, nn.Conv2d(12, 1, 3, padding=1)).to(device)
    optimizer = torch.optim.Adam(network.parameters(), 5e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        target = train[torch.randint(len(train), (4,))]
        batch = add_noise(target)
        with torch.autocast(
            device, torch.bfloat16
        ):  # The network runs in half precision, and the loss still in float32.
            loss = criterion(batch - network(batch - 0.5), target)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    with torch.no_grad():
        print_scores(name, (noisy - network(noisy - 0.5)).clamp(0, 1))

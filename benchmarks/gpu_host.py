"""The Python time of a step on a GPU, beside that of MSE: python -m benchmarks.gpu_host

Tiny CPU tensors go through Triton's real launcher to a driver that does nothing, so what is timed is the host alone.
"""

from functools import partial
from unittest import mock

import torch

import torchsim
from benchmarks.harness import in_turns, start
from tests.ptx import driver
from torchsim import losses
from torchsim.core import ranges
from torchsim.kernels.operation import Operation


def step(loss, x, y):
    loss(x, y).backward()
    x.grad = None


def main():
    rounds = start(__doc__).rounds
    x, y = torch.rand(2, 3, 16, 16, requires_grad=True), torch.rand(2, 3, 16, 16)
    contenders = {
        "MSELoss": torch.nn.MSELoss(),
        "SSIMLoss": losses.SSIMLoss(),
        "L1SSIMLoss": losses.L1SSIMLoss(),
        'L1SSIMLoss(preset="3dgs")': losses.L1SSIMLoss(preset="3dgs"),
        'SSIMLoss(border="reflect")': losses.SSIMLoss(border="reflect"),
        "SSIMLoss, mask": losses.SSIMLoss(mask=torch.rand(16, 16) > 0.5),
        "SSIMDistanceLoss": losses.SSIMDistanceLoss(),
        "MSSSIMLoss": losses.MSSSIMLoss(border="zeros"),
    }
    steps = {name: partial(step, loss, x, y) for name, loss in contenders.items()}
    steps["ssim, forward alone"] = partial(torchsim.ssim, y, y)
    ranges._checked_devices.add(x.device)  # As a GPU is, after its first call.
    with (
        driver.installed(),
        mock.patch.object(Operation, "check", lambda _, kernel, key, *args: kernel.passed.add(key)),
    ):
        seconds = in_turns(steps, 4 * rounds)
    for name, taken in seconds.items():
        print(f"{name:30}{1e6 * taken:6.0f} µs{taken / seconds['MSELoss']:7.2f}×")


if __name__ == "__main__":
    main()

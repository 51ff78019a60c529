"""Each Triton kernel that a default call starts: python -m benchmarks.gpu_kernels [TARGET ...]

It gives the registers, the bytes that spill, and the seconds that compiling takes if Triton's cache is empty.
"""

import sys
import time
from functools import partial
from unittest import mock

import torch

import torchsim
from benchmarks.gpu_counts import BATCH, DENOISERS, counted, every_loss, image
from benchmarks.machine_code import build
from torchsim import affine, losses, metrics
from torchsim.evaluate.diagnostics.doctor import _network

TARGETS = 75, 80, 89, 90, 120


def default_launches(target):
    """One launch of each variant for a target, with the name of the first call that starts it."""
    x, y = image(*BATCH), image(*BATCH, grad=False)
    calls = {name: partial(loss, target=y) for name, loss in every_loss().items()}
    calls |= {
        "SSIMLoss, mask": partial(losses.SSIMLoss(), target=y, mask=image(*BATCH, dtype=torch.bool, grad=False)),
        "SSIMLoss, 3dgs": partial(losses.SSIMLoss(preset="3dgs"), target=y),
        "L1SSIMLoss, 3dgs": partial(losses.L1SSIMLoss(preset="3dgs"), target=y),
        "SSIMLoss, volumes": lambda x: losses.SSIMLoss()(x.view(1, 1, -1, *BATCH[2:]), y.view(1, 1, -1, *BATCH[2:])),
        "nl_regression, volumes": lambda x: torchsim.nl_regression(x.view(1, 1, -1, *BATCH[2:]), sigma=0.1),
        "A network's layer and heads": partial(_network, y=y),
        "wasserstein_distortion": partial(torchsim.perceptual.wasserstein_distortion, target=y, net=lambda x: x),
        "ssim_map": partial(torchsim.ssim_map, target=y),
        "self_similarity": lambda _: torchsim.self_similarity(y).mean,
        "best_matches": lambda _: affine.best_matches(y[:, 0]).score,
        "distance_transform": lambda _: torchsim.bilevel.distance_transform(y),
    }
    for name, denoiser in DENOISERS.items():
        calls[name] = denoiser
        calls[f"{name}, forward"] = lambda _, denoiser=denoiser: denoiser(y)
    for name in sorted(set(metrics.names()) - {*torchsim.bilevel.__all__, *torchsim.perceptual.__all__}):
        calls[name] = lambda _, name=name: metrics.get(name).function(y, y)
    found = {}
    with mock.patch("torchsim.kernels.toolkit.launch.has_tensor_cores", return_value=target >= 80):
        for name, call in calls.items():
            for launch in counted(call, x)[0].launches:
                found.setdefault((launch.kernel, launch.variant), (name, launch))
    return list(found.values())


def main(*targets):
    print("| Call | Kernel | Target | Registers | Spilled bytes | Seconds |")
    for target in targets or TARGETS:
        for name, launch in default_launches(target):
            start = time.perf_counter()
            binary = build(launch, target, reads_code=False)
            cells = (
                name,
                launch.kernel.name,
                target,
                binary.registers,
                binary.spilled,
                f"{time.perf_counter() - start:.1f}",
            )
            print("|", *[f"{cell} |" for cell in cells], flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

"""Each form of SSIM against the plain step, and a small step against MSE: python -m benchmarks.ssim_forms"""

import math
from functools import partial

import torch
from monai.losses import SSIMLoss as MonaiLoss

import torchsim
from benchmarks.harness import in_turns, peak_bytes, report, start
from benchmarks.ssim import LARGE, SMALL, pair, step
from torchsim.losses import L1SSIMLoss, MSSSIMLoss, SSIMLoss

VOLUMES = {SMALL: (1, 1, 96, 128, 128), LARGE: (1, 1, 216, 240, 240)}  # As many voxels as those have pixels.
BORDERS = ("reflect", "symmetric", "replicate", "circular", "zeros")


def forms(shape):
    x, y = pair(shape)
    losses = {
        "plain": SSIMLoss(),
        **{f"border {border}": SSIMLoss(border=border) for border in BORDERS},
        "mask": SSIMLoss(mask=torch.rand(shape[0], 1, *shape[2:]) > 0.2),
        "a range for each image": SSIMLoss(data_range=y.amax((1, 2, 3))),
        "with L1": L1SSIMLoss(),
        "MS-SSIM": MSSSIMLoss(),
        "ssim_terms": lambda a, b: torchsim.ssim_terms(a, b).structure.mean(),
    }
    steps = {name: partial(step, loss, x, y) for name, loss in losses.items()}
    return steps | {"volume": partial(step, SSIMLoss(), *pair(VOLUMES[shape[:4]]))} if shape in VOLUMES else steps


def build_step(name, shape):
    return forms(shape)[name]


def main():
    rounds = start(__doc__).rounds
    for shape in (SMALL, LARGE):
        report(f"A step at {shape}, and for the volume at {VOLUMES[shape]}", in_turns(forms(shape), rounds))
    losses = {"MSE": torch.nn.MSELoss(), "SSIM": SSIMLoss()}
    for shape in ((1, 1, 16, 16), (1, 3, 16, 16)):
        steps = {name: partial(step, loss, *pair(shape)) for name, loss in losses.items()}
        report(f"1,000 steps at {shape}", {name: 1000 * time for name, time in in_turns(steps, rounds).items()})
    x, y = [(255 * image).byte() for image in pair(LARGE)]

    def defined_psnr():
        with torchsim.backend("torch"):
            torchsim.psnr(x, y)

    report(
        f"PSNR of bytes at {LARGE}",
        in_turns({"torchsim": partial(torchsim.psnr, x, y), "definition": defined_psnr}, rounds),
    )
    shape = (1, 1, 64, 64, 64)
    losses = {"torchsim": SSIMLoss(), "MONAI": MonaiLoss(spatial_dims=3)}
    report(
        f"A step at {shape}", in_turns({name: partial(step, loss, *pair(shape)) for name, loss in losses.items()}, 2)
    )
    print("\nPeak extra memory of a step, in inputs")
    for name in ("plain", "border reflect", "mask"):
        peaks = [
            peak_bytes(build_step, (name, (1, 3, 200, 200)), (name, s)) / (4 * math.prod(s)) for s in (SMALL, LARGE)
        ]
        print(f"  {name:44}{peaks[0]:8.2f}{peaks[1]:8.2f}", flush=True)


if __name__ == "__main__":
    main()

"""Grow eight textures from noise, and judge them by plenoptic's statistics: python -m benchmarks.synthesis [LOSS ...]

The error is ‖s(result) − s(target)‖ / ‖s(target)‖, where s is the statistics of Portilla and Simoncelli (2000).
"""

import sys
import tempfile
import time
from pathlib import Path

import torch
from plenoptic.models import PortillaSimoncelli

from benchmarks.harness import data_folder, start
from torchsim import io, losses
from torchsim.demo.experiments import synthesise

TEXTURES = ("bark", "brick", "bubbles", "grass", "leather", "raffia", "straw", "weave")
SIDE, STEPS = 128, 300


def main():
    names = [word for word in sys.argv[1:] if word in losses.names()] or ["sliced_wasserstein", "stsim2", "lri_plus"]
    sys.argv = [word for word in sys.argv if word not in names]
    start(__doc__)
    images = torch.stack([io.read_image(min((data_folder() / "rotated" / name).glob("*.png"))) for name in TEXTURES])
    targets, others = images[..., :SIDE, :SIDE] / 255, images[..., 256 : 256 + SIDE, 256 : 256 + SIDE] / 255
    statistics = PortillaSimoncelli((SIDE, SIDE), n_scales=3, spatial_corr_width=7)
    wanted = statistics(targets)

    def report(label, results, seconds=None):
        errors = ((statistics(results) - wanted).norm(dim=-1) / wanted.norm(dim=-1)).flatten()
        cells = [f"{error:.3f}" for error in errors]
        print(f"| {label} |", *(f"{cell} |" for cell in cells), f"{seconds:.0f} s" if seconds else "", flush=True)

    print("| |", *(f"{name} |" for name in TEXTURES))
    report("A second patch", others)
    pictures = [targets, others]
    for name in names:
        began = time.perf_counter()
        pictures.append(synthesise(losses.get(name), targets, STEPS)[1])
        report(name, pictures[-1], time.perf_counter() - began)
    path = Path(tempfile.gettempdir(), "torchsim-synthesis.png")
    io.write_image(path, torch.cat([torch.cat(list(row), -1) for row in pictures], -2))
    print(f"The targets, the second patches and the results are the rows of {path}")


if __name__ == "__main__":
    main()

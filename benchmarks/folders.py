"""Scoring a folder of 500 pairs of 512×512 colour PNGs: python -m benchmarks.folders"""

import os
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import skimage.data
import torch
from PIL import Image
from skimage.metrics import structural_similarity

import torchsim
from benchmarks.harness import in_turns, peak_bytes, report, start
from torchsim.evaluate import compare_folders
from torchsim.evaluate.comparing.sources import FolderPairs


def make_folders(root, count):
    clean = torch.from_numpy(skimage.data.astronaut()).permute(2, 0, 1) / 255
    for side, image in {"input": clean + 0.02 * torch.randn_like(clean), "target": clean}.items():
        (root / side).mkdir(parents=True)
        torchsim.io.write_image(root / side / "0.png", image)
        for index in range(1, count):
            os.link(root / side / "0.png", root / side / f"{index}.png")
    return root


def plain_loop(root):
    for path in (root / "input").iterdir():
        structural_similarity(
            np.array(Image.open(path)), np.array(Image.open(root / "target" / path.name)), channel_axis=2
        )


def decode(root, workers):
    for _ in torch.utils.data.DataLoader(
        FolderPairs(root / "input", root / "target"), 8, num_workers=workers, collate_fn=len
    ):
        pass


def build(root, workers):
    return partial(compare_folders, root / "input", root / "target", ["ssim"], workers=workers, device="cpu")


def main():
    arguments = start(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        few, many = (make_folders(Path(folder, str(count)), count) for count in (50, 500))
        batch = [image.repeat(10, 1, 1, 1) for image in FolderPairs(few / "input", few / "target")[0]]
        contenders = {
            "torchsim": build(many, arguments.threads),
            "decoding alone": partial(decode, many, arguments.threads),
            "SSIM alone": lambda: [torchsim.ssim(*batch) for _ in range(50)],
            "Pillow and scikit-image": partial(plain_loop, many),
        }
        build(few, 0)()
        report("500 pairs", in_turns(contenders, arguments.rounds, warm=False))
        for root in (few, many):
            print(
                f"Peak extra memory for {root.name} pairs, in one process: "
                f"{peak_bytes(build, (few, 0), (root, 0)) / 1e6:.0f} MB"
            )


if __name__ == "__main__":
    main()

"""How far descending each texture loss from noise cuts its exact distance: python -m benchmarks.texture_losses"""

import tempfile
import time
from pathlib import Path

import skimage.data
import torch

import torchsim
from benchmarks.harness import start
from torchsim import losses, metrics, texture
from torchsim.demo.showcase import synthesise


def main():
    start(__doc__)
    targets = (
        torch.stack([torch.from_numpy(f()[:128:2, :128:2].copy()) for f in (skimage.data.grass, skimage.data.brick)])[
            :, None
        ]
        / 255
    )
    variances, pictures = (
        texture.stsim_variances(torchsim.transforms.extract_blocks(targets, 32).reshape(-1, 1, 32, 32)),
        [targets],
    )
    for name in texture.descriptors.NAMES:
        if name == "stsim_m":
            loss, best = losses.STSIMMLoss(variances=variances), 0
            exact = losses.STSIMMLoss(variances=variances, reduction="none")
        else:
            loss, exact, best = losses.get(name), metrics.get(name), metrics.get(name).best
        began = time.perf_counter()
        noise, result = synthesise(loss, targets)
        falls = ((exact(noise, targets) - best) / (exact(result, targets) - best)).abs().tolist()
        print(f"{name:18}{falls[0]:12.3g}×{falls[1]:12.3g}×{time.perf_counter() - began:8.1f} s", flush=True)
        pictures.append(result)
    path = Path(tempfile.gettempdir(), "torchsim-textures.png")
    torchsim.io.write_image(path, torch.cat(pictures, -1).flatten(0, 2))
    print(f"The targets and the results, in that order, are in {path}")


if __name__ == "__main__":
    main()

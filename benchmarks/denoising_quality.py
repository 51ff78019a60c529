"""PSNR on Set12 with unclipped noise, and the pixel table of Glew (2011): python -m benchmarks.denoising_quality"""

import itertools
import statistics

import bm3d
import torch
from skimage.restoration import denoise_nl_means

import torchsim
from benchmarks.harness import data_folder, start


def set12():
    clean = [torchsim.io.read_image(path)[0] / 255 for path in sorted((data_folder() / "set12").glob("*.png"))]
    for level in (15, 25, 50):
        sigma = level / 255
        noisy = [image + sigma * torch.randn_like(image) for image in clean]

        def score(denoise, noisy=noisy, **options):
            results = (torch.as_tensor(denoise(image, **options)).clamp(0, 1) for image in noisy)
            return statistics.mean(float(torchsim.psnr(a, b)) for a, b in zip(results, clean, strict=True))

        def peer(image, patch, h, sigma=sigma):
            return denoise_nl_means(image.numpy(), patch, 6, h * sigma, sigma=sigma)

        grid = itertools.product((5, 7), (0.4, 0.5, 0.6, 0.7, 0.8))
        tuned, *chosen = max((score(peer, patch=patch, h=h), patch, h) for patch, h in grid)
        scores = {
            "given σ": score(torchsim.nl_means, sigma=sigma, data_range=1),
            "estimated σ": score(torchsim.nl_means, data_range=1),
            "one pass": score(torchsim.nl_means, sigma=sigma, polish=False, data_range=1),
            f"scikit-image at patch, h/σ = {chosen}": tuned,
            "BM3D": score(lambda image, sigma=sigma: bm3d.bm3d(image.numpy(), sigma)),
        }
        print(f"σ = {level}:", ", ".join(f"{name} {value:.2f}" for name, value in scores.items()), flush=True)


def thesis():
    print("RMSE with 7×7 patches, h = 0.5 / 7 and clipped noise of 0.1, for the identity, shift and affine fits")
    for name in ("lena", "boat"):
        clean = torchsim.io.read_image(data_folder() / "classic" / f"{name}.png") / 255
        noisy = (clean + 0.1 * torch.randn_like(clean)).clamp(0, 1)
        for search in (11, 21, 41):
            options = {"sigma": 0, "h": 0.5 / 7, "patch": 7, "search": search, "aggregate": "pixel"}
            results = (torchsim.nl_means(noisy, fit=fit, **options) for fit in ("identity", "shift", "affine"))
            print(f"  {name}, search {search}:", *(f"{(r - clean).square().mean().sqrt():.4f}" for r in results))


if __name__ == "__main__":
    start(__doc__)
    thesis()
    set12()

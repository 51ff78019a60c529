"""The denoisers beside BM3D: python -m benchmarks.denoising_quality [set12] [kodak] [cameras] [clean] [cost] [thesis]

Noise is not clipped, and results are. With --alone BM3D is left out, which takes most of the time.
"""

import statistics
import sys
import time
from functools import partial

import skimage.data
import torch

from benchmarks.harness import data_folder, in_turns, peak_bytes, report, start
from torchsim import nl_means, nl_regression, psnr
from torchsim.io import read_image

ALONE = "--alone" in sys.argv


def images(pattern):
    return [read_image(path) / 255 for path in sorted(data_folder().glob(pattern))]


def peer(image, sigma):
    import bm3d

    if len(image) == 1:
        return torch.tensor(bm3d.bm3d(image[0].numpy(), sigma))[None].float()
    return torch.tensor(bm3d.bm3d_rgb(image.movedim(0, -1).numpy(), sigma)).movedim(-1, 0).float()


def compare(title, noisy, clean, denoisers):
    """The mean PSNR and the whole time of each denoiser. They take turns, image by image."""
    scores, seconds = {name: [] for name in denoisers}, dict.fromkeys(denoisers, 0)
    for denoiser in denoisers.values():
        denoiser(noisy[0][:, :48, :48])
    for x, y in zip(noisy, clean, strict=True):
        for name, denoiser in denoisers.items():
            before = time.perf_counter()
            result = denoiser(x)
            seconds[name] += time.perf_counter() - before
            scores[name].append(float(psnr(result.clamp(0, 1), y)))
    print(f"\n{title}")
    for name, values in scores.items():
        print(
            f"  {name:24}{statistics.mean(values):7.2f} dB, least {min(values):.2f}{seconds[name]:8.1f} s", flush=True
        )


def with_white_noise(title, clean, level, others):
    sigma = level / 255
    told = partial(nl_regression, sigma=sigma, data_range=1)
    denoisers = {"nl_regression": told, "nl_means": partial(nl_means, sigma=sigma, data_range=1)}
    denoisers |= {name: partial(told, **options) for name, options in others.items()}
    denoisers |= {} if ALONE else {"BM3D": partial(peer, sigma=sigma)}
    compare(f"{title}, σ = {level}", [x + sigma * torch.randn_like(x) for x in clean], clean, denoisers)


def set12():
    others = {"no arguments": {"sigma": None}, "low effort": {"effort": "low"}, "high effort": {"effort": "high"}}
    for level in (15, 25, 50):
        with_white_noise("Set12", images("set12/*.png"), level, others if level == 25 else {})


def kodak():
    with_white_noise("Kodak, the middle 200×200", [x[:, 150:350, 150:350] for x in images("kodak/*.png")], 25, {})


def cameras():
    denoisers = {"as they are": lambda x: x, "nl_regression": nl_regression, "nl_means": nl_means}
    compare("Cameras, no arguments", images("camera_noise/*_real.JPG"), images("camera_noise/*_mean.JPG"), denoisers)


def clean():
    photographs = images("kodak/*.png") + images("classic/*.png")
    compare("Clean photographs, no arguments", photographs, photographs, {"nl_regression": nl_regression})


def build(side, trains):
    image = (torch.from_numpy(skimage.data.camera()) / 255).tile(2, 2)[:side, :side]
    noisy = (image + 0.1 * torch.randn_like(image)).requires_grad_(trains)
    forward = partial(nl_regression, noisy, sigma=0.1)
    return (lambda: forward().square().sum().backward()) if trains else forward


def cost():
    report("512×512 grey", in_turns({"forward": build(512, False), "and backward": build(512, True)}, rounds=3))
    for side, trains in ((512, False), (1024, False), (512, True)):
        peak = peak_bytes(build, (48, trains), (side, trains))
        print(f"Peak extra memory at {side}×{side}{', with backward' * trains}: {peak / (4 * side**2):.0f} images")


def thesis():
    print("RMSE with 7×7 patches, h = 0.5 / 7 and clipped noise of 0.1, for the identity, shift and affine fits")
    for name in ("lena", "boat"):
        (image,) = images(f"classic/{name}.png")
        noisy = (image + 0.1 * torch.randn_like(image)).clamp(0, 1)
        for search in (11, 21, 41):
            options = {"sigma": 0, "h": 0.5 / 7, "patch": 7, "search": search, "aggregate": "pixel"}
            results = (nl_means(noisy, fit=fit, **options) for fit in ("identity", "shift", "affine"))
            print(f"  {name}, search {search}:", *(f"{(r - image).square().mean().sqrt():.4f}" for r in results))


if __name__ == "__main__":
    parts = (set12, kodak, cameras, clean, cost, thesis)
    chosen = [part for part in parts if part.__name__ in sys.argv] or parts
    sys.argv = [word for word in sys.argv if word not in ("--alone", *(part.__name__ for part in parts))]
    start(__doc__)
    for part in chosen:
        part()

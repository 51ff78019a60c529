"""The speed and memory of non-local means: python -m benchmarks.nl_means"""

from functools import partial

import cv2
import torch
from skimage.restoration import denoise_nl_means

import torchsim
from benchmarks.harness import in_turns, peak_bytes, report, start
from torchsim.demo.experiments import photograph

CLASSIC = {"sigma": 0.1, "h": 0.06, "patch": 7, "search": 21, "aggregate": "pixel"}


def noisy(side=512):
    return (photograph() + 0.1 * torch.randn(1, 512, 512))[:, :side, :side].clamp(0, 1)


def build_step(side, options, backend="auto"):
    image = noisy(side)

    def step():
        with torchsim.backend(backend):
            torchsim.nl_means(image.detach().requires_grad_(), **options).sum().backward()

    return step


def main():
    arguments = start(__doc__)
    cv2.setNumThreads(arguments.threads)
    image = noisy()
    ours = partial(torchsim.nl_means, image, **CLASSIC)
    contenders = {
        "torchsim": ours,
        "torchsim, forward and backward": build_step(512, CLASSIC),
        "OpenCV": partial(cv2.fastNlMeansDenoising, (image[0] * 255).byte().numpy(), None, 25, 7, 21),
        "scikit-image, fast mode": partial(denoise_nl_means, image[0].numpy(), 7, 10, 0.06, sigma=0.1),
        "torchsim, shift fit": partial(ours, fit="shift"),
        "torchsim, affine fit": partial(ours, fit="affine"),
        "torchsim, no arguments": partial(torchsim.nl_means, image),
    }
    report("512×512 grey, patch 7, search 21, identity, per pixel", in_turns(contenders, arguments.rounds))
    print("\nPeak extra memory of forward and backward, in images")
    cases = {
        "search 21": (CLASSIC,),
        "search 61": (CLASSIC | {"search": 61},),
        "no arguments": ({},),
        "affine fit, by patch": (CLASSIC | {"fit": "affine", "aggregate": "patch"},),
        "torch definition, search 5": (CLASSIC | {"search": 5}, "torch"),
        "torch definition, search 13": (CLASSIC | {"search": 13}, "torch"),
    }
    for name, case in cases.items():
        print(f"  {name:44}{peak_bytes(build_step, (96, *case), (512, *case)) / (4 * 512**2):8.1f}", flush=True)


if __name__ == "__main__":
    main()

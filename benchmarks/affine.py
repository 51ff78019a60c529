"""All-pairs statistics beside the bare matrix product that they contain: python -m benchmarks.affine"""

import time
from functools import partial

import torch

import torchsim
from benchmarks.harness import in_turns, peak_bytes, report, start
from torchsim.demo.experiments import photograph


def enlarged(side):
    return torch.nn.functional.interpolate(photograph()[None], (side, side), mode="bicubic").clamp(0, 1)


def build(side, backend="auto", training=False):
    image = enlarged(side).requires_grad_(training)

    def call():
        with torchsim.backend(backend):
            mean = torchsim.self_similarity(image).mean
            if training:
                mean.backward()

    return call


def bare(rows, columns):
    """The product into memory that is already there, which is several times faster than into new memory."""
    return partial(torch.mm, torch.rand(rows, 64), torch.rand(64, columns), out=torch.zeros(rows, columns))


def main():
    rounds = start(__doc__).rounds
    statistics = partial(torchsim.self_similarity, photograph())
    same_scale = {
        "matmul 4096×64×4096": bare(4096, 4096),
        "the same into new memory": partial(torch.mm, torch.rand(4096, 64), torch.rand(64, 4096)),
        "affine": statistics,
        "affine, SSIM": partial(statistics, criterion="ssim"),
        "identity": partial(statistics, fit="identity"),
        "affine, torch definition": build(512, "torch"),
    }
    report("512×512, 16.8 million pairs", in_turns(same_scale, rounds))
    case4 = {"domain_scale": 2, "isometries": True}
    two_scales = {
        "matmul 4096×64×8192": bare(4096, 8192),
        "statistics": partial(statistics, **case4),
        "best match": partial(torchsim.affine.self_similarity_map, photograph(), reduce="best", max_alpha=1, **case4),
    }
    report("Case 4 with isometries, 33.6 million pairs", in_turns(two_scales, rounds))
    call, before = build(2048), time.perf_counter()
    call()
    print(f"\n2048×2048, 4.3 billion pairs: {time.perf_counter() - before:.1f} s")
    for label, arguments in {"2048×2048": (2048,), "1024×1024, with backward": (1024, "auto", True)}.items():
        print(f"Peak extra memory, {label}: {peak_bytes(build, (64, *arguments[1:]), arguments) / 1e6:.0f} MB")


if __name__ == "__main__":
    main()

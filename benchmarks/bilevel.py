"""The speed of the bilevel metrics: python -m benchmarks.bilevel"""

from functools import partial

import numpy as np
import torch

from benchmarks.harness import in_turns, report, start
from tests.reference import bilevel as reference
from torchsim import bilevel


def pair(count, side):
    target = bilevel.dilate(torch.rand(count, 1, side, side) < 0.01, 2)
    return bilevel.flip_bits(target, 0.03), target


def numpy_loop(inputs, targets):
    for x, y in zip(inputs[:, 0].numpy(), targets[:, 0].numpy(), strict=True):
        dx, dy, places = reference.directions(x), reference.directions(y), reference.windows(x.shape, 32)
        np.mean([(reference.ape(x[w], y[w]), reference.gradient_histogram(dx[w], dy[w])) for w in places], 0)


def main():
    rounds = start(__doc__).rounds
    images = pair(16, 1024)
    report(
        "APE and GH² on 16×1024×1024",
        in_turns(
            {"torchsim": partial(bilevel.ape_gh, *images), "NumPy, window by window": partial(numpy_loop, *images)},
            rounds,
        ),
    )
    calls = {
        f"{side}×{side}": partial(bilevel.connected_components, *pair(1, side), window_size=None)
        for side in (512, 1024, 2048)
    }
    report("Connected components of one whole image", in_turns(calls, rounds))


if __name__ == "__main__":
    main()

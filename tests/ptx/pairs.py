"""The all-pairs kernels on hard blocks: `python -m tests.ptx.pairs TARGET` prints their errors as JSON."""

import json
import sys
import warnings
from unittest import mock

import torch

import torchsim
from tests.helpers import fused, photograph
from tests.ptx.machine import emulated_gpu
from torchsim import affine, transforms

COUNT = 150


def picture(side=8):
    blocks = transforms.extract_blocks(photograph()[0, 0].float(), side).reshape(-1, side**2)
    return blocks[torch.randperm(len(blocks))[:COUNT]]


def with_twins(spread):
    blocks = picture()[: COUNT // 2]
    return torch.cat([blocks, blocks + spread * torch.randn(blocks.shape)])


BLOCKS = {
    "a photograph": lambda: (picture(), 1),
    "long blocks": lambda: (picture(12), 1),
    "twins": lambda: (with_twins(0), 1),
    "near twins": lambda: (with_twins(1e-3), 1),
    "mixed contrasts": lambda: ((picture() - 0.5) * torch.logspace(-2, 0, COUNT)[:, None], 1),
    "a large range": lambda: (1e12 * picture(), 1e12),
    "a tiny range": lambda: (1e-12 * picture(), 1e-12),
}


def results(blocks, size):
    """In shares of the range. A fit of tiny blocks can only shift, as the affine one takes them for flat."""
    fit = "affine" if size >= 1 else "shift"
    found = affine.fit_statistics(blocks, fit=fit)
    return {
        "best scores": affine.best_matches(blocks, fit=fit).score / size,
        "moments": torch.stack([found.mean, found.std]) / size,
        "averages": affine.weighted_average(blocks, h=0.1 * size + 0.1 * (size < 1), fit=fit) / size,
        "plain averages": affine.weighted_average(blocks, h=max(size, 1), fit="identity") / size,
    }


def errors(blocks, size):
    with torchsim.backend("torch"):
        expected = results(blocks.double(), size)
    with fused("pair_best", "pair_statistics", "pair_average"):
        return {name: float((found - expected[name]).abs().max()) for name, found in results(blocks, size).items()}


def twins_left_apart():
    """The largest mean score of a set of equal blocks, for each length."""
    sets = [torch.rand(6, 1, length).expand(-1, 2, -1) for length in (9, 64, 200)]
    with fused("pair_statistics"):
        return [float(affine.fit_statistics(twins).mean.max()) for twins in sets]


def counts_differ(blocks):
    """The share of pairs that the histogram has in another bin."""
    with torchsim.backend("torch"):
        expected = affine.fit_statistics(blocks.double(), limits=(0, 0.2)).histogram
    with fused("pair_statistics"):
        return float((affine.fit_statistics(blocks, limits=(0, 0.2)).histogram - expected).abs().sum() / 2)


def main(target):
    warnings.simplefilter("error")
    torch.manual_seed(0)
    with emulated_gpu(int(target)), mock.patch("torchsim.kernels.pairs.cuda.products._LEAST_PROGRAMS", 4):
        found = {f"{part} of {name}": error for name, make in BLOCKS.items() for part, error in errors(*make()).items()}
        counts = [counts_differ(picture(side)) for side in (8, 12)]
        print(json.dumps({"errors": found, "twins": twins_left_apart(), "counts": counts}, indent=1))


if __name__ == "__main__":
    main(*sys.argv[1:])

"""`python -m tests.ptx.regression TARGET` runs the denoiser's kernels as PTX, and prints their errors."""

import json
import sys

import torch

import torchsim
from tests.helpers import fused, gradients, photograph
from tests.ptx.machine import emulated_gpu
from torchsim.kernels.regression.ops import Grouping, Regression, Stacking, nearest_patches, regression_sums

PATCH = 8


def pilots():
    """Noise has the flattest spectrum, an edge that moves one large eigenvalue, and a photograph many sizes of them."""
    edge = (torch.arange(24) > 11).float().expand(1, 1, 24, 24)
    return {"noise": torch.rand(1, 1, 24, 24), "edge": edge, "photograph": photograph()[..., 120:144, 220:244]}


def errors(pilot, members, sigma, scale=1.0):
    """Against float64, of one group's sums and of their gradients, each as a share of its largest value."""
    places = torch.randperm(17 * 17)[:members]
    corners = (places // 17 * 24 + places % 17).int()[None, None]
    inputs = scale * (pilot + sigma * torch.randn_like(pilot)), scale * pilot, torch.full((1, 1), (scale * sigma) ** 2)

    def noise(*tensors):
        sums = regression_sums(*tensors, corners, Regression(PATCH, stride=24, search=17, damping=1.0))
        return sums[:, :1] + scale * sigma * sums[:, 1:] / members

    with torchsim.backend("torch"):
        expected = gradients(noise, *[tensor.double() for tensor in inputs])
    with fused("regression_sums", "regression_sums_backward"):
        found = gradients(noise, *inputs)
    return [float((a - b).abs().max() / b.abs().max()) for a, b in zip(found, expected, strict=True)]


def finds_the_definitions_groups(grouping, size):
    """Among few levels many distances tie."""
    guide = torch.randint(2, (1, 2, *size)).float()
    guide[0, 0, 4, 4] = torch.nan
    with torchsim.backend("torch"):
        expected = nearest_patches(guide, grouping)
    with fused("nearest_patches"):
        return torch.equal(nearest_patches(guide, grouping).sort().values, expected)


SEARCHES = {
    "whole window": (Grouping(patch=8, stride=25, search=47, members=48), (57, 56)),
    "lower than a strip": (Grouping(patch=8, stride=25, search=47, members=48), (9, 40)),
    "volume": (Grouping(patch=5, stride=11, search=19, members=48, stacking=Stacking(5, 2, 3)), (5 * 12, 27)),
}


def main(target):
    torch.manual_seed(0)
    with emulated_gpu(int(target)):
        fits = {
            sigma: [errors(pilot, members, sigma) for pilot in pilots().values() for members in (5, 16, 48, 64)]
            for sigma in (1, 0.1, 0.001)
        }
        fits["scaled"] = [errors(pilots()["noise"], 16, 0.1, scale) for scale in (1e-4, 1e6)]
        searches = {name: finds_the_definitions_groups(*search) for name, search in SEARCHES.items()}
    print(json.dumps({name: torch.tensor(found).amax(0).tolist() for name, found in fits.items()} | searches))


if __name__ == "__main__":
    main(*sys.argv[1:])

"""The distance transform as PTX: its results beside SciPy's, and how much it reads."""

import math
import warnings
from unittest import mock

import torch
from scipy import ndimage

from tests.helpers import fused
from tests.ptx.machine import emulated_gpu
from tests.ptx.memory import READ, Global
from torchsim import bilevel
from torchsim.kernels.distances.ops import Axis, lower_envelope

SIZES = {
    (1, 1): (1, 1),
    (1, 127): (1, 0.3),
    (128, 1): (2.5, 1),
    (2, 129): (7, 1),
    (9, 10): (1, 1),
    (33, 41): (0.7, 1.9),
    (1, 700): (1, 1),
    (17, 3, 35): (3, 0.8, 0.6),
}


def masks(size):
    """No ones, noise, a few zeros, a zero in the first corner or the last, a slanted edge, and then no zeros."""
    order = torch.arange(math.prod(size)).view(size)
    slant = sum(torch.meshgrid(*[torch.linspace(0, 1, side) for side in size], indexing="ij"))
    scattered = [(torch.rand(size) > share) & (order != order.max() // 2) for share in (0.2, 0.01)]
    return torch.stack([order < 0, *scattered, order > 0, order < order.max(), slant > 0.4, order >= 0])


def reads_per_value(squares):
    """How many values the kernels load for each that they give, along the middle axis."""
    counts, access = [], Global.access

    def counted(memory, kind, addresses, *rest):
        counts.append(len(addresses) * (kind == READ))
        return access(memory, kind, addresses, *rest)

    with emulated_gpu(90), mock.patch.object(Global, "access", counted):
        lower_envelope.cuda.run(squares, Axis(1.0))
    return sum(counts) / squares.numel()


def reads_with_one_source(length, inner):
    squares = torch.full((1, length, inner), math.inf)
    squares[:, 0] = 0
    return reads_per_value(squares)


def main():
    """Print the kernels that have agreed."""
    warnings.simplefilter("error")
    torch.use_deterministic_algorithms(True)  # What a kernel does not write is then NaN.
    torch.manual_seed(0)
    with emulated_gpu(90) as kernels:
        for size, spacing in SIZES.items():
            batch = masks(size)
            with fused("lower_envelope"):
                found = bilevel.distance_transform(batch[:, None], spacing)[:, 0]
            expected = [torch.tensor(ndimage.distance_transform_edt(mask, spacing)) for mask in batch[:-1]]
            torch.testing.assert_close(found[:-1].double(), torch.stack(expected), rtol=3e-7, atol=0)
            assert (found[-1] == math.inf).all()
        with fused("lower_envelope"):
            assert bilevel.distance_transform(torch.ones(0, 1, 3, 4)).shape == (0, 1, 3, 4)
    print(*sorted(kernels))

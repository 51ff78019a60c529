"""A distribution as the integrals of its quantile function over slabs of probability, found without a sort."""

import torch
from torch import Tensor
from torch.nn import functional

from torchsim.core.constants import constant
from torchsim.core.numerics import bilinear
from torchsim.core.tiling import in_batches
from torchsim.kernels.texture import slabs as kernel
from torchsim.kernels.texture.slabs import BINS, Slabs


def slab_integrals(values: Tensor, shares: tuple[float, ...]) -> Tensor:
    """For each row of values, the integrals of its quantile function between neighbouring `shares`, from 0 to 1.

    The integral up to u is the largest of u·t − E max(t − v, 0) over all t. At the edge t of a bin, that mean follows
    exactly from each bin's count and sum, and missing the best t by a bin errs only by the square of its width.
    """
    count = values.shape[1]
    least = values.detach().amin(1, keepdim=True)
    most = values.detach().amax(1, keepdim=True)
    # The bins are a power of two wide and lie on its multiples, so that they stand still as the values move.
    bin_size = ((most - least) / (BINS - 2)).clamp_min(kernel.LEAST_WIDTH).log2().ceil().exp2()
    start = (least / bin_size).floor() * bin_size
    places = (values - start) / bin_size
    bins = places.detach().floor().nan_to_num(0).clamp(0, BINS - 1)
    index = bins.long()
    empty = values.new_zeros((len(values), BINS))
    counts = torch.zeros_like(empty, dtype=torch.int64).scatter_add(1, index, index.new_ones(()).expand(index.shape))
    offsets = empty.scatter_add(1, index, places - bins)
    numbers = torch.arange(BINS, device=values.device)
    below = functional.pad(counts.cumsum(1), (1, 0)).to(values.dtype)
    totals = functional.pad((offsets + counts * numbers).cumsum(1), (1, 0))
    edges = constant(shares, values)
    wanted = edges * count + torch.zeros_like(least)
    # The best edge is one of the two about the bin in which the share is reached.
    # A tie goes to the upper, or the largest values would get no gradient when they lie on an edge.
    lower = (torch.searchsorted(below, wanted) - 1).clamp(0, BINS - 1)
    best = lower + (offsets.gather(1, lower) + (wanted - below.gather(1, lower + 1)) >= 0)
    integrals = (totals.gather(1, best) + best * (wanted - below.gather(1, best))) / count
    return bin_size * integrals.diff() + start * edges.diff()


def _define(images: Tensor, filters: Tensor, slabs: Slabs) -> Tensor:
    directions, _, block, _ = filters.shape
    weights = filters.detach().flatten(1, 2)[:, :, None]

    def integrals(some: Tensor) -> Tensor:
        # The rows of a block become channels, since a convolution of few channels has a far slower gradient.
        rows = torch.stack([some[:, :, row : some.shape[2] - block + 1 + row] for row in range(block)], 2)
        projections = bilinear(functional.conv2d, rows.flatten(1, 2), weights, convolution=True, exact_gradient=True)
        return slab_integrals(projections.flatten(2).flatten(0, 1), slabs.shares).unflatten(0, (len(some), directions))

    return in_batches(integrals, images, depth=directions)


kernel.projected_slabs.define(_define)


def projected_slabs(images: Tensor, filters: Tensor, shares: tuple[float, ...]) -> Tensor:
    """The (N, D, slabs) `slab_integrals` of the blocks of (N, C, H, W) images, projected on (D, C, side, side) filters.

    The filters take no gradient.
    """
    return kernel.projected_slabs(images, filters, Slabs(shares))

"""A distribution as the integrals of its quantile function over slabs of probability, found without a sort."""

import torch
from torch import Tensor
from torch.nn import functional

from torchsim.core.constants import constant
from torchsim.kernels import slabs as kernel
from torchsim.kernels.dispatch import use_kernel
from torchsim.kernels.slabs import BINS, Slabs


def _define(values: Tensor, slabs: Slabs) -> Tensor:
    count = values.shape[1]
    least, most = values.detach().amin(1, keepdim=True), values.detach().amax(1, keepdim=True)
    # The bins are a power of two wide and lie on its multiples, so that they stand still as the values move.
    width = ((most - least) / (BINS - 2)).clamp_min(kernel.LEAST_WIDTH).log2().ceil().exp2()
    start = (least / width).floor() * width
    places = (values - start) / width
    bins = places.detach().floor().nan_to_num(0).clamp(0, BINS - 1)
    index, empty = bins.long(), values.new_zeros((len(values), BINS))
    counts = torch.zeros_like(empty, dtype=torch.int64).scatter_add(1, index, index.new_ones(()).expand(index.shape))
    offsets = empty.scatter_add(1, index, places - bins)
    numbers = torch.arange(BINS, device=values.device)
    below = functional.pad(counts.cumsum(1), (1, 0)).to(values.dtype)
    totals = functional.pad((offsets + counts * numbers).cumsum(1), (1, 0))
    edges = constant(slabs.shares, values)
    wanted = edges * count + torch.zeros_like(least)
    # The best edge is one of the two about the bin in which the share is reached.
    lower = (torch.searchsorted(below, wanted) - 1).clamp(0, BINS - 1)
    best = lower + (offsets.gather(1, lower) + (wanted - below.gather(1, lower + 1)) > 0)
    integrals = (totals.gather(1, best) + best * (wanted - below.gather(1, best))) / count
    return width * integrals.diff() + start * edges.diff()


kernel.slab_integrals.define(_define)


def slab_integrals(values: Tensor, shares: tuple[float, ...]) -> Tensor:
    """For each row of values, the integrals of its quantile function between neighbouring `shares`, from 0 to 1.

    The integral up to u is the largest of u·t − E max(t − v, 0) over all t. At the edge t of a bin, that mean follows
    exactly from each bin's count and sum, and missing the best t by a bin errs only by the square of its width.
    """
    if use_kernel("slab", values):
        return kernel.slab_integrals(values, Slabs(shares))
    return _define(values, Slabs(shares))

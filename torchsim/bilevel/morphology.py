"""Operations on single bilevel images: three distortions, and exact connected components. The distortions follow:

Zhai (2015), "Perceptual image similarity metrics and applications", PhD thesis, section 8.2
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchsim.bilevel.masks import as_bits
from torchsim.core.backends import chosen_backend
from torchsim.core.checks import check_integer, check_number
from torchsim.core.colour import luma
from torchsim.core.images import as_batch
from torchsim.core.internals import transforms_active
from torchsim.core.numerics import compute_dtype
from torchsim.core.tracing import is_exporting
from torchsim.kernels.schema import Op


def grown(bits: Tensor, axes: int = 2) -> Tensor:
    """One step of dilation by a square or a cube of side 3, over the last axes."""
    padded = functional.pad(bits, (1, 1) * axes)
    for axis in range(-axes, 0):
        side = bits.shape[axis]
        padded = padded.narrow(axis, 0, side) | padded.narrow(axis, 1, side) | padded.narrow(axis, 2, side)
    return padded


def _bits(image: Tensor) -> Tensor:
    batch = as_batch("image", image)
    planes = batch if batch.shape[1] == 1 else luma(batch, compute_dtype(batch))[:, None]
    bits, _ = as_bits("image", planes, threshold=None, data_range=65535 if batch.dtype == torch.uint16 else None)
    return bits[(0,) * (4 - image.ndim)]


def dilate(image: Tensor, steps: int = 1) -> Tensor:
    """Grow the ones by a 3×3 square.

    Args:
        image: Two-level (N, C, H, W), (C, H, W) or (H, W) images. Several channels are first made one grey.
        steps: How many times.

    Returns:
        Truth values in the image's shape, with one channel.

    Examples:
        >>> dilate(torch.tensor([[0, 0, 1, 0, 0]])).int().tolist()
        [[0, 1, 1, 1, 0]]
    """
    bits = _bits(image)
    for _ in range(check_integer("steps", steps, 0)):
        bits = grown(bits)
    return bits


def erode(image: Tensor, steps: int = 1) -> Tensor:
    """Grow the zeros by a 3×3 square. The image's edge does not erode.

    Args:
        image, steps: As for `dilate`.

    Returns:
        Truth values in the image's shape, with one channel.

    Examples:
        >>> erode(torch.tensor([[1, 1, 1, 0, 0]])).int().tolist()
        [[1, 1, 0, 0, 0]]
    """
    return ~dilate(~_bits(image), steps)


def flip_bits(image: Tensor, probability: float, *, generator: torch.Generator | None = None) -> Tensor:
    """Flip pixels at random, each on its own.

    Args:
        image: As for `dilate`.
        probability: The chance that a pixel is flipped, from 0 to 1.
        generator: The source of random numbers, on the image's device. By default it is torch's global one.

    Returns:
        Truth values in the image's shape, with one channel.

    Examples:
        >>> flipped = flip_bits(torch.zeros(100, 100), 0.2, generator=torch.Generator().manual_seed(0))
        >>> round(flipped.float().mean().item(), 1)
        0.2
    """
    if check_number("probability", probability, 0) > 1:
        raise ValueError(f"probability must be at most 1, got {probability}")
    bits = _bits(image)
    return bits ^ (torch.rand(bits.shape, generator=generator, device=bits.device) < probability)


def component_labels(bits: Tensor) -> Tensor:
    """`label_components` of (N, H, W) truth values."""
    if bits.is_cpu and chosen_backend() != "torch" and not is_exporting() and not transforms_active():
        return _component_labels(bits)
    root = _roots(bits)
    firsts = bits & (root == torch.arange(root.numel(), device=root.device).view(root.shape))
    return firsts.flatten(1).cumsum(1).flatten()[root] * bits


def _labels_by_scipy(bits: Tensor) -> Tensor:
    from scipy import ndimage

    if not bits.any():
        return bits.new_zeros(bits.shape, dtype=torch.int64)
    stacked = functional.pad(bits, (0, 0, 0, 1))  # An empty row parts each image from the next.
    found, _ = ndimage.label(stacked.flatten(0, 1).numpy(), np.ones((3, 3)))
    labels = torch.from_numpy(found).view(stacked.shape)[:, :-1]
    earlier = labels[:-1].amax((1, 2), keepdim=True).cummax(0).values
    labels[1:].sub_(earlier).clamp_min_(0)
    return labels.to(torch.int64, memory_format=torch.contiguous_format)


_component_labels = Op(  # As an op it stays in a compiled graph, and has a result for fake tensors.
    "component_labels",
    arguments="Tensor bits",
    returns="Tensor",
    settings=None,
    run=_labels_by_scipy,
    shape=lambda bits: bits.new_empty(bits.shape, dtype=torch.int64),
    devices=["CPU"],
)


def _roots(bits: Tensor) -> Tensor:
    """The flat index of the first pixel of each pixel's component. A pixel that is not set is its own root."""
    parent = torch.arange(bits.numel(), device=bits.device)
    number = parent.view(bits.shape)
    every = slice(None)
    head = slice(None, -1)
    tail = slice(1, None)
    sides = [
        ((every, head), (every, tail)),
        ((head, every), (tail, every)),
        ((head, head), (tail, tail)),
        ((head, tail), (tail, head)),
    ]
    ends = [torch.stack([number[:, *a], number[:, *b]])[:, bits[:, *a] & bits[:, *b]] for a, b in sides]
    links = torch.cat(ends, 1)
    while links.numel():  # Hang each root on the least that it touches, then shorten every path to one step.
        parent = parent.scatter_reduce(0, links.amax(0), links.amin(0), "amin")
        while not torch.equal(further := parent[parent], parent):
            parent = further
        links = parent[links]
        links = links[:, links[0] != links[1]]
    return parent.view(bits.shape)


def label_components(image: Tensor) -> Tensor:
    """Number the 8-connected components of each image's ones.

    Args:
        image: As for `dilate`.

    Returns:
        int64 labels in the image's shape, with one channel. Each image's run from 1 in reading order, and zeros get 0.

    Examples:
        >>> label_components(torch.tensor([[1, 0, 1, 1]]))
        tensor([[1, 0, 2, 2]])
    """
    bits = _bits(image)
    return component_labels(bits.reshape(-1, *bits.shape[-2:])).view(bits.shape)

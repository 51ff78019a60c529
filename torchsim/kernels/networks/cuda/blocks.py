"""Blocks of (N, H, W, C) features. A program takes all the channels of some places of one image."""

from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import tensor as Value

from torchsim.kernels.toolkit import launch

_VALUES = 1024  # In a block: 16 bytes of half floats for each thread.


@triton.constexpr_function
def lanes(channels: int) -> int:
    """The width of a block."""
    return 1 << (channels - 1).bit_length()


@triton.jit
def locate(runs: Value, PLACES: tl.constexpr, STEPS: tl.constexpr = 1) -> Any:
    """This program's image, and the places of its first block."""
    first = (tl.program_id(0) % runs) * (PLACES * STEPS)
    return (tl.program_id(0) // runs).to(tl.int64), first + tl.arange(0, PLACES)


@triton.jit
def _pointers(start: Value, offset: Value, inside: Value, CHANNELS: tl.constexpr) -> Any:
    channel = tl.arange(0, lanes(CHANNELS))[None, :]
    pointers = start + (offset[:, None] + channel)
    if CHANNELS % 8 == 0:  # `aligned` has seen to it.
        pointers = tl.multiple_of(pointers, [1, 16])
    return pointers, inside[:, None] & (channel < CHANNELS)


@triton.jit
def load(start: Value, offset: Value, inside: Value, CHANNELS: tl.constexpr) -> Value:
    """The channels that follow each offset, as float32. All else is 0."""
    pointers, mask = _pointers(start, offset, inside, CHANNELS)
    return tl.load(pointers, mask, 0).to(tl.float32)


@triton.jit
def store(start: Value, offset: Value, inside: Value, values: Value, CHANNELS: tl.constexpr) -> None:
    """The inverse of `load`."""
    pointers, mask = _pointers(start, offset, inside, CHANNELS)
    tl.store(pointers, values, mask)


def aligned(features: Tensor) -> Tensor:
    """The features with each image contiguous, and its places on 16 bytes if its channels allow."""
    is_aligned = features.shape[3] % 8 or not (features.data_ptr() % 16 or features.stride(0) % 8)
    is_dense = features.is_contiguous() or features[0].is_contiguous()
    return features if is_aligned and is_dense else features.clone(memory_format=torch.contiguous_format)


def count_runs(places: int, channels: int, steps: int = 1) -> tuple[int, int]:
    """The programs for an image if each takes `steps` blocks, and the places in a block."""
    block = max(_VALUES >> (channels - 1).bit_length(), 1)
    return -(-places // (block * steps)), block


def start(kernel: launch.Entry, shape: Sequence[int], channels: int, steps: int = 1, **arguments: Any) -> None:
    """Launch a kernel over the places of a shape that begins with (N, H, W)."""
    places = shape[1] * shape[2]
    runs, block = count_runs(places, channels, steps)
    launch.launch(kernel, shape[0] * runs, places=places, runs=runs, PLACES=block, CHANNELS=channels, **arguments)

"""The small inputs on which a kernel is checked, and what counts as passing."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor


def of_type(dtype: torch.dtype) -> Tensor:
    """Nothing but a type, on the CPU, for `noise_like`."""
    return torch.empty(0, dtype=dtype, device="cpu")


def noise_like(tensor: Tensor, shape: Sequence[int], seed: int) -> Tensor:
    """Seeded values from 0 to 1, or to 255 for integers, of the type and on the device of `tensor`."""
    values = torch.rand(tuple(shape), generator=torch.Generator().manual_seed(seed), dtype=torch.float32, device="cpu")
    return (values if tensor.is_floating_point() else values * 255).to(tensor.dtype).to(tensor.device)


def agree(actual: Any, expected: Any) -> bool:
    """Whether two tensors, or two lists of them, differ by no more than rounding."""
    if not isinstance(expected, Tensor):
        return all(agree(*pair) for pair in zip(actual, expected, strict=True))
    if expected.numel() == 0 or not expected.is_floating_point():
        return torch.equal(actual, expected)
    tolerance = max(2e-3, 4 * torch.finfo(expected.dtype).eps)
    return bool((actual - expected).abs().max() <= tolerance * expected.abs().max() + 1e-12)

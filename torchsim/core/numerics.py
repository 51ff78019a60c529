"""Arithmetic that keeps its precision and has a finite gradient everywhere."""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor


def compute_dtype(*tensors: Tensor) -> torch.dtype:
    """float64 if any of the tensors is, else float32."""
    return torch.float64 if torch.float64 in [tensor.dtype for tensor in tensors] else torch.float32


def full_precision(tensor: Tensor) -> AbstractContextManager[Any]:
    """A context without autocast on the tensor's device."""
    device = tensor.device.type
    if device != "meta" and torch.is_autocast_enabled(device):
        return torch.autocast(device, enabled=False)
    return nullcontext()


def safe_power(value: Tensor, exponent: float | Tensor) -> Tensor:
    """value ** exponent where value is positive, else 0 with a zero gradient. NaN stays NaN."""
    vanishes = value <= 0
    return torch.where(vanishes, 0, torch.where(vanishes, 1, value) ** exponent)


def safe_sqrt(value: Tensor) -> Tensor:
    """The square root where value is positive, else 0 with a zero gradient."""
    return safe_power(value, 0.5)


def signed_power(value: Tensor, exponent: float) -> Tensor:
    """sign(value) · |value| ** exponent. The exponent 0 gives 1, so that it drops a factor from a product."""
    if exponent in (0, 1):
        return value if exponent else value * 0 + 1
    return value.sign() * safe_power(value.abs(), exponent)


def safe_divide(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, or 0 with a zero gradient where the denominator is 0."""
    vanishes = denominator == 0
    return torch.where(vanishes, 0, numerator / torch.where(vanishes, 1, denominator))


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """The matrix product in the operands' own precision, under autocast too."""
    with full_precision(left):
        return left @ right


def centre(values: Tensor) -> tuple[Tensor, Tensor]:
    """The mean along the last axis, and what is left without it: exactly 0 where all the values are equal."""
    first = values[..., :1].detach()
    rest = values - first
    shift = rest.mean(-1, keepdim=True)
    return (first + shift)[..., 0], rest - shift


def entropy(shares: Tensor) -> Tensor:
    """−Σ p·ln p along the last axis, in nats."""
    return 0 - (shares * torch.where(shares == 0, 1, shares).log()).sum(-1)  # Negation would give −0.


def quantile(values: Tensor, share: float) -> Tensor:
    """The least value along the last axis that at least `share` of them do not exceed. Any length works."""
    count = min(max(math.ceil(share * values.shape[-1] - 1e-9), 1), values.shape[-1])
    return values.topk(count, largest=False, sorted=False).values.amax(-1)

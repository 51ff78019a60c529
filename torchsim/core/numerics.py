"""Arithmetic that keeps its precision and has a finite gradient everywhere."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchsim.core.internals import constant_when_compiled, transforms_active
from torchsim.core.tracing import is_plain_eager

_Integers = TypeVar("_Integers", np.ndarray, Tensor)


def compute_dtype(*tensors: Tensor) -> torch.dtype:
    """float64 if any of the tensors is, else float32."""
    return torch.float64 if torch.float64 in [tensor.dtype for tensor in tensors] else torch.float32


def autocast_dtype(device: torch.device) -> torch.dtype | None:
    """The type that autocast lowers to on a device, or None where it is off."""
    is_on = device.type != "meta" and torch.is_autocast_enabled(device.type)
    return torch.get_autocast_dtype(device.type) if is_on else None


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
    if exponent == 0:
        return value * 0 + 1  # NaN stays NaN.
    if exponent == 1:
        return value
    return value.sign() * safe_power(value.abs(), exponent)


def safe_divide(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, or 0 with a zero gradient where the denominator is 0."""
    vanishes = denominator == 0
    return torch.where(vanishes, 0, numerator / torch.where(vanishes, 1, denominator))


def weighted_mean(values: Tensor, weights: Tensor | None, *, axes: int, keepdim: bool = False) -> Tensor:
    """The mean over the last so many axes. It is 0 where there is no weight."""
    dims = tuple(range(-axes, 0))
    if weights is None:
        return values.mean(dims, keepdim)
    return safe_divide((values * weights).sum(dims, keepdim), weights.sum(dims, keepdim, dtype=values.dtype))


def faint_weight(dtype: torch.dtype) -> float:
    """A window with less weight passes no gradient to its pixels, since dividing that by the weight could overflow."""
    return torch.finfo(dtype).tiny * 2**26


def _precision(backend: str, operation: str) -> str:
    """What torch may round float32 operands to. Its older flags raise once the newer ones have been used."""
    if hasattr(torch.backends, "fp32_precision"):
        return str(getattr(getattr(torch.backends, backend), operation).fp32_precision)
    if backend == "cudnn":
        return "tf32" if torch.backends.cudnn.allow_tf32 else "ieee"
    if operation != "matmul":  # Before torch 2.9 a CPU rounds only matrix products, and only to bfloat16.
        return "ieee"
    if backend == "cuda":
        return "tf32" if torch.backends.cuda.matmul.allow_tf32 else "ieee"
    return "bf16" if torch.get_float32_matmul_precision() == "medium" else "ieee"


@constant_when_compiled
def _is_lowered(device: str, convolution: bool) -> bool:
    if device == "cpu":
        return _precision("mkldnn", "conv" if convolution else "matmul") in ("bf16", "tf32")
    setting = ("cudnn", "conv") if convolution else ("cuda", "matmul")
    return device == "cuda" and _precision(*setting) == "tf32"  # cuDNN does by default.


def may_lose_bits(tensor: Tensor, *, convolution: bool) -> bool:
    """Whether torch's settings let a product round this operand to TF32 or bfloat16."""
    return tensor.dtype == torch.float32 and _is_lowered(tensor.device.type, convolution)


def tf32_bits(bits: _Integers) -> _Integers:
    """The bits of float32 values, rounded to those that TF32 keeps."""
    return (bits + 2**12) & -(2**13)


def rounded_to_tf32(values: Tensor) -> Tensor:
    """float32 values without the last 13 bits of their mantissas."""
    return tf32_bits(values.detach().view(torch.int32)).view(torch.float32)


def _split_products(product: Callable[[Tensor, Tensor], Tensor], left: Tensor, right: Tensor) -> Tensor:
    """Split each operand into the 11 bits that TF32 keeps and the rest, and sum the three products that matter."""
    high_left, high_right = rounded_to_tf32(left), rounded_to_tf32(right)
    corrections = product(left - high_left, high_right) + product(high_left, right - high_right)
    return product(high_left, high_right) + corrections


def _is_recorded(left: Tensor, right: Tensor) -> bool:
    return torch.is_grad_enabled() and (left.requires_grad or right.requires_grad)


def bilinear(
    product: Callable[[Tensor, Tensor], Tensor],
    left: Tensor,
    right: Tensor,
    *,
    convolution: bool,
    exact_gradient: bool = False,
) -> Tensor:
    """A matrix product or a convolution in its operands' own precision, whatever autocast and torch are set to.

    The gradient of a split product is rounded to TF32. With `exact_gradient`, a product that is to be differentiated
    runs in float64 instead, which most GPUs are too slow at for the layers of a network.
    """
    with full_precision(left):
        if not may_lose_bits(left, convolution=convolution):
            return product(left, right)
        is_differentiated = exact_gradient and (_is_recorded(left, right) or transforms_active())
        # On a CPU, splitting for bfloat16 would take six products, and float64 takes two's time.
        if is_differentiated or left.device.type == "cpu":
            return product(left.double(), right.double()).float()
        return _split_products(product, left, right)


class _Product(torch.autograd.Function):
    """A product of matrices whose gradient stays exact when `backward()` is called inside autocast."""

    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor) -> Tensor:
        needs_left, needs_right = ctx.needs_input_grad
        ctx.save_for_backward(left if needs_right else None, right if needs_left else None)
        return left @ right

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, Tensor | None]:  # type: ignore[override]
        left, right = ctx.saved_tensors
        with full_precision(grad_output):  # Autograd sums over the axes that were broadcast.
            return None if right is None else grad_output @ right.mT, None if left is None else left.mT @ grad_output


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """The product of matrices or batches of them, as `bilinear` takes it."""
    product = _Product.apply if _is_recorded(left, right) and is_plain_eager() else torch.matmul
    return bilinear(product, left, right, convolution=False, exact_gradient=True)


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

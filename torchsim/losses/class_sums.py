"""The definition of `kernels.dice.ops.class_sums`. Labels index the probabilities.

Under a sigmoid they become masks instead, a tile at a time, since each class then has its own cross-entropy.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn import functional

from torchsim.core.internals import transforms_active
from torchsim.core.numerics import compute_dtype
from torchsim.core.tiling import is_accelerated, tile_length, vjp
from torchsim.kernels.dice import ops as op
from torchsim.kernels.dice.ops import Summing, has_labels
from torchsim.kernels.differentiable import needs_definition

Activation = Literal["softmax", "sigmoid"] | None


def activate(x: Tensor, activation: str | None, dtype: torch.dtype) -> Tensor:
    """The probabilities."""
    x = x.to(dtype)
    return x if activation is None else x.softmax(1) if activation == "softmax" else x.sigmoid()


def read_target(x: Tensor, y: Tensor, ignore_index: int | None) -> tuple[Tensor, Tensor | None]:
    """Labels that are safe to index with, or masks as floats. Then the values that count, or None for all."""
    if has_labels(x, y):
        y = y if y.is_floating_point() else y.long()  # In a narrow type, `ignore_index` would wrap around.
        return y.long().clamp(0, x.shape[1] - 1), None if ignore_index is None else y != ignore_index
    masks = y.to(compute_dtype(x, y))
    if ignore_index is None:
        return masks, None
    kept = masks != ignore_index
    return torch.where(kept, masks, 0), kept


def has_strays(y: Tensor, read: Tensor, kept: Tensor | None) -> Tensor:
    """Which images hold a value that a target may not, given what `read_target` made of it."""
    if read.is_floating_point():
        values = read.detach().flatten(1)
        return (values.amin(1) < op.MASK_LEVELS[0]) | (values.amax(1) > op.MASK_LEVELS[1])
    is_stray = read != (y if y.is_floating_point() else y.long())
    return (is_stray if kept is None else is_stray & kept).flatten(1).byte().amax(1).bool()


def _as_masks(labels: Tensor, kept: Tensor | None, like: Tensor) -> Tensor:
    """In floats, which a CPU takes many at a time."""
    classes = torch.arange(like.shape[1], dtype=like.dtype, device=like.device)[:, None, None]
    offsets = labels.to(like.dtype) - classes
    masks = (offsets == 0).to(like.dtype) if transforms_active() else offsets.eq_(0)
    return masks if kept is None else masks * kept


def _total(values: Tensor, kept: Tensor | None = None) -> Tensor:
    return (values if kept is None else values * kept).sum((2, 3))


def _log_sigmoid(x: Tensor) -> Tensor:
    """Exact to the rounding of 1, and much faster on a CPU than torch's. Far below 0 it is x itself."""
    bounded = functional.threshold(x, -40.0, -40.0)
    return bounded.sigmoid().log() + (x - bounded)


def _mask_sums(x: Tensor, q: Tensor, kept: Tensor | None, settings: Summing) -> list[Tensor]:
    p = activate(x, settings.activation, x.dtype)
    sums = [_total(p, kept), _total(q), _total(p * q)]
    if not settings.entropy:
        return sums
    count = (
        torch.full_like(sums[0], x.shape[2] * x.shape[3])
        if kept is None
        else _total(kept).expand_as(sums[0]).to(x.dtype)
    )
    if settings.activation == "softmax":
        return [*sums, -_total(q * x.log_softmax(1)), count]
    logs = _log_sigmoid(x)
    return [*sums, -_total(q * logs), _total((1 - q) * (x - logs), kept), count]


def _label_sums(x: Tensor, labels: Tensor, kept: Tensor | None, settings: Summing) -> list[Tensor]:
    images, classes, _, columns = x.shape

    def by_class(values: Tensor) -> Tensor:
        """Each column has bins of its own. One bin a class would lose digits, and a GPU's threads would queue at it."""
        values = values if kept is None else values * kept
        return x.new_zeros(images, classes, columns).scatter_add(1, labels[:, 0], values[:, 0]).sum(2)

    actual = by_class(x.new_ones(()).expand(labels.shape))
    if settings.entropy:
        logs = x.log_softmax(1)
        own = logs.gather(1, labels)
        own = own if kept is None else own.where(kept, 0)  # An ignored label stands for a class that may be ruled out.
        return [_total(logs.exp(), kept), actual, by_class(own.exp()), -by_class(own)]
    p = activate(x, settings.activation, x.dtype)
    return [_total(p, kept), actual, by_class(p.gather(1, labels))]


def _sums(x: Tensor, y: Tensor, settings: Summing) -> Tensor:
    read, kept = read_target(x, y, settings.ignore_index if settings.ignores else None)
    x = x.to(compute_dtype(x, read))
    if has_labels(x, y) and settings.activation != "sigmoid":
        sums = _label_sums(x, read, kept, settings)
    else:
        sums = _mask_sums(x, _as_masks(read, kept, x) if has_labels(x, y) else read, kept, settings)
    sums[1] = sums[1].masked_fill(has_strays(y, read, kept)[:, None], torch.nan)
    return torch.stack(sums, 1)


def _label_gradient(p: Tensor, labels: Tensor, kept: Tensor | None, grads: Sequence[Tensor], out: Tensor) -> None:
    """The gradient of `_label_sums` in the logits of a softmax, from the `grads` of its sums.

    That of logit k is p_k (a_k − Σ a_j p_j − t) + [k = y] t.
    """
    a, _, b, *entropy = grads
    torch.mul(p, b, out=out)
    t = (out.sub_(entropy[0]) if entropy else out).gather(1, labels)
    torch.mul(p, a, out=out)
    out.addcmul_(p, out.sum(1, keepdim=True).add_(t), value=-1)
    out.scatter_add_(1, labels, t)
    if kept is not None:
        out.mul_(kept)


def _mask_gradient(
    p: Tensor, q: Tensor, kept: Tensor | None, grads: Sequence[Tensor], is_softmax: bool, out: Tensor
) -> None:
    """The same for `_mask_sums`."""
    a, _, b, *entropy = grads
    torch.mul(q, b, out=out).add_(a if kept is None else a * kept).mul_(p)  # The gradient in log p.
    if entropy:
        out.addcmul_(q, entropy[0], value=-1)
    out.addcmul_(p, out.sum(1, keepdim=True) if is_softmax else out, value=-1)
    if entropy and not is_softmax:
        out.addcmul_((1 - q if kept is None else (1 - q) * kept).mul_(p), entropy[1])


def _tiles(*tensors: Tensor) -> Any:
    images, classes, height, columns = tensors[0].shape
    rows = tile_length(tensors[0], images * classes * columns)
    return [tensors] if height <= rows else zip(*[tensor.split(rows, 2) for tensor in tensors], strict=True)


class _TiledSums(torch.autograd.Function):
    """`_sums` of logits, a tile at a time. The gradient is its only new tensor of their size."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor, settings: Summing) -> Tensor:
        ctx.save_for_backward(x, y)
        ctx.settings = settings
        parts = [_sums(logits, target, settings) for logits, target in _tiles(x, y)]
        return parts[0] if len(parts) == 1 else torch.stack(parts).sum(0)

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, None, None]:
        (x, y), settings = ctx.saved_tensors, ctx.settings
        if needs_definition(grad_output):
            return vjp(partial(_sums, settings=settings), (x, y), (True, False), grad_output)[0], None, None
        is_softmax = settings.activation == "softmax"
        grads = grad_output[..., None, None].unbind(1)
        grad_input = torch.empty_like(x)
        for logits, target, result in _tiles(x, y, grad_input):
            p = activate(logits, settings.activation, grad_output.dtype)
            out = result if result.dtype == p.dtype else torch.empty_like(p)
            read, kept = read_target(logits, target, settings.ignore_index if settings.ignores else None)
            if has_labels(x, y) and is_softmax:
                _label_gradient(p, read, kept, grads, out)
            else:
                _mask_gradient(p, _as_masks(read, kept, p) if has_labels(x, y) else read, kept, grads, is_softmax, out)
            if out is not result:
                result.copy_(out)
        return grad_input, None, None


def _define(x: Tensor, y: Tensor, settings: Summing) -> Tensor:
    x, y = [image.flatten(3) if is_accelerated(x) else image.flatten(2, -2) for image in (x, y)]
    is_traced = torch.compiler.is_compiling() or torch.jit.is_tracing() or transforms_active()
    if settings.activation is None or is_traced or y.requires_grad:
        return _sums(x, y, settings)
    return _TiledSums.apply(x, y, settings)  # type: ignore[no-any-return]


op.class_sums.define(_define)


def class_sums(x: Tensor, y: Tensor, activation: Activation, ignore_index: int | None, entropy: bool) -> Tensor:
    """`kernels.dice.ops.class_sums`, or for masks that take a gradient its definition."""
    y = y.detach() if y.requires_grad and has_labels(x, y) else y
    settings = Summing(activation, entropy, ignore_index is not None, ignore_index or 0)
    return (_define if y.requires_grad or not x.is_floating_point() else op.class_sums)(x, y, settings)

"""The sums over each class's pixels that the Dice loss and the cross-entropy are made of, without one-hot masks."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn import functional

from torchsim.core.internals import is_batched, transforms_active
from torchsim.core.numerics import compute_dtype
from torchsim.core.tiling import is_accelerated, tile_length, vjp

Activation = Literal["softmax", "sigmoid"] | None


def activate(x: Tensor, activation: Activation, dtype: torch.dtype) -> Tensor:
    """The probabilities."""
    x = x.to(dtype)
    return x if activation is None else x.softmax(1) if activation == "softmax" else x.sigmoid()


def _comparable(y: Tensor) -> Tensor:
    """In a narrow type of integer, `ignore_index` would wrap around."""
    return y if y.is_floating_point() else y.long()


def _indices(y: Tensor, classes: int, ignore_index: int | None) -> tuple[Tensor, Tensor | None]:
    return y.long().clamp(0, classes - 1), None if ignore_index is None else _comparable(y) != ignore_index


def read_labels(y: Tensor, classes: int, ignore_index: int | None) -> tuple[Tensor, Tensor | None, Tensor]:
    """Labels that are safe to index with, the pixels that count or None for all, and those that are of no class."""
    labels, kept = _indices(y, classes, ignore_index)
    is_stray = labels != _comparable(y)
    return labels, kept, is_stray if kept is None else is_stray & kept


def _masks(y: Tensor, dtype: torch.dtype, ignore_index: int | None) -> tuple[Tensor, Tensor | None]:
    masks = y.to(dtype)
    if ignore_index is None:
        return masks, None
    kept = masks != ignore_index
    return torch.where(kept, masks, 0), kept


def read_masks(y: Tensor, dtype: torch.dtype, ignore_index: int | None) -> tuple[Tensor, Tensor | None, Tensor]:
    """Masks as floats, the values that count or None for all, and the planes that lie far outside 0 to 1."""
    masks, kept = _masks(y, dtype, ignore_index)
    axes = tuple(range(2, y.ndim))
    least, most = masks.detach().amin(axes), masks.detach().amax(axes)
    return masks, kept, (least < -0.5) | (most > 1.5)  # The ringing of a resized mask passes.


def _total(values: Tensor, kept: Tensor | None) -> Tensor:
    return (values if kept is None else values * kept).sum((2, 3))


def _spoilt(sums: Tensor, is_stray: Tensor) -> Tensor:
    return sums.masked_fill(is_stray.flatten(1).view(torch.uint8).amax(1, keepdim=True).bool(), torch.nan)


def _log_sigmoid(x: Tensor) -> Tensor:
    """Exact to the rounding of 1, and much faster on a CPU than torch's. Far below 0 it is x itself."""
    bounded = functional.threshold(x, -40.0, -40.0)
    return bounded.sigmoid().log() + (x - bounded)


def _mask_sums(x: Tensor, y: Tensor, activation: Activation, ignore_index: int | None, entropy: bool) -> Tensor:
    dtype = compute_dtype(x, y)
    x = x.to(dtype)
    p = activate(x, activation, dtype)
    q, kept, is_stray = read_masks(y, dtype, ignore_index)
    sums = [_total(p, kept), _spoilt(_total(q, None), is_stray), _total(p * q, None)]
    if entropy:
        if activation == "softmax":
            sums += [-_total(q * x.log_softmax(1), None)]
        else:
            logs = _log_sigmoid(x)
            sums += [-_total(q * logs, None), _total((1 - q) * (x - logs), kept)]
        sums += [torch.ones_like(sums[0]) * (x.shape[2] * x.shape[3]) if kept is None else kept.sum((2, 3)).to(dtype)]
    return torch.stack(sums)


def _label_sums(x: Tensor, y: Tensor, activation: Activation, ignore_index: int | None, entropy: bool) -> Tensor:
    x = x.to(compute_dtype(x))
    images, classes, _, columns = x.shape
    labels, kept, is_stray = read_labels(y, classes, ignore_index)

    def by_class(values: Tensor) -> Tensor:
        """Each column has bins of its own. One bin a class would lose digits, and a GPU's threads would queue at it."""
        values = values if kept is None else values * kept
        return x.new_zeros(images, classes, columns).scatter_add(1, labels[:, 0], values[:, 0]).sum(2)

    if entropy and activation == "softmax":
        logs = x.log_softmax(1)
        own_log = logs.gather(1, labels)
        p, own = logs.exp(), own_log.exp()
    else:
        p = activate(x, activation, x.dtype)
        own = p.gather(1, labels)
    actual = by_class(x.new_ones(()).expand(labels.shape))
    sums = [_total(p, kept), _spoilt(actual, is_stray), by_class(own)]
    if entropy and activation == "softmax":
        sums += [-by_class(own_log)]
    elif entropy:
        logs = _log_sigmoid(x)
        count = actual.sum(1, keepdim=True).expand(-1, classes)
        sums += [-by_class(logs.gather(1, labels)), _total((x - logs).scatter(1, labels, 0.0), kept), count]
    return torch.stack(sums)


def _tiles(*tensors: Tensor) -> Any:
    images, classes, _, columns = tensors[0].shape
    rows = tile_length(tensors[0], images * classes * columns)
    return zip(*[tensor.split(rows, 2) for tensor in tensors], strict=True)


def _label_gradient(
    p: Tensor, y: Tensor, grads: Sequence[Tensor], activation: Activation, ignore_index: int | None, out: Tensor
) -> None:
    """The gradient of `_label_sums` in the logits, from the `grads` of its sums."""
    a, _, b, *entropy = grads
    labels, kept = _indices(y, p.shape[1], ignore_index)

    def own(values: Tensor) -> Tensor:
        return values.expand(p.shape).gather(1, labels)

    if activation == "softmax":  # That of logit k is p_k (a_k − Σ a_j p_j − t) + [k = y] t.
        t = own(p).mul_(own(b))
        if entropy:
            t.sub_(own(entropy[0]))
        torch.mul(p, a, out=out)
        out.addcmul_(p, out.sum(1, keepdim=True).add_(t), value=-1)
    else:
        own_p = own(p)
        t = own(b).mul_(own_p)
        torch.addcmul(a + entropy[1] if entropy else a, p, a, value=-1, out=out).mul_(p)
        if entropy:
            t.sub_(own(entropy[0]))
        t.addcmul_(t, own_p, value=-1)
        if entropy:
            t.addcmul_(own(entropy[1]), own_p, value=-1)
    out.scatter_add_(1, labels, t)
    if kept is not None:
        out.mul_(kept)


def _mask_gradient(
    p: Tensor, y: Tensor, grads: Sequence[Tensor], activation: Activation, ignore_index: int | None, out: Tensor
) -> None:
    """The same for `_mask_sums`."""
    a, _, b, *entropy = grads
    q, kept = _masks(y, p.dtype, ignore_index)
    torch.mul(q, b, out=out).add_(a if kept is None else a * kept).mul_(p)  # The gradient in log p.
    if entropy:
        out.addcmul_(q, entropy[0], value=-1)
    out.addcmul_(p, out.sum(1, keepdim=True) if activation == "softmax" else out, value=-1)
    if entropy and activation == "sigmoid":
        out.addcmul_((1 - q if kept is None else (1 - q) * kept).mul_(p), entropy[1])


def _sums(x: Tensor, y: Tensor, activation: Activation, ignore_index: int | None, entropy: bool) -> Tensor:
    return (_label_sums if y.shape[1] < x.shape[1] else _mask_sums)(x, y, activation, ignore_index, entropy)


class _TiledSums(torch.autograd.Function):
    """`_sums` of logits, a tile at a time. The gradient is its only new tensor of their size."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, y: Tensor, activation: Activation, ignore_index: int | None, entropy: bool
    ) -> Tensor:
        ctx.save_for_backward(x, y)
        ctx.activation, ctx.ignore_index = activation, ignore_index
        ctx.definition = partial(_sums, activation=activation, ignore_index=ignore_index, entropy=entropy)
        return torch.stack([ctx.definition(*tile) for tile in _tiles(x, y)]).sum(0)

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, None, None, None, None]:
        x, y = ctx.saved_tensors
        if torch.is_grad_enabled() or transforms_active() or is_batched(grad_output):
            return vjp(ctx.definition, (x, y), (True, False), grad_output)[0], None, None, None, None
        gradient = _label_gradient if y.shape[1] < x.shape[1] else _mask_gradient
        grads = grad_output[..., None, None].unbind()
        grad_input = torch.empty_like(x)
        for logits, target, result in _tiles(x, y, grad_input):
            p = activate(logits, ctx.activation, grad_output.dtype)
            out = result if result.dtype == p.dtype else torch.empty_like(p)
            gradient(p, target, grads, ctx.activation, ctx.ignore_index, out)
            if out is not result:
                result.copy_(out)
        return grad_input, None, None, None, None


def class_sums(x: Tensor, y: Tensor, activation: Activation, ignore_index: int | None, entropy: bool) -> Tensor:
    """(K, N, C) sums over the pixels that count, from (N, C, ...) input and its (N, 1, ...) labels or its masks.

    With p the probabilities and q the masks, they are those of p, q and p q. That of q is NaN for an image with a value
    that a target may not hold. `entropy` adds that of −q log p, then under a sigmoid that of −(1 − q) log(1 − p), and
    then the number of pixels, except for labels under a softmax, where that is the sum of q.
    """
    x, y = [image.flatten(3) if is_accelerated(x) else image.flatten(2, -2) for image in (x, y)]
    y = y.detach() if y.shape[1] < x.shape[1] else y
    is_traced = torch.compiler.is_compiling() or torch.jit.is_tracing() or transforms_active()
    if activation is None or is_traced or y.requires_grad:
        return _sums(x, y, activation, ignore_index, entropy)
    return _TiledSums.apply(x, y, activation, ignore_index, entropy)  # type: ignore[no-any-return]

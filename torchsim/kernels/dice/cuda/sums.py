"""The sums of the Dice loss and their gradient, for CUDA. Each reads the logits once, and stores no mask.

A program takes every class of some runs of pixels. torch adds up the programs' sums, so the result is deterministic.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import tensor as Value
from triton.language import tuple as Values

from torchsim.kernels.dice import ops as op
from torchsim.kernels.toolkit import launch

_LEAST_MASK, _MOST_MASK = map(tl.constexpr, op.MASK_LEVELS)
_TILE = 1024  # The values of a run in all classes.
_PROGRAMS = 4096  # Enough to fill any GPU several times.
_READABLE = torch.int64, torch.int32, torch.uint16, torch.uint8, torch.float32, torch.float16, torch.bfloat16


@triton.jit
def _load(tensor: Values, image: Value, channel: Value, pixel: Value, exists: Value) -> Any:
    start, strides = tensor
    return tl.load(start + image * strides[0] + channel * strides[1] + pixel * strides[2], exists, 0)


@triton.jit
def _probabilities(logits: Value, is_class: Value, ACTIVATION: tl.constexpr) -> Any:
    """p and log p."""
    if ACTIVATION == "softmax":
        logits = tl.where(is_class, logits, -float("inf"))
        logits -= tl.max(logits, 0)[None, :]
        powers = tl.exp(logits)
        total = tl.sum(powers, 0)[None, :]
        p, logarithm = powers * (1 / total), logits - tl.log(total)
    elif ACTIVATION == "sigmoid":
        power = tl.exp(-tl.abs(logits))
        p, logarithm = tl.where(logits < 0, power, 1.0) / (1 + power), tl.minimum(logits, 0.0) - tl.log(1 + power)
    else:
        p, logarithm = logits, logits
    return p, logarithm


@triton.jit
def _read(logits: Values, target: Values, place: Values, ACTIVATION: tl.constexpr, LABELS: tl.constexpr) -> Any:
    """Of one tile: the logits, p, log p, q, the values that count, and those that a target may not hold."""
    image, channel, classes, pixel, pixels, ignored = place
    kept = (channel < classes) & (pixel < pixels)
    x = _load(logits, image, channel, pixel, kept).to(tl.float32)
    p, logarithm = _probabilities(x, channel < classes, ACTIVATION)
    if LABELS:
        y = _load(target, image, 0, pixel, pixel < pixels)
        y = y.to(tl.float32) if y.dtype.is_floating() else y.to(tl.int64)
        label = tl.minimum(tl.maximum(y, 0), classes - 1).to(tl.int32)
        q, is_stray = (label == channel).to(tl.float32), label != y
    else:
        y = _load(target, image, channel, pixel, kept).to(tl.float32)
        q, is_stray = y, (y < _LEAST_MASK) | (y > _MOST_MASK)
    kept &= (ignored[0] == 0) | (y != ignored[1])
    return x, p, logarithm, tl.where(kept, q, 0.0), kept, is_stray & kept


@launch.entry
def _dice_forward(
    logits: Value,
    logit_strides: Values,
    target: Value,
    target_strides: Values,
    sums: Value,
    classes: Value,
    pixels: tl.int64,
    parts: Value,
    ignored: Values,
    ACTIVATION: tl.constexpr,
    LABELS: tl.constexpr,
    SUMS: tl.constexpr,
    CLASSES: tl.constexpr,
    RUN: tl.constexpr,
) -> None:
    """`ignored` is whether a value of the target is, and which."""
    job = tl.program_id(0)
    channel = tl.arange(0, CLASSES)
    totals = (tl.zeros((CLASSES, RUN), tl.float32),) * SUMS
    for first in range((job % parts).to(tl.int64) * RUN, pixels, parts * RUN):
        place = job // parts, channel[:, None], classes, first + tl.arange(0, RUN)[None, :], pixels, ignored
        found = _read((logits, logit_strides), (target, target_strides), place, ACTIVATION, LABELS)
        x, p, logarithm, q, kept, is_stray = found
        terms = p, tl.where(is_stray, float("nan"), q), p * q, tl.where(q == 0, 0.0, -q * logarithm)
        if ACTIVATION == "sigmoid":
            terms = terms + ((1 - q) * (x - logarithm),)
        terms = terms + (1.0,)
        added = ()
        for row in tl.static_range(SUMS):
            added = added + (totals[row] + tl.where(kept, terms[row], 0.0),)
        totals = added
    for row in tl.static_range(SUMS):
        total = tl.sum(totals[row], 1)
        if row == 1:
            total += 0 * tl.sum(total)  # NaN in one class spoils all.
        tl.store(sums + (job.to(tl.int64) * SUMS + row) * classes + channel, total, channel < classes)


@launch.entry
def _dice_backward(
    logits: Value,
    logit_strides: Values,
    target: Value,
    target_strides: Values,
    grad_output: Value,
    grad_input: Value,
    classes: Value,
    pixels: tl.int64,
    parts: Value,
    ignored: Values,
    ACTIVATION: tl.constexpr,
    LABELS: tl.constexpr,
    SUMS: tl.constexpr,
    CLASSES: tl.constexpr,
    RUN: tl.constexpr,
) -> None:
    image = (tl.program_id(0) // parts).to(tl.int64)
    channel = tl.arange(0, CLASSES)[:, None]
    grads = ()
    for row in tl.static_range(5):
        is_given = (channel < classes) & (row < SUMS)
        grads = grads + (tl.load(grad_output + (image * SUMS + row) * classes + channel, is_given, 0),)
    for first in range((tl.program_id(0) % parts).to(tl.int64) * RUN, pixels, parts * RUN):
        pixel = first + tl.arange(0, RUN)[None, :]
        place = image, channel, classes, pixel, pixels, ignored
        _, p, _, q, kept, _ = _read((logits, logit_strides), (target, target_strides), place, ACTIVATION, LABELS)
        grad = tl.where(kept, grads[0] + q * grads[2], 0.0)
        if ACTIVATION != "none":
            grad = grad * p - q * grads[3]  # That of log p.
            if ACTIVATION == "softmax":
                grad -= p * tl.sum(grad, 0)[None, :]
            else:
                grad = grad * (1 - p) + tl.where(kept, (1 - q) * p * grads[4], 0.0)
        exists = (channel < classes) & (pixel < pixels)
        tl.store(grad_input + (image * classes + channel) * pixels + pixel, grad, exists)


def _readable(tensor: Tensor) -> Tensor:
    """As (N, C, pixels). A copy of boolean masks would be as large as the logits."""
    tensor = tensor.view(torch.uint8) if tensor.dtype == torch.bool else tensor
    return (tensor if tensor.dtype in _READABLE else tensor.int()).flatten(2)


def _arguments(logits: Tensor, target: Tensor, settings: op.Summing) -> dict[str, Any]:
    """What the launches of both kernels share."""
    logits, target = _readable(logits), _readable(target)
    images, classes, pixels = logits.shape
    padded = triton.next_power_of_2(classes)
    run = max(_TILE // padded, 16)
    parts = max(min(triton.cdiv(pixels, run), _PROGRAMS // max(images, 1)), 1)
    return {
        "programs": images * parts,
        "warps": padded * run // 256,
        "logits": logits,
        "logit_strides": logits.stride(),
        "target": target,
        "target_strides": target.stride(),
        "classes": classes,
        "pixels": pixels,
        "parts": parts,
        "ignored": (int(settings.ignores), settings.ignore_index),
        "ACTIVATION": settings.activation or "none",
        "LABELS": op.has_labels(logits, target),
        "SUMS": op.sum_count(logits, target, settings),
        "CLASSES": padded,
        "RUN": run,
    }


def class_sums(logits: Tensor, target: Tensor, settings: op.Summing) -> Tensor:
    """The CUDA implementation of `torchsim::class_sums`."""
    arguments = _arguments(logits, target, settings)
    sums = logits.new_empty((len(logits), arguments["parts"], arguments["SUMS"], logits.shape[1]), dtype=torch.float32)
    launch.launch(_dice_forward, sums=sums, **arguments)
    return sums.sum(1)


def class_sums_backward(grad_output: Tensor, logits: Tensor, target: Tensor, *rest: Any) -> list[Tensor]:
    """The gradient of `class_sums` in the logits."""
    grad_input = logits.new_empty(logits.shape)
    arguments = _arguments(logits, target, rest[-1])
    launch.launch(_dice_backward, grad_output=grad_output.contiguous(), grad_input=grad_input, **arguments)
    return [grad_input]

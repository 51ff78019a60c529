"""Masking spectra for CUDA. A thread takes one frequency through all the bands."""

from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import tensor as Value

from torchsim.kernels.bands import ops as op
from torchsim.kernels.differentiable import only_needed
from torchsim.kernels.toolkit import launch

_VALUES = tl.constexpr(512)  # Real and imaginary parts count alike.


@triton.jit
def _place_on(side: Value, place: Value, own_side: Value, kept: Value) -> Any:
    """Where a frequency lies on an axis of another length, and whether it is among those `kept`."""
    is_positive = place < (kept + 1) // 2
    return tl.where(is_positive, place, place + side - own_side), is_positive | (place >= own_side - kept // 2)


@launch.entry
def _mask_spectra(
    spectra: Value,
    masks: Value,
    out: Value,
    height: Value,
    width: Value,
    rows: Value,
    columns: Value,
    bands: Value,
    parts: Value,
) -> None:
    image = (tl.program_id(0) // parts).to(tl.int64)
    place = (tl.program_id(0) % parts).to(tl.int64) * _VALUES + tl.arange(0, _VALUES)
    area = rows.to(tl.int64) * columns
    inside = place < 2 * area
    row, _ = _place_on(height, place // 2 // columns, rows, rows)
    column, _ = _place_on(width, place // 2 % columns, columns, columns)
    value = tl.load(spectra + 2 * ((image * height + row) * width + column) + place % 2, inside, 0)
    for band in range(bands):
        mask = tl.load(masks + band * area + place // 2, inside, 0)
        tl.store(out + 2 * (image * bands + band) * area + place, value * mask, inside)


@launch.entry
def _unmask_spectra(
    grad_output: Value,
    masks: Value,
    out: Value,
    height: Value,
    width: Value,
    rows: Value,
    columns: Value,
    bands: Value,
    parts: Value,
) -> None:
    image = (tl.program_id(0) // parts).to(tl.int64)
    place = (tl.program_id(0) % parts).to(tl.int64) * _VALUES + tl.arange(0, _VALUES)
    area = rows.to(tl.int64) * columns
    inside = place // 2 // width < height
    row, has_row = _place_on(rows, place // 2 // width, height, rows)
    column, has_column = _place_on(columns, place // 2 % width, width, columns)
    is_kept = inside & has_row & has_column
    frequency = row * columns + column
    total = tl.zeros((_VALUES,), tl.float32)
    for band in range(bands):
        slope = tl.load(grad_output + 2 * ((image * bands + band) * area + frequency) + place % 2, is_kept, 0)
        total += slope * tl.load(masks + band * area + frequency, is_kept, 0)
    tl.store(out + 2 * image * height * width + place, total, inside)


def _run(kernel: Any, out: Tensor, spectra: Tensor, masks: Tensor, some: op.Masking, /, **source: Tensor) -> Tensor:
    parts = triton.cdiv(out.shape[-3:].numel(), _VALUES.value)
    launch.launch(
        kernel,
        programs=len(out) * parts,
        **source,
        masks=masks[some.first : some.first + some.bands].contiguous(),
        out=out,
        height=spectra.shape[1],
        width=spectra.shape[2],
        rows=masks.shape[1],
        columns=masks.shape[2],
        bands=some.bands,
        parts=parts,
    )
    return out


def masked(spectra: Tensor, masks: Tensor, some: op.Masking) -> Tensor:
    """The CUDA implementation of `torchsim::masked`."""
    out = spectra.new_empty((len(spectra), some.bands, *masks.shape[1:], 2))
    return _run(_mask_spectra, out, spectra, masks, some, spectra=spectra.contiguous())


def masked_backward(
    grad_output: Tensor, spectra: Tensor, masks: Tensor, needed: Sequence[bool], some: op.Masking
) -> list[Tensor]:
    """The gradient of `masked`."""
    gradient = _run(
        _unmask_spectra, spectra.new_empty(spectra.shape), spectra, masks, some, grad_output=grad_output.contiguous()
    )
    return only_needed([gradient, torch.zeros_like(masks) if needed[1] else masks], needed)

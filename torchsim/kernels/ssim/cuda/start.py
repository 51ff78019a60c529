"""Starting the SSIM kernels for CUDA, with tiles that suit the size and the device."""

import math
from functools import cache
from typing import Any

import torch
import triton
from torch import Tensor

from torchsim.kernels.ssim import contract as op
from torchsim.kernels.ssim.cuda import sweep as kernels
from torchsim.kernels.ssim.cuda.moments import BORDERS, LANES
from torchsim.kernels.toolkit import launch

_STRIP_ROWS = 12, 192  # Fewer would be mostly the rows that strips share. More would leave a long tail of work.
_WARPS_A_PROCESSOR = 8
_AXES = "batch", "channel", "layer", "row", "column"


@cache
def _processors(device: torch.device) -> int:
    """The device's multiprocessors, or where there is none to ask, those of an A100."""
    return torch.cuda.get_device_properties(device).multi_processor_count if device.type == "cuda" else 108


def _strip_rows(height: int, sweeps: int, device: torch.device) -> int:
    """How many rows a program takes, so that `sweeps` bands of columns give every multiprocessor several warps."""
    least, most = _STRIP_ROWS
    wanted = triton.cdiv(_WARPS_A_PROCESSOR * _processors(device), sweeps)
    strips = max(min(wanted, height // least), triton.cdiv(height, most))
    return triton.cdiv(height, strips)


def _register_limit(mask: Tensor | None, settings: op.Sweep) -> dict[str, Any]:
    """Left alone the compiler takes over 200 registers. The usual step fits in 168, so 12 warps share a processor."""
    is_usual = mask is None and not settings.deep and settings.form in (op.SSIM, op.STRUCTURE)
    fits = max(len(settings.tall), len(settings.wide)) <= 11 and not (settings.to_input and settings.to_target)
    return {"maxnreg": 168} if is_usual and fits and torch.version.hip is None else {}


def _images(x: Tensor, y: Tensor, mask: Tensor | None, widths: Tensor | None, settings: op.Sweep) -> dict[str, Any]:
    """The arguments that say what the images are, and how to read them."""
    weights = x if mask is None else mask
    if weights.dtype == torch.bool:
        weights = weights.view(torch.uint8)
    first_mix, second_mix = op.output_mix(settings)
    arguments = {
        "widths": x if widths is None else widths.contiguous(),
        "channels": x.shape[1],
        "depth": x.shape[2] if x.ndim == 5 else 1,
        "height": x.shape[-2],
        "width": x.shape[-1],
        "deep": settings.deep or (1.0,),
        "tall": settings.tall,
        "wide": settings.wide,
        "low": float(settings.low),
        "span": float(settings.width),
        "share": op.gradient_share(x.shape, mask is not None, settings),
        "mix": (*first_mix, *second_mix),
        "FORM": settings.form,
        "BORDER": BORDERS.index(settings.border),
        "MASKED": mask is not None,
        "RANGED": widths is not None,
        "GRADIENTS": settings.to_input + settings.to_target,
    }
    for name, tensor in {"x": x, "y": y, "mask": weights}.items():
        arguments |= launch.strided(name, tensor if tensor.ndim == 5 else tensor[:, :, None], axes=_AXES)
    return arguments


def sweep(
    x: Tensor, y: Tensor, mask: Tensor | None, widths: Tensor | None, upstream: Tensor | None, settings: op.Sweep
) -> list[Tensor]:
    """The CUDA implementation of `kernels.ssim.ops.sweep`."""
    swept = op.empty_results(x, y, mask, upstream, settings)
    planes = x.shape[0] * x.shape[1]
    if planes == 0:
        return [tensor.fill_(torch.nan) for tensor in swept.present()]  # As torch's mean of nothing.
    padded, windows = op.extents(x.shape[2:], settings)
    gradients = [tensor for tensor in (swept.to_input, swept.to_target) if tensor is not None]
    height, width = (padded if gradients else windows)[-2:]
    sheets = planes * math.prod(windows[:-2])
    reach = len(settings.wide) // 2 * 2
    bands = triton.cdiv(width, 2 * LANES.value - (2 * reach if gradients else reach))
    strip = _strip_rows(height, sheets * bands, x.device)
    strips = triton.cdiv(height, strip)

    unused = x.new_empty((0,), dtype=torch.float32)
    has_maps, has_depth = op.gives_maps(settings), len(settings.deep) > 1
    maps = unused
    if has_maps:
        maps = swept.values if upstream is None else upstream.contiguous()
    sums = unused if has_maps else unused.new_empty((1 if mask is None else 2, sheets * bands * windows[-2]))
    outputs = {"first": gradients[0], "second": gradients[-1]} if gradients else {"first": unused, "second": unused}
    factor_gap = sheets * height * width
    factors = unused.new_empty((2 + len(gradients), factor_gap)) if gradients and has_depth else None
    images = _images(x, y, mask, widths, settings)
    launch.launch(
        kernels.sweep,
        programs=sheets * strips * bands,
        warps=1,
        **_register_limit(mask, settings),
        **images,
        **(outputs if factors is None else {"first": factors, "second": factors}),
        maps=maps,
        sums=sums,
        half_x=swept.half_input if settings.halving else unused,
        half_y=swept.half_target if settings.halving else unused,
        half_height=op.half_side(x.shape[-2], settings.halving),
        half_width=op.half_side(x.shape[-1], settings.halving),
        strip=strip,
        strips=strips,
        bands=bands,
        gap=maps.numel() // 2 if has_maps else sums.shape[1],
        factor_gap=factor_gap,
        c1=float(settings.c1),
        c2=float(settings.c2),
        w1=float(settings.w1),
        w2=float(settings.w2),
        HALVING=settings.halving,
    )
    if factors is not None:
        programs = planes * triton.cdiv(height * width, LANES.value)
        launch.launch(
            kernels.through_depth,
            programs=programs,
            warps=1,
            **images,
            **outputs,
            factors=factors,
            factor_gap=factor_gap,
        )
    if not has_maps:
        means = swept.values if settings.over == op.PLANES else unused.new_empty(x.shape[:2])
        launch.launch(
            kernels.add_up,
            programs=planes,
            sums=sums,
            means=means,
            weights=unused if mask is None else swept.weights,
            parts=sums.shape[1] // planes,
            gap=sums.shape[1],
            count=math.prod(windows),
            MASKED=mask is not None,
        )
        if settings.over != op.PLANES:
            torch.mean(means, 1 if settings.over == op.IMAGES else (0, 1), out=swept.values)
    return swept.present()

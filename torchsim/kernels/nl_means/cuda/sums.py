"""The non-local means kernel for CUDA. A program takes a square tile through every offset, with its sums in registers.

A tile holds the pixels of all the patches whose top left corners lie in its core. Box sums are shared within it, by
doubling. Backward takes each pair in both directions, so that a tile finds all that its own patches owe, and nothing is
scattered. Tiles overlap by a patch less one pixel, and `fold` adds them up.

A place is (offsets, which of them exist, the area of a plane).
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor
from torch.nn import functional
from triton.language import tensor as Value
from triton.language import tuple as Values

from torchsim.kernels.differentiable import only_needed
from torchsim.kernels.nl_means import ops as op
from torchsim.kernels.nl_means.cuda import weights as nl_weights
from torchsim.kernels.toolkit import launch
from torchsim.kernels.toolkit.boxes import boxes

_GROUP = tl.constexpr(4)  # The channels whose sums one program holds.
_GAIN = tl.constexpr(op.GAIN)
_LEVEL = tl.constexpr(op.LEVEL)
_LEAST_SIDE = 32
_REGISTERS = (89, 255), (90, 255)  # There the compiler would stop at 128, and spill.
_OFFSETS, _EXISTS, _AREA = map(tl.constexpr, range(3))  # The parts of a place.
_PIXELS, _PATCHES, _PADDED, _AVERAGED = map(tl.constexpr, range(4))  # What `_places` gives.
# What `weigh_backward` gives.
_SCALED, _GRAD_DISTANCE, _GRAD_GAP, _GRAD_FITTED, _GRAD_FITTING = map(tl.constexpr, range(5))


@triton.jit
def _tile(height: Value, width: Value, tiles: Value, groups: Value, PATCH: tl.constexpr, SIDE: tl.constexpr) -> Any:
    """This program's image, first channel and tile, its rows and columns, and which of them are corners of patches."""
    core: tl.constexpr = SIDE - PATCH + 1
    tile = tl.program_id(0) % tiles
    rest = tl.program_id(0) // tiles
    across = tl.cdiv(width, core)
    i = tl.arange(0, SIDE)[:, None]
    j = tl.arange(0, SIDE)[None]
    row, column = tile // across * core + i, tile % across * core + j
    is_corner = ((i < core) & (row < height)) & ((j < core) & (column < width))
    return (rest // groups).to(tl.int64), rest % groups * _GROUP, tile, row, column, is_corner


@triton.jit
def _within(row: Value, column: Value, height: Value, width: Value) -> Any:
    return ((row >= 0) & (row < height)) & ((column >= 0) & (column < width))


@triton.jit
def _places(
    row: Value, column: Value, is_corner: Value, height: Value, width: Value, PATCH: tl.constexpr, SPREAD: tl.constexpr
) -> Any:
    """The places of the pixels, the patches, the patches in a padded plane, and the pixels that are averaged."""
    tall = height + PATCH - 1
    wide = width + PATCH - 1
    exists = is_corner & _within(row, column, height, width)
    padded = row * wide + column
    area = tall * wide
    pixels = padded, _within(row, column, tall, wide), area
    averaged = pixels if SPREAD else (padded + PATCH // 2 * (wide + 1), exists, area)
    return pixels, (row * width + column, exists, height * width), (padded, exists, area), averaged


@triton.jit
def _read(planes: Value, plane: Value, place: Values) -> Any:
    return tl.load(planes + plane * place[_AREA] + place[_OFFSETS], place[_EXISTS], 0)


@triton.jit
def _read_all(planes: Value, first: Value, place: Values, COUNT: tl.constexpr) -> Any:
    found = ()
    for plane in tl.static_range(COUNT):
        found = found + (_read(planes, first + plane, place),)
    return found


@triton.jit
def _first_channel(COUNT: tl.constexpr) -> Any:
    """0, which for several channels the compiler cannot tell. It would unroll the loop over them, and then spill."""
    return tl.program_id(1) if COUNT > 1 else tl.program_id(1) * 0


@triton.jit
def _mean_square(planes: Value, image: Value, near: Values, far: Values, COUNT: tl.constexpr) -> Any:
    total = tl.zeros(near[_OFFSETS].shape, tl.float32)
    if COUNT > 0:  # Triton 3.6 fails on a load in a loop that it knows is never entered.
        channel = _first_channel(COUNT)
        while channel < COUNT:
            gap = _read(planes, image * COUNT + channel, near) - _read(planes, image * COUNT + channel, far)
            total = total + gap * gap
            channel = channel + 1
        total *= 1 / COUNT
    return total


@triton.constexpr_function
def _in_group(channels: int) -> int:
    """How many of the channels one program holds. Within a kernel, Triton 3.5's `min` gives no constant."""
    return min(channels, _GROUP.value)


@triton.jit
def _zeros(COUNT: tl.constexpr, SIDE: tl.constexpr) -> Any:
    """Room for the sums of COUNT planes, which may be none. The last entry is never used."""
    found = ()
    for _ in tl.static_range(COUNT + 1):
        found = found + (tl.zeros((SIDE, SIDE), tl.float32),)
    return found


@triton.jit
def _add_read(
    sums: Values, factor: Value, planes: Value, start: Value, first: Value, place: Values, COUNT: tl.constexpr
) -> Any:
    """Add `factor` times a group of the COUNT planes from `start`. Past the last channel, that one is taken again."""
    added = ()
    for index in tl.static_range(len(sums) - 1):
        added = added + (sums[index] + factor * _read(planes, start + tl.minimum(first + index, COUNT - 1), place),)
    return added + (sums[len(sums) - 1],)


@triton.jit
def _add_gaps(
    sums: Values,
    factor: Value,
    planes: Value,
    image: Value,
    first: Value,
    near: Values,
    far: Values,
    COUNT: tl.constexpr,
) -> Any:
    """Add the gradient of a `_mean_square` whose own gradient is `factor`."""
    added = ()
    for index in tl.static_range(len(sums) - 1):
        plane = image * COUNT + tl.minimum(first + index, COUNT - 1)
        added = added + (sums[index] + factor * (2 / COUNT) * (_read(planes, plane, near) - _read(planes, plane, far)),)
    return added + (sums[len(sums) - 1],)


@triton.jit
def _write(
    sums: Values, out: Value, start: Value, first: Value, tiles: Value, COUNT: tl.constexpr, MOVED: tl.constexpr
) -> None:
    """Write a group of the COUNT planes from `start` as `fold` takes them, MOVED down and across."""
    side: tl.constexpr = sums[0].shape[0]
    index = (tl.arange(0, side) + MOVED) % side
    for held in tl.static_range(len(sums) - 1):
        if first + held < COUNT:
            tl.store(out + (((start + first + held) * side + index[:, None]) * side + index[None]) * tiles, sums[held])


@triton.jit
def _next(down: Value, across: Value, reach: Value) -> Any:
    """The next offset, row by row."""
    return down + (across == reach).to(tl.int32), tl.where(across == reach, -reach, across + 1)


@launch.entry
def _nl_sums(
    values: Value,
    guide: Value,
    means: Value,
    guide_means: Value,
    sides: Value,
    out: Value,
    height: Value,
    width: Value,
    reach_down: Value,
    reach_across: Value,
    tiles: Value,
    groups: Value,
    model: Values,
    VALUES: tl.constexpr,
    GUIDES: tl.constexpr,
    MEANS: tl.constexpr,
    GUIDE_MEANS: tl.constexpr,
    SIDES: tl.constexpr,
    PATCH: tl.constexpr,
    SPREAD: tl.constexpr,
    FIT: tl.constexpr,
    SSIM: tl.constexpr,
    SIDE: tl.constexpr,
) -> None:
    image, first, tile, row, column, is_corner = _tile(height, width, tiles, groups, PATCH, SIDE)
    pixels, patches = _places(row, column, is_corner, height, width, PATCH, SPREAD)[:2]
    own = _read_all(sides, image * SIDES, patches, SIDES)
    mapped, moved = _zeros(_in_group(VALUES), SIDE), _zeros(_in_group(MEANS), SIDE)
    total = tl.zeros((SIDE, SIDE), tl.float32)
    down, across = -reach_down, -reach_across
    while down <= reach_down:
        far_pixels, far_patches, _, far_averaged = _places(
            row + down, column + across, is_corner, height, width, PATCH, SPREAD
        )
        paired = far_patches[_EXISTS] & ((down != 0) | (across != 0))
        distance = boxes(_mean_square(guide, image, pixels, far_pixels, GUIDES), PATCH, 1) * (1 / (PATCH * PATCH))
        gap = _mean_square(guide_means, image, patches, far_patches, GUIDE_MEANS)
        other = _read_all(sides, image * SIDES, far_patches, SIDES) if SIDES > _GAIN + 1 else own
        weight, alpha, _ = nl_weights.weigh(distance, gap, own, other, paired, model, FIT, SSIM)
        weight *= own[_GAIN]
        total = total + weight
        scaled = tl.where(paired, weight * alpha, 0.0)
        moved = _add_read(moved, scaled, means, image * MEANS, first, far_patches, MEANS)
        if SPREAD and VALUES > 0:
            scaled = boxes(scaled, PATCH, -1)
        mapped = _add_read(mapped, scaled, values, image * VALUES, first, far_averaged, VALUES)
        down, across = _next(down, across, reach_across)
    start = image * (VALUES + 1 + MEANS)
    out = out + tile
    _write(mapped, out, start, first, tiles, VALUES, 0 if SPREAD else PATCH // 2)
    _write((total, total), out, start + VALUES, first, tiles, 1, 0)
    _write(moved, out, start + VALUES + 1, first, tiles, MEANS, 0)


@triton.jit
def _weight_gradients(
    grad_output: Value,
    values: Value,
    means: Value,
    image: Value,
    near: Values,
    far: Values,
    VALUES: tl.constexpr,
    MEANS: tl.constexpr,
    PATCH: tl.constexpr,
    SPREAD: tl.constexpr,
) -> Any:
    """The gradients of w and of wα, where the patches at the `_places` `near` are fitted by those at `far`."""
    start = image * (VALUES + 1 + MEANS)
    grad_scaled = tl.zeros(near[_PIXELS][_OFFSETS].shape, tl.float32)
    if VALUES > 0:  # As in `_mean_square`.
        channel = _first_channel(VALUES)
        while channel < VALUES:
            grad_sum = _read(grad_output, start + channel, near[_AVERAGED])
            grad_scaled += grad_sum * _read(values, image * VALUES + channel, far[_AVERAGED])
            channel += 1
        if SPREAD:
            grad_scaled = boxes(grad_scaled, PATCH, 1)
    for index in range(MEANS):
        grad_mean = _read(grad_output, start + VALUES + 1 + index, near[_PADDED])
        grad_scaled += grad_mean * _read(means, image * MEANS + index, far[_PATCHES])
    return _read(grad_output, start + VALUES, near[_PADDED]), grad_scaled


@launch.entry
def _nl_sums_backward(
    values: Value,
    guide: Value,
    means: Value,
    guide_means: Value,
    sides: Value,
    out: Value,
    height: Value,
    width: Value,
    reach_down: Value,
    reach_across: Value,
    tiles: Value,
    groups: Value,
    model: Values,
    grad_output: Value,
    VALUES: tl.constexpr,
    GUIDES: tl.constexpr,
    MEANS: tl.constexpr,
    GUIDE_MEANS: tl.constexpr,
    SIDES: tl.constexpr,
    PATCH: tl.constexpr,
    SPREAD: tl.constexpr,
    FIT: tl.constexpr,
    SSIM: tl.constexpr,
    SIDE: tl.constexpr,
) -> None:
    image, first, tile, row, column, is_corner = _tile(height, width, tiles, groups, PATCH, SIDE)
    near = _places(row, column, is_corner, height, width, PATCH, SPREAD)
    grad_values, grad_guide = _zeros(_in_group(VALUES), SIDE), _zeros(_in_group(GUIDES), SIDE)
    grad_means = _zeros(_in_group(MEANS), SIDE)
    grad_guide_means = _zeros(_in_group(GUIDE_MEANS), SIDE)
    grad_sides = _zeros(SIDES, SIDE)
    start = image * (VALUES + 1 + MEANS)
    down, across = -reach_down, -reach_across
    while down <= reach_down:
        far = _places(row + down, column + across, is_corner, height, width, PATCH, SPREAD)
        paired = far[_PATCHES][_EXISTS] & ((down != 0) | (across != 0))
        squares = _mean_square(guide, image, near[_PIXELS], far[_PIXELS], GUIDES)
        distance = boxes(squares, PATCH, 1) * (1 / (PATCH * PATCH))
        gap = _mean_square(guide_means, image, near[_PATCHES], far[_PATCHES], GUIDE_MEANS)
        x = _read_all(sides, image * SIDES, near[_PATCHES], SIDES)
        y = _read_all(sides, image * SIDES, far[_PATCHES], SIDES)
        grad_total, grad_scaled = _weight_gradients(
            grad_output, values, means, image, far, near, VALUES, MEANS, PATCH, SPREAD
        )
        behind = nl_weights.weigh_backward(distance, gap, y, x, paired, model, grad_total, grad_scaled, FIT, SSIM)
        scaled = tl.where(paired, behind[_SCALED], 0.0)
        grad_means = _add_read(grad_means, scaled, grad_output, start + VALUES + 1, first, far[_PADDED], MEANS)
        if SPREAD and VALUES > 0:
            scaled = boxes(scaled, PATCH, -1)
        grad_values = _add_read(grad_values, scaled, grad_output, start, first, far[_AVERAGED], VALUES)
        grad_total, grad_scaled = _weight_gradients(
            grad_output, values, means, image, near, far, VALUES, MEANS, PATCH, SPREAD
        )
        ahead = nl_weights.weigh_backward(distance, gap, x, y, paired, model, grad_total, grad_scaled, FIT, SSIM)
        added = ()
        for side in tl.static_range(SIDES):
            if side != _LEVEL or FIT == "identity":
                both = ahead[_GRAD_FITTED][side] + behind[_GRAD_FITTING][side]
                added = added + (grad_sides[side] + tl.where(paired, both, 0.0),)
            else:
                added = added + (grad_sides[side],)
        grad_sides = added + (grad_sides[SIDES],)
        grad_gap = tl.where(paired, ahead[_GRAD_GAP] + behind[_GRAD_GAP], 0.0)
        grad_guide_means = _add_gaps(
            grad_guide_means, grad_gap, guide_means, image, first, near[_PATCHES], far[_PATCHES], GUIDE_MEANS
        )
        grad_patches = tl.where(paired, ahead[_GRAD_DISTANCE] + behind[_GRAD_DISTANCE], 0.0)
        grad_distance = boxes(grad_patches, PATCH, -1) * (1 / (PATCH * PATCH))
        grad_guide = _add_gaps(grad_guide, grad_distance, guide, image, first, near[_PIXELS], far[_PIXELS], GUIDES)
        down, across = _next(down, across, reach_across)
    # The loop ends at the left of a row. So this finds the tile anew, where keeping it would spill two registers.
    image, first, tile = _tile(height, width, tiles + (across + reach_across), groups, PATCH, SIDE)[:3]
    start = image * (VALUES + GUIDES + MEANS + GUIDE_MEANS + SIDES)
    out = out + tile
    _write(grad_values, out, start, first, tiles, VALUES, 0 if SPREAD else PATCH // 2)
    _write(grad_guide, out, start + VALUES, first, tiles, GUIDES, 0)
    _write(grad_means, out, start + VALUES + GUIDES, first, tiles, MEANS, 0)
    _write(grad_guide_means, out, start + VALUES + GUIDES + MEANS, first, tiles, GUIDE_MEANS, 0)
    if first == 0:
        _write(grad_sides, out, start + VALUES + GUIDES + MEANS + GUIDE_MEANS, first, tiles, SIDES, 0)


def _launch(
    kernel: Any, inputs: op.Inputs, settings: op.NLMeansOptions, planes: int, held: int, **more: Tensor
) -> Tensor:
    """Run a kernel that writes so many `planes` for each image, of which the largest kind has `held` channels."""
    batch, _, height, width = inputs.sides.shape
    side = max(_LEAST_SIDE, triton.next_power_of_2(settings.patch * 3 // 2))
    core = side - settings.patch + 1
    groups = max(triton.cdiv(held, _GROUP.value), 1)
    down, across = triton.cdiv(height, core), triton.cdiv(width, core)
    out = inputs.sides.new_empty((batch, planes * side**2, down * across))
    launch.launch(
        kernel,
        batch * groups * down * across,
        **{name: tensor.contiguous() for name, tensor in (inputs._asdict() | more).items()},
        out=out,
        height=height,
        width=width,
        reach_down=min(settings.search // 2, height - 1),
        reach_across=min(settings.search // 2, width - 1),
        tiles=down * across,
        groups=groups,
        model=(settings.model.c1, settings.model.c2, settings.model.flat),
        VALUES=inputs.values.shape[1],
        GUIDES=inputs.guide.shape[1],
        MEANS=inputs.means.shape[1],
        GUIDE_MEANS=inputs.guide_means.shape[1],
        SIDES=inputs.sides.shape[1],
        PATCH=settings.patch,
        SPREAD=settings.spread,
        FIT=settings.model.fit,
        SSIM=settings.model.criterion == "ssim",
        SIDE=side,
        warps=8 if side <= 32 else 16,
        registers=_REGISTERS if side <= 32 else (),
    )
    return functional.fold(out, ((down - 1) * core + side, (across - 1) * core + side), side, stride=core)


def nl_sums(*args: Any) -> Tensor:
    """The CUDA implementation of `torchsim::nl_sums`."""
    *tensors, settings = args
    inputs = op.Inputs(*tensors)
    _, channels, tall, wide = inputs.values.shape
    sums = _launch(_nl_sums, inputs, settings, planes=channels + 1 + inputs.means.shape[1], held=channels)
    return sums[..., :tall, :wide].contiguous()


def nl_sums_backward(grad_output: Tensor, *args: Any) -> list[Tensor]:
    """The CUDA implementation of `torchsim::nl_sums_backward`."""
    *tensors, needed, settings = args
    counts = [tensor.shape[1] for tensor in tensors]
    inputs = op.Inputs(*tensors)
    held = max(inputs.values.shape[1], inputs.guide.shape[1])
    found = _launch(_nl_sums_backward, inputs, settings, planes=sum(counts), held=held, grad_output=grad_output)
    grads = [
        part[..., : like.shape[2], : like.shape[3]] for part, like in zip(found.split(counts, 1), tensors, strict=True)
    ]
    return [grad.new_empty(grad.shape).copy_(grad) for grad in only_needed(grads, needed)]

"""What the SSIM kernels are told: the sizes, the cut into tiles, the formula, and where things lie in memory.

Coordinates count from the first pixel of the border. Groups of rows start at multiples of GROUP, and only the height of
an image's tiles follows the batch and the threads, so results depend on neither.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch

from torchsim.core.numerics import faint_weight
from torchsim.kernels.ssim import contract as op
from torchsim.kernels.ssim.cpu.images import StridedImages
from torchsim.kernels.ssim.cpu.moments import GROUP, PARTS
from torchsim.kernels.toolkit.memory import real_type

SIGNALS = 3
"""The planes of a row of input: two signals and the pixels' weights."""

FACTORS = 4
"""The planes of a row of derivatives. `forms.row_backward` names them."""

VALUES, WEIGHTS, DIFFERENCES, SUMS = range(4)
"""What is added up for each group of rows of a band: the windows' values and weights, and the pixels' |x − y|."""

_TILE_WIDTH = 512  # Keeps a tile's rings within a 512 kB second-level cache.
_VOLUME_TILE = 64, 128  # A ring of slices this large stays in the third-level cache.
_LEAST_TILE_HEIGHT = 32  # Under this, the rows that tiles share cost more than another thread gains.
_LEAST_SHARED_PIXELS = 1 << 14  # Under this, waking another thread costs more than it gains.
_ALIGN = 16
_PADDINGS = {"reflect": "reflect", "symmetric": "symmetric", "replicate": "edge", "circular": "wrap"}


class AxisPlan(NamedTuple):
    """One axis of the images.

    Attributes:
        side, before, padded: The pixels of the image, of its border in front, and of both with the border behind.
        taps: The address of the window's `size` taps.
        sources: The address of the int64 number of the pixel that each padded one repeats, or −1 for none.
        slots: The slots of a ring along this axis.
    """

    side: int
    before: int
    padded: int
    windows: int
    size: int
    taps: int
    sources: int
    slots: int


class Plan(NamedTuple):
    """Sizes, and the cut into tiles. Scratch memory is planes of `pitch` elements.

    Attributes:
        margin: The zeros before a row that is blurred back.
        weighted: Whether moments take the slower way that allows weights and the shortest windows.
        slice_rows: The rows in a slot of a volume's rings.
    """

    jobs: int
    channels: int
    layers: AxisPlan
    rows: AxisPlan
    columns: AxisPlan
    strips: int
    tile_height: int
    bands: int
    tile_width: int
    pitch: int
    margin: int
    weighted: bool
    slice_rows: int


class Formula(NamedTuple):
    """The form and its constants, for images of range 1.

    Attributes:
        noise: Under this a square root has no slope worth following.
        faint: A window with less weight passes no gradient from a map.
        share: The factor on each window's gradient.
        l1: The `contract.pixel_weight`, or 0 for a form without one.
        mix: The `contract.output_mix`.
    """

    form: int
    low: float
    span: float
    c1: float
    c2: float
    w1: float
    w2: float
    noise: float
    faint: float
    share: float
    l1: float
    mix: tuple[float, ...]


class Memory(NamedTuple):
    """The tensors of one call. An address is 0 for a tensor that is absent.

    Attributes:
        maps: The two maps to write, or their gradients to read, `gap` elements apart.
        first, second: The gradients to write.
        rims: The gradients of the pixels of the border, in reading order, for each of those two. They are `rim` apart.
    """

    x: StridedImages
    y: StridedImages
    mask: StridedImages
    spans: int
    maps: int
    gap: int
    first: int
    second: int
    rims: int
    rim: int


class Prepared(NamedTuple):
    """All of a call that follows from its shape and options. `arrays` keeps alive what the plan points to."""

    plan: Plan
    formula: Formula
    scratch: int
    sums_shape: tuple[int, int, int]
    result_shapes: tuple[tuple[int, ...], ...]
    parallel_jobs: int
    arrays: list[np.ndarray]


def _ceil(value: int, step: int) -> int:
    return -(-value // step)


def _axis(side: int, taps: Sequence[float], border: str, dtype: torch.dtype, arrays: list[np.ndarray]) -> AxisPlan:
    ((before, after),) = op.margins([taps], border)
    numbers = np.arange(side, dtype=np.int64)
    if border in _PADDINGS:
        sources = np.pad(numbers, (before, after), _PADDINGS[border])  # type: ignore[call-overload]
    else:
        sources = np.pad(numbers, (before, after), constant_values=-1)
    values = np.array(taps, real_type(dtype))
    arrays += [values, sources]
    return AxisPlan(
        side=side,
        before=before,
        padded=len(sources),
        windows=len(sources) - len(taps) + 1,
        size=len(taps),
        taps=values.ctypes.data,
        sources=sources.ctypes.data,
        slots=1 << (len(taps) + GROUP - 2).bit_length(),
    )


def _even_tiles(length: int, most: int, multiple: int) -> int:
    """The side of as few equal tiles as cover a length."""
    return _ceil(length, _ceil(length, most) * multiple) * multiple


def _formula(shape: Sequence[int], dtype: torch.dtype, masked: bool, options: op.SSIMOptions) -> Formula:
    return Formula(
        form=op.FORMS.index(options.form),
        low=float(options.low),
        span=float(options.span),
        c1=float(options.c1),
        c2=float(options.c2),
        w1=float(options.weights[0]),
        w2=float(options.weights[1]),
        noise=(8 * torch.finfo(dtype).eps) ** 2,
        faint=faint_weight(dtype),
        share=op.gradient_share(shape, masked, options),
        l1=float(op.pixel_weight(shape[2:], options)) if options.form == "l1_ssim" else 0.0,
        mix=op.output_mix(options),
    )


def _scratch_planes(plan: Plan, is_volume: bool) -> int:
    """The planes that `tiles.rooms` lays out, and for a volume those of its rings of slices."""
    planes = GROUP * (PARTS + FACTORS) + plan.rows.slots * (SIGNALS + PARTS + FACTORS)
    if is_volume:
        planes += plan.layers.slots * plan.slice_rows * (PARTS + FACTORS) + GROUP * plan.rows.slots * FACTORS
    return planes


@lru_cache(maxsize=256)
def make_launch(
    shape: tuple[int, ...], dtype: torch.dtype, masked: bool, threads: int, options: op.SSIMOptions
) -> Prepared:
    """Cut each plane into tiles, a few for each thread: tiles of pixels if there is a gradient, else of windows."""
    planes = shape[0] * shape[1]
    is_volume = bool(options.window.depth)
    arrays: list[np.ndarray] = []
    layers = _axis(shape[2] if is_volume else 1, options.window.depth or (1.0,), options.border, dtype, arrays)
    rows = _axis(shape[-2], options.window.height, options.border, dtype, arrays)
    columns = _axis(shape[-1], options.window.width, options.border, dtype, arrays)
    has_gradient = any(options.needs_grad)
    height, width = (rows.padded, columns.padded) if has_gradient else (rows.windows, columns.windows)
    is_shared = threads > 1 and planes * layers.padded * height * width >= _LEAST_SHARED_PIXELS
    tile_width = _even_tiles(width, _VOLUME_TILE[1] if is_volume else _TILE_WIDTH, _ALIGN)
    bands = _ceil(width, tile_width)
    if is_volume:
        tile_height = _even_tiles(height, _VOLUME_TILE[0], GROUP)
    else:
        wanted = _ceil(2 * threads, planes * bands) if is_shared else 1
        tile_height = max(_ceil(height, wanted * GROUP) * GROUP, _LEAST_TILE_HEIGHT)
    strips = _ceil(height, tile_height)
    margin = _ceil(columns.size - 1, _ALIGN) * _ALIGN
    plan = Plan(
        jobs=planes * strips * bands,
        channels=shape[1],
        layers=layers,
        rows=rows,
        columns=columns,
        strips=strips,
        tile_height=tile_height,
        bands=bands,
        tile_width=tile_width,
        pitch=(tile_width + 2 * margin + _ALIGN) | _ALIGN,  # An odd number of cache lines spreads rows over the sets.
        margin=margin,
        weighted=masked or rows.size < GROUP or (is_volume and layers.size < GROUP),
        slice_rows=(tile_height + rows.size + GROUP) | 1,
    )
    return Prepared(
        plan=plan,
        formula=_formula(shape, dtype, masked, options),
        scratch=_scratch_planes(plan, is_volume) * plan.pitch,
        sums_shape=(planes, bands * _ceil(rows.padded, GROUP), SUMS),
        result_shapes=op.result_shapes(shape, options, on_triton=False),
        parallel_jobs=plan.jobs if is_shared else 1,
        arrays=arrays,
    )

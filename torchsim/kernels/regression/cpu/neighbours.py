"""The nearest patches in a window. A vector holds the distances to a run of candidates in one row."""

from typing import NamedTuple

import numpy as np
from torch import Tensor
from torch.nn import functional

from torchsim.kernels.regression import ops as op
from torchsim.kernels.regression.ops import FARTHEST
from torchsim.kernels.toolkit import threads
from torchsim.kernels.toolkit.jit import inline, kernel, stage
from torchsim.kernels.toolkit.simd import (
    Pointer,
    Vector,
    bits,
    claim,
    count_bits,
    keep_first,
    lanes,
    load,
    splat,
    start_of,
    store,
    total,
    where,
)

_ROWS = 4  # Of candidates, taken together.
_WIDEST = 16  # The most lanes that a vector has.


class _Layout(NamedTuple):
    """`height` is that of a slice."""

    channels: int
    height: int
    width: int
    patch: int
    stride: int
    reach: int
    members: int
    slices: int
    slice_stride: int
    slice_reach: int


class _Window(NamedTuple):
    """The candidates of a reference. Their distances are kept in rows that are `pitch` apart, slice by slice."""

    first: int
    layers: int
    rows: int
    columns: int
    pitch: int


@inline
def _keep(destination: Pointer, distances: Vector, count: int) -> Vector:
    """Store the first `count` distances, and infinity after them."""
    finite = where(distances < FARTHEST, distances, FARTHEST)
    store(destination, where(keep_first(splat(1, distances), count) > 0, finite, np.inf))
    return keep_first(finite, count)


@stage
def _measure(image: Pointer, reference: int, first: int, window: _Window, layout: _Layout, out: Pointer) -> float:
    """Find the squared distance to each candidate in one slice, from the corner `first` on, and return their mean."""
    width = layout.width
    summed = splat(0, out)
    for row in range(0, window.rows, _ROWS):
        for column in range(0, window.columns, lanes(out)):
            a = b = c = d = splat(0, out)
            shift = first + row * width + column - reference
            for channel in range(layout.channels):
                for across in range(layout.patch):
                    own = image + (channel * layout.slices * layout.height * width + reference + across)
                    other = own + shift
                    # Going down a column of the patch, each row of pixels is loaded once and serves all four sums.
                    top = load(other)
                    second = load(other + width)
                    third = load(other + 2 * width)
                    for down in range(layout.patch):
                        value = splat(own[down * width], out)
                        fourth = load(other + (down + 3) * width)
                        da = top - value
                        db = second - value
                        dc = third - value
                        dd = fourth - value
                        a, b, c, d = a + da * da, b + db * db, c + dc * dc, d + dd * dd
                        top = second
                        second, third = third, fourth
            place = out + (row * window.pitch + column)
            count = window.columns - column
            summed += _keep(place, a, count)
            _keep(place + window.pitch, b, count)
            _keep(place + 2 * window.pitch, c, count)
            _keep(place + 3 * window.pitch, d, count)
    return _ROWS * total(summed) / (window.rows * window.columns)


@stage
def _count_within(distances: Pointer, size: int, bound: float) -> int:
    count = 0
    for place in range(0, size, lanes(distances)):
        count += count_bits(bits(load(distances + place) <= bound))
    return count


@stage
def _bracket(distances: Pointer, size: int, members: int, guess: float) -> tuple[float, float]:
    """Two bounds. All that lie within the lower belong to the group, and the first within the higher fill it up."""
    if _count_within(distances, size, 0.0) >= members:
        return -1.0, 0.0
    low, high = 0.0, max(float(guess), 1e-30)
    while _count_within(distances, size, high) < members:
        low, high = high, 4 * high
    while low < (low + high) / 2 < high:
        middle = (low + high) / 2
        count = _count_within(distances, size, middle)
        if count == members:
            return middle, middle
        low, high = (middle, high) if count < members else (low, middle)
    return low, high


@stage
def _choose(distances: Pointer, window: _Window, layout: _Layout, guess: float, out: Pointer) -> None:
    size = window.layers * window.rows * window.pitch
    low, high = _bracket(distances, size, layout.members, guess)
    found = 0
    room = layout.members - _count_within(distances, size, low)
    for row in range(window.layers * window.rows):
        start = window.first + (row // window.rows * layout.height + row % window.rows) * layout.width
        for column in range(0, window.columns, lanes(distances)):
            vector = load(distances + (row * window.pitch + column))
            sure, possible = bits(vector <= low), bits(vector <= high)
            while possible:
                bit = possible & -possible
                possible ^= bit
                if sure & bit or room > 0:
                    room -= 0 if sure & bit else 1
                    out[found] = start + column + count_bits(bit - 1)
                    found += 1


@kernel
def _search(counter: np.ndarray, scratch: np.ndarray, guide: np.ndarray, layout: _Layout, out: np.ndarray) -> None:
    images, layers, rows, columns, members = out.shape
    distances = start_of(scratch)
    last_row = layout.height - layout.patch
    last_column = layout.width - layout.patch
    step = lanes(distances)
    area = layout.height * layout.width
    while True:
        job = claim(counter)
        if job >= images * layers * rows:
            return
        image = start_of(guide) + job // (layers * rows) * layout.channels * layout.slices * area
        z = min(job // rows % layers * layout.slice_stride, layout.slices - 1)
        front = max(z - layout.slice_reach, 0)
        back = min(z + layout.slice_reach, layout.slices - 1)
        y = min(job % rows * layout.stride, last_row)
        top = max(y - layout.reach, 0)
        bottom = min(y + layout.reach, last_row)
        for column in range(columns):
            x = min(column * layout.stride, last_column)
            left = max(x - layout.reach, 0)
            right = min(x + layout.reach, last_column)
            pitch = (right - left + step) // step * step
            first = front * area + top * layout.width + left
            window = _Window(first, back - front + 1, bottom - top + 1, right - left + 1, pitch)
            reference = z * area + y * layout.width + x
            mean = 0.0
            for layer in range(window.layers):  # Each overwrites the rows that the last one wrote past its end.
                layer_out = distances + layer * window.rows * pitch
                mean = _measure(image, reference, first + layer * area, window, layout, layer_out)
            distances[((z - front) * window.rows + y - top) * pitch + x - left] = -1
            _choose(distances, window, layout, mean, start_of(out) + (job * columns + column) * members)


def nearest_patches(guide: Tensor, settings: op.Grouping) -> Tensor:
    """The CPU implementation of `kernels.regression.ops.nearest_patches`."""
    out = op.empty_corners(guide, settings)
    images, channels, height, width = guide.shape
    patch, stride, search, members, stacking = settings
    layout = _Layout(channels, height // stacking.slices, width, patch, stride, search // 2, members, *stacking)
    layers, rows, columns = op.reference_grid(guide, settings)
    readable = functional.pad(guide.detach().flatten(), (0, _ROWS * width + _WIDEST))  # Vectors reach past the end.
    arguments = readable.numpy(), layout, out.view(images, layers, rows, columns, members).numpy()
    scratch = ((2 * stacking.slice_reach + 1) * search + _ROWS) * (search + _WIDEST)
    threads.run(_search, arguments, jobs=images * layers * rows, scratch=scratch, dtype=guide.dtype)
    return out

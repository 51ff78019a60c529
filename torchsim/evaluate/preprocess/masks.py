"""Telling masks from grey images, so that a threshold meant for one side of a pair does not blank the other."""

import numpy as np
import torch
from torch import Tensor

from torchsim.core.colour import luma
from torchsim.core.images import DataRange
from torchsim.core.numerics import compute_dtype
from torchsim.evaluate.preprocess.pairs import Operands, Side, Sides, check_one_unit
from torchsim.io.levels import range_ends
from torchsim.io.notes import Notes


def _palette_bits(side: Side, threshold: float | None, notes: Notes) -> Tensor | None:
    """The ones of a palette image of two colours: the colour that is not black, or else the later entry."""
    if side.palette is None:
        return None
    indices, colours = side.palette
    off = int(indices.min())
    on = int(indices.max())
    if ((indices != off) & (indices != on)).any():
        return None
    is_uniform = off == on
    if is_uniform:  # An empty or a full mask uses only one of its colours.
        off = 0
        on = max(on, 1)
    if on >= colours.shape[1] or np.array_equal(colours[:, off], colours[:, on]):
        return None
    is_grey = (colours[:, [off, on]] == colours[0, [off, on]]).all()
    could_hold_more = is_uniform or colours.shape[1] > 2
    if is_grey and could_hold_more and threshold is not None:  # It is a grey image that happens to use few levels.
        return None
    if not colours[:, on].any():
        off, on = on, off
    if colours[:, off].any():
        notes.add("neither colour of the mask is black, so the later one in the palette was taken for 1", side.name)
    elif is_uniform and not is_grey and (indices == on).all():
        notes.add("the mask has one colour, which is not black, and so was taken for 1", side.name)
    return torch.from_numpy(indices == on)[:, None].expand(side.frames.shape)


def _level_bits(side: Side, threshold: float | None, data_range: DataRange, notes: Notes) -> Tensor | None:
    """The ones of an image that holds only 0 and one of the levels that masks are saved with."""
    frames = side.frames.float() if side.frames.dtype in (torch.uint16, torch.bool) else side.frames.detach()
    bits = frames != 0
    top = frames.max()
    if (bits & (frames != top)).any():
        return None
    whites = (0, 1, 255, side.white, None if data_range is None else range_ends(data_range)[1])
    is_below = threshold is not None and 0 < top.item() < threshold
    if top.item() not in whites:
        if is_below:
            notes.add("there are two levels, and both are below the threshold", side.name)
        return None
    if is_below:
        notes.add(
            f"the only levels are 0 and {top.item():g}, so it was taken for a mask without a threshold", side.name
        )
    return bits


def _as_mask(side: Side, threshold: float | None, data_range: DataRange, notes: Notes) -> Tensor | None:
    """A side that is already bilevel, in levels that the metric will take for what they are. None for any other."""
    bits = _palette_bits(side, threshold, notes)
    if bits is None:
        bits = _level_bits(side, threshold, data_range, notes)
    if bits is None:
        return None
    if threshold is None:
        return bits.byte()
    if threshold > 0 and torch.equal(side.frames.float() >= threshold, bits):
        return side.frames
    margin = max(abs(threshold), 1)
    return bits.float() * 2 * margin + (threshold - margin)


def for_bilevel(pair: Sides, threshold: float | None, data_range: DataRange) -> Operands:
    """The operands of a bilevel metric, whose threshold is in stored levels and bears only on grey images."""
    x, y = pair.input, pair.target
    if data_range is not None and range_ends(data_range)[0] != 0:  # Black is not 0, and the metric knows where it is.
        return _as_one_picture(pair, Operands(x.frames, y.frames, data_range), threshold)
    first, second = (_as_mask(side, threshold, data_range, pair.notes) for side in (x, y))
    if first is None and second is None and threshold is not None and data_range is None:
        check_one_unit(x, y)
    operands = Operands(x.frames if first is None else first, y.frames if second is None else second, data_range)
    return _as_one_picture(pair, operands, threshold)


def _as_one_picture(pair: Sides, operands: Operands, threshold: float | None) -> Operands:
    """A threshold on a colour picture bears on its luma. Otherwise the metrics take each band for its own mask."""
    x, y, data_range, *_ = operands
    if x.shape[1] == 3 and threshold is not None:
        return Operands(luma(x, compute_dtype(x))[:, None], luma(y, compute_dtype(y))[:, None], data_range)
    if x.shape[1] == 3 and any((frames != frames[:, :1]).any() for frames in (x, y)):
        pair.notes.add("each colour was scored as its own mask; for one mask, give --threshold", pair.input.name)
    return operands


def as_labels(pair: Sides, data_range: DataRange) -> Operands:
    """The operands of a bilevel metric for maps of labels: the stored numbers, which for a palette are its indices."""
    maps = []
    for side in (pair.input, pair.target):
        frames = side.frames if side.palette is None else torch.from_numpy(side.palette[0])[:, None]
        is_repeated_grey = bool((frames == frames[:, :1]).all())
        if not is_repeated_grey:
            raise ValueError(f"{side.name} has colours or bands, and labels must be one band or a palette")
        maps.append(frames[:, :1])
    return Operands(maps[0], maps[1], data_range)

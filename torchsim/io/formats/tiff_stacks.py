"""Which pages of a TIFF are its frames, and what their axes are."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from torchsim.io import axes as array_axes
from torchsim.io.formats.base import captured_logs
from torchsim.io.formats.tiff_checks import check_chain

ORDER = "FCSHW"
"""Frames, channels that lie in pages of their own, the samples of a pixel, height and width."""
_LETTERS = {"Y": "H", "X": "W", "S": "S", "C": "C", "E": "C"}  # tifffile's E is wavelength. Any other axis is frames.
_BLACK_IS_ZERO = 1
_EXTRAS_OF_SLIDES = ("thumbnail", "label", "macro", "overview")


class Stack(NamedTuple):
    """Pages that are decoded together.

    Attributes:
        source: A page or a series of tifffile.
        pages: The pages in it.
        shape: The shape of its samples.
        axes: A letter of `ORDER` for each axis.
        is_array: Whether the file holds an array whose axes it does not name.
        order: The stored number of each frame, if they are not stored with Z running fastest and then T.
        depth: The slices of a volume, if the file has an axis Z.
        run: How many frames in a row are neighbours, in depth or else in time.
    """

    source: Any
    pages: list[Any]
    shape: tuple[int, ...]
    axes: str
    is_array: bool = False
    order: list[int] | None = None
    depth: int | None = None
    run: int = 1

    @property
    def keyframe(self) -> Any:
        """The page whose tags hold for all."""
        return self.source.keyframe

    def page_of(self, frame: int) -> "Stack":
        """One frame, where each has a page."""
        return of_page(self.pages[self.order[frame] if self.order else frame].aspage())

    @property
    def frames(self) -> int:
        """How many frames the pages hold."""
        return self.sizes[ORDER.index("F")]

    @property
    def sizes(self) -> list[int]:
        """The size along each letter of `ORDER`."""
        return array_axes.sizes(self.shape, self.axes, ORDER)


def of_page(page: Any) -> Stack:
    """One page. Its samples lie in planes or in pixels, and a volume's slices are frames."""
    return Stack(page, [page], page.shaped, "SFHWS")


def _of_array(series: Any, given_axes: str | None) -> Stack:
    """tifffile saves any array as pages of its last two axes, even one whose last axis is the bands."""
    shape = tuple(series.shape)
    if given_axes:
        axes = array_axes.check_fit(given_axes, shape)
    elif array_axes.has_bands_last(shape):
        axes = "F" * (len(shape) - 3) + "HWC"
    else:
        axes = "F" * (len(shape) - 2) + "HW"
    run = shape[axes.rindex("F")] if "F" in axes else 1
    return Stack(series, list(series.pages), shape, axes, is_array=True, run=run)


def _order_of(along: list[tuple[str, int]]) -> list[int] | None:
    """For the letters and sizes of the axes that hold frames, `Stack.order`."""
    places = sorted(range(len(along)), key=lambda place: ("TZ".find(along[place][0]), along[place][0]))
    if places == sorted(places):
        return None
    sizes = [size for _, size in along]
    return np.arange(math.prod(sizes)).reshape(sizes).transpose(places).ravel().tolist()


def _of_series(series: Any, given_axes: str | None) -> Stack:
    keyframe = series.keyframe
    pages = list(series.pages)
    if "Q" not in series.axes and series.axes.count("Y") == series.axes.count("X") == 1:  # Q is an unnamed axis.
        axes = "".join(_LETTERS.get(letter, "F") for letter in series.axes)
        if keyframe.samplesperpixel > 1:  # Channels that are whole colour images are no bands of one image.
            axes = axes.replace("C", "F")
        along = [(own, size) for own, size, role in zip(series.axes, series.shape, axes, strict=True) if role == "F"]
        sizes = dict(along)
        run = sizes.get("Z") or sizes.get("T") or sizes.get("I") or 1  # tifffile's I is a sequence of images.
        return Stack(series, pages, tuple(series.shape), axes, order=_order_of(along), depth=sizes.get("Z"), run=run)
    count = _page_count(series)
    is_grey = keyframe.samplesperpixel == 1 and keyframe.photometric == _BLACK_IS_ZERO
    if series.kind == "shaped" and count > 1 and is_grey:
        return _of_array(series, given_axes)
    return Stack(series, pages, (count, *keyframe.shaped), "FSFHWS", run=count)


def _is_extra(page: Any) -> bool:
    return bool(page.is_reduced or page.is_mask)


def _is_smaller_copy(stack: Stack, first: Stack) -> bool:
    """Whether pages have the shape of the first at half its size or less, as thumbnails and pyramid levels do."""
    (height, width), (full_height, full_width) = stack.sizes[-2:], first.sizes[-2:]
    is_small = 2 * height <= full_height + 1 and 2 * width <= full_width + 1
    is_in_proportion = abs(height * full_width - width * full_height) <= full_height + full_width
    return is_small and is_in_proportion and (height, width) != (full_height, full_width)


def _page_count(series: Any) -> int:
    return math.prod(series.shape) // math.prod(series.keyframe.shaped)


def _lacks_pages(series: Any) -> bool:
    """Whether pages are described that are not there, as when a program has copied a description with one page."""
    is_presumed = series.kind == "shaped" and series.is_truncated and "truncated" not in series.keyframe.description
    return is_presumed or any(page is None for page in series.pages)


def _omits_pages(tiff: Any) -> bool:
    """Whether the file has more pages than it describes, as when described files are joined."""
    levels = [level for series in tiff.series for level in series.levels if not level.keyframe.is_subifd]
    if sum(map(_page_count, levels)) >= len(tiff.pages):
        return False
    described = sum(_page_count(level) for level in levels if not _is_extra(level.keyframe))
    return described < sum(not _is_extra(page.aspage()) for page in tiff.pages)


def _described(tiff: Any, given_axes: str | None) -> list[Stack] | None:
    """The stacks of a file that describes them, as ImageJ, OME and tifffile do. None if that does not fit."""
    series = [
        one
        for one in tiff.series
        if not _is_extra(one.keyframe) and not (tiff.pages.first.is_tiled and one.name.lower() in _EXTRAS_OF_SLIDES)
    ]
    if any(map(_lacks_pages, series)) or _omits_pages(tiff):
        return None
    return [_of_series(one, given_axes) for one in series]


def _plain(tiff: Any) -> list[Stack]:
    """Each page that is not marked as a reduced copy or a mask."""
    pages = [page.aspage() for page in tiff.pages]
    full = [page for page in pages if not _is_extra(page)]
    if not full:  # The first page is a preview, and the image hangs below it.
        full = [page for page in pages[0].pages or () if not _is_extra(page)]
    return [of_page(page) for page in full or pages[:1]]


def _find_stacks(tiff: Any, given_axes: str | None, complaints: list[str]) -> tuple[list[Stack], list[str]]:
    """The stacks that hold the file's frames, and notes. `complaints` gathers what tifffile logs."""
    has_description = tiff.series[0].kind not in ("generic", "uniform")
    stacks = _described(tiff, given_axes) if has_description else []
    notes = []
    if stacks is None or any("series" in complaint for complaint in complaints):
        notes.append("the description does not fit the pages, which were read as they lie in the file")
    stacks = stacks or _plain(tiff)
    if any("invalid value offset" in complaint for complaint in complaints):
        notes.append("some tags lie past the end of the file, which may be cut short, and were passed over")
    frames = [stack for stack in stacks if not _is_smaller_copy(stack, stacks[0])]
    if len(frames) < len(stacks):
        notes.append("pages that look like smaller copies of the first were left out")
    if not given_axes:
        notes += [array_axes.guess_note(stack.axes) for stack in frames if stack.is_array]
    return frames, notes


@contextmanager
def opened(file: BinaryIO, given_axes: str | None) -> Iterator[tuple[Any, list[Stack], list[str]]]:
    """tifffile's file, the stacks that hold its frames, and notes."""
    import tifffile

    with ExitStack() as closing:
        with captured_logs("tifffile") as complaints:
            # Without `_multifile`, an OME file could have other files read that its description names.
            tiff = closing.enter_context(tifffile.TiffFile(file, _multifile=False))
            check_chain(tiff)
            stacks, notes = _find_stacks(tiff, given_axes, complaints)
        yield tiff, stacks, notes

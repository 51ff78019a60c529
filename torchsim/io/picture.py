"""What an image file says, as every format's reader hands it on."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from torchsim.io.metadata import Metadata
from torchsim.io.options import option


class Palette(NamedTuple):
    """The (F, H, W) indices of a palette image, and the (3, N) colours that they stand for."""

    indices: np.ndarray
    colours: np.ndarray


class Geometry(NamedTuple):
    """What a file's header says of its axes.

    Attributes:
        is_volume: Whether it is a stack of more than one slice that are not times.
        spacing: The distance between slices, if it is given, then between rows, then between columns.
        unit: The file's own unit of the spacing, such as "mm" or "µm", or "px" if it gives no spacing.
    """

    is_volume: bool = False
    spacing: tuple[float | None, float, float] | None = None
    unit: str = "px"


@dataclass(frozen=True, kw_only=True)
class Picture:
    """The samples of a file, and what it says of them.

    Attributes:
        bands: (F, C, H, W): the colour or data bands of each frame, in the stored numbers.
        white: The level of white, or None for a type that has no usual range.
        alpha: (F, 1, H, W) in the same levels, only where the file says that it is alpha.
        is_rgb: Whether the first three bands are red, green and blue.
        levels: The black and the white that the file declares apart from its type, or that have been settled for it.
        peak: If these are only some of a file's frames, a value that shows how bright the brightest are.
        mask: (F or 1, 1, H, W): the weight that each pixel has in a score.
        geometry: What the file says of its slices and spacing, where a score needs that.
        is_linear: Whether the format holds linear light, in which 1 is white and highlights go far beyond it.
        is_video: Whether it is decoded video, whose range is its codec's whatever the values are.
        profile: The ICC profile that the samples are in, if the file has one.
        palette: What the colours were looked up from.
        axes: For a bare array, the order in which its axes were read, such as "HWC".
        depth: For volumes, how many frames are the slices of each.
        channels: Their names, in OpenEXR without colour. Two files that differ in them cannot be compared.
        unread: How many more frames the file holds, if only one was asked for.
        notes: What had to be assumed. They hold no sizes, so that one line can serve a folder of such files.
        name: The file's path, for messages.
        metadata: What is to be written with the samples. The readers leave it empty, and `read_metadata` gives it.
    """

    bands: np.ndarray
    white: float | None
    alpha: np.ndarray | None = None
    is_rgb: bool = False
    levels: tuple[float, float] | None = None
    peak: float | None = None
    mask: np.ndarray | None = None
    geometry: Geometry | None = None
    is_linear: bool = False
    is_video: bool = False
    profile: bytes | None = None
    palette: Palette | None = None
    axes: str | None = None
    depth: int | None = None
    channels: str | None = None
    unread: int = 0
    notes: tuple[str, ...] = ()
    name: str = ""
    metadata: Metadata = field(default_factory=Metadata)

    @property
    def samples(self) -> np.ndarray:
        """The bands, and then alpha if there is any."""
        return self.bands if self.alpha is None else np.concatenate([self.bands, self.alpha], axis=1)

    @property
    def is_padded(self) -> bool:
        """Whether RGB is followed by one band that is all black or all white, as programs pad pixels to four bytes."""
        if not self.is_rgb or self.bands.shape[1] != 4:
            return False
        fourth = self.bands[:, 3]
        return not fourth.any() or bool((fourth == self.white).all())

    @property
    def alpha_or_opaque(self) -> np.ndarray:
        """Alpha, also where the file has none."""
        if self.alpha is not None:
            return self.alpha
        return np.full_like(self.bands[:, :1], self.white or np.iinfo(self.bands.dtype).max)

    def without_padding(self) -> "Picture":
        """RGB alone, if it `is_padded`."""
        return replace(self, bands=self.bands[:, :3]) if self.is_padded else self

    def with_alpha(self) -> "Picture":
        """With the last of two or four bands taken for alpha."""
        if self.alpha is not None or self.bands.shape[1] not in (2, 4):
            return self
        return replace(self, bands=self.bands[:, :-1], alpha=self.bands[:, -1:], is_rgb=self.bands.shape[1] == 4)

    def map(self, change: Callable[[np.ndarray], np.ndarray]) -> "Picture":
        """With `change` applied to each array of pixels, all of which start with frames and end in rows and columns."""
        alpha, mask = [None if pixels is None else change(pixels) for pixels in (self.alpha, self.mask)]
        palette = self.palette and self.palette._replace(indices=change(self.palette.indices))
        return replace(self, bands=change(self.bands), alpha=alpha, mask=mask, palette=palette)

    def frame(self, index: int) -> "Picture":
        """One frame, with the others counted as unread."""
        return replace(self.map(lambda pixels: pixels[index : index + 1]), unread=self.unread + len(self.bands) - 1)

    def noting(self, *notes: str) -> "Picture":
        """The picture with more notes."""
        return replace(self, notes=self.notes + notes)


def usual_white(dtype: np.dtype) -> float | None:
    """The white of a type, for a file that gives no other."""
    if dtype.kind in "bf":
        return 1
    if dtype.kind == "u" and dtype.itemsize <= 2:
        return np.iinfo(dtype).max
    return None


def from_pixels(pixels: np.ndarray, *, white: float | None = None) -> Picture:
    """(F, H, W, S) pixels of a format in which S of 1 to 4 means grey, grey and alpha, RGB, and RGB and alpha."""
    bands = pixels.transpose(0, 3, 1, 2)
    return Picture(bands=bands, white=white or usual_white(bands.dtype), is_rgb=bands.shape[1] == 3).with_alpha()


def _look_up(column: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """An index past the end of the palette is black, as other readers show it."""
    table = np.zeros(256**indices.itemsize, np.uint8)
    table[: len(column)] = column[: len(table)]
    if indices.itemsize > 1:
        return table[indices]
    looked_up = indices.tobytes().translate(table.tobytes())  # Several times as fast as indexing.
    return np.frombuffer(looked_up, np.uint8).reshape(indices.shape)


def from_palette(indices: np.ndarray, colours: np.ndarray, opacities: np.ndarray | None = None) -> Picture:
    """(F, H, W) indices into (3, N) bytes of colour, and into (N,) bytes of alpha if there are any."""
    bands = np.empty((len(indices), 3, *indices.shape[1:]), np.uint8)
    for band, column in enumerate(colours):
        bands[:, band] = _look_up(column, indices)
    alpha = None if opacities is None else _look_up(opacities, indices)[:, None]
    return Picture(bands=bands, white=255, alpha=alpha, is_rgb=True, palette=Palette(indices, colours))


def join_frames(parts: list[Picture], *, unread: int = 0) -> Picture:
    """The frames of several pictures as one. Grey frames are repeated to meet colour, and missing alpha is opaque."""
    first = parts[0]
    if len(parts) == 1:
        return replace(first, unread=unread) if unread else first
    is_rgb = any(part.is_rgb for part in parts)
    frames = [part.bands.repeat(3, axis=1) if is_rgb and part.bands.shape[1] == 1 else part.bands for part in parts]
    layouts = {(bands.shape[1:], bands.dtype, part.white) for bands, part in zip(frames, parts, strict=True)}
    if len(layouts) > 1:
        raise ValueError(
            f"its frames differ in size, bands or depth; choose one with {option('frame')}, or save them apart"
        )
    alpha = None
    if any(part.alpha is not None for part in parts):
        alpha = np.concatenate([part.alpha_or_opaque for part in parts])
    notes = tuple(dict.fromkeys(note for part in parts for note in part.notes))
    return replace(
        first,
        bands=np.concatenate(frames),
        alpha=alpha,
        is_rgb=is_rgb,
        palette=_shared_palette(parts),
        unread=unread,
        notes=notes,
    )


def _shared_palette(parts: list[Picture]) -> Palette | None:
    palettes = [part.palette for part in parts if part.palette]
    if len(palettes) < len(parts) or not all(np.array_equal(p.colours, palettes[0].colours) for p in palettes):
        return None
    return Palette(np.concatenate([palette.indices for palette in palettes]), palettes[0].colours)

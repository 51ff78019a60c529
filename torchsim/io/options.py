"""What a user can say about a file that the file does not say itself."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

from torchsim.core.checks import check_choice, check_integer

ALPHA_CHOICES = ("last", "data")


def _as_keyword(name: str, value: object) -> str:
    if name in ("threshold", "classes", "ignore_index"):  # Those of a metric.
        return f'options={{"{name}": ...}}'
    return name if value is None else f"{name}={value!r}".replace("'", '"')


_formatters: list[Callable[[str, object], str]] = [_as_keyword]


def option(name: str, value: object = None) -> str:
    """An option in a message, with any value, as whoever reads it would write it."""
    return _formatters[-1](name, value)


@contextmanager
def option_formatter(formatter: Callable[[str, object], str]) -> Iterator[None]:
    """Have messages name options in another way than by their keywords, as a command does."""
    _formatters.append(formatter)
    try:
        yield
    finally:
        _formatters.pop()


class PixelFormat(NamedTuple):
    """What a frame of luma and chroma says of its samples. None is for what it does not say, or for grey's chroma.

    Two videos are brought to a common one, whose matrix and range hold for a video that names none.
    """

    bits: int
    chroma: str | None
    matrix: int | None
    is_full: bool | None
    both_have_luma: bool = False


class VoxelGrid(NamedTuple):
    """Where a volume's voxels lie: the rows of its affine, and the millimetres of its unit if it names one."""

    affine: tuple[tuple[float, ...], ...]
    shape: tuple[int, ...]
    millimetres: float | None
    has_orientation: bool


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read files. With None, each is read as it says.

    Attributes:
        axes: The axes of an array that names none, in the letters F (frames), C (bands), H and W, such as "HWC".
        alpha: "last" takes the last of two or four bands for alpha. "data" takes alpha for one more band.
        background: The colour to lay transparent images over, such as "white" or "#ff8000".
        frame: Read only this frame or page, counted from 1.
        ignore_rotation: Leave the pixels as they are stored, whatever EXIF data or a video's header say.
        raw: The size and the format of a `.yuv` file, such as "1920x1080:yuv420p".
        stored_luma: Of a video, read the Y plane in place of RGB.
        pixel_format: What a video is converted to, so that it can be compared with another.
        grid: That of the reference, which a volume must fit.
    """

    axes: str | None = None
    alpha: str | None = None
    background: str | None = None
    frame: int | None = None
    ignore_rotation: bool = False
    raw: str | None = None
    stored_luma: bool = False
    pixel_format: PixelFormat | None = None
    grid: VoxelGrid | None = None

    def __post_init__(self) -> None:
        if self.axes is not None:
            _check_axes(self.axes)
        if self.alpha is not None:
            check_choice("alpha", self.alpha, ALPHA_CHOICES)
        if self.background is not None:
            parse_colour(self.background)
        if self.frame is not None:
            check_integer("frame", self.frame)
        if self.raw is not None:
            parse_raw(self.raw)

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "ReadOptions":
        """From those of some options that say how to read files."""
        return cls(**{field.name: options[field.name] for field in fields(cls) if field.name in options})

    @property
    def has_stored_luma(self) -> bool:
        """After `aligned_readings`, whether both files are videos with planes of luma."""
        return self.pixel_format is not None and self.pixel_format.both_have_luma

    def frames_of(self, count: int) -> range:
        """Which of a file's `count` frames to decode."""
        if self.frame is None:
            return range(count)
        if self.frame > count:
            raise ValueError(f"it has no frame {self.frame}; its last is frame {count}")
        return range(self.frame - 1, self.frame)


def _check_axes(axes: object) -> None:
    letters = axes.upper().replace("F", "") if isinstance(axes, str) else ""
    if sorted(letters) not in (["H", "W"], ["C", "H", "W"]):
        raise ValueError(
            f"axes must be H and W, with C for bands and F for frames, in the array's order, such as 'HWC', "
            f"'CHW' or 'FHW'; got {axes!r}"
        )


def parse_raw(text: str) -> tuple[int, int, str]:
    """The width, the height and FFmpeg's name for the format."""
    found = re.fullmatch(r"(\d+)[x×](\d+):(\w+)", text) if isinstance(text, str) else None
    if found is None:
        raise ValueError(f"raw must be the size and FFmpeg's name for the format, as 1920x1080:yuv420p; got {text!r}")
    return int(found[1]), int(found[2]), found[3]


def parse_frames(name: str, text: str | None) -> slice:
    """The frames "FIRST:LAST", counted from 1 and with both ends, as a slice. None is all."""
    found = re.fullmatch(r"([1-9]\d*)?:([1-9]\d*)?", ":" if text is None else str(text))
    if found is None or int(found[1] or 1) > int(found[2] or found[1] or 1):
        raise ValueError(f"{name} must be FIRST:LAST, counted from 1, such as '2:' or '1:100'; got {text!r}")
    return slice(int(found[1] or 1) - 1, int(found[2]) if found[2] else None)


def parse_colour(name: str) -> tuple[float, ...]:
    """The red, green and blue of a CSS colour, as shares of white."""
    from PIL import ImageColor

    try:
        return tuple(level / 255 for level in ImageColor.getrgb(name)[:3])
    except (ValueError, TypeError, AttributeError):
        raise ValueError(f"background must be a colour such as 'white', 'black' or '#ff8000', got {name!r}") from None

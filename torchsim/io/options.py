"""What a user can say about a file that the file does not say itself."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

from torchsim.core.checks import check_choice, check_integer

ALPHA_CHOICES = ("last", "data")
UNDECLARED_ALPHA = "every band was taken for data; if the last is alpha, set --alpha last"


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How to read files. With None, each is read as it says.

    Attributes:
        axes: The axes of an array that names none, in the letters F (frames), C (bands), H and W, such as "HWC".
        alpha: "last" takes the last of two or four bands for alpha. "data" takes alpha for one more band.
        background: The colour to lay transparent images over, such as "white" or "#ff8000".
        frame: Read only this frame or page, counted from 1.
        ignore_rotation: Leave the pixels as they are stored, whatever EXIF data or a video's header say.
        stored_luma: Of a video, read the Y plane in place of RGB.
    """

    axes: str | None = None
    alpha: str | None = None
    background: str | None = None
    frame: int | None = None
    ignore_rotation: bool = False
    stored_luma: bool = False

    def __post_init__(self) -> None:
        if self.axes is not None:
            _check_axes(self.axes)
        if self.alpha is not None:
            check_choice("alpha", self.alpha, ALPHA_CHOICES)
        if self.background is not None:
            parse_colour(self.background)
        if self.frame is not None:
            check_integer("frame", self.frame)

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Reading":
        """From those of some options that say how to read files."""
        return cls(**{field.name: options[field.name] for field in fields(cls) if field.name in options})

    def given(self) -> dict[str, Any]:
        """The options that are set."""
        return {name: value for name, value in asdict(self).items() if value not in (None, False)}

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


def parse_colour(name: str) -> tuple[float, ...]:
    """The red, green and blue of a CSS colour, as shares of white."""
    from PIL import ImageColor

    try:
        return tuple(level / 255 for level in ImageColor.getrgb(name)[:3])
    except (ValueError, TypeError, AttributeError):
        raise ValueError(f"background must be a colour such as 'white', 'black' or '#ff8000', got {name!r}") from None

"""Arrays whose axes are named by the letters F (frames), C (bands), H and W."""

import math

import numpy as np

from torchsim.io.options import option

_ORDER = "FCHW"
_WORDS = {"F": "frames", "C": "bands", "H": "height", "W": "width"}
_FEW = 4


def has_bands_last(shape: tuple[int, ...]) -> bool:
    """Whether the last of an array's last three axes is so short, beside the other two, that it must be the bands."""
    first, second, last = shape[-3:]
    if first <= _FEW:
        return False
    return last <= _FEW or last < first == second or 2 * last <= min(first, second)


def is_plain_image(shape: tuple[int, ...]) -> bool:
    """Whether a shape leaves no doubt: two axes, or three with few bands at just one end."""
    return len(shape) == 2 or (len(shape) == 3 and (shape[0] <= _FEW) != (shape[2] <= _FEW))


def check_fit(axes: str, shape: tuple[int, ...]) -> str:
    """The axes that the user gave, which must be as many as the array's."""
    if len(axes) != len(shape):
        raise ValueError(
            f"it has {len(shape)} axes, and {option('axes', axes)} names {len(axes)}; give a letter for each"
        )
    return axes.upper()


def guess_note(axes: str) -> str:
    """What to tell the user of axes that were guessed."""
    words = " × ".join(_WORDS[letter] for letter in axes)
    return f"the axes are not named, and were read as {words} ({axes}); for another order, set {option('axes')}"


def undeclared_alpha() -> str:
    """What to tell the user of two or four bands, where the file does not say what the last is."""
    return f"every band was taken for data; if the last is alpha, set {option('alpha', 'last')}"


def sizes(shape: tuple[int, ...], axes: str, order: str = _ORDER) -> list[int]:
    """The size along each letter of `order`: 1 if it is absent, and the product if it is repeated."""
    return [math.prod(size for size, own in zip(shape, axes, strict=True) if own == letter) for letter in order]


def arrange(array: np.ndarray, axes: str, order: str = _ORDER) -> np.ndarray:
    """The array with one axis for each letter of `order`."""
    places = sorted(range(array.ndim), key=lambda place: order.index(axes[place]))
    return array.transpose(places).reshape(sizes(array.shape, axes, order))


def unarrange(array: np.ndarray, shape: tuple[int, ...], axes: str, order: str = _ORDER) -> np.ndarray:
    """The inverse of `arrange`, for an array that had `shape`."""
    places = sorted(range(len(shape)), key=lambda place: order.index(axes[place]))
    return array.reshape([shape[place] for place in places]).transpose(np.argsort(places))

"""Laying what is transparent over a background."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchsim.io.levels import as_stored, no_range_error, stretched
from torchsim.io.options import option, parse_colour
from torchsim.io.picture import Picture

_LEAST_CONTRAST = 1 / 8


def _opacity(picture: Picture) -> np.ndarray | None:
    """From 0 to 1, or None if all is opaque."""
    alpha = picture.alpha
    if alpha is None:
        return None
    full = picture.white or np.iinfo(alpha.dtype).max
    if alpha.dtype.kind == "f" and alpha.max() > 2:
        if picture.levels in (None, (0, 1)):
            raise no_range_error(picture.name, "alpha far above 1")
        full = picture.levels[1]  # type: ignore[index]
    if (alpha == full).all():
        return None
    if picture.levels is None:
        raise no_range_error(picture.name)
    return alpha.astype(np.result_type(alpha, np.float32)) / full


def _over(picture: Picture, opacity: np.ndarray | None, background: str) -> Picture:
    if opacity is None:
        return replace(picture, alpha=None)
    if picture.bands.dtype == np.uint8 and picture.levels == (0, picture.white):  # Few levels cannot hold the mixture.
        picture = stretched(picture)
    shares = parse_colour(background)
    if len(set(shares)) == 1:
        shares = shares[:1]
    elif picture.bands.shape[1] not in (1, 3):
        raise ValueError(f"{picture.name} has {picture.bands.shape[1]} bands, so its background must be a grey")
    assert picture.levels
    black, white = picture.levels
    behind = (black + (white - black) * np.array(shares)).astype(opacity.dtype).reshape(-1, 1, 1)
    mixed = picture.bands * opacity + behind * (1 - opacity)
    return replace(picture, bands=as_stored(mixed, picture.bands.dtype), alpha=None)


def _is_hidden_by_grey(pictures: Sequence[Picture], opacities: Sequence[np.ndarray | None]) -> bool:
    """Whether most of what covers one picture and not the other is mid-grey. A lone one is held against a clear one."""
    if len({picture.bands.shape[2:] for picture in pictures}) > 1:
        return False
    covers = [np.float32(1) if opacity is None else opacity for opacity in opacities]
    contrasts = []
    for picture, cover in zip(pictures, covers, strict=True):
        black, white = picture.levels or (0, 1)
        contrasts.append(np.abs((picture.bands - float(black)) / (white - black) - 0.5).max(1, keepdims=True) * cover)
    gaps = np.abs(covers[0] - covers[1]) if len(pictures) == 2 else covers[0]
    shown = np.abs(contrasts[0] - contrasts[1]) if len(pictures) == 2 else contrasts[0]
    return bool(2 * (gaps**2 * (shown < _LEAST_CONTRAST * gaps)).sum() > (gaps**2).sum())


def composite(pictures: Sequence[Picture], background: str | None) -> list[Picture]:
    """One picture or a pair, whose levels are settled, without alpha and in the same types.

    The default background is mid-grey, where dark and light content both show, or black if the content is mid-grey.
    """
    opacities = [_opacity(picture) for picture in pictures]
    if background is None and any(opacity is not None for opacity in opacities):
        background = "black" if _is_hidden_by_grey(pictures, opacities) else "grey"
        colour = background.replace("grey", "mid-grey")
        note = f"what is transparent was laid over {colour}; for another colour, set {option('background')}"
        pictures = [p if own is None else p.noting(note) for p, own in zip(pictures, opacities, strict=True)]
    return [_over(picture, opacity, background or "") for picture, opacity in zip(pictures, opacities, strict=True)]

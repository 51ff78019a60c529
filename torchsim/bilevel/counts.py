"""Measures of four counts: a in both foregrounds, b in the target's alone, c in the input's alone, d in neither.

They are the percentage error, the overlap indices and the adjusted percentage error (APE).

Zhai (2015), "Perceptual image similarity metrics and applications", PhD thesis, section 2.2 and chapter 8
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from torchsim.bilevel.morphology import grown
from torchsim.bilevel.windows import Foreground, WindowedMasks
from torchsim.core.checks import check_choice
from torchsim.core.numerics import safe_divide, safe_sqrt
from torchsim.core.tracing import is_known_empty

INDICES: dict[str, Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]] = {
    "jaccard": lambda a, b, c, d: safe_divide(a, a + b + c),
    "kulczynski_1": lambda a, b, c, d: safe_divide(a, b + c),
    "kulczynski_2": lambda a, b, c, d: (safe_divide(a, a + b) + safe_divide(a, a + c)) / 2,
    "braun_blanquet": lambda a, b, c, d: safe_divide(a, a + torch.maximum(b, c)),
    "dice": lambda a, b, c, d: safe_divide(2 * a, 2 * a + b + c),
    "ochiai": lambda a, b, c, d: safe_divide(a, safe_sqrt((a + b) * (a + c))),
    "sokal_michener": lambda a, b, c, d: (a + d) / (a + b + c + d),
    "simpson": lambda a, b, c, d: safe_divide(a, a + torch.minimum(b, c)),
    "rogers_tanimoto": lambda a, b, c, d: (a + d) / (a + d + 2 * (b + c)),
    "sokal_sneath_1": lambda a, b, c, d: 2 * (a + d) / (2 * (a + d) + b + c),
    "sokal_sneath_2": lambda a, b, c, d: safe_divide(a, a + 2 * (b + c)),
}
_COUNT_BACKGROUND = ("sokal_michener", "rogers_tanimoto", "sokal_sneath_1")


def _counts(masks: WindowedMasks, foreground: Foreground) -> tuple[Tensor, ...]:
    """Probabilities count as fuzzy sets, so that equal images have no errors."""
    x, y = masks.x, masks.y
    ones = masks.total(masks.y)
    b, c = [masks.total(p & ~q if x.dtype == torch.bool else (p - q).relu_()) for p, q in ((y, x), (x, y))]
    front = masks.ones_in_front(foreground)
    found = ones - b, b, c, masks.area() - ones - c
    return tuple([torch.where(front, own, swapped) for own, swapped in zip(found, found[::-1], strict=True)])


def percentage_error(masks: WindowedMasks) -> Tensor:
    """The share of pixels that differ."""
    x, y = masks.x, masks.y
    return masks.total(x ^ y if x.dtype == torch.bool else (x - y).abs()) / masks.area()


def _emptiness(masks: WindowedMasks, errors: Tensor) -> Tensor:
    """Where the target has no foreground, an index falls from 1 to 0 with the first wrong pixel, and has no slope.

    This has the same values on 0 and 1, and in between pulls on every pixel, and most on the worst.
    """
    worst = masks.windows.cut((masks.x - masks.y).abs()).amax(masks.windows.axes)
    return (1 - worst) * (1 - errors / masks.area())


def overlap(masks: WindowedMasks, index: str = "dice", foreground: Foreground = "minority") -> Tensor:
    """An overlap index, which is at its best in a window without errors."""
    check_choice("index", index, INDICES)
    a, b, c, d = _counts(masks, foreground)
    values = INDICES[index](a, b, c, d)
    if masks.x.is_floating_point() and index not in _COUNT_BACKGROUND and not is_known_empty(is_empty := a + b == 0):
        values = torch.where(is_empty, _emptiness(masks, c), values)
    return torch.where(b + c == 0, math.inf if index == "kulczynski_1" else 1, values)


def _dilated_counts(masks: WindowedMasks, foreground: Foreground) -> tuple[Tensor, Tensor]:
    """The size of each window's dilated foreground, and the errors in it."""
    x, y = masks.windows.cut(masks.x), masks.windows.cut(masks.y)
    axes = masks.windows.axes
    inside = masks.inside()
    front = masks.ones_in_front(foreground)[(..., *[None] * len(axes))]
    if x.dtype == torch.bool:
        region = grown((y == front) & inside, len(axes)) & inside
        errors = x ^ y
    else:
        near = (torch.where(front, y, 1 - y) * inside).flatten(1, len(axes))
        largest = functional.max_pool2d if len(axes) == 2 else functional.max_pool3d
        region = largest(near, 3, 1, 1).view(y.shape) * inside
        errors = (x - y).abs()
    return region.sum(axes, dtype=masks.dtype), (region * errors).sum(axes, dtype=masks.dtype)


def ape(masks: WindowedMasks, variant: str = "plain", foreground: Foreground = "minority") -> Tensor:
    """The adjusted percentage error. A rate over an empty set is 0, but an empty foreground as divisor is 1."""
    check_choice("variant", variant, ("plain", "dilated", "foreground"))
    a, b, c, _ = _counts(masks, foreground)
    if variant == "foreground":
        return (b + c) / (a + b).clamp_min(1)
    size, errors = (a + b, b) if variant == "plain" else _dilated_counts(masks, foreground)
    return (safe_divide(errors, size) + safe_divide(b + c - errors, masks.area() - size)) / 2

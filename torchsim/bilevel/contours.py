"""The measures that compare contours. Each pixel's feature sees its neighbours in the image, whose edge is repeated.

They are the gradient histogram (GH), the similarity in smoothness (SmSIM), and the histograms of local binary patterns
(LBP) and of the local radius index (LRI).

Zhai (2015), "Perceptual image similarity metrics and applications", PhD thesis, section 2.2 and chapter 8
"""

import torch
from torch import Tensor

from torchsim.bilevel.windows import WindowedMasks, Windows
from torchsim.core.checks import check_choice, check_number
from torchsim.kernels.contours import ops as kernel
from torchsim.kernels.toolkit.compass import DIRECTIONS
from torchsim.texture.counting import divergence, neighbours
from torchsim.texture.lbp import Circle
from torchsim.texture.lri import make_operator
from torchsim.transforms.borders import pad


def _bordered(planes: Tensor, reach: int) -> Tensor:
    # For one pixel the two borders are one, and the mirror's gradient is the quicker.
    return pad(planes, [(reach, reach)] * 2, "symmetric" if reach == 1 else "replicate")


def _signs(ahead: Tensor, behind: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Whether, or how far, a difference is 0, +1 and −1. An even grey has no contours, though a draw from it would."""
    if ahead.dtype == torch.bool:
        ahead, behind = ahead.view(torch.uint8), behind.view(torch.uint8)
        changes = ahead ^ behind
        return changes ^ 1, changes & ahead, changes & behind
    step = ahead - behind
    changes = step.square()
    return 1 - changes, changes * (1 + step) / 2, changes * (1 - step) / 2


def _count_directions(masks: WindowedMasks, padded: Tensor) -> Tensor:
    down, across = [_signs(neighbours(padded, 1, i, j), neighbours(padded, 1, -i, -j)) for i, j in ((1, 0), (0, 1))]
    hard = padded.dtype == torch.bool
    each = ((down[i] & across[j]).view(torch.bool) if hard else down[i] * across[j] for i, j in DIRECTIONS)
    return torch.stack([masks.total(found) for found in each], -1)


def _define_counts(padded: Tensor, kept: Tensor, tiles: kernel.Tiles) -> Tensor:
    planes = neighbours(padded, 1, 0, 0)
    windows = Windows(shape=planes.shape[1:], size=(tiles.tall, tiles.wide), step=(tiles.tall, tiles.wide))
    masks = WindowedMasks(planes, planes, kept=kept if kept.numel() else None, windows=windows, dtype=padded.dtype)
    return _count_directions(masks, padded)


kernel.contour_counts.define(_define_counts)


def _gradient_counts(masks: WindowedMasks, planes: Tensor) -> Tensor:
    padded = _bordered(planes, 1)
    windows = masks.windows
    if planes.dtype == torch.bool or windows.step != windows.size:
        return _count_directions(masks, padded).clamp_min(1)
    kept = planes.new_empty((0,), dtype=torch.bool) if masks.kept is None else masks.kept
    return kernel.contour_counts(padded, kept, kernel.Tiles(*windows.size)).clamp_min(1)


def gradient_histogram(masks: WindowedMasks, variant: str = "divergence") -> Tensor:
    """GH¹, GH² or GH³."""
    check_choice("variant", variant, ("product", "divergence", "weighted"))
    x, y = _gradient_counts(masks, masks.x), _gradient_counts(masks, masks.y)
    if variant == "product":
        log_product = -((x - y).square() / (2 * x * y)).log1p().sum(-1)
        return 0 - log_product.expm1()
    total_x, total_y = x.sum(-1), y.sum(-1)
    nats = divergence(x / total_x[..., None], y / total_y[..., None])
    if variant == "divergence":
        return nats
    return nats * torch.maximum(total_x, total_y) / torch.minimum(total_x, total_y)


def smoothness_terms(masks: WindowedMasks, alpha: float = 1, beta: float = 1) -> Tensor:
    """The (N, 5, rows, columns) means of SmSIM's terms: for single pixels, and for pairs in four directions."""

    def agreement(p: Tensor, q: Tensor) -> Tensor:
        return masks.total(2 * (p * q).sqrt() / (p + q)) / masks.area()

    def chance(planes: Tensor, down: int, across: int) -> Tensor:
        padded = _bordered(planes, 1)
        alike = [(neighbours(padded, 1, sign * down, sign * across) == planes).to(masks.dtype) for sign in (1, -1)]
        return (4 * beta * (alike[0] + alike[1] - 1)).sigmoid()

    for name, value in (("alpha", alpha), ("beta", beta)):
        if check_number(name, value, 0) > 10:
            raise ValueError(f"{name} must be at most 10, got {value}")
    same = (2 * alpha * (2 * (masks.x == masks.y).to(masks.dtype) - 1)).sigmoid()
    pairs = [agreement(chance(masks.x, *step), chance(masks.y, *step)) for step in DIRECTIONS[:4]]
    return torch.stack([agreement(same, torch.full_like(same, 2 * alpha).sigmoid()), *pairs], 1)


def _compare_codes(masks: WindowedMasks, codes: list[Tensor], values: range) -> Tensor:
    """The divergence between the windows' histograms of (N, kinds, H, W) codes, with half a count added to each bin."""
    x, y = [torch.cat([masks.total(found == value) for value in values], 1).movedim(1, -1) + 0.5 for found in codes]
    return divergence(x / x.sum(-1, keepdim=True), y / y.sum(-1, keepdim=True))


def lbp(masks: WindowedMasks) -> Tensor:
    """The divergence of the histograms of LBP over the 8 nearest pixels."""
    codes = [Circle().codes(_bordered(planes, 1).float())[:, None] for planes in (masks.x, masks.y)]
    return _compare_codes(masks, codes, range(10))


def lri(masks: WindowedMasks, radius: int = 4) -> Tensor:
    """The divergence of the histograms of LRI-A, for which every change is an edge."""
    operator = make_operator(1, radius=radius)
    limit = masks.x.new_ones((), dtype=torch.int8)
    codes = [operator.indices(_bordered(planes, radius).to(torch.int8), limit) for planes in (masks.x, masks.y)]
    return _compare_codes(masks, codes, range(-radius, radius + 1))

"""The measures that compare the connected components (CC) of each window's foreground.

Zhai (2015), "Perceptual image similarity metrics and applications", PhD thesis, chapter 8
"""

import torch
from torch import Tensor

from torchsim.bilevel.morphology import component_labels, grown
from torchsim.bilevel.windows import Foreground, WindowedMasks
from torchsim.core.checks import check_choice
from torchsim.core.numerics import safe_divide

_VISIBLE = 10  # A smaller component counts as a fraction of one.


def _sum_by(index: Tensor, values: Tensor, length: int) -> Tensor:
    return values.new_zeros(length).index_add_(0, index, values)


def _runs(keys: Tensor) -> tuple[Tensor, Tensor]:
    """The key and the length of each run of equal keys. On MPS, `unique` confuses int64 keys."""
    starts = keys.diff(prepend=keys[:1] - 1).nonzero()[:, 0]
    return keys[starts], starts.diff(append=starts.new_full((1,), len(keys)))


def connected_components(
    masks: WindowedMasks, variant: str = "shape", dilate: bool = True, foreground: Foreground = "minority"
) -> Tensor:
    """CC¹, or CC² over the window's area."""
    check_choice("variant", variant, ("count", "shape"))
    front = masks.ones_in_front(foreground)
    inside = masks.inside()
    pixels = inside.shape[-2:].numel()
    found = []
    for planes in (masks.x, masks.y):
        bits = (masks.windows.cut(planes) == front[..., None, None]) & inside
        bits = (grown(bits) & inside if dilate else bits).flatten(0, 2)
        starts = pixels * torch.arange(len(bits), device=bits.device)[:, None, None]
        key = (component_labels(bits) + (starts - 1)).clamp_min(0).flatten()  # Each window has a range of its own.
        marked = bits.flatten()
        found.append((marked, key, _sum_by(key, marked.int(), len(key))))
    (in_x, key_x, size_x), (in_y, key_y, size_y) = found
    if variant == "count":
        x, y = [size.clamp_max(_VISIBLE).view(-1, pixels).sum(1).to(masks.dtype) for size in (size_x, size_y)]
        return safe_divide((x - y).abs(), torch.maximum(x, y)).view(front.shape)
    # The components of the target and the input that meet are listed once for each pair.
    shared = (in_x & in_y).nonzero()[:, 0]
    pairs, meeting = _runs(key_y[shared] * pixels + key_x[shared] % pixels)  # This leaves far fewer to sort.
    pairs, order = pairs.sort()
    pairs, repeats = _runs(pairs)
    meeting = _sum_by(torch.repeat_interleave(repeats), meeting[order], len(pairs))
    own = pairs // pixels
    other = own - own % pixels + pairs % pixels
    owners, partners = _runs(own)
    place = torch.repeat_interleave(partners)
    matched = (size_y[owners] + _sum_by(place, size_x[other] - 2 * meeting, len(owners))) * partners
    errors = (2 * size_y.index_fill(0, owners, 0) + size_x.index_fill(0, other, 0)).view(-1, pixels).sum(1)
    return errors.index_add(0, owners // pixels, matched).view(front.shape) / masks.area()

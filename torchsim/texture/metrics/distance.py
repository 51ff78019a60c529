"""`texture_distance`: a weighted sum of the Euclidean distances between several groups of features.

A change of light, or noise, moves a few groups far and the others little. A sum of distances forgives that better than
one distance over all the features does.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchsim.core.checks import TooSmallError, times
from torchsim.core.colour import lab_chroma, luma
from torchsim.core.images import DataRange, Images, Pair, check_pair, check_tensor, prepare_mask
from torchsim.core.numerics import full_precision
from torchsim.core.tiling import in_batches
from torchsim.core.tracing import holds_values
from torchsim.texture.descriptors import Descriptor, crossed_distances
from torchsim.texture.lri import make_operator, masked_histogram
from torchsim.texture.patterns import pattern_shares
from torchsim.texture.spectrum import polar_energies

LEAST_SIDE = 17
_DARK = 0.01  # Added to the mean before anything is divided by it.
_FLAT = 1e-4  # A deviation below any 8-bit image's, at which shapes stop counting.


class _Group(NamedTuple):
    length: int
    weight: float


# The weights were fitted by gradient descent on retrieval under noise, another light and rotation, and then rounded.
_SHARED = {
    "brightness": _Group(1, 0.15),
    "contrast": _Group(1, 0.2),
    "fine slopes": _Group(2, 0.15),
    "middle slopes": _Group(3, 0.6),
    "coarse slopes": _Group(3, 0.3),
    "finest sparsity": _Group(1, 1.5),
    "sparsity": _Group(3, 3.0),
    "skew": _Group(4, 0.3),
    "fine patterns": _Group(200, 1.4),
    "coarse patterns": _Group(200, 0.15),
}
_ORIENTED = {
    "fine directions": _Group(16, 0.16),
    "middle directions": _Group(24, 0.19),
    "coarse directions": _Group(32, 0.18),
    "edges": _Group(72, 1.7),
}
_UNORIENTED = {
    "fine anisotropy": _Group(20, 0.1),
    "coarse anisotropy": _Group(16, 0.08),
    "edges": _Group(81, 0.3),
}
_COLOUR = {"hue": _Group(2, 0.025), "colour contrast": _Group(4, 0.2)}


def _blur(planes: Tensor) -> Tensor:
    """The 3×3 binomial filter, with the border repeated."""
    padded = functional.pad(planes[:, None], (1, 1, 1, 1), mode="replicate")[:, 0]
    down = torch.add(padded[:, :-2] + padded[:, 2:], padded[:, 1:-1], alpha=2)
    return torch.add(down[..., :-2] + down[..., 2:], down[..., 1:-1], alpha=2) / 16


def _mean(values: Tensor, kept: Tensor | None) -> Tensor:
    """Over the last two axes, of the pixels that are `kept` or of all."""
    return values.mean((-2, -1)) if kept is None else (values * kept).sum((-2, -1)) / kept.sum((-2, -1))


def _mean_step(planes: Tensor, kept: Tensor | None) -> Tensor:
    """The mean size of the differences between neighbours."""
    down = _mean(planes.diff(dim=-2).abs(), None if kept is None else kept[..., 1:, :] & kept[..., :-1, :])
    across = _mean(planes.diff(dim=-1).abs(), None if kept is None else kept[..., 1:] & kept[..., :-1])
    return (down + across) / 2


def _inner(kept: Tensor | None) -> Tensor | None:
    """The pixels whose blurred values come only from those that are `kept`."""
    return None if kept is None else _blur(kept.float()) == 1


def _softened(kept: Tensor, like: Tensor) -> Tensor:
    """Weights that rise over a few pixels, so that the mask's edge adds little to the spectrum."""
    weights = kept.to(like.dtype)
    for _ in range(8):
        weights = _blur(weights)
    return kept * weights**4


def _shape_of(details: Tensor, kept: Tensor | None) -> tuple[Tensor, Tensor]:
    """How sparse and how skewed (N, H, W) values about 0 are, whatever their scale."""
    sizes = details.abs()
    variance = _mean(sizes * sizes, kept) + _FLAT**2
    sparsity = ((_mean(sizes, kept) + _FLAT) / variance.sqrt()).log()
    return sparsity, _mean(details * sizes, kept) / variance


def _from_spectrum(planes: Tensor, kept: Tensor | None, level: Tensor, rotation_invariant: bool) -> dict[str, Tensor]:
    energies = polar_energies(planes, None if kept is None else _softened(kept, planes))
    rings = energies.sum(2).log() / 2
    cells = energies.log() / 2
    found = {"contrast": rings[:, 3:].mean(1, keepdim=True) - level}
    found |= zip(("fine slopes", "middle slopes", "coarse slopes"), rings.diff(dim=1).split([2, 3, 3], 1), strict=True)
    if rotation_invariant:  # A turn shifts the sectors, which leaves the sizes of their harmonics.
        harmonics = torch.fft.rfft(cells)[..., 1:].abs()
        return found | {"fine anisotropy": harmonics[:, :5], "coarse anisotropy": harmonics[:, 5:]}
    directions = (cells - cells.mean(2, keepdim=True)).split([2, 3, 4], 1)
    return found | dict(zip(("fine directions", "middle directions", "coarse directions"), directions, strict=True))


def _edges(planes: Tensor, kept: Tensor | None, rotation_invariant: bool) -> Tensor:
    """LRI with the mean step between neighbours for its threshold, so that shading and gain do not move it."""
    operator = make_operator(1, threshold=_mean_step(planes, kept) + _FLAT)
    if kept is not None:
        return masked_histogram(operator, planes, kept, rotation_invariant=rotation_invariant)
    return operator.ri_histogram(planes) if rotation_invariant else operator.histogram(planes)


def _from_pyramid(planes: Tensor, kept: Tensor | None, rotation_invariant: bool) -> dict[str, Tensor]:
    levels = [planes]
    blurred = [_blur(planes)]
    inner = [_inner(kept)]
    for _ in range(2):
        levels.append(blurred[-1][:, ::2, ::2].contiguous())
        blurred.append(_blur(levels[-1]))
        inner.append(None if inner[-1] is None else _inner(inner[-1][:, ::2, ::2]))
    details = [level - smooth for level, smooth in zip(levels, blurred, strict=True)]
    sparsities, skews = zip(*map(_shape_of, [*details, planes], [*inner, kept]), strict=True)
    return {
        "finest sparsity": sparsities[0][:, None],
        "sparsity": torch.stack(sparsities[1:], 1),
        "skew": torch.stack(skews, 1),
        "fine patterns": pattern_shares(levels[0], blurred[0], inner[0]).sqrt(),
        "coarse patterns": pattern_shares(levels[1], blurred[1], inner[1]).sqrt(),
        "edges": _edges(levels[1], inner[1], rotation_invariant).sqrt(),
    }


def _from_colour(images: Tensor, kept: Tensor | None) -> dict[str, Tensor]:
    """The mean of Lab's a and b, and how much they vary and step, at a quarter of the size. Grey has none."""
    if images.shape[1] != 3:
        return {name: images.new_zeros(len(images), group.length) for name, group in _COLOUR.items()}
    small = functional.avg_pool2d(images, 4).clamp(0, 1)
    grey = luma(small, small.dtype)[:, None].expand_as(small)
    chroma = lab_chroma(small) - lab_chroma(grey)  # Rounded constants leave grey a trace of colour.
    kept = None if kept is None else functional.avg_pool2d(kept[:, None].float(), 4) == 1
    hue = _mean(chroma, kept)
    count = small[0, 0].numel() if kept is None else kept.sum((2, 3))
    spread = (_mean((chroma - hue[..., None, None]).square(), kept) * count / (count - 1)).sqrt()
    return {"hue": hue, "colour contrast": torch.cat([spread, _mean_step(chroma, kept)], 1).log1p()}


def describe_texture_distance(span: float, rotation_invariant: bool = False, colour: bool = True) -> Descriptor:
    for name, value in {"rotation_invariant": rotation_invariant, "colour": colour}.items():
        if not isinstance(value, bool):
            raise TypeError(f"{name} must be True or False, got {value!r}")
    groups = _SHARED | (_UNORIENTED if rotation_invariant else _ORIENTED) | (_COLOUR if colour else {})
    lengths = [group.length for group in groups.values()]

    def of_some(images: Tensor, kept: Tensor | None = None) -> Tensor:
        images = images if kept is None else torch.where(kept[:, None], images, 0)
        planes = luma(images, images.dtype)
        mean = _mean(planes, kept)[:, None]
        level = (mean.abs() + _DARK).log()
        centred = planes - mean[..., None]
        centred = centred if kept is None else centred * kept
        found = {"brightness": level} | (_from_colour(images, kept) if colour else {})
        found |= _from_spectrum(centred, kept, level, rotation_invariant)
        found |= _from_pyramid(centred, kept, rotation_invariant)
        return torch.cat([group.weight * found[name].flatten(1) for name, group in groups.items()], 1)

    def extract(images: Tensor, *kept: Tensor) -> Tensor:
        if min(images.shape[2:]) < LEAST_SIDE:
            least = f"{LEAST_SIDE}×{LEAST_SIDE}"
            raise TooSmallError(f"image is {times(images.shape[2:])}, but texture_distance needs at least {least}")
        with full_precision(images):
            return in_batches(of_some, images.detach(), *kept, depth=4)

    def compare(input: Tensor, target: Tensor) -> Tensor:
        gaps = (input - target).split(lengths, -1)
        # The fake tensors of torch 2.11 would keep an axis of one that is counted from the end.
        return torch.stack([torch.linalg.vector_norm(gap, dim=gap.ndim - 1) for gap in gaps]).sum(0)

    return Descriptor(sum(lengths), extract, compare, colour=True, crossed=partial(crossed_distances, lengths=lengths))


def _vectors(descriptor: Descriptor, images: Images, like: Tensor, mask: Tensor | None, name: str) -> Tensor:
    """The vectors of the pixels that a mask, called `name`, leaves."""
    if mask is None:
        return descriptor.vectors(images, like)
    planes = descriptor.planes(images, like)
    if check_tensor(name, mask).ndim == 4 and len(planes) == 1:  # A shared target, with a mask for each input.
        planes = planes.expand(len(mask), -1, -1, -1)
    alone = Pair(planes, planes, low=0, span=1, axes=4 if images.batched else min(max(mask.ndim, 2), 4))
    kept = (prepare_mask(mask, alone, name) != 0).any(1)  # type: ignore[union-attr]
    vectors = descriptor.extract(planes, kept)  # type: ignore[call-arg]
    if vectors.is_cpu and holds_values(vectors):
        is_sound = (planes.isfinite() | ~kept[:, None]).flatten(1).all(1)
        if (is_sound & ~vectors.isfinite().all(1)).any():
            raise TooSmallError(f"{name} must leave some part of about 20×20 pixels, or more, of each image")
    return vectors


def texture_distance(
    input: Tensor,
    target: Tensor,
    *,
    rotation_invariant: bool = False,
    colour: bool = True,
    mask: Tensor | None = None,
    target_mask: Tensor | None = None,
    data_range: DataRange = None,
) -> Tensor:
    """A distance between textures that holds up under noise and a change of light. It is a true metric, and detached.

    It compares power spectra, joint binary patterns, the distances between edges, and how sparse and skewed the details
    are.

    Args:
        input, target: Images of any two sizes, from 17×17.
        rotation_invariant: Ignore how the texture is turned.
        colour: For RGB images, compare the colours too, in Lab.
        mask: Only the pixels where it is not 0 count. It is (H, W), or has the input's axes.
        target_mask: The same for the target, where that needs its own. By default `mask` serves both.
        data_range: As for `ssim`.

    Returns:
        (N,) distances from 0, or a scalar for one image. Two patches of one texture are typically under 1 apart, and
        different textures over 2.

    Examples:
        >>> noise, other, ramps = torch.rand(3, 64, 64, generator=torch.Generator().manual_seed(0))
        >>> bool(texture_distance(noise, 0.5 * other) < texture_distance(noise, ramps.sort().values))
        True
    """
    x, y = check_pair(input, target, data_range, any_size=True)
    descriptor = describe_texture_distance(x.span, rotation_invariant, colour)
    if mask is not None and target_mask is None and x.data.shape[2:] != y.data.shape[2:]:
        raise ValueError("input and target differ in size, so mask cannot serve both; give target_mask too")
    own = _vectors(descriptor, x, target, mask, "mask")
    wanted = _vectors(descriptor, y, input, *((mask, "mask") if target_mask is None else (target_mask, "target_mask")))
    distances = descriptor.compare(own, wanted)
    return distances if x.batched or y.batched else distances[0]

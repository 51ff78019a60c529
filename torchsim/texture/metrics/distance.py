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
from torchsim.core.images import DataRange
from torchsim.core.numerics import full_precision
from torchsim.core.tiling import in_batches
from torchsim.texture.descriptors import Descriptor, crossed_distances, score
from torchsim.texture.lri import make_operator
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


def _shape_of(details: Tensor) -> tuple[Tensor, Tensor]:
    """How sparse and how skewed (N, H, W) values about 0 are, whatever their scale."""
    sizes = details.abs()
    variance = (sizes * sizes).mean((1, 2)) + _FLAT**2
    sparsity = ((sizes.mean((1, 2)) + _FLAT) / variance.sqrt()).log()
    return sparsity, (details * sizes).mean((1, 2)) / variance


def _from_spectrum(planes: Tensor, level: Tensor, rotation_invariant: bool) -> dict[str, Tensor]:
    energies = polar_energies(planes)
    rings, cells = energies.sum(2).log() / 2, energies.log() / 2
    found = {"contrast": rings[:, 3:].mean(1, keepdim=True) - level}
    found |= zip(("fine slopes", "middle slopes", "coarse slopes"), rings.diff(dim=1).split([2, 3, 3], 1), strict=True)
    if rotation_invariant:  # A turn shifts the sectors, which leaves the sizes of their harmonics.
        harmonics = torch.fft.rfft(cells)[..., 1:].abs()
        return found | {"fine anisotropy": harmonics[:, :5], "coarse anisotropy": harmonics[:, 5:]}
    directions = (cells - cells.mean(2, keepdim=True)).split([2, 3, 4], 1)
    return found | dict(zip(("fine directions", "middle directions", "coarse directions"), directions, strict=True))


def _edges(planes: Tensor, rotation_invariant: bool) -> Tensor:
    """LRI with the mean step between neighbours for its threshold, so that shading and gain do not move it."""
    step = (planes.diff(dim=1).abs().mean((1, 2)) + planes.diff(dim=2).abs().mean((1, 2))) / 2
    operator = make_operator(1, threshold=step + _FLAT)
    return operator.turned_histogram(planes) if rotation_invariant else operator.histogram(planes)


def _from_pyramid(planes: Tensor, rotation_invariant: bool) -> dict[str, Tensor]:
    levels, blurred = [planes], [_blur(planes)]
    for _ in range(2):
        levels.append(blurred[-1][:, ::2, ::2].contiguous())
        blurred.append(_blur(levels[-1]))
    details = [level - smooth for level, smooth in zip(levels, blurred, strict=True)]
    sparsities, skews = zip(*map(_shape_of, [*details, planes]), strict=True)
    return {
        "finest sparsity": sparsities[0][:, None],
        "sparsity": torch.stack(sparsities[1:], 1),
        "skew": torch.stack(skews, 1),
        "fine patterns": pattern_shares(levels[0], blurred[0]).sqrt(),
        "coarse patterns": pattern_shares(levels[1], blurred[1]).sqrt(),
        "edges": _edges(levels[1], rotation_invariant).sqrt(),
    }


def _from_colour(images: Tensor) -> dict[str, Tensor]:
    """The mean of Lab's a and b, and how much they vary and step, at a quarter of the size. Grey has none."""
    if images.shape[1] != 3:
        return {name: images.new_zeros(len(images), group.length) for name, group in _COLOUR.items()}
    small = functional.avg_pool2d(images, 4).clamp(0, 1)
    grey = luma(small, small.dtype)[:, None].expand_as(small)
    chroma = lab_chroma(small) - lab_chroma(grey)  # Rounded constants leave grey a trace of colour.
    steps = (chroma.diff(dim=2).abs().mean((2, 3)) + chroma.diff(dim=3).abs().mean((2, 3))) / 2
    return {"hue": chroma.mean((2, 3)), "colour contrast": torch.cat([chroma.std((2, 3)), steps], 1).log1p()}


def describe_texture_distance(width: float, rotation_invariant: bool = False, colour: bool = True) -> Descriptor:
    for name, value in {"rotation_invariant": rotation_invariant, "colour": colour}.items():
        if not isinstance(value, bool):
            raise TypeError(f"{name} must be True or False, got {value!r}")
    groups = _SHARED | (_UNORIENTED if rotation_invariant else _ORIENTED) | (_COLOUR if colour else {})
    lengths = [group.length for group in groups.values()]

    def of_some(images: Tensor) -> Tensor:
        planes = luma(images, images.dtype)
        mean = planes.mean((1, 2))[:, None]
        level, centred = (mean.abs() + _DARK).log(), planes - mean[..., None]
        found = {"brightness": level} | (_from_colour(images) if colour else {})
        found |= _from_spectrum(centred, level, rotation_invariant) | _from_pyramid(centred, rotation_invariant)
        return torch.cat([group.weight * found[name].flatten(1) for name, group in groups.items()], 1)

    def extract(images: Tensor) -> Tensor:
        if min(images.shape[2:]) < LEAST_SIDE:
            least = f"{LEAST_SIDE}×{LEAST_SIDE}"
            raise TooSmallError(f"image is {times(images.shape[2:])}, but texture_distance needs at least {least}")
        with full_precision(images):
            return in_batches(of_some, images.detach(), depth=4)

    def compare(input: Tensor, target: Tensor) -> Tensor:
        gaps = (input - target).split(lengths, -1)
        return torch.stack([torch.linalg.vector_norm(gap, dim=-1) for gap in gaps]).sum(0)

    return Descriptor(sum(lengths), extract, compare, colour=True, crossed=partial(crossed_distances, lengths=lengths))


def texture_distance(
    input: Tensor,
    target: Tensor,
    *,
    rotation_invariant: bool = False,
    colour: bool = True,
    data_range: DataRange = None,
) -> Tensor:
    """A distance between textures that holds up under noise and a change of light. It is a true metric, and detached.

    Two patches of one texture are typically under 1 apart, and different textures over 2. It compares power spectra,
    joint binary patterns, the distances between edges, and how sparse and skewed the details are.

    Args:
        rotation_invariant: Ignore how the texture is turned.
        colour: For RGB images, compare the colours too, in Lab.

    Examples:
        >>> noise, other, ramps = torch.rand(3, 64, 64)
        >>> bool(texture_distance(noise, 0.5 * other) < texture_distance(noise, ramps.sort().values))
        True
    """
    options = {"rotation_invariant": rotation_invariant, "colour": colour}
    return score(describe_texture_distance, input, target, data_range, **options)

"""Subband contrast distribution (SCD): how well the deviations of subbands agree.

Its rotation-invariant form (RI-SCD) takes the bands of the root filter set (RFS).

Zhai (2015), "Perceptual image similarity metrics and applications", PhD thesis
"""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from torchsim.core.images import DataRange
from torchsim.texture import contrast
from torchsim.texture.descriptors import Descriptor, score
from torchsim.transforms.rfs import SUPPORT


def _agreement(bands: int, extract: Callable[[Tensor], Tensor], constant: float) -> Descriptor:
    return Descriptor(
        bands,
        extract,
        compare=lambda x, y: contrast.log_agreement(x, y, constant).exp(),
        higher_is_better=True,
        loss=lambda x, y: 0 - contrast.log_agreement(x, y, constant),
        crossed=lambda x, y: contrast.crossed_log_agreement(x, y, constant).exp(),
    )


def describe_scd(span: float, estimated: bool = False) -> Descriptor:
    extract = partial(contrast.difference_deviations, radius=4) if estimated else contrast.pyramid_deviations
    return _agreement(16 if estimated else 12, extract, contrast.SCD_CONSTANT)


def describe_ri_scd(span: float) -> Descriptor:
    descriptor = _agreement(48, contrast.rfs_deviations, contrast.RI_SCD_CONSTANT)
    return descriptor._replace(margin=SUPPORT // 2, depth=contrast.RFS_DEPTH)


def scd(input: Tensor, target: Tensor, *, estimated: bool = False, data_range: DataRange = None) -> Tensor:
    """The product of SSIM's contrast term over 12 steerable bands.

    Args:
        input, target: Images of one shape, as for `ssim`, but not volumes. Colour becomes luma.
        estimated: Take 16 differences between pixels, 1 to 4 apart along four axes, in place of the bands.
        data_range: As for `ssim`.

    Returns:
        (N,) scores, or a scalar for one image, from 0 to 1 at a match.

    Examples:
        A shift keeps the energy in each band, and a turn moves it to others:

        >>> import torch
        >>> stripes = (torch.arange(64) // 4 % 2).float().expand(64, 64)
        >>> round(float(scd(stripes.roll(2, 1), stripes)), 2), round(float(scd(stripes.rot90(), stripes)), 2)
        (1.0, 0.0)
    """
    return score(describe_scd, input, target, data_range, estimated=estimated)


def ri_scd(input: Tensor, target: Tensor, *, data_range: DataRange = None) -> Tensor:
    """The product of SSIM's contrast term over 48 RFS bands, whose orientations are sorted by their deviation.

    Args:
        input, target: As for `scd`, and at least 50×50. Each is first brought to a variance of 1.
        data_range: As for `ssim`.

    Returns:
        (N,) scores, or a scalar for one image, from 0 to 1 at a match.

    Examples:
        Neither a turn nor half the contrast counts:

        >>> import torch
        >>> stripes = (torch.arange(64) // 4 % 2).float().expand(64, 64)
        >>> round(float(ri_scd(stripes.rot90() / 2, stripes)), 2)
        1.0
    """
    return score(describe_ri_scd, input, target, data_range)

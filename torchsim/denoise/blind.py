"""Estimating a `NoiseModel` from the noisy image alone.

Correlated noise hides in the finest details, and shows at the coarser scales where texture does too. Two things tell
them apart. Noise lies everywhere, so the next flattest blocks have as much as the flattest. And its spectrum levels
off towards low frequencies, where that of texture keeps rising. But sand passes both tests. So correlated noise is
believed only up to a harmless level, unless its colour shows it to be noise: sand is alike in every channel.
"""

from functools import reduce

import torch
from torch import Tensor

from torchsim.core.checks import times
from torchsim.core.images import DataRange, Images, prepare
from torchsim.core.numerics import safe_sqrt
from torchsim.core.tracing import fix_sides, is_among
from torchsim.denoise.absent import Gaps, filled, find_gaps
from torchsim.denoise.noise import estimate_noise
from torchsim.denoise.noise_model import NoiseModel
from torchsim.denoise.opponent import to_opponent
from torchsim.denoise.photons import find_photons
from torchsim.denoise.replay import replayed
from torchsim.denoise.spectra import (
    CORNER,
    HIGH,
    LOW,
    MIDDLE,
    NEIGHBOURS,
    STEEP_HIGH,
    STEEP_MIDDLE,
    WHOLE,
    densities,
    examine_blocks,
    has_enough_blocks,
    without_texture,
)
from torchsim.kernels.formulas.ops import formula

_TINY = 1e-14  # A variance far below any file's rounding, which keeps ratios finite.
_HARMLESS = 0.012  # Taking so much texture for noise, as a share of the range in use, hardly shows.
_MOST_OF_A_CAMERA = 0.08  # In each channel, likewise.
_OVER_THE_MIDDLE = 1.4  # More would remove more of strong noise, and with it the fine texture that it has spared.
_KNOTS = 8
_MOST_VOXELS = 1 << 20
_GREY_GAIN = 1.7  # From the measured bands to the lower frequencies, where most of the noise lies.


def _ramp(value: Tensor, zero_at: float, one_at: float) -> Tensor:
    return ((value - zero_at) / (one_at - zero_at)).clamp(0, 1)


def _between(first: Tensor, second: Tensor, share: Tensor) -> Tensor:
    return first * ((second / first).log() * share).exp()


def _near_one_is_one(ratio: Tensor, slack: float) -> Tensor:
    """Ratios within the `slack` of 1, which is what sampling leaves, become 1. Those twice as far stay as they are."""
    logarithm = ratio.log()
    return (logarithm * _ramp(logarithm.abs(), slack, 2 * slack)).exp()


def _typical(by_class: Tensor) -> Tensor:
    """Of (N, planes, classes, bands), a low value over the classes: some have no flat block, and a few little noise."""
    return by_class.sort(dim=2).values[:, :, by_class.shape[2] // 3]


def _amplitudes(coefficients: Tensor, balance: Tensor) -> Tensor:
    """The root of each band's density, as (N, planes, ..., 6): for grey, and with several channels for colour."""
    bands = densities(to_opponent(coefficients, balance))[..., :WHOLE]
    if bands.shape[1] > 1:
        bands = torch.cat([bands[:, :1], bands[:, 1:].mean(1, keepdim=True)], 1)
    return (bands + _TINY).sqrt()


@formula(axes=1)
def _balance(by_channel: Tensor) -> Tensor:
    """From each channel's (N, C) variance in the high band."""
    variances = by_channel + 1e-4 * by_channel.mean(1, keepdim=True) + _TINY
    ratios = _near_one_is_one((variances / variances.mean(1, keepdim=True)).sqrt(), slack=0.08)
    return ratios / ratios.square().mean(1, keepdim=True).sqrt()


def _levels_off(amplitudes: Tensor) -> Tensor:
    """1 for a spectrum that bends as that of noise does, down to 0 for a power law, like that of texture."""
    coarse_slope = amplitudes[..., LOW] / amplitudes[..., MIDDLE]
    fine_slope = amplitudes[..., MIDDLE] / amplitudes[..., HIGH]
    return _ramp(coarse_slope, zero_at=2.4, one_at=2.0) * _ramp(fine_slope / coarse_slope, zero_at=1.15, one_at=1.5)


def _factors(by_class: Tensor, typical: Tensor, correlated: Tensor, trust: Tensor, blotches: Tensor) -> Tensor:
    """From the (N, classes, 6) amplitudes of grey. A class counts as noisier only if its spectrum is that of noise."""
    ratios = by_class / typical[:, None]
    ratio = _between(ratios[..., HIGH], ratios[..., MIDDLE], correlated / 2)
    is_white = _ramp(by_class[..., MIDDLE] / by_class[..., HIGH], zero_at=1.4, one_at=1.15)
    keeps_its_shape = _ramp(ratios[..., LOW] / ratio, zero_at=1.8, one_at=1.3)
    is_noise = torch.lerp(is_white, trust * keeps_its_shape * _levels_off(by_class), correlated)
    ratio = torch.lerp(ratio, ratio.minimum(1.4 + blotches), correlated)
    return _near_one_is_one(torch.lerp(ratio.clamp_max(1), ratio, is_noise), slack=0.05).clamp_max(4)


def _white_model(unit: Tensor) -> NoiseModel:
    """For images too small to show more than one level."""
    sigma = estimate_noise(unit) if min(unit.shape[2:]) > 1 and len(unit) else unit.new_zeros(len(unit))
    ones = unit.new_ones(unit.shape[:2])
    return NoiseModel(
        sigma=sigma[:, None] * ones,
        correlation=0 * sigma,
        brightness=_with_all_knots(ones[:, :1] / 2),
        factor=_with_all_knots(ones[:, :1]),
        balance=ones,
        grey=sigma,
        colour=sigma,
    )


def _without_streaks(amplitudes: Tensor) -> tuple[Tensor, ...]:
    """The middle and the high band, or their weaker halves if both are far weaker. Noise has no direction."""
    squares = amplitudes.square()
    whole = squares[..., MIDDLE : HIGH + 1]
    half = squares[..., STEEP_MIDDLE : STEEP_HIGH + 1]
    weaker = torch.minimum(half, torch.maximum(2 * whole - half, squares[..., CORNER, None]))
    has_streaks = _ramp(torch.maximum(*(weaker / whole).split(1, -1)), zero_at=0.35, one_at=0.25)
    return torch.lerp(whole, weaker, has_streaks).sqrt().unbind(-1)


def _white_level(by_class: Tensor, typical: Tensor) -> tuple[Tensor, Tensor]:
    """The (N, planes) deviation of white noise, and how far (N, 1) it was seen bare, in blocks with nothing else."""
    middle, high = _without_streaks(typical)
    level = without_texture(high.square(), typical[..., CORNER].square()).sqrt()
    grey = by_class[:, :1]
    is_bare = _ramp(grey[..., LOW] / grey[..., CORNER], zero_at=1.6, one_at=1.3) * (grey[..., HIGH] > 10 * _TINY**0.5)
    seen = (by_class[..., HIGH] * is_bare).sum(2) / (is_bare.sum(2) + _TINY)
    has_texture = _ramp(typical[:, :1, MIDDLE] / typical[:, :1, HIGH], zero_at=1.15, one_at=1.4)
    bare = reduce(torch.maximum, is_bare.unbind(2))
    # Under strong texture little is gained, and a floor may be the texture's own.
    level = level * (1 - 0.28 * _ramp(middle / high, zero_at=2, one_at=3))
    return torch.lerp(level, torch.minimum(seen, typical[..., HIGH]), bare * has_texture), bare


def _is_isotropic(grey: Tensor) -> Tensor:
    return _ramp((grey[..., STEEP_MIDDLE] / grey[..., MIDDLE] - 1).abs(), zero_at=0.25, one_at=0.15)


def _proof_in_colour(typical: Tensor) -> Tensor:
    """(N, 1). Texture is much the same in every channel, and often has a direction. Noise need be neither."""
    grey, colour = typical[:, :1], typical[:, -1:]
    is_in_colour = _ramp(colour[..., MIDDLE] / grey[..., MIDDLE], zero_at=0.35, one_at=0.6)
    return is_in_colour * _is_isotropic(grey) * (typical.shape[1] > 1)


def _proof_in_blotches(typical: Tensor, unevenness: Tensor) -> Tensor:
    """(N, 1). A camera smooths the colour of its noise into blotches, which lie evenly under an isotropic grain."""
    grey, colour = typical[:, :1], typical[:, -1:]
    fall = grey[..., MIDDLE] / grey[..., HIGH]  # Demosaicing leaves little fine detail, and then less colour will do.
    is_strong = _ramp(fall.square() * colour[..., LOW] / grey[..., LOW], zero_at=0.9, one_at=1.4)
    is_smoothed = _ramp(colour[..., LOW] / colour[..., MIDDLE], zero_at=2.6, one_at=3)
    is_grain = _ramp(grey[..., LOW] / grey[..., MIDDLE], zero_at=2.55, one_at=2.25)
    is_even = _ramp(unevenness, zero_at=1.9, one_at=1.5)
    return is_strong * is_smoothed * is_grain * is_even * _is_isotropic(grey) * (typical.shape[1] > 1)


def _most_believed(typical: Tensor, harmless: Tensor, blotches: Tensor) -> Tensor:
    """The (N, 1) most correlated noise that may be taken off grey."""
    most = _between(harmless, harmless * (_MOST_OF_A_CAMERA / _HARMLESS), blotches)
    proven = _OVER_THE_MIDDLE * torch.minimum(typical[:, :1, MIDDLE], 1.15 * typical[:, -1:, MIDDLE])
    return torch.lerp(most, torch.maximum(proven, most), _proof_in_colour(typical))


def _with_all_knots(values: Tensor) -> Tensor:
    return torch.cat([values, values[:, -1:].expand(-1, _KNOTS - values.shape[1])], 1)


@formula(axes=2)
def _from_flat_blocks(
    by_channel: Tensor, by_class: Tensor, typicals: Tensor, brightness: Tensor, balance: Tensor, brightest: Tensor
) -> tuple[Tensor, ...]:
    """The fields of the model, then the (N,) share of what looks like noise that it leaves, since that may be texture.

    `typicals` holds the amplitudes of the flattest blocks and of the next. The brightest block shows the range in use:
    a sixteenth for 12 bits in 16. A hot pixel hardly adds to it.
    """
    channels = by_channel.shape[1]
    typical, following = typicals.unbind(2)
    low, middle, high = typical[..., LOW], typical[..., MIDDLE], typical[..., HIGH]

    white, bare = _white_level(by_class, typical)
    correlated = _ramp(middle / high, zero_at=1.3, one_at=1.8)
    unevenness = following[:, :1, MIDDLE] / middle[:, :1]
    blotches = _proof_in_blotches(typical, unevenness)
    trust = torch.maximum(_ramp(unevenness, zero_at=2.2, one_at=1.5) * _levels_off(typical[:, :1]), blotches)

    for_grey = _GREY_GAIN * (low[:, :1] * middle[:, :1]).sqrt()
    for_colour = (low * (low / middle).clamp(1.5, 3.5))[:, 1:]  # Cameras leave it in blotches, coarser than any band.
    claimed = torch.cat([for_grey, torch.minimum(for_colour, 3 * for_grey)], 1)
    unproven = (1.5 * brightest).clamp(1e-5, 1) * _HARMLESS * channels**0.5
    allowed = claimed * (_most_believed(typical, unproven, blotches) / for_grey).clamp_max(1)
    harmless = torch.minimum(claimed, unproven)
    believed = _between(harmless, torch.maximum(allowed, harmless), trust)
    stands_out_of_the_texture = _ramp(middle[:, :1] / believed[:, :1], zero_at=8, one_at=4)
    believed = believed * stands_out_of_the_texture
    levels = torch.lerp(white, torch.maximum(believed, white), correlated)

    share = ((levels - white) / (claimed - white).clamp_min(1e-7))[:, :1].clamp_max(1)
    seems_noise = correlated[:, :1] * trust
    share = torch.maximum(share, seems_noise * _proof_in_colour(typical))
    white_in_a_channel = ((white[:, :1].square() + (channels - 1) * white[:, -1:].square()) / channels).sqrt()
    factor = _factors(by_class[:, 0], typical[:, 0], correlated[:, :1], trust, blotches)
    model = NoiseModel(
        sigma=torch.lerp(white_in_a_channel * balance, safe_sqrt(by_channel[..., WHOLE]), share),
        correlation=share[:, 0] * by_channel[..., NEIGHBOURS].sum(1) / (by_channel[..., WHOLE].sum(1) + _TINY),
        brightness=_with_all_knots(brightness),
        factor=_with_all_knots(torch.lerp(factor, torch.ones_like(factor), bare * correlated[:, :1])),
        balance=balance,
        grey=levels[:, 0],
        colour=levels[:, -1],
    )
    return *model, (seems_noise * (1 - share))[:, 0]


@formula(axes=1)
def _from_photons(
    gain: Tensor, offset: Tensor, darkest: Tensor, mean: Tensor, brightest: Tensor, found: Tensor, *other: Tensor
) -> tuple[Tensor, ...]:
    """The fields of their model where they are `found`, and else the `other`.

    The deviations are those at the `mean` brightness. The knots span that of the blocks.
    """
    usual = (mean - offset).clamp_min(1e-7)
    steps = torch.linspace(0, 1, _KNOTS, dtype=gain.dtype, device=gain.device)
    knots = (darkest - offset).clamp_min(0) * (1 - steps) + (brightest - offset).clamp_min(2e-7) * steps
    sigma = (gain * usual + _TINY).sqrt()
    level = sigma.square().mean(1).sqrt()
    own = NoiseModel(sigma, 0 * level, offset + knots, safe_sqrt(knots / usual), sigma / level[:, None], level, level)
    pairs = zip((*own, 0 * level), other, strict=True)
    return tuple([torch.where((found if new.ndim > 1 else found[:, 0]) > 0, new, old) for new, old in pairs])


@replayed
def _estimate(images: Tensor, *gaps: Tensor) -> tuple[Tensor, ...]:
    """What `_from_flat_blocks` gives, for images with their holes filled."""
    coefficients, brightness, blocks = examine_blocks(images, Gaps(*gaps))
    by_channel = _typical(densities(coefficients[:, :, :, 0]))
    balance = _balance(by_channel[..., HIGH])
    amplitudes = _amplitudes(coefficients, balance)
    means = blocks.brightness.flatten(1)
    darkest, brightest = means.aminmax(dim=1, keepdim=True)
    from_blocks = _from_flat_blocks(
        by_channel, amplitudes[:, :, :, 0], _typical(amplitudes), brightness, balance, brightest.maximum(-darkest)
    )
    found, gain, offset = find_photons(blocks)
    span = darkest, means.mean(1, keepdim=True), brightest
    return _from_photons(gain, offset[:, None], *span, found[:, None].to(gain.dtype), *from_blocks)


def _model_and_doubt(unit: Tensor, known: tuple[Gaps, Tensor] | None) -> tuple[NoiseModel, Tensor]:
    """Of volumes it takes some evenly spaced slices, one below the other."""
    if unit.ndim == 5:
        step = max(unit.shape[2] * unit.shape[3] * unit.shape[4] // _MOST_VOXELS, 1)
        return _model_and_doubt(unit[:, :, min(step, unit.shape[2]) // 2 :: step].flatten(2, 3), None)
    fix_sides(unit)
    if len(unit) == 0 or not has_enough_blocks(*unit.shape[2:]):
        return _white_model(unit), unit.new_zeros(len(unit))
    gaps = find_gaps(unit) if known is None else known[0]
    whole = filled(unit, gaps.holes) if known is None else torch.where(gaps.holes, known[1], unit)
    *fields, doubt = _estimate(whole, *gaps)
    return NoiseModel(*fields), doubt


def model_of(unit: Tensor, known: tuple[Gaps, Tensor] | None = None) -> NoiseModel:
    """The model of (N, C, H, W) or (N, C, D, H, W) floats of range 1.

    If their gaps are `known`, and the images with those filled, neither is found again. A volume's sample has its own.
    """
    return _model_and_doubt(unit, known)[0]


def is_in_doubt(unit: Tensor) -> bool:
    """Whether some of these images may have far more noise than their model admits."""
    return bool((_model_and_doubt(unit, None)[1] > 0.4).any())


def model_for(
    sigma: NoiseModel | None, images: Images, unit: Tensor, known: tuple[Gaps, Tensor] | None = None
) -> NoiseModel:
    """A caller's model in the units of `unit`, which is the `images` at a range of 1, or else their own."""
    if sigma is None:
        return model_of(unit, known)
    if sigma.balance.shape[1] != unit.shape[1] or not is_among(len(sigma.balance), 1, len(unit)):
        raise ValueError(
            f"sigma models {times(sigma.balance.shape)} images and channels, and image has {times(unit.shape[:2])}"
        )
    return NoiseModel(*[field.to(unit) for field in sigma.rescaled(1 / images.span, -images.low / images.span)])


def estimate_noise_model(image: Tensor, *, data_range: DataRange = None) -> NoiseModel:
    """Estimate the noise of each image or volume by channel and by brightness, and its correlation.

    NaN, flat and clipped areas are left out. Below about 41×41 pixels the noise is taken to be white and even.

    Args:
        image: (N, C, H, W), (C, H, W) or (H, W) images, or (N, C, D, H, W) volumes.
        data_range: As for `ssim`.

    Returns:
        A `NoiseModel` in the image's units, with a batch axis even for one image. `nl_means` and `nl_regression` take
        it as `sigma`.

    Examples:
        >>> noise = torch.randn(2, 256, 256, generator=torch.Generator().manual_seed(0))
        >>> model = estimate_noise_model(0.5 + torch.tensor([0.1, 0.02])[:, None, None] * noise)
        >>> [round(sigma, 2) for sigma in model.sigma[0].tolist()]
        [0.1, 0.02]
    """
    images = prepare(image, data_range, volumes=True)
    return model_of(images.unit()).rescaled(images.span, images.low)

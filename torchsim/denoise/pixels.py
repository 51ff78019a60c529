"""Non-local (NL) means over a search window, with the fits of Glew (2011).

Buades, Coll and Morel (2005), "A review of image denoising algorithms, with a new one",
https://doi.org/10.1137/040616024
Glew (2011), "Self-similarity of images and non-local image processing", master's thesis
"""

from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchsim.affine.model import Criterion, FitName, make_model
from torchsim.core.checks import check_choice, check_integer, times
from torchsim.core.images import DataRange, Images, prepare
from torchsim.core.tiling import tiled
from torchsim.core.tracing import is_among, is_known_empty
from torchsim.denoise.absent import Gaps, filled, find_gaps, restored
from torchsim.denoise.blind import model_for
from torchsim.denoise.layer import DenoiserLayer
from torchsim.denoise.noise_model import NoiseModel, photons_of
from torchsim.denoise.photons import Photons
from torchsim.denoise.strength import Level, as_plane, even_noise, noise_plane
from torchsim.denoise.windowed import filter_once
from torchsim.kernels.nl_means.ops import NLMeansOptions


def _odd(name: str, value: int) -> int:
    if check_integer(name, value) % 2 == 0:
        raise ValueError(f"{name} is a full width and must be odd, got {value}")
    return int(value)


def _usual_h(sigma: Tensor, settings: NLMeansOptions, channels: int) -> Tensor:
    """The h that suits photographs, fitted on crops of those that scikit-image and PyWavelets ship."""
    if settings.model.criterion == "ssim":
        return torch.full_like(sigma, 0.25)
    factor = (25 / (channels * settings.patch**2)) ** 0.25  # Larger patches give steadier distances.
    for_aggregate = 1 if settings.spread else 1.15
    for_fit = 0.3 if settings.model.fit == "affine" else 1
    factor *= for_aggregate * for_fit
    return factor * sigma / (1 + 4.8 * sigma)


def _unit_guide(guide: Tensor, unit: Tensor, data_range: DataRange) -> Tensor:
    guides = prepare(guide, data_range, name="guide").unit(unit.dtype)
    if guides.shape[2:] != unit.shape[2:] or not is_among(len(guides), 1, len(unit)) or guides.device != unit.device:
        raise ValueError(
            f"guide is {times(guides.shape)} on {guides.device} and image is {times(unit.shape)} on {unit.device}; "
            "only their channels may differ, and the guide may be a batch of one"
        )
    return guides.expand(len(unit), -1, -1, -1)


class _Levels(NamedTuple):
    """The noise to smooth away and that which the distances carry, as shares of the range, and what makes it even."""

    noise: Tensor
    slack: Tensor
    photons: Photons | None = None


def _levels(
    sigma: Level | NoiseModel | None,
    images: Images,
    unit: Tensor,
    guides: Tensor | None,
    known: tuple[Gaps, Tensor] | None,
    *,
    needs_noise: bool,
    may_stabilise: bool,
) -> _Levels:
    if sigma is not None and not isinstance(sigma, NoiseModel):
        given = as_plane("sigma", sigma, unit) / images.span
        return _Levels(noise=given, slack=given)
    if sigma is None and guides is not None:
        slack = noise_plane(None, guides, images.span)
        return _Levels(noise=noise_plane(None, unit, images.span) if needs_noise else slack, slack=slack)
    model = model_for(sigma, images, unit, known)
    level = even_noise(model, unit if sigma is None else None)[:, None, None, None]
    photons = photons_of(model) if may_stabilise and guides is None else None
    if photons is None or is_known_empty(photons.found):
        return _Levels(noise=level, slack=level)
    level = torch.where(photons.found[:, None, None, None], model.grey[:, None, None, None], level)
    return _Levels(noise=level, slack=level, photons=photons)


def _filter_twice(
    unit: Tensor, guides: Tensor | None, gain: Tensor, spread: Tensor, levels: _Levels, settings: NLMeansOptions
) -> Tensor:
    def first_pass(_: int, x: Tensor, h: Tensor, sigma: Tensor, *guide: Tensor) -> Tensor:
        return filter_once(x, h, sigma, settings, *guide)

    # As one tile, the first pass is run again in backward, so that only one pass is held at a time.
    tensors = [unit, gain * spread, levels.slack, *([] if guides is None else [guides])]
    result = tiled(first_pass, length=1, step=1, shared=tensors)
    plain = make_model({"fit": "identity"}, 9, unit.dtype).for_kernel()
    light = NLMeansOptions(plain, patch=3, search=min(settings.search, 9), spread=True)
    light_h = gain * levels.noise * (0.08 + 0.6 * levels.noise)
    return filter_once(result, h=light_h, sigma=torch.zeros_like(levels.noise), settings=light)


def nl_means(
    image: Tensor,
    *,
    sigma: Level | NoiseModel | None = None,
    h: Level | None = None,
    patch: int | None = None,
    search: int | None = 13,
    fit: FitName = "identity",
    aggregate: Literal["patch", "pixel"] = "patch",
    criterion: Criterion = "rmse",
    guide: Tensor | None = None,
    strength: Level = 1,
    polish: bool | None = None,
    data_range: DataRange = None,
) -> Tensor:
    """Denoise by averaging similar patches, with weights exp(−max(d² − 2σ², 0) / h²).

    d² is the mean squared residual of the fit of one patch by another, over all channels. Patches are reflected at the
    image's edges, and the search stays inside it.

    Args:
        image: (N, C, H, W), (C, H, W) or (H, W), of any type and number of channels.
        sigma: The deviation of the noise, in the image's units: a number, an (N,) tensor, or one value for each pixel.
            Or a `NoiseModel`, which by default is estimated: the level is then raised if the noise is correlated, and
            photon noise is first made even, unless `h` or a `guide` is given. Tensors take gradients.
        h: The width of the weights, in the same forms. By default it follows from `sigma`.
        patch: The odd width of a patch: by default 5, or 3 with three channels or more.
        search: The odd width of the search window, or None for the whole image.
        fit: Compare and average patches as they are ("identity"), after a "shift", or after an "affine" map.
        aggregate: "patch" estimates whole patches and averages their overlaps. "pixel" keeps only their centres.
        criterion: "ssim" uses d² = (1 − SSIM)·range², and takes the 2σ² off the squared error inside SSIM.
        guide: An image of the same size from which the weights and α are taken. Its channels may differ.
        strength: A factor on `h`, given or not.
        polish: Add a light second pass, which removes the noise left along edges. By default, only if `h` is not given.
        data_range: As for `ssim`. It holds for the guide too.

    Returns:
        Floats of the image's shape and range, not clipped. NaN, infinity and flat areas stay as they are.

    Examples:
        >>> noisy = 0.5 + 0.1 * torch.randn(64, 64, generator=torch.Generator().manual_seed(0))
        >>> bool(nl_means(noisy).std() < 0.02)
        True
    """
    images = prepare(image, data_range)
    unit = images.unit()
    guides = None if guide is None else _unit_guide(guide, unit, data_range)
    channels = (unit if guides is None else guides).shape[1]
    usual_side = 5 if channels < 3 else 3
    side = usual_side if patch is None else _odd("patch", patch)
    reach = 2 * max(unit.shape[2:]) - 1 if search is None else _odd("search", search)
    check_choice("aggregate", aggregate, ("patch", "pixel"))
    model = make_model({"fit": fit, "criterion": criterion}, side**2, unit.dtype, channels)
    settings = NLMeansOptions(model.for_kernel(), patch=side, search=reach, spread=aggregate == "patch")
    gain = as_plane("strength", strength, unit)
    polish = h is None if polish is None else polish
    gaps = find_gaps(unit) if guides is None else None  # A guide may have edges in a flat area.
    absent = ~unit.isfinite() if gaps is None else gaps.holes | gaps.flat
    mirrored = filled(unit, absent)
    known = None if gaps is None else (gaps, mirrored)
    levels = _levels(sigma, images, unit, guides, known, needs_noise=h is None or polish, may_stabilise=h is None)
    spread = _usual_h(levels.noise, settings, channels) if h is None else as_plane("h", h, unit) / images.span
    unit = mirrored
    guides = None if guides is None else filled(guides, ~guides.isfinite())
    even = unit if levels.photons is None else levels.photons.stabilised(unit, levels.noise.flatten())
    if polish:
        result = _filter_twice(even, guides, gain, spread, levels, settings)
    else:
        result = filter_once(even, gain * spread, levels.slack, settings, guides)
    if levels.photons is not None:
        inverted = levels.photons.restored(result, levels.noise.flatten(), unit)
        result = torch.where(levels.photons.found.view(-1, 1, 1, 1), inverted, result)
    return restored(images, result, absent, image.shape)


class NLMeans(DenoiserLayer):
    """`nl_means` as a layer. Its parameter, `log_strength`, is the logarithm of a factor on `strength`, from 0.

    Args:
        **options: Options of `nl_means`. Those that change with each batch, such as `guide`, can go to the call.
            An `nn.Parameter` among them, as for `sigma`, is trained too.
    """

    _function = staticmethod(nl_means)

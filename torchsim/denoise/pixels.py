"""Non-local means over a search window (Buades, Coll and Morel 2005), with the fits of Glew (2011)."""

from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchsim.affine.model import Criterion, FitName, make_model
from torchsim.core.checks import check_choice, check_integer, keyword_options, times
from torchsim.core.images import DataRange, prepare
from torchsim.core.modules import Configured, check_options
from torchsim.core.tiling import tiled
from torchsim.denoise.strength import Level, as_plane, noise_plane
from torchsim.denoise.windowed import Pass, filter_once


def _odd(name: str, value: int) -> int:
    if check_integer(name, value) % 2 == 0:
        raise ValueError(f"{name} is a full width and must be odd, got {value}")
    return int(value)


def _usual_h(sigma: Tensor, settings: Pass, channels: int) -> Tensor:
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
    if guides.shape[2:] != unit.shape[2:] or len(guides) not in (1, len(unit)) or guides.device != unit.device:
        raise ValueError(
            f"guide is {times(guides.shape)} on {guides.device} and image is {times(unit.shape)} on {unit.device}; "
            "only their channels may differ, and the guide may be a batch of one"
        )
    return guides.expand(len(unit), -1, -1, -1)


def nl_means(
    image: Tensor,
    *,
    sigma: Level | None = None,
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
            By default it is estimated, and raised if the noise is correlated. Tensors take gradients.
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
        Floats of the image's shape and range, not clipped.

    Examples:
        >>> noisy = 0.5 + 0.1 * torch.randn(64, 64)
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
    settings = Pass(model, patch=side, search=reach, spread=aggregate == "patch")
    gain = as_plane("strength", strength, unit)
    polish = h is None if polish is None else polish
    # Distances carry the guide's noise, but it is the image's that has to be smoothed away.
    slack = noise = noise_plane(sigma, unit if guides is None else guides, images.width)
    if guides is not None and (h is None or polish):
        noise = noise_plane(sigma, unit, images.width)
    width = _usual_h(noise, settings, channels) if h is None else as_plane("h", h, unit) / images.width
    if not polish:
        return images.restore(filter_once(unit, guides, gain * width, slack, settings), image.shape)

    def first_pass(_: int, x: Tensor, h: Tensor, sigma: Tensor, *guide: Tensor) -> Tensor:
        return filter_once(x, guide[0] if guide else None, h, sigma, settings)

    # As one tile, the first pass is run again in backward, so that only one pass is held at a time.
    tensors = [unit, gain * width, slack] if guides is None else [unit, gain * width, slack, guides]
    result = tiled(first_pass, length=1, step=1, shared=tensors)
    light = Pass(make_model({"fit": "identity"}, 9, unit.dtype), patch=3, search=min(reach, 9), spread=True)
    light_h = gain * noise * (0.08 + 0.6 * noise)
    result = filter_once(result, guide=None, h=light_h, sigma=torch.zeros_like(noise), settings=light)
    return images.restore(result, image.shape)


class NLMeans(Configured):
    """`nl_means` as a layer. Its one parameter, `log_strength`, is the logarithm of a factor on h, and starts at 0.

    Args:
        **options: Options of `nl_means`. Those that change with each batch, such as `guide`, can go to the call.
            An `nn.Parameter` among them, as for `sigma`, is trained too.
    """

    def __init__(self, **options: Any) -> None:
        known = [name for name in keyword_options(nl_means) if name != "strength"]
        super().__init__(options, known)
        check_options("NLMeans", lambda image, _, **given: nl_means(image, **given), options, known)
        self.log_strength = nn.Parameter(torch.zeros(()))

    def forward(self, image: Tensor, **options: Any) -> Tensor:
        return nl_means(image, strength=self.log_strength.exp(), **self.merged(options))

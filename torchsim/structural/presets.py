"""How other libraries compute SSIM. One row says all that a library does."""

from typing import Any, Literal, NamedTuple

Preset = Literal[
    "scikit-image",
    "torchmetrics",
    "kornia",
    "pytorch-msssim",
    "matlab",
    "3dgs",
    "fused-ssim",
    "basicsr",
    "monai",
    "fastmri",
    "piq",
    "monodepth2",
]


class Convention(NamedTuple):
    """A library's habits. The defaults are those of one that follows Wang et al.

    Attributes:
        options: Its defaults for the `WindowOptions`.
        sigma_means_gaussian: Whether giving `sigma` chooses a Gaussian window.
        sized_by_sigma: Whether the size of a Gaussian window follows from `sigma`.
        scores_slices: Whether a volume's windows are one slice deep.
        takes_range_from_target: Whether the range is by default each target's largest value, over a whole volume.
        drops_partial_boxes: Whether downsampling drops what fills no box, and rounds a factor's half to even.
        halving: What MS-SSIM does with an odd side.
        pads_all_axes: Whether MS-SSIM instead repeats the first row and column if either side is odd.
        borders_last_scale_only: Whether MS-SSIM drops the border at all other scales.
        averages_channels_first: Whether MS-SSIM does so before it takes powers.
        stops_at_zero: Whether MS-SSIM is never negative.
    """

    options: dict[str, Any]
    sigma_means_gaussian: bool = False
    sized_by_sigma: bool = False
    scores_slices: bool = False
    takes_range_from_target: bool = False
    drops_partial_boxes: bool = False
    halving: str = "ceil"
    pads_all_axes: bool = False
    borders_last_scale_only: bool = False
    averages_channels_first: bool = False
    stops_at_zero: bool = True


_SEVEN_BY_SEVEN = {"window": "uniform", "window_size": 7, "covariance": "sample"}

PRESETS = {
    "scikit-image": Convention(_SEVEN_BY_SEVEN, sigma_means_gaussian=True, sized_by_sigma=True),
    "torchmetrics": Convention(
        {"border": "reflect"},
        sized_by_sigma=True,
        halving="floor",
        borders_last_scale_only=True,
        averages_channels_first=True,
    ),
    "kornia": Convention({"border": "reflect"}),
    "pytorch-msssim": Convention({}, halving="pad"),
    "matlab": Convention({"downsample": "auto"}),
    "3dgs": Convention({"border": "zeros"}),
    "fused-ssim": Convention({"border": "zeros"}),
    "basicsr": Convention({}),
    "monai": Convention({}, halving="floor", averages_channels_first=True),
    "fastmri": Convention(_SEVEN_BY_SEVEN, scores_slices=True, takes_range_from_target=True),
    "piq": Convention({"downsample": "auto"}, drops_partial_boxes=True, pads_all_axes=True),
    "monodepth2": Convention({"window": "uniform", "window_size": 3, "border": "reflect"}),
}
_OURS = Convention({}, stops_at_zero=False)


def convention_of(preset: object) -> Convention:
    """That of a preset, or else ours. A name that is none is refused where the options are checked."""
    return PRESETS[preset] if isinstance(preset, str) and preset in PRESETS else _OURS

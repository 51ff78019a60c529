"""The ops on complex subbands, which are (N, K, h, w, 2), with real and imaginary parts side by side.

`masked(spectra, masks)` gives their spectra: (N, H, W, 2) spectra without their highest frequencies, times (K, h, w)
masks that take no gradient.

`band_sums(bands, pivots)` gives (N, K, `PRODUCTS` + K) sums over each band z, with m = |z| − its pivot. The
(N, K) pivots take no gradient.

| From | Sum |
|---|---|
| POWER | z·z* |
| ACROSS, DOWN | z·z′* for the next z′ along that axis, real and imaginary |
| SIZE | m |
| PRODUCTS | m times the m of each band |

`window_deficits(x, y, down, across)` gives the (N, K) sums of 1 − CW-SSIM over all windows, each weighted by its entry
of `down` times its entry of `across`. Those two take no gradient.

`part_moments(bands)` gives the (N, K, 2, 2) means, and then the sums of squares about them, of the two parts within a
region. `part_peaks(bands)` gives the (N, 2, rows, columns) largest size of each part over the K bands there.
"""

from typing import Any, NamedTuple

from torch import Tensor

from torchsim.kernels.guard import noise_like
from torchsim.kernels.ops import DifferentiableOp, OnTriton, Size

POWER, ACROSS, DOWN, SIZE, PRODUCTS = 0, 1, 3, 5, 6
MOST_BANDS_ON_TRITON = 8


class Masking(NamedTuple):
    """The masks to use."""

    first: int
    bands: int


class Sums(NamedTuple):
    """Without `neighbours`, the sums ACROSS and DOWN are 0."""

    neighbours: bool


class Windows(NamedTuple):
    """The side of a window, C for each of its coefficients, and the share of a change in phase that counts.

    With `by_energy`, √(Σ|x|² · Σ|y|²) stands for |Σ x·y*|, as real bands have no phase to forgive a shift by.
    """

    side: int
    constant: float
    phase: float
    by_energy: bool = False


class Region(NamedTuple):
    """The rows and columns that lie `margin` in from the top left corner."""

    margin: int
    rows: Size
    columns: Size


def _sample_sums(bands: Tensor, pivots: Tensor, settings: Sums) -> tuple[Any, ...]:
    count = bands.shape[1]
    return noise_like(bands, (2, count, 5, 29, 2), seed=1) - 0.4, noise_like(pivots, (2, count), seed=2), settings


masked = DifferentiableOp(
    "masked",
    tensors=["spectra", "masks"],
    settings=Masking,
    kernel="band_masks.masked",
    shape=lambda spectra, masks, some: spectra.new_empty((spectra.shape[0], some.bands, *masks.shape[1:], 2)),
)
band_sums = DifferentiableOp(
    "band_sums",
    tensors=["bands", "pivots"],
    settings=Sums,
    kernel="band_sums.sums",
    shape=lambda bands, pivots, _: bands.new_empty((*bands.shape[:2], PRODUCTS + bands.shape[1])),
    triton=OnTriton("subbands", lambda bands, pivots, settings: (bands.shape[1], settings), _sample_sums),
)
window_deficits = DifferentiableOp(
    "window_deficits",
    tensors=["x", "y", "down", "across"],
    settings=Windows,
    kernel="band_windows.deficits",
    shape=lambda x, *_: x.new_empty(x.shape[:2]),
)
part_moments = DifferentiableOp(
    "part_moments",
    tensors=["bands"],
    settings=Region,
    kernel="band_parts.moments",
    shape=lambda bands, _: bands.new_empty((*bands.shape[:2], 2, 2)),
)
part_peaks = DifferentiableOp(
    "part_peaks",
    tensors=["bands"],
    settings=Region,
    kernel="band_parts.peaks",
    shape=lambda bands, region: bands.new_empty((bands.shape[0], 2, region.rows, region.columns)),
)

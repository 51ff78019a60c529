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

import torch
from torch import Tensor

from torchsim.kernels.devices import Numba, Triton
from torchsim.kernels.differentiable import DifferentiableOperation
from torchsim.kernels.schema import Size
from torchsim.kernels.toolkit.samples import noise_like, of_type

POWER = 0
ACROSS = 1
DOWN = 3
SIZE = 5
PRODUCTS = 6
_MOST_BANDS_ON_TRITON = 8
_WIDEST_ON_TRITON = 12  # Beyond it, most of a tile would be what it shares with its neighbours.


class Masking(NamedTuple):
    """The masks to use."""

    first: int
    bands: int


class Sums(NamedTuple):
    """Without `neighbours`, the sums ACROSS and DOWN are 0."""

    neighbours: bool


class Windowing(NamedTuple):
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


def _small_bands(like: Tensor, seed: int = 0, side: int = 6) -> Tensor:
    return noise_like(like, (1, 2, side, side + 27, 2), seed) - 0.4


def _sample_masked(spectra: Tensor, *_: Any) -> tuple[Any, ...]:
    return _small_bands(spectra)[0], noise_like(spectra, (3, 3, 11), seed=1), Masking(first=1, bands=2)


def _example_sums(dtype: torch.dtype) -> tuple[Any, ...]:
    return _sample_sums(_small_bands(of_type(dtype)), of_type(dtype), Sums(neighbours=True))


def _sample_windows(x: Tensor, y: Tensor, down: Tensor, across: Tensor, windows: Windowing) -> tuple[Any, ...]:
    pair = [_small_bands(x, seed, side=windows.side + 3) for seed in (0, 1)]
    weights = [noise_like(x, (length,), seed=2) for length in (4, 31)]
    return *pair, *weights, windows._replace(constant=1e-3, phase=0.2)


def _example_windows(dtype: torch.dtype) -> tuple[Any, ...]:
    like = of_type(dtype)
    return _sample_windows(like, like, like, like, Windowing(side=3, constant=1e-3, phase=0.2))


def _sample_region(bands: Tensor, *_: Any) -> tuple[Any, ...]:
    return _small_bands(bands), Region(margin=1, rows=4, columns=18)


def _example_region(dtype: torch.dtype) -> tuple[Any, ...]:
    return _sample_region(of_type(dtype))


def _too_wide_for_triton(*args: Any) -> str | None:
    return f"windows over {_WIDEST_ON_TRITON} coefficients on a GPU" if args[-1].side > _WIDEST_ON_TRITON else None


def _beyond_triton(bands: Tensor, *_: Any) -> str | None:
    return f"over {_MOST_BANDS_ON_TRITON} orientations on a GPU" if bands.shape[1] > _MOST_BANDS_ON_TRITON else None


masked = DifferentiableOperation(
    "masked",
    title="band masking",
    tensors=["spectra", "masks"],
    settings=Masking,
    shape=lambda spectra, masks, some: spectra.new_empty((spectra.shape[0], some.bands, *masks.shape[1:], 2)),
    cpu=Numba("bands.cpu.masks.masked", example=lambda dtype: _sample_masked(of_type(dtype))),
    cuda=Triton("bands.cuda.masks.masked", variant=lambda *_: None, sample=_sample_masked),
    is_step=True,
)
band_sums = DifferentiableOperation(
    "band_sums",
    title="subbands",
    tensors=["bands", "pivots"],
    settings=Sums,
    shape=lambda bands, pivots, _: bands.new_empty((*bands.shape[:2], PRODUCTS + bands.shape[1])),
    cpu=Numba("bands.cpu.sums.sums", example=_example_sums),
    cuda=Triton(
        "bands.cuda.sums.sums",
        variant=lambda bands, pivots, settings: (bands.shape[1], settings),
        sample=_sample_sums,
        limit=_beyond_triton,
    ),
    is_step=True,
)
window_deficits = DifferentiableOperation(
    "window_deficits",
    title="CW-SSIM",
    tensors=["x", "y", "down", "across"],
    settings=Windowing,
    shape=lambda x, *_: x.new_empty(x.shape[:2]),
    cpu=Numba("bands.cpu.windows.deficits", example=_example_windows),
    cuda=Triton(
        "bands.cuda.windows.deficits",
        variant=lambda *args: (args[-1].side, args[-1].by_energy),
        sample=_sample_windows,
        limit=_too_wide_for_triton,
    ),
    is_step=True,
)
part_moments = DifferentiableOperation(
    "part_moments",
    title="RFS moments",
    tensors=["bands"],
    settings=Region,
    shape=lambda bands, _: bands.new_empty((*bands.shape[:2], 2, 2)),
    cpu=Numba("bands.cpu.parts.moments", example=_example_region),
    cuda=Triton("bands.cuda.parts.moments", variant=lambda *_: None, sample=_sample_region),
    keeps_result=True,
    is_step=True,
)
part_peaks = DifferentiableOperation(
    "part_peaks",
    title="RFS peaks",
    tensors=["bands"],
    settings=Region,
    shape=lambda bands, region: bands.new_empty((bands.shape[0], 2, region.rows, region.columns)),
    cpu=Numba("bands.cpu.parts.peaks", example=_example_region),
    cuda=Triton("bands.cuda.parts.peaks", variant=lambda *_: None, sample=_sample_region),
    is_step=True,
)

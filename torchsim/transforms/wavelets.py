"""The periodic wavelet transform, through the filter banks of pytorch-wavelets.

Only that package's one-axis functions are used. Its modules round the filters to the default dtype, and have a
hand-written gradient that is wrong in some modes and cannot be differentiated again.
"""

import importlib
import importlib.resources
import sys
import threading
import types
from functools import cache, partial

import torch
from torch import Tensor

from torchsim.core.constants import constant
from torchsim.core.internals import constant_when_compiled
from torchsim.core.numerics import bilinear

_importing = threading.Lock()


@cache
def _import_filter_banks() -> None:
    """Import pytorch-wavelets, lending it the one function it wants from `pkg_resources`, which setuptools dropped."""
    stand_in = types.ModuleType("pkg_resources")
    vars(stand_in)["resource_stream"] = lambda package, name: (importlib.resources.files(package) / name).open("rb")
    with _importing:
        sys.modules.setdefault("pkg_resources", stand_in)
        try:
            importlib.import_module("pytorch_wavelets.dwt.lowlevel")
        finally:
            if sys.modules["pkg_resources"] is stand_in:
                del sys.modules["pkg_resources"]


@cache
def _find_filters(wavelet: str) -> tuple[tuple[float, ...], ...]:
    """Low and high pass for analysis, reversed for a correlation, then low and high pass for synthesis."""
    import pywt

    if wavelet not in pywt.wavelist(kind="discrete"):
        raise ValueError(f"wavelet must name a discrete wavelet, such as 'haar', 'db6' or 'sym8', got {wavelet!r}")
    low, high, *synthesis = map(tuple, pywt.Wavelet(wavelet).filter_bank)
    return low[::-1], high[::-1], *synthesis


@constant_when_compiled
def _filters(wavelet: str) -> tuple[tuple[float, ...], ...]:
    _import_filter_banks()
    return _find_filters(wavelet)


def check_wavelet(wavelet: str) -> None:
    """Refuse a name that is not that of a discrete wavelet."""
    _filters(wavelet)


def _periods(planes: Tensor, axis: int, least: int) -> Tensor:
    """Repeat a signal until it is as long as the filter. The package wraps only once, and errs on a shorter one."""
    repeats = -(-least // planes.shape[axis])
    return planes if repeats == 1 else torch.cat([planes] * repeats, axis)


def _split(axis: int, bands: Tensor, bank: Tensor) -> Tensor:
    from pytorch_wavelets.dwt.lowlevel import afb1d

    return afb1d(bands, *bank, "periodization", axis)


def _merge(axis: int, bands: Tensor, bank: Tensor) -> Tensor:
    from pytorch_wavelets.dwt.lowlevel import sfb1d

    return sfb1d(*bands.unflatten(1, (-1, 2)).unbind(2), *bank, "periodization", axis)


def analyse(planes: Tensor, wavelet: str) -> tuple[Tensor, Tensor]:
    """One level of (P, H, W) planes with even sides: the approximation, and (P, 3, H/2, W/2) details.

    The details are horizontal, vertical and diagonal, as in PyWavelets.
    """
    low, high = _filters(wavelet)[:2]
    bands = planes[None]
    bank = constant(low + high, planes).view(2, -1)
    for axis in (3, 2):
        periods = _periods(bands, axis, len(low))
        whole = bilinear(partial(_split, axis), periods, bank, convolution=True, exact_gradient=True)
        bands = whole.narrow(axis, 0, bands.shape[axis] // 2)
    bands = bands[0].unflatten(0, (-1, 4))
    return bands[:, 0], bands[:, 1:]


def synthesise(approximation: Tensor, details: Tensor, wavelet: str) -> Tensor:
    """The inverse of `analyse`."""
    low, high = _filters(wavelet)[2:]
    bands = torch.cat([approximation[:, None], details], 1).flatten(0, 1)[None]
    bank = constant(low + high, details).view(2, -1)
    for axis in (2, 3):
        periods = _periods(bands, axis, len(low) // 2)
        whole = bilinear(partial(_merge, axis), periods, bank, convolution=True, exact_gradient=True)
        bands = whole.narrow(axis, 0, 2 * bands.shape[axis])
    return bands[0]

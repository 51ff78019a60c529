"""The op of the fused PSNR kernel.

`squared_error(x, y, settings)` gives the (N,) mean of ((x − y) · scale)² over two (N, C, H, W) batches of the types
that `kernels.ssim` takes.
"""

from typing import Any, NamedTuple

from torch import Tensor

from torchsim.core.numerics import compute_dtype
from torchsim.kernels.guard import noise_like
from torchsim.kernels.ops import OnTriton, Op


class Scaling(NamedTuple):
    """The factor on each difference."""

    scale: float


def empty_result(x: Tensor, y: Tensor, settings: Scaling) -> Tensor:
    """An uninitialised result of `squared_error`."""
    return x.new_empty((x.shape[0],), dtype=compute_dtype(x, y))


def _sample(x: Tensor, y: Tensor, settings: Scaling) -> tuple[Any, ...]:
    return noise_like(x, (2, 2, 37, 131), seed=0), noise_like(y, (2, 2, 37, 131), seed=1), Scaling(0.5)


squared_error = Op(
    "squared_error",
    arguments="Tensor x, Tensor y",
    settings=Scaling,
    returns="Tensor",
    kernel="psnr.squared_error",
    shape=empty_result,
    triton=OnTriton("PSNR", lambda x, y, settings: (x.dtype, y.dtype), _sample),
)

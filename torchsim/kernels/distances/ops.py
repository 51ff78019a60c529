"""The op of one axis of a distance transform.

For (A, n, B) squared distances f, which may be infinite, it gives the least f[a, j, b] + (step · (i − j))² over all j.
"""

from typing import NamedTuple

import torch

from torchsim.kernels.devices import Numba, Triton
from torchsim.kernels.operation import Operation
from torchsim.kernels.toolkit.samples import noise_like, of_type

_LONGEST = 1 << 22  # Up to here float32 holds every place along an axis, and every half.


class Axis(NamedTuple):
    """The distance between neighbours."""

    step: float


def _example(dtype: torch.dtype) -> tuple[torch.Tensor, Axis]:
    return 40 * noise_like(of_type(dtype), (2, 11, 19), seed=0), Axis(step=1.5)


def _sample(squares: torch.Tensor, _: Axis) -> tuple[torch.Tensor, Axis]:
    """Lines whose sources are near, and lines that must be searched by blocks."""
    noise = noise_like(squares, (2, 45, 19), seed=0)
    return torch.cat([40 * noise[:1], 4000 * noise[1:]]), Axis(step=0.7)


def _too_long(squares: torch.Tensor, _: Axis) -> str | None:
    return f"an axis of over {_LONGEST} pixels" if squares.shape[1] > _LONGEST else None


lower_envelope = Operation(
    "lower_envelope",
    title="distance transform",
    arguments="Tensor squares",
    settings=Axis,
    returns="Tensor",
    shape=lambda squares, _: squares.new_empty(squares.shape),
    cpu=Numba("distances.cpu.envelope.lower_envelope", example=_example),
    cuda=Triton(
        "distances.cuda.envelope.lower_envelope",
        variant=lambda squares, _: squares.dtype,
        limit=_too_long,
        sample=_sample,
    ),
)

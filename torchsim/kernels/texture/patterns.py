"""The op that counts joint binary patterns on two rings. `texture.patterns` describes them."""

import math

import torch
from torch import Tensor

from torchsim.kernels.devices import Numba, Triton
from torchsim.kernels.operation import Operation
from torchsim.kernels.toolkit.samples import noise_like, of_type

BINS = 200
MARGIN = 2
TIE = 1e-6
"""Samples that differ by less count as equal, whatever rounding has done to them."""
DIAGONAL = math.sqrt(0.5)


def _sample(planes: Tensor, *_: Tensor) -> list[Tensor]:
    return [noise_like(planes, (2, 7, 23), seed) - 0.5 for seed in (0, 1)]


pattern_counts = Operation(
    "pattern_counts",
    title="joint patterns",
    arguments="Tensor planes, Tensor blurred",
    returns="Tensor",
    shape=lambda planes, blurred: planes.new_empty((planes.shape[0], BINS), dtype=torch.int64),
    cpu=Numba("texture.cpu.patterns.pattern_counts", example=lambda dtype: _sample(of_type(dtype))),
    cuda=Triton("texture.cuda.patterns.pattern_counts", variant=lambda *_: None, sample=_sample),
    is_step=True,
)

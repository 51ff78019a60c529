"""The op that counts joint binary patterns on two rings. `texture.patterns` describes them."""

import math

import torch

from torchsim.kernels.ops import Op

BINS, MARGIN = 200, 2
TIE = 1e-6
"""Samples that differ by less count as equal, whatever rounding has done to them."""
DIAGONAL = math.sqrt(0.5)

pattern_counts = Op(
    "pattern_counts",
    arguments="Tensor planes, Tensor blurred",
    returns="Tensor",
    kernel="patterns.pattern_counts",
    shape=lambda planes, blurred: planes.new_empty((planes.shape[0], BINS), dtype=torch.int64),
)

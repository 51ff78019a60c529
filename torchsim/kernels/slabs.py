"""The ops of the fused kernel for slabs of a distribution. `texture.slabs.slab_integrals` describes them."""

from collections.abc import Sequence

from torch import Tensor

from torchsim.kernels.ops import Op

BINS = 1024
LEAST_WIDTH = 2**-24


def _empty_integrals(values: Tensor, shares: Sequence[float]) -> Tensor:
    return values.new_empty((len(values), len(shares) - 1))


def _empty_gradients(upstream: Tensor, values: Tensor, shares: Sequence[float], needed: Sequence[bool]) -> list[Tensor]:
    return [values.new_empty(values.shape)]


slab_integrals = Op(
    "slab_integrals",
    arguments="Tensor values, float[] shares",
    returns="Tensor",
    kernel="slabs.forward",
    shape=_empty_integrals,
)
slab_integrals_backward = Op(
    "slab_integrals_backward",
    arguments="Tensor upstream, Tensor values, float[] shares, bool[] needed",
    returns="Tensor[]",
    kernel="slabs.backward",
    shape=_empty_gradients,
)

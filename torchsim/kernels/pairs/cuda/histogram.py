"""A program's histogram of many tiles, by atomics in shared memory.

`tl.histogram` takes 10 instructions for each value, and before Triton 3.8 over 50. With IN_PTX it takes two. That is
not for Triton's interpreter, nor for a kernel with 44 to 48 kB of shared memory: the launcher knows nothing of the 4 kB
here, and would not opt in to more than 48.
"""

from typing import Any

import triton
import triton.language as tl
from triton.language import tensor as Value

# Triton's own shared memory comes after this, and must stay aligned to 1,024 bytes.
_DECLARE = tl.constexpr("{ .shared .align 1024 .b32 histogram[1024]; mov.u32 $0, histogram; }")
_CLEAR = tl.constexpr("st.shared.u32 [$1], 0; mov.u32 $0, 0;")
_COUNT = tl.constexpr("red.shared.add.u32 [$1], 1; mov.u32 $0, 0;")
_READ = tl.constexpr("ld.shared.u32 $0, [$1];")


@triton.jit
def _at(CODE: tl.constexpr, addresses: Value) -> Any:
    return tl.inline_asm_elementwise(CODE, "=r,r", [addresses], tl.int32, is_pure=False, pack=1)


@triton.jit
def empty(BINS: tl.constexpr, IN_PTX: tl.constexpr) -> Any:
    """The counts, or their address."""
    if IN_PTX:
        counts = tl.inline_asm_elementwise(_DECLARE, "=r", [], tl.int32, is_pure=False, pack=1)
        _at(_CLEAR, counts + 4 * tl.arange(0, BINS))
        tl.debug_barrier()
    else:
        counts = tl.zeros((BINS,), tl.int32)
    return counts


@triton.jit
def add(counts: Value, bins: Value, BINS: tl.constexpr, IN_PTX: tl.constexpr) -> Any:
    """Count a tile of `bins`, of which no two threads hold the same entry."""
    if IN_PTX:
        _at(_COUNT, counts + 4 * bins)
    else:
        counts += tl.histogram(tl.reshape(bins, (bins.numel,), can_reorder=True), BINS)
    return counts


@triton.jit
def read(counts: Value, BINS: tl.constexpr, IN_PTX: tl.constexpr) -> Any:
    """The counts."""
    if IN_PTX:
        tl.debug_barrier()
        found = _at(_READ, counts + 4 * tl.arange(0, BINS))
    else:
        found = counts
    return found

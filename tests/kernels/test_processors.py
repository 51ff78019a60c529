"""The CPU kernels as they are compiled for a processor with AVX2 and no more, whatever this one has."""

import os
from pathlib import Path

import pytest
import torch

from tests.helpers import run_python

ROOT = Path(__file__).parents[2]
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(torch.backends.cpu.get_cpu_capability() not in ("AVX2", "AVX512"), reason="needs AVX2"),
]


def test_no_kernel_has_a_masked_move_or_a_gather():
    """LLVM takes both to be quick on Skylake, so there it uses them wherever it can."""
    code = """
from benchmarks.cpu_code import slow_instructions
found = slow_instructions("skylake")
print(len(found) > 20, {kernel: counts for kernel, counts in found.items() if counts})
"""
    assert run_python(code, timeout=900, cwd=ROOT) == "True {}"


TAILS = """
import numba, numpy as np
from torchsim.kernels.toolkit import simd

@numba.njit
def use(source, count, loaded, stored, added):
    simd.store(simd.start_of(loaded), simd.load_first(simd.start_of(source), count))
    simd.store_first(simd.start_of(stored), simd.load(simd.start_of(source)), count)
    simd.add_first(simd.start_of(added), simd.load(simd.start_of(source)), count)

assert simd.REGISTER_BYTES == 32
for source in np.arange(1, 9, dtype=np.float32), np.arange(1, 5, dtype=np.float64):
    for count in range(-9, 12):
        found = np.full((3, len(source)), 100, source.dtype)
        use(source, count, *found)
        kept = np.arange(len(source)) < count
        assert (found == np.where(kept, [source, source, source + 100], [[0], [100], [100]])).all(), (count, found)
print("right")
"""


def test_the_tail_of_a_row_in_pieces():
    from benchmarks.cpu_code import FEATURES

    assert run_python(TAILS, env=os.environ | {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": FEATURES}) == "right"

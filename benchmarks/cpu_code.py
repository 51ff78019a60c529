"""The instructions that are slow on some processors, in the CPU kernels: python -m benchmarks.cpu_code [PROCESSOR]

The float32 kernels are compiled afresh, for AVX2 and tuned as LLVM would for that processor, by default AMD's Zen 1.
"""

import os
import re
import sys
import tempfile
from collections import Counter

SLOW = re.compile(r"\bvp?(maskmov|gather|scatter)")
FEATURES = "+avx2,+fma,+bmi,+bmi2,+popcnt,+lzcnt,-sse4a"


def slow_instructions(processor, families=None):
    """How many each kernel has. Numba reads its settings on import, so call this first in a process."""
    with tempfile.TemporaryDirectory() as cache:
        os.environ.update(NUMBA_CPU_NAME=processor, NUMBA_CPU_FEATURES=FEATURES, NUMBA_CACHE_DIR=cache)
        import torch

        import torchsim  # noqa: F401
        from torchsim.kernels.operation import OPERATIONS
        from torchsim.kernels.toolkit.cache import KernelCache

        found = {}

        def note(cache, signature, compiled):
            found[f"{compiled.fndesc.modname}.{compiled.fndesc.qualname}"] = Counter(
                SLOW.findall(compiled.library.get_asm_str())
            )

        KernelCache.save_overload = note
        for operation in OPERATIONS.values():
            if operation.cpu is None or (families and operation.cpu.path.partition(".")[0] not in families):
                continue
            for variant, build in operation.cpu.builds.items():
                if variant[0] == torch.float32 and not build.is_loaded:
                    build.load(on_miss=lambda: None)
    return found


if __name__ == "__main__":
    for kernel, counts in slow_instructions(sys.argv[1] if len(sys.argv) > 1 else "znver1").items():
        print(f"{kernel:70}{dict(counts) or 'none'}")

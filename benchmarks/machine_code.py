"""Compiling a Triton launch for a GPU that is not there, exactly as it would be specialised, and reading the result."""

import os
import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import triton
from triton.backends.compiler import GPUTarget


class Binary(NamedTuple):
    """`loops` has the instructions in each loop, in order."""

    registers: int
    shared: int
    spilled: int
    loops: list[int]


def arguments(launch):
    """The arguments of a `torchsim.kernels.toolkit.launch.Launch`, by name."""
    return dict(zip(launch.kernel.parameters, launch.values, strict=True))


def _dump(cubin, flag):
    tool = Path(triton.knobs.nvidia.cuobjdump.path)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "k.cubin").write_bytes(cubin)
        environment = os.environ | {"PATH": f"{tool.parent}{os.pathsep}{os.environ['PATH']}"}
        return subprocess.check_output(
            [tool, flag, Path(folder, "k.cubin")], text=True, env=environment, stderr=subprocess.DEVNULL
        )


def build(launch, target, reads_code=True):
    """Without `reads_code`, which takes a while, no instruction is counted."""
    gpu = GPUTarget("cuda", target, 32)
    compiled = triton.compile(launch.kernel.source(launch.variant), gpu, launch.variant.options(gpu))
    usage = _dump(compiled.asm["cubin"], "-res-usage")
    registers, spilled = (int(re.search(rf"{name}:(\d+)", usage)[1]) for name in ("REG", "STACK"))
    code = _dump(compiled.asm["cubin"], "-sass") if reads_code else ""
    listing = re.findall(r"^\s+/\*([0-9a-f]+)\*/\s+(.*?);", code, re.M)
    loops = []
    for place, text in listing:
        jump = re.search(r"\bBRA\b.*0x([0-9a-f]+)", text)
        address, goal = int(place, 16), int(jump[1], 16) if jump else None
        if goal == address:  # What follows the end is padding.
            break
        if goal is not None and goal < address:
            loops.append((address - goal) // 16 + 1)
    return Binary(registers, compiled.metadata.shared, spilled, loops)

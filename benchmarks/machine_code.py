"""Compiling a Triton launch for a GPU that is not there, exactly as it would be specialised, and reading the result."""

import os
import re
import subprocess
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature

from torchsim.kernels.toolkit.launch import WARPS


class Launch(NamedTuple):
    kernel: Any
    programs: int
    args: tuple
    named: dict
    warps: int

    @classmethod
    def of(cls, kernel, programs, *args, warps=WARPS, **named):
        """Takes the arguments of `torchsim.kernels.toolkit.launch.launch`."""
        return cls(kernel, programs, args, named, warps)


class Binary(NamedTuple):
    """`loops` has the instructions in each loop, in order, and `straight` those outside them."""

    registers: int
    shared: int
    spilled: int
    straight: int
    loops: list[int]

    def executed(self, programs, trips):
        """The instructions of one thread from each program, with each loop's `trips` summed over the programs.

        A branch that skips ahead is taken never to, so this is an upper bound.
        """
        return programs * self.straight + sum(length * count for length, count in zip(self.loops, trips, strict=True))


def specialised(launch, target=80):
    """What Triton would compile: the source with its types, constants and hints, and the options."""
    kernel, backend = launch.kernel, make_backend(GPUTarget("cuda", target, 32))
    named = {**launch.named, "num_warps": launch.warps}
    bound = create_function_from_signature(kernel.signature, kernel.params, backend)(*launch.args, **named)
    options, signature, constexprs, hints = kernel._pack_args(backend, named, *bound)
    return ASTSource(kernel, signature, constexprs, hints), vars(options)


def _dump(cubin, flag):
    tool = Path(triton.knobs.nvidia.cuobjdump.path)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "k.cubin").write_bytes(cubin)
        environment = os.environ | {"PATH": f"{tool.parent}{os.pathsep}{os.environ['PATH']}"}
        return subprocess.check_output(
            [tool, flag, Path(folder, "k.cubin")], text=True, env=environment, stderr=subprocess.DEVNULL
        )


def build(launch, target):
    source, options = specialised(launch, target)
    compiled = triton.compile(source, GPUTarget("cuda", target, 32), options)
    usage = _dump(compiled.asm["cubin"], "-res-usage")
    registers, spilled = (int(re.search(rf"{name}:(\d+)", usage)[1]) for name in ("REG", "STACK"))
    listing = re.findall(r"^\s+/\*([0-9a-f]+)\*/\s+(.*?);", _dump(compiled.asm["cubin"], "-sass"), re.M)
    count, loops = 0, []
    for place, text in listing:
        jump = re.search(r"\bBRA\b.*0x([0-9a-f]+)", text)
        address, goal = int(place, 16), int(jump[1], 16) if jump else None
        if goal == address:  # What follows the end is padding.
            break
        count += 1
        if goal is not None and goal < address:
            loops.append((address - goal) // 16 + 1)
    return Binary(registers, compiled.metadata.shared, spilled, count - sum(loops), loops)

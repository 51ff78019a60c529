"""Taking denormal numbers for zero. Long products of chances reach them, and an x86 processor then crawls."""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchsim.kernels.toolkit.jit import inline

_IS_X86 = binding.get_process_triple().startswith("x86_64")
_FLUSH_TO_ZERO = 0x8000
_I32 = ir.IntType(32)


def _exchange(builder: Any, instruction: str, value: Any) -> Any:
    """Run an instruction that reads or writes the control register through memory."""
    cell = cgutils.alloca_once_value(builder, value)
    if _IS_X86:
        address = builder.bitcast(cell, cgutils.voidptr_t)  # LLVM before version 16 tells pointers apart.
        signature = ir.FunctionType(ir.VoidType(), [address.type])
        function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.x86.sse.{instruction}")
        builder.call(function, [address])
    return builder.load(cell)


@intrinsic
def _mode(typing: Any) -> Any:
    return types.int32(), lambda context, builder, *_: _exchange(builder, "stmxcsr", _I32(0))


@intrinsic
def restore_denormals(typing: Any, mode: Any) -> Any:
    """Go back to what `flush_denormals` returned."""
    return types.int32(types.int32), lambda context, builder, _, args: _exchange(builder, "ldmxcsr", args[0])


@inline
def flush_denormals() -> int:
    """Make this thread round denormal results to zero, until `restore_denormals`."""
    before = _mode()
    restore_denormals(before | _FLUSH_TO_ZERO)
    return before

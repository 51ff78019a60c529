"""The machine code between Python and a kernel that takes jobs, by which one call runs it on a team of threads.

The arguments are unboxed once, and left in a frame on the caller's stack. Each thread then takes a seat, zeroes that
seat's part of the scratch memory, and calls the kernel. All that belongs to one process, such as the address of
`GOMP_parallel`, comes in the kernel's `counter`, so the code can be kept on disk.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.callwrapper import PyCallWrapper
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import BaseNativeLowering, NativeLowering

# The places in a `counter`.
NEXT_JOB = 0
NEXT_SEAT = 1
SEATS = 2  # How many threads may call the kernel.
PITCH = 3  # The elements of scratch memory for each seat, which fill whole cache lines.
PARALLEL = 4  # The address of `GOMP_parallel`, or 0 for the calling thread alone.
THREADS = 5
COUNTER_LENGTH = 6

CACHE_LINE = 64
PAST_ALL = 1 << 62

_I32, _I64 = ir.IntType(32), ir.IntType(64)
_TASK = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
_GOMP_PARALLEL = ir.FunctionType(ir.VoidType(), [_TASK.as_pointer(), cgutils.voidptr_t, _I32, _I32])


def _borrowed(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """A value whose arrays count no references, or all threads would contend for the counts. The caller holds them."""
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        array.meminfo = cgutils.get_null_value(array.meminfo.type)
        return array._getvalue()
    if isinstance(kind, types.BaseTuple):
        for place, member in enumerate(kind):
            part = _borrowed(context, builder, member, builder.extract_value(value, place))
            value = builder.insert_value(value, part, place)
    return value


def _places(context: Any, builder: Any, kind: Any, counter: Any) -> list[Any]:
    """A pointer to each element of the counter."""
    start = context.make_array(kind)(context, builder, counter).data
    return [builder.gep(start, [_I64(place)]) for place in range(COUNTER_LENGTH)]


def _scratch(context: Any, builder: Any, kind: Any, memory: Any, seat: Any, pitch: Any) -> Any:
    """One seat's part of the memory, aligned and zeroed."""
    array = context.make_array(kind)(context, builder, memory)
    size = builder.mul(pitch, _I64(context.get_abi_sizeof(array.data.type.pointee)))
    padding = builder.and_(builder.neg(builder.ptrtoint(array.data, _I64)), _I64(CACHE_LINE - 1))
    start = builder.gep(builder.bitcast(array.data, cgutils.voidptr_t), [builder.add(padding, builder.mul(seat, size))])
    cgutils.memset(builder, start, size, 0)
    array.data = builder.bitcast(start, array.data.type)
    array.nitems = pitch
    array.shape = cgutils.pack_array(builder, [pitch])
    return array._getvalue()


def _define_task(context: Any, kernel: Any, description: Any, frame_type: Any) -> Any:
    """What each thread runs. The frame holds a status, an exception, and then the arguments."""
    task = ir.Function(kernel.module, _TASK, f"task.{kernel.name}")
    task.linkage = "internal"
    task.attributes.add("noinline")
    builder = ir.IRBuilder(task.append_basic_block())
    frame = builder.bitcast(task.args[0], frame_type.as_pointer())
    kinds = description.argtypes
    code, exception, *fields = [cgutils.gep_inbounds(builder, frame, 0, place) for place in range(2 + len(kinds))]
    args = [builder.load(field) for field in fields]
    counter = _places(context, builder, kinds[0], args[0])
    seat = builder.atomic_rmw("add", counter[NEXT_SEAT], _I64(1), "monotonic")
    with builder.if_then(builder.icmp_signed("<", seat, builder.load(counter[SEATS]))):
        args[1] = _scratch(context, builder, kinds[1], args[1], seat, builder.load(counter[PITCH]))
        status, _ = context.call_conv.call_function(
            builder, kernel, description.restype, kinds, args, attrs=("noinline",)
        )
        builder.atomic_rmw("or", counter[NEXT_SEAT], _I64(PAST_ALL), "monotonic")  # No job is left for a latecomer.
        with builder.if_then(status.is_error, likely=False):
            is_first = builder.extract_value(builder.cmpxchg(code, _I32(0), status.code, "monotonic"), 1)
            with builder.if_then(is_first):
                builder.store(status.excinfoptr, exception)
    builder.ret_void()
    return task


def _define_start(context: Any, kernel: Any, description: Any) -> Any:
    """A function of the kernel's own signature, which runs the task on each thread and returns the first error."""
    start = ir.Function(kernel.module, kernel.function_type, f"start.{kernel.name}")
    start.linkage = "internal"
    builder = ir.IRBuilder(start.append_basic_block())
    kinds = description.argtypes
    given = context.call_conv.decode_arguments(builder, kinds, start)
    args = [_borrowed(context, builder, kind, value) for kind, value in zip(kinds, given, strict=True)]
    exception = start.args[1]
    fields = [_I32(0), cgutils.get_null_value(exception.type.pointee), *args]
    frame = cgutils.alloca_once(builder, ir.LiteralStructType([field.type for field in fields]))
    for place, field in enumerate(fields):
        builder.store(field, cgutils.gep_inbounds(builder, frame, 0, place))
    task = _define_task(context, kernel, description, frame.type.pointee)
    shared = builder.bitcast(frame, cgutils.voidptr_t)
    counter = _places(context, builder, kinds[0], args[0])
    address = builder.load(counter[PARALLEL])
    with builder.if_else(cgutils.is_null(builder, address)) as (alone, together):
        with alone:
            builder.call(task, [shared])
        with together:
            threads = builder.trunc(builder.load(counter[THREADS]), _I32)
            builder.call(builder.inttoptr(address, _GOMP_PARALLEL.as_pointer()), [task, shared, threads, _I32(0)])
    builder.store(builder.load(cgutils.gep_inbounds(builder, frame, 0, 1)), exception)
    builder.ret(builder.load(cgutils.gep_inbounds(builder, frame, 0, 0)))
    return start


class _Lower(Lower):
    def create_cpython_wrapper(self, release_gil: bool = False) -> None:
        """Numba's own wrapper, around the team's start in place of the kernel."""
        context, description = self.context, self.fndesc
        module = context.create_module("wrapper")
        signature = context.call_conv.get_function_type(description.restype, description.argtypes)
        start = _define_start(context, ir.Function(module, signature, description.llvm_func_name), description)
        PyCallWrapper(context, module, start, description, self.env, self.call_helper, release_gil).build()
        self.library.add_ir_module(module)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):
    _name = "torchsim_team_lowering"
    lowering_class = _Lower


class TeamCompiler(CompilerBase):
    """Numba's compiler, for a kernel that `threads.run` calls."""

    def define_pipelines(self) -> list[Any]:
        """The usual passes, but for the one that writes the wrapper."""
        manager = DefaultPassBuilder.define_nopython_pipeline(self.state)
        manager.passes = [
            (_Lowering if issubclass(step, BaseNativeLowering) else step, title) for step, title in manager.passes
        ]
        manager.finalize()
        return [manager]

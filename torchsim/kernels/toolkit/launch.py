"""Declaring and starting a Triton kernel.

Kernels are compiled here, and not by `kernel[grid]`. That would compile anew for sizes of 1 or multiples of 16 and for
aligned pointers, so the code that passed the check on first use would not be the code that runs. At each launch it
would also compare every global constant that the kernel reads.
"""

import inspect
import logging
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from torchsim.core.processes import prints_logged

_WARPS = 4
_MOST_RESIDENT = 16  # The programs that a multiprocessor of any generation has room for.
_PATIENCE = 1.0  # The seconds after which a compile is announced. Loading from Triton's cache takes less.
_POINTERS = {
    torch.float64: "*fp64",
    torch.float32: "*fp32",
    torch.float16: "*fp16",
    torch.bfloat16: "*bf16",
    torch.int64: "*i64",
    torch.int32: "*i32",
    torch.uint16: "*u16",
    torch.uint8: "*u8",
}
_log = logging.getLogger("torchsim.kernels")

Registers = tuple[tuple[int, int], ...]
"""Compute capabilities, each with the most registers that a thread may take there."""


class Pointer(NamedTuple):
    """Stands for a tensor that each start of a `Launch` names."""

    dtype: torch.dtype


class Variant(NamedTuple):
    """All that a kernel's machine code depends on. `kinds` has each argument's type, or a `constexpr`'s value."""

    kinds: tuple[Hashable, ...]
    warps: int
    registers: Registers
    contracts: bool

    def options(self, target: GPUTarget) -> dict[str, Any]:
        """The options of Triton's compiler. No loop gains from a pipeline, which would cost registers."""
        limit = {"maxnreg": most} if (most := dict(self.registers).get(target.arch)) else {}
        return {"num_warps": self.warps, "num_stages": 1, "enable_fp_fusion": self.contracts, **limit}


def _kind_of_variable(value: Any, *, is_wide: bool) -> Hashable:
    if isinstance(value, Pointer):
        return _POINTERS[value.dtype]
    if isinstance(value, float):
        return "fp32"
    if isinstance(value, tuple):
        return tuple([_kind_of_variable(item, is_wide=True) for item in value])
    return "i64" if is_wide or not -(2**31) <= value < 2**31 else "i32"


def _kind_reader(annotation: Any) -> Callable[[Any], Hashable]:
    if annotation is tl.constexpr:
        return lambda value: value
    return partial(_kind_of_variable, is_wide=annotation is tl.int64)


@contextmanager
def _announced(name: str) -> Iterator[None]:
    """Say what the caller is waiting for, if the block takes long."""
    message = "torchsim is compiling its GPU kernel %r, once for this machine and these options"
    timer = threading.Timer(_PATIENCE, _log.warning, (message, name))
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()


class Entry:
    """A kernel that Python can start. Declare what may pass 2³¹ as `tl.int64`; the integers of a tuple always are."""

    def __init__(self, function: Callable[..., None]) -> None:
        parameters = inspect.signature(function).parameters
        self.name = function.__name__.strip("_")
        self.function = triton.jit(function)
        self.parameters = list(parameters)
        self.kind_readers = [_kind_reader(parameter.annotation) for parameter in parameters.values()]
        self.constants = {name for name, parameter in parameters.items() if parameter.annotation is tl.constexpr}
        self._compiled: dict[tuple[torch.device, Variant], Any] = {}

    def source(self, variant: Variant) -> ASTSource:
        """What Triton's compiler takes."""
        kinds = dict(zip(self.parameters, variant.kinds, strict=True))
        signature = {name: "constexpr" if name in self.constants else kind for name, kind in kinds.items()}
        return ASTSource(self.function, signature, constexprs={n: kinds[n] for n in kinds if n in self.constants})

    def compiled(self, variant: Variant, device: torch.device) -> Any:
        """The machine code for a device, which must be the current one."""
        if (device, variant) not in self._compiled:
            with _announced(self.name), prints_logged(_log):  # Triton prints the PTX that `ptxas` refuses.
                target = triton.runtime.driver.active.get_current_target()
                self._compiled[device, variant] = triton.compile(self.source(variant), target, variant.options(target))
        return self._compiled[device, variant]

    def starter(self, variant: Variant, device: torch.device, programs: int) -> Callable[..., None]:
        """A function of all the arguments in order."""
        if not isinstance(self.function, triton.JITFunction):  # Triton's interpreter.
            return self.function[programs, 1, 1]
        compiled = self.compiled(variant, device)
        run = compiled.run  # This loads the code. `compiled[grid]` would also look for a profiler's hooks each time.
        fixed = compiled.function, compiled.packed_metadata, None, None, None
        stream = triton.runtime.driver.active.get_current_stream
        index = device.index
        return lambda *values: run(programs, 1, 1, stream(index), *fixed, *values)


def resident_warps(registers: int) -> int:
    """How many warps a multiprocessor holds at once, if each thread takes so many registers.

    Each of its four schedulers has 16,384, which it gives out eight to a thread at a time.
    """
    return 4 * (16384 // (32 * 8 * triton.cdiv(max(registers, 1), 8)))


@cache
def has_tensor_cores(device: torch.device) -> bool:
    """Whether Triton has them multiply float16 there."""
    return device.type != "cuda" or torch.cuda.get_device_capability(device) >= (8, 0)


entry = Entry


class Launch:
    """`programs` copies of a kernel with its arguments, to be started as often as wanted.

    Each tensor is given as a `Pointer`. With `contracts`, a product and a sum may be rounded as one.
    """

    def __init__(
        self,
        kernel: Entry,
        programs: int,
        *,
        device: torch.device,
        warps: int = _WARPS,
        registers: Registers = (),
        contracts: bool = True,
        **arguments: Any,
    ) -> None:
        values = [arguments.pop(name) for name in kernel.parameters]
        if arguments:
            raise TypeError(f"the kernel {kernel.name} has no parameter {next(iter(arguments))}")
        kinds = [read(value) for read, value in zip(kernel.kind_readers, values, strict=True)]
        self.kernel = kernel
        self.programs = programs
        self.variant = Variant(tuple(kinds), warps, registers, contracts)
        self.values = values
        self.places = {
            name: place for place, name in enumerate(kernel.parameters) if isinstance(values[place], Pointer)
        }
        self.device = device
        self._gpu = device.index if device.type == "cuda" else None
        self._is_one_of_many = self._gpu is not None and torch.cuda.device_count() > 1
        self._starter: Callable[..., None] | None = None

    def wave(self) -> int:
        """How many programs the device runs at once. Where there is none to ask, it is taken for an A100."""
        processors, registers = 108, 255
        if self._gpu is not None:
            with torch.cuda.device(self._gpu):
                compiled = self.kernel.compiled(self.variant, self.device)
                compiled.run  # noqa: B018 - The driver tells the registers once the code is loaded.
            processors, registers = torch.cuda.get_device_properties(self._gpu).multi_processor_count, compiled.n_regs
        return processors * min(max(resident_warps(registers) // self.variant.warps, 1), _MOST_RESIDENT)

    def start(self, tensors: Mapping[str, Tensor]) -> None:
        """Run on the device of the tensors, in that device's current stream."""
        if not self.programs:
            return
        if self._is_one_of_many and self._gpu != torch.cuda.current_device():
            with torch.cuda.device(self._gpu):
                return self.start(tensors)
        values = self.values.copy()
        for name, place in self.places.items():
            values[place] = tensors[name]
        if self._starter is None:
            self._starter = self.kernel.starter(self.variant, self.device, self.programs)
        self._starter(*values)


def launch(kernel: Entry, programs: int, **arguments: Any) -> None:
    """Start a kernel once. The arguments are those of `Launch`, with the tensors themselves."""
    tensors = {name: value for name, value in arguments.items() if isinstance(value, Tensor)}
    pointers = {name: Pointer(tensor.dtype) for name, tensor in tensors.items()}
    device = next(iter(tensors.values())).device
    arguments.update(pointers)
    Launch(kernel, programs, device=device, **arguments).start(tensors)

"""An operation's kernel for one kind of device: what it serves, and what it is checked on."""

import importlib
import importlib.util
import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchsim.core.internals import constant_when_compiled
from torchsim.kernels.warmup import Build

TRITON_DEVICES = {"cuda"}
"""The kinds of device on which Triton kernels run. Tests add "cpu", for Triton's interpreter."""

FLOATS = ((torch.float32,), (torch.float64,))
"""The variants of most CPU kernels."""

_OLDEST_TRITON = 3, 5  # The kernels keep their registers in tuples, which older ones cannot compile.
_NUMBA_FOUND = importlib.util.find_spec("numba") is not None
_TRITON_FOUND = importlib.util.find_spec("triton") is not None

Limit = Callable[..., str | None]
"""Takes the arguments of a call, and names what in them a kernel cannot serve."""


def uses_triton(tensor: Tensor) -> bool:
    """Whether a kernel for this tensor would be a Triton kernel."""
    return tensor.device.type in TRITON_DEVICES


def readable(images: Tensor, dtype: torch.dtype) -> Tensor:
    """The images as they are if the kernels can read their type, and else as `dtype`."""
    if images.dtype in (dtype, torch.uint8, torch.uint16):
        return images
    is_half = images.dtype in (torch.float16, torch.bfloat16)
    return images if is_half and uses_triton(images) else images.to(dtype)


@cache
def _function(path: str) -> Callable[..., Any]:
    module, _, function = path.rpartition(".")
    return getattr(importlib.import_module(f"torchsim.kernels.{module}"), function)


@cache
def _triton_version() -> tuple[int, ...]:
    try:
        return tuple(map(int, importlib.import_module("triton").__version__.split(".")[:2]))
    except Exception as error:
        warnings.warn(f"Triton does not load ({error}), so torchsim runs without its GPU kernels", stacklevel=2)
        return ()


@constant_when_compiled
def has_triton() -> bool:
    """Whether a Triton that can compile the kernels is installed."""
    return _TRITON_FOUND and _triton_version() >= _OLDEST_TRITON


@dataclass(eq=False)
class Kernel:
    """What the kernels of all devices share.

    Attributes:
        path: The "module.function" under `torchsim.kernels` that takes the op's arguments. It is imported on first use.
        variant: Of the op's arguments, what makes the compiler build other code.
        limit: What this kernel cannot serve, beyond the limits of the whole operation.
        passed: The variants that have agreed with the definition.
        failed: The others that were tried, each with the cause.
    """

    path: str
    variant: Callable[..., Hashable]
    limit: Limit | None = None
    passed: set[Hashable] = field(default_factory=set, init=False)
    failed: dict[Hashable, str] = field(default_factory=dict, init=False)

    may_fail_once_checked: ClassVar[bool] = False
    """Whether an error in a later call is the kernel's own, and the definition can still answer."""

    def obstacle(self, *args: Any) -> str | None:
        """What keeps every kernel of this kind from a call."""
        raise NotImplementedError

    def key(self, *args: Any) -> Hashable:
        """What `passed` and `failed` know a call by."""
        return self.variant(*args)

    def is_ready(self, key: Any, *args: Any) -> bool:
        """Whether the kernel is to answer this call, and not only a later one."""
        raise NotImplementedError

    def small(self, key: Any, *args: Any) -> Sequence[Any]:
        """Small arguments that run the same code as these."""
        raise NotImplementedError

    def run(self, *args: Any) -> Any:
        """The op's results."""
        return _function(self.path)(*args)


@dataclass(eq=False, kw_only=True)
class Numba(Kernel):
    """A kernel for the CPU.

    Attributes:
        variants: All that `variant` can give. Each is a tuple that starts with a type.
        example: Takes the items of a variant, and gives small arguments that run all of its compiled code.
        large: About how many values a tensor has when the definition takes as long as compiling the kernel.
        builds: The code of each variant. Give those of another kernel if this one is to be ready when that is.
    """

    example: Callable[..., Sequence[Any]]
    variant: Callable[..., Hashable] = lambda first, *_: (first.dtype,)
    variants: Sequence[tuple[Any, ...]] = FLOATS
    large: int = 2**26
    builds: dict[Hashable, Build] = field(default_factory=dict)

    def attach(self, operation: str, title: str) -> None:
        """Plan the builds, once it is known whose kernel this is."""
        for number, variant in enumerate(self.variants):
            if variant not in self.builds:
                self.builds[variant] = Build(title, self.path, operation, number, variant, self.large)
            self.builds[variant].examples.append(partial(self._run_example, variant))

    def _run_example(self, variant: tuple[Any, ...]) -> None:
        self.run(*self.example(*variant))

    def obstacle(self, *args: Any) -> str | None:
        return None if _NUMBA_FOUND else "a machine without Numba"

    def is_ready(self, key: Any, *args: Any) -> bool:
        return self.builds[key].is_ready(args)

    def small(self, key: Any, *args: Any) -> Sequence[Any]:
        return self.example(*key)


@dataclass(eq=False, kw_only=True)
class Triton(Kernel):
    """A kernel for CUDA.

    Attributes:
        sample: Takes the op's arguments, and gives small ones of the same variant.
        insists: Whether the backend "fused" refuses a call beyond `limit`. If not, it warns and takes the definition.
    """

    sample: Callable[..., Sequence[Any]]
    insists: bool = False

    may_fail_once_checked = True  # A launch can pass a limit of the device.

    def obstacle(self, *args: Any) -> str | None:
        if not has_triton():
            return "a machine without Triton {}.{} or later".format(*_OLDEST_TRITON)
        for tensor in args[:2]:
            if isinstance(tensor, Tensor) and tensor.dtype == torch.float64:
                return "float64 on a GPU"
        return None

    def key(self, *args: Any) -> Hashable:
        return args[0].device, self.variant(*args)

    def is_ready(self, key: Any, *args: Any) -> bool:
        # The check reads values back, which capturing a CUDA graph forbids.
        return key in self.passed or not (args[0].is_cuda and torch.cuda.is_current_stream_capturing())

    def small(self, key: Any, *args: Any) -> Sequence[Any]:
        return self.sample(*args)

"""The check that each Triton kernel passes, on its own device, before its results are trusted."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchsim.core.constants import nothing_kept

DEVICES = {"cuda"}
"""The kinds of device on which Triton kernels run. Tests add "cpu", for Triton's interpreter."""

failed: set[str] = set()
"""The operations whose Triton kernels have failed in this process."""


def uses_triton(tensor: Tensor) -> bool:
    """Whether a kernel for this tensor would be a Triton kernel."""
    return ("cpu" if tensor.is_cpu else tensor.device.type) in DEVICES


def _agree(actual: Any, expected: Any) -> bool:
    if not isinstance(expected, Tensor):
        return all(_agree(*pair) for pair in zip(actual, expected, strict=True))
    if expected.numel() == 0 or not expected.is_floating_point():
        return torch.equal(actual, expected)
    tolerance = max(2e-3, 4 * torch.finfo(expected.dtype).eps)
    return bool((actual - expected).abs().max() <= tolerance * expected.abs().max() + 1e-12)


def noise_like(tensor: Tensor, shape: Sequence[int], seed: int) -> Tensor:
    """Seeded values from 0 to 1, or to 255 for integers, of the type and on the device of `tensor`."""
    values = torch.rand(tuple(shape), generator=torch.Generator().manual_seed(seed), dtype=torch.float32, device="cpu")
    return (values if tensor.is_floating_point() else values * 255).to(tensor.dtype).to(tensor.device)


@dataclass
class Guard:
    """Stands between an op and its Triton kernel.

    Attributes:
        variant: Of the op's arguments, what makes Triton compile another kernel.
        sample: Small arguments of the same variant.
        definition: The op in torch. The family that defines it sets it.
    """

    operation: str
    kernel: Callable[..., Any]
    variant: Callable[..., Hashable]
    sample: Callable[..., Sequence[Any]]
    definition: Callable[..., Any] | None = None
    passed: set[Hashable] = field(default_factory=set)

    def __call__(self, *args: Any) -> Any:
        with nothing_kept():
            return self._run(*args)

    def _run(self, *args: Any) -> Any:
        assert self.definition
        device = args[0].device
        key = device, self.variant(*args)
        # A check reads values back, which capturing a CUDA graph forbids.
        cannot_check = key not in self.passed and device.type == "cuda" and torch.cuda.is_current_stream_capturing()
        if self.operation in failed or cannot_check:
            return self.definition(*args)
        try:
            if key not in self.passed:
                small = self.sample(*args)
                if not _agree(self.kernel(*small), self.definition(*small)):
                    raise ArithmeticError("it disagrees with the torch definition")
                self.passed.add(key)
            return self.kernel(*args)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # Triton fails to import, compile or load in many ways.
            failed.add(self.operation)
            cause = f"{type(error).__name__}: {str(error).strip()[-300:]}"
            warnings.warn(
                f"torchsim's {self.operation} kernel failed on {device}, so the torch definition takes over ({cause})",
                stacklevel=2,
            )
        return self.definition(*args)

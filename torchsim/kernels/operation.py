"""The one place that chooses between a torch definition and its fused kernel.

There are two steps. A call that no kernel could serve goes straight to the definition, which autograd and the compilers
then see. Any other goes through the op. Inside the op the definition stands in for a kernel that is not ready or has
failed, so a graph looks the same whichever of the two answers.
"""

import warnings
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor

from torchsim.core.backends import SettingError, backend, chosen_backend
from torchsim.core.constants import nothing_kept
from torchsim.core.internals import CAN_RESUME_AUTOGRAD, constant_when_compiled, resumed_autograd, transforms_active
from torchsim.core.memory import is_out_of_memory
from torchsim.core.numerics import full_precision
from torchsim.core.processes import at_most_threads
from torchsim.core.ranges import caller_level
from torchsim.core.tiling import own_saved_tensors
from torchsim.core.tracing import is_exporting
from torchsim.kernels.devices import Kernel, Limit, Numba, Triton, uses_triton
from torchsim.kernels.schema import Op
from torchsim.kernels.toolkit.samples import agree
from torchsim.kernels.warmup import NoCompilerError, threads_for_definitions

OPERATIONS: dict[str, "Operation"] = {}
"""Every operation, by the name of its op."""

_said: set[str] = set()  # A broken compiler fails alike for each variant, and for the gradient.

_ADVICE = 'use backend "auto" or "torch"'
_NOT_THE_KERNELS = SettingError, TimeoutError, Warning  # The last two are raised by an alarm and by a filter.


@constant_when_compiled
def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=caller_level())


def _contiguous(results: Any) -> Any:
    return results.contiguous() if isinstance(results, Tensor) else type(results)(map(_contiguous, results))


class Operation:
    """A function with a definition in torch and a kernel for some devices. A family gives it `define`, and calls it.

    Args:
        name, arguments, returns, settings, shape: Those of its `schema.Op`.
        title: What messages call the kernel.
        cpu, cuda: The kernels. Either may be absent.
        limit: What none of them can serve.
        is_step: It is one step of a metric among others. Where it cannot serve, the backend "fused" then warns and
            takes the definition, and does not refuse the whole metric.

    Attributes:
        runs: How many calls a kernel has answered in this process.
    """

    definition: Callable[..., Any]

    def __init__(
        self,
        name: str,
        *,
        title: str,
        arguments: str,
        returns: str,
        shape: Callable[..., Any],
        settings: Any = None,
        cpu: Numba | None = None,
        cuda: Triton | None = None,
        limit: Limit | None = None,
        is_step: bool = False,
    ) -> None:
        self.name = name
        self.title = title
        self.cpu = cpu
        self.cuda = cuda
        self.limit = limit
        self.is_step = is_step
        self.runs = 0
        if cpu is not None:
            cpu.attach(name, title)
        devices = ("CPU", "CUDA") if cuda else ("CPU",)
        self.op = Op(
            name, arguments=arguments, returns=returns, settings=settings, run=self._run, shape=shape, devices=devices
        )
        OPERATIONS[name] = self

    def define(self, definition: Callable[..., Any]) -> None:
        """Give the operation its definition in torch."""
        self.definition = definition

    def __call__(self, *args: Any) -> Any:
        return self.through_op(*args) if self._takes_op(*args) else self.definition(*args)

    def through_op(self, *args: Any) -> Any:
        """The results of a call by way of the op. An operation with a gradient attaches it here."""
        return self.op(*args)

    def stand_in(self, *args: Any) -> Any:
        """The op's results from the definition."""
        return self.definition(*args)

    def comparable(self, results: Any, *args: Any) -> Any:
        """Of the op's results, what a kernel and `stand_in` must agree on."""
        return results

    def _kernel_for(self, tensor: Tensor) -> Kernel | None:
        if self.cuda is not None and uses_triton(tensor):
            return self.cuda
        return self.cpu if tensor.is_cpu else None

    def _obstacle(self, *args: Any) -> tuple[str | None, bool]:
        """What keeps the kernel from this call, and whether the backend "fused" is then to refuse it."""
        refuses = not self.is_step
        if self.limit is not None and (beyond := self.limit(*args)):
            return beyond, refuses
        kernel = self._kernel_for(args[0])
        if kernel is None:
            return f"{args[0].device.type} tensors", refuses
        if obstacle := kernel.obstacle(*args):
            return obstacle, refuses or isinstance(kernel, Numba)
        if transforms_active() or not CAN_RESUME_AUTOGRAD:
            return "torch.func transforms or forward-mode gradients", refuses
        if isinstance(kernel, Triton) and kernel.limit is not None:
            return kernel.limit(*args), kernel.insists
        return None, False

    def _takes_op(self, *args: Any) -> bool:
        chosen = chosen_backend()
        if chosen == "torch" or is_exporting():  # An exported graph runs where torchsim is not.
            return False
        if self.cpu is None and not uses_triton(args[0]):  # The definition is all that such a device needs.
            return False
        obstacle, refuses = self._obstacle(*args)
        if obstacle is not None and chosen == "fused":
            message = f"the fused {self.title} kernel does not serve {obstacle}; {_ADVICE}"
            if refuses:
                raise RuntimeError(message)
            _warn(message)
        return obstacle is None

    def _run(self, *args: Any) -> Any:
        """What the op does."""
        kernel = self._kernel_for(args[0])
        assert kernel is not None
        key = kernel.key(*args)
        if key not in kernel.failed:
            is_checked = False
            try:
                if kernel.is_ready(key, *args):
                    if key not in kernel.passed:
                        self.check(kernel, key, *args)
                    is_checked = True
                    results = kernel.run(*args)
                    self.runs += 1
                    return results
            except Exception as error:  # A compiler fails to import, compile or load in many ways.
                is_the_kernels = kernel.may_fail_once_checked or not is_checked
                if not is_the_kernels or is_out_of_memory(error) or isinstance(error, _NOT_THE_KERNELS):
                    raise
                self._give_up(kernel, key, error, args[0].device)
        if key in kernel.failed and chosen_backend() == "fused":
            raise RuntimeError(f"the fused {self.title} kernel has failed ({kernel.failed[key]}); {_ADVICE}")
        return self._by_definition(*args)

    def _by_definition(self, *args: Any) -> Any:
        """`stand_in`, which the caller's modes, checkpoint and graph neither see nor affect."""
        if torch.is_inference_mode_enabled():  # A gradient's stand-in needs autograd.
            with torch.inference_mode(False):
                return self._by_definition(*[arg.clone() if isinstance(arg, Tensor) else arg for arg in args])
        with (
            own_saved_tensors(),
            at_most_threads(threads_for_definitions()),
            backend("torch"),
            full_precision(args[0]),
            nothing_kept(),
            resumed_autograd(),
            torch.no_grad(),
        ):
            return _contiguous(self.stand_in(*args))

    def check(self, kernel: Kernel, key: Hashable, *args: Any) -> None:
        """Compare a variant with the definition on a small input, on its own device, before it is trusted."""
        with torch.inference_mode(False), torch.no_grad():  # The sample may need a gradient where the call does not.
            small = kernel.small(key, *args)
            actual = self.comparable(kernel.run(*small), *small)
            expected = self.comparable(self._by_definition(*small), *small)
        if not agree(actual, expected):
            raise ArithmeticError("it disagrees with the torch definition")
        kernel.passed.add(key)

    def _give_up(self, kernel: Kernel, key: Hashable, error: Exception, device: torch.device) -> None:
        cause = f"{type(error).__name__}: {' '.join(str(error).split())[-300:]}"
        kernel.failed[key] = cause
        message = f"torchsim's {self.title} kernel failed on {device}, so the torch definition takes over ({cause})"
        if not isinstance(error, NoCompilerError) and chosen_backend() != "fused" and message not in _said:
            _said.add(message)
            _warn(message)

"""Operations whose gradient has a kernel of its own."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsim.core.backends import backend
from torchsim.core.internals import is_batched, transforms_active
from torchsim.core.tiling import pull_back
from torchsim.kernels.costs import Cost
from torchsim.kernels.devices import Numba, Triton
from torchsim.kernels.operation import Operation
from torchsim.kernels.schema import LIBRARY
from torchsim.kernels.toolkit.samples import noise_like

_BACKWARD_OVER_FORWARD = 3  # What a definition costs, in time and in memory.


def needs_definition(upstream: Tensor) -> bool:
    """Whether a backward must come from the definition, since its result is to be differentiated or is batched."""
    if torch.compiler.is_compiling():
        return False
    return torch.is_grad_enabled() or transforms_active() or is_batched(upstream)


def only_needed(gradients: Sequence[Tensor], needed: Sequence[bool]) -> list[Tensor]:
    """The result of a backward kernel, from one gradient for each tensor."""
    return [gradient for gradient, need in zip(gradients, needed, strict=True) if need]


class DifferentiableOperation(Operation):
    """An operation from tensors and settings to one tensor, and the operation `backward` for its gradient.

    Beside each kernel `function(*tensors, settings)` stands `function_backward(upstream, *tensors, needed, settings)`,
    which gives a list of the gradients that are `needed`. The definition serves second derivatives and batched
    gradients. The other arguments are those of `Operation`.
    """

    def __init__(
        self,
        name: str,
        *,
        title: str,
        tensors: Sequence[str],
        settings: Any,
        shape: Callable[..., Tensor],
        cpu: Numba,
        cuda: Triton | None = None,
        is_step: bool = False,
    ) -> None:
        arguments = ", ".join(f"Tensor {tensor}" for tensor in tensors)
        super().__init__(
            name,
            title=title,
            arguments=arguments,
            returns="Tensor",
            settings=settings,
            shape=shape,
            cpu=cpu,
            cuda=cuda,
            is_step=is_step,
        )
        self.backward = Operation(
            f"{name}_backward",
            title=title,
            arguments=f"Tensor upstream, {arguments}, bool[] needed",
            returns="Tensor[]",
            settings=settings,
            shape=_empty_gradients,
            cpu=_backward_on_cpu(cpu, shape),
            cuda=cuda and _backward_on_cuda(cuda, shape),
        )
        self.backward.define(self._define_backward)
        torch.library.register_autograd(self.op.overload, self._pull, setup_context=self._save, lib=LIBRARY)

    def through_op(self, *args: Any) -> Tensor:
        return self.op.dispatched(*args)

    def _save(self, ctx: Any, inputs: Sequence[Tensor], keyword_only_inputs: dict[str, Any], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        (ctx.settings,) = self.op.packed((), keyword_only_inputs)

    def _pull(self, ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        tensors = ctx.saved_tensors
        needed = list(ctx.needs_input_grad[: len(tensors)])
        if needs_definition(upstream):
            return tuple(self._pull_by_definition(upstream, tensors, needed, ctx.settings))
        grads = iter(self.backward.op.dispatched(upstream, *tensors, needed, ctx.settings))
        return tuple(next(grads) if need else None for need in needed)

    def _pull_by_definition(
        self, upstream: Tensor, tensors: Sequence[Tensor], needed: Sequence[bool], settings: Any
    ) -> list[Tensor | None]:
        with backend("torch"):
            return pull_back(lambda *inputs: self.definition(*inputs, settings), tensors, needed, upstream)

    def _define_backward(self, upstream: Tensor, *args: Any) -> list[Tensor]:
        *tensors, needed, settings = args
        grads = self._pull_by_definition(upstream, tensors, needed, settings)
        filled = [torch.zeros_like(t) if grad is None else grad for t, grad in zip(tensors, grads, strict=True)]
        return only_needed(filled, needed)


def _empty_gradients(upstream: Tensor, *args: Any) -> list[Tensor]:
    *tensors, needed, _ = args
    return [tensor.new_empty(tensor.shape) for tensor in only_needed(tensors, needed)]


def _with_upstream(args: Sequence[Any], needed: Sequence[bool], shape: Callable[..., Tensor]) -> tuple[Any, ...]:
    """The arguments of a backward op, from those of its forward op."""
    *tensors, settings = args
    result = shape(*args)
    return noise_like(result, result.shape, seed=9), *tensors, needed, settings


def _backward_on_cpu(forward: Numba, shape: Callable[..., Tensor]) -> Numba:
    def example(*variant: Any) -> tuple[Any, ...]:
        args = forward.example(*variant)
        return _with_upstream(args, [tensor.is_floating_point() for tensor in args[:-1]], shape)

    def cost(upstream: Tensor, *args: Any) -> Cost:
        *tensors, _, settings = args
        return forward.cost(*tensors, settings).times(_BACKWARD_OVER_FORWARD)

    return Numba(f"{forward.path}_backward", example=example, cost=cost, builds=forward.builds)


def _backward_on_cuda(forward: Triton, shape: Callable[..., Tensor]) -> Triton:
    def variant(upstream: Tensor, *args: Any) -> Hashable:
        *tensors, needed, settings = args
        return forward.variant(*tensors, settings), *needed

    def sample(upstream: Tensor, *args: Any) -> tuple[Any, ...]:
        *tensors, needed, settings = args
        return _with_upstream(forward.sample(*tensors, settings), needed, shape)

    return Triton(f"{forward.path}_backward", variant=variant, sample=sample)

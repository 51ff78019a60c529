"""Operations whose gradient has a kernel of its own."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsim.core.backends import backend
from torchsim.core.internals import is_batched, transforms_active
from torchsim.core.tiling import needed_gradients, vjp
from torchsim.kernels.devices import Numba, Triton
from torchsim.kernels.operation import Operation
from torchsim.kernels.schema import LIBRARY
from torchsim.kernels.toolkit.samples import noise_like


def needs_definition(grad_output: Tensor) -> bool:
    """Whether a backward must come from the definition, since its result is to be differentiated or is batched."""
    if torch.compiler.is_compiling():
        return False
    return torch.is_grad_enabled() or transforms_active() or is_batched(grad_output)


def only_needed(gradients: Sequence[Tensor], needed: Sequence[bool]) -> list[Tensor]:
    """The result of a backward kernel, from one gradient for each tensor."""
    return [gradient for gradient, need in zip(gradients, needed, strict=True) if need]


class DifferentiableOperation(Operation):
    """An operation from tensors and settings to one tensor, and the operation `backward` for its gradient.

    Beside each kernel `function(*tensors, settings)` stands `function_backward(grad_output, *tensors, needed,
    settings)`, which gives a list of the gradients that are `needed`. The definition serves second derivatives and
    batched gradients. With `keeps_result`, the result follows `grad_output` there. The rest is as for `Operation`.
    """

    def __init__(
        self,
        name: str,
        *,
        title: str,
        tensors: Sequence[str],
        settings: Any,
        shape: Callable[..., Tensor],
        cpu: Numba | None = None,
        cuda: Triton | None = None,
        is_step: bool = False,
        keeps_result: bool = False,
    ) -> None:
        self._shape = shape
        self._results_kept = int(keeps_result)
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
            arguments=f"Tensor grad_output, {'Tensor result, ' * keeps_result}{arguments}, bool[] needed",
            returns="Tensor[]",
            settings=settings,
            shape=self._empty_gradients,
            cpu=cpu and self._backward_on_cpu(cpu),
            cuda=cuda and self._backward_on_cuda(cuda),
        )
        self.backward.define(self._define_backward)
        torch.library.register_autograd(
            self.op.overload, self._backward, setup_context=self._setup_context, lib=LIBRARY
        )

    def through_op(self, *args: Any) -> Tensor:
        return self.op.dispatched(*args)

    def _setup_context(
        self, ctx: Any, inputs: Sequence[Tensor], output: Tensor, keyword_only_inputs: dict[str, Any] | None = None
    ) -> None:
        ctx.save_for_backward(*[output][: self._results_kept], *inputs)
        (ctx.settings,) = self.op.packed((), keyword_only_inputs or {})  # Torch gives none for an empty record.

    def _backward(self, ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        tensors = saved[self._results_kept :]
        needed = list(ctx.needs_input_grad[: len(tensors)])
        if needs_definition(grad_output):
            return tuple(self._backward_by_definition(grad_output, tensors, needed, ctx.settings))
        grads = iter(self.backward.op.dispatched(grad_output, *saved, needed, ctx.settings))
        return tuple(next(grads) if need else None for need in needed)

    def _backward_by_definition(
        self, grad_output: Tensor, tensors: Sequence[Tensor], needed: Sequence[bool], settings: Any
    ) -> list[Tensor | None]:
        with backend("torch"):
            return vjp(lambda *inputs: self.definition(*inputs, settings), tensors, needed, grad_output)

    def _inputs(self, args: Sequence[Any]) -> tuple[list[Tensor], Sequence[bool], Any]:
        """The tensors of the forward op, which are `needed`, and the settings, from the backward op's arguments."""
        *tensors, needed, settings = args[1 + self._results_kept :]
        return tensors, needed, settings

    def _define_backward(self, *args: Any) -> list[Tensor]:
        tensors, needed, settings = self._inputs(args)
        return needed_gradients(self._backward_by_definition(args[0], tensors, needed, settings), tensors, needed)

    def _empty_gradients(self, *args: Any) -> list[Tensor]:
        tensors, needed, _ = self._inputs(args)
        return [tensor.new_empty(tensor.shape) for tensor in only_needed(tensors, needed)]

    def _backward_arguments(self, args: Sequence[Any], needed: Sequence[bool]) -> tuple[Any, ...]:
        """The arguments of the backward op, from those of the forward op."""
        *tensors, settings = args
        like = self._shape(*args)
        results = [self._by_definition(*args)] if self._results_kept else []
        return noise_like(like, like.shape, seed=9), *results, *tensors, needed, settings

    def _backward_on_cpu(self, forward: Numba) -> Numba:
        def example(*variant: Any) -> tuple[Any, ...]:
            args = forward.example(*variant)
            return self._backward_arguments(args, [tensor.is_floating_point() for tensor in args[:-1]])

        return Numba(f"{forward.path}_backward", example=example, builds=forward.builds)

    def _backward_on_cuda(self, forward: Triton) -> Triton:
        def variant(*args: Any) -> Hashable:
            tensors, needed, settings = self._inputs(args)
            return forward.variant(*tensors, settings), *needed

        def sample(*args: Any) -> tuple[Any, ...]:
            tensors, needed, settings = self._inputs(args)
            return self._backward_arguments(forward.sample(*tensors, settings), needed)

        return Triton(f"{forward.path}_backward", variant=variant, sample=sample)

"""The short way from a repeated call to its Triton kernels. On a GPU, each step of Python shows in a loss's time."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchsim.core.backends import chosen_backend
from torchsim.core.internals import is_last_backward, profiler_active
from torchsim.core.tracing import is_plain_eager
from torchsim.kernels import devices
from torchsim.kernels.differentiable import needs_definition
from torchsim.kernels.schema import are_plain
from torchsim.kernels.ssim.contract import BackwardOptions, SSIMOptions, inside
from torchsim.kernels.ssim.ops import mean_backward, operation_for, ssim_mean_backward

_IN_PLACE = BackwardOptions(downsample=None, in_place=True)


class PlannedMean:
    """A mean for tensors with the shapes, strides, types and device of these, in plain eager mode.

    It goes through its operation, with all of that one's choices and checks, until a Triton kernel has passed them.
    """

    def __init__(self, x: Tensor, y: Tensor, mask: Tensor | None, options: SSIMOptions) -> None:
        self.options = options
        self.operation = operation_for(options)
        self.needs_grad = any(options.needs_grad)
        self.plan: Any = None
        assert self.operation.cuda is not None
        self._kernel = self.operation.cuda
        self._key = self._kernel.key(x, y, mask, None, options) if x.numel() else None
        self._device = x.device
        self._device_type = x.device.type
        self._is_masked = mask is not None

    def __call__(self, x: Tensor, y: Tensor, mask: Tensor | None) -> Tensor:
        is_checked = self._device_type in devices.TRITON_DEVICES and self._key in self._kernel.passed
        if is_checked and not (self._kernel.failed and self._key in self._kernel.failed) and _may_launch(x, y, mask):
            try:
                if self.plan is None:
                    from torchsim.kernels.ssim.cuda.plans import plan_for

                    self.plan = plan_for(x, y, mask, None, self.options)
                means = _apply(x, y, mask, self) if self.needs_grad else self.plan.run(x, y, mask)["means"]
            except RuntimeError:  # The operation meets it again, and knows whose fault it is.
                pass
            else:
                self.operation.runs += 1
                return means
        return self.operation(x, y, mask, None, self.options)

    def scaling(self) -> Any:
        """The launch of backward for a mean over the batch, once its kernel has passed its check."""
        kernel: Any = ssim_mean_backward.cuda
        key = self._device, (not self._is_masked, None)
        return self._scaling if key in kernel.passed and key not in kernel.failed else None

    @cached_property
    def _scaling(self) -> Any:
        from torchsim.kernels.ssim.cuda.backward import plan

        return plan(self._device, self.plan.gradient_shape, (), self._is_masked, _IN_PLACE)


def _may_launch(*tensors: Tensor | None) -> bool:
    return chosen_backend() != "torch" and not profiler_active() and are_plain(tensors)


class _PlannedMean(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor, mask: Tensor | None, planned: PlannedMean) -> Tensor:
        found = planned.plan.run(x, y, mask)
        first = found["first"]
        gradients = (first, found.get("second")) if planned.options.needs_grad[0] else (None, first)
        ctx.save_for_backward(x, y, mask, None, found.get("weights"), *gradients)
        ctx.options = planned.options
        ctx.planned = planned
        return found["means"]

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> Any:  # type: ignore[override]
        options = ctx.options
        is_usual = options.reduction == "batch" and options.needs_grad == (True, False) and is_last_backward()
        is_direct = is_usual and is_plain_eager() and not needs_definition(grad_output) and are_plain((grad_output,))
        if not is_direct or profiler_active() or (scaling := ctx.planned.scaling()) is None:
            return *mean_backward(ctx, grad_output), None, None
        weights, gradient, _ = ctx.saved_tensors[4:]
        gradient = gradient.contiguous()  # A hook on saved tensors may have given it another layout.
        weights = grad_output if weights is None else weights.contiguous()
        scaling.start(
            {
                "gradient": gradient,
                "grad_output": grad_output,
                "weights": weights,
                "coarse": gradient,
                "result": gradient,
            }
        )
        return inside(gradient, options), None, None, None


# `Function.apply` would only look for transforms again, in Python, before it came here.
_apply: Callable[..., Tensor] = super(torch.autograd.Function, _PlannedMean).apply  # type: ignore[misc]

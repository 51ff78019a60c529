"""The operations of the fused SSIM kernel, whose one pass also gives the gradient of a mean.

`ssim_mean`, `ssim_maps` and `ms_ssim` are each called with `(x, y, mask, spans, options)`. They give a form's means or
maps, and `ssim_mean` with `downsample` the two halved batches after them. `kernels.ssim.contract` describes their ops.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchsim.core.backends import backend
from torchsim.core.internals import is_last_backward
from torchsim.core.numerics import compute_dtype
from torchsim.core.tiling import vjp
from torchsim.core.tracing import is_plain_eager, replaced
from torchsim.kernels.devices import Numba, Triton, readable, uses_triton
from torchsim.kernels.differentiable import needs_definition
from torchsim.kernels.operation import Operation
from torchsim.kernels.ssim import contract, samples
from torchsim.kernels.ssim.contract import BackwardOptions, Results, SSIMOptions, inside

_WIDEST_FOR_TRITON = 21  # The rows of a window must fit in a thread's registers, and two of its widths in a warp.
_WIDEST_SPAN = 5000  # Squared and over c₂. With the usual constants, that is about twice the range.
_SAFE_WEIGHT = 1e12  # Far beyond this or its inverse, the products of a mask leave float32.
_NO_GRADIENTS = (None, None, None)  # For the mask, the spans and the options.


def operation_for(options: SSIMOptions) -> Operation:
    """The operation that has this form."""
    if contract.gives_maps(options):
        return ssim_maps
    return ms_ssim if contract.is_multiscale(options) else ssim_mean


def _forward(x: Tensor, y: Tensor, mask: Tensor | None, spans: Tensor | None, options: SSIMOptions) -> Results:
    if contract.gives_maps(options):
        return Results(ssim_maps.op(x, y, mask, spans, None, replaced(options, needs_grad=(False, False)))[0])
    return contract.named(operation_for(options).op(x, y, mask, spans, options), mask, None, options)


def _by_definition(ctx: Any, grad_outputs: Sequence[Tensor | None]) -> list[Tensor | None]:
    """The gradients of x and y, from the gradients of the values and of the two halves, if there are any."""
    x, y, mask, spans = ctx.saved_tensors[:4]
    options = ctx.options
    definition = operation_for(options).definition
    given = grad_outputs if contract.gives_halves(options) else grad_outputs[0]
    with backend("torch"):  # That of `ms_ssim` calls `ssim_mean`.
        return vjp(lambda x, y: definition(x, y, mask, spans, options), (x, y), ctx.needs_input_grad[:2], given)


def _spread(coarse: Tensor, sides: Sequence[int], downsample: str | None) -> Tensor:
    """The gradient of images from that of their halves."""
    for axis, side in zip((2, 3), sides, strict=True):
        doubled = coarse.repeat_interleave(2, axis) / 2
        if side % 2 == 0:
            coarse = doubled
        elif downsample == "floor":
            coarse = torch.cat([doubled, torch.zeros_like(doubled.narrow(axis, 0, 1))], axis)
        elif downsample == "pad":
            coarse = doubled.narrow(axis, 1, side)
        else:
            coarse = torch.cat([doubled.narrow(axis, 0, side - 1), 2 * doubled.narrow(axis, side, 1)], axis)
    return coarse


def _define_backward(
    gradient: Tensor, grad_output: Tensor, weights: Tensor | None, coarse: Tensor | None, options: BackwardOptions
) -> Tensor:
    factors = contract.plane_factors(gradient, grad_output, weights)
    if coarse is None:
        return gradient * factors
    return torch.addcmul(_spread(coarse, gradient.shape[2:], options.downsample), gradient, factors)


def _scaled(
    gradient: Tensor | None, grad_output: Tensor, weights: Tensor | None, coarse: Tensor | None, options: SSIMOptions
) -> Any:
    """The gradient of images, from the one that forward found for their means."""
    if gradient is None:
        return None
    # A hook on saved tensors may have given the gradient another layout.
    in_place = is_plain_eager() and is_last_backward() and gradient.is_contiguous()
    function: Any = ssim_mean_backward.op
    if uses_triton(gradient):
        if torch.compiler.is_compiling():  # The compiler joins it to whatever takes the gradient.
            function = _define_backward
    elif in_place and coarse is None:
        factors = contract.plane_factors(gradient, grad_output, weights)
        return gradient if factors.ndim == 0 and factors.item() == 1 else gradient.mul_(factors)
    if coarse is None:
        return inside(function(gradient, grad_output, weights, None, BackwardOptions(None, in_place)), options)
    return function(
        inside(gradient, options), grad_output, weights, coarse, BackwardOptions(options.downsample, in_place)
    )


def mean_backward(ctx: Any, grad_output: Tensor, *coarse: Tensor | None) -> Sequence[Tensor | None]:
    """The gradients of x and y. Forward saved its four tensors, and then the weights and gradients of its `Results`."""
    if grad_output is None and all(gradient is None for gradient in coarse):
        return None, None
    if grad_output is None or needs_definition(grad_output):
        return _by_definition(ctx, (grad_output, *coarse))
    weights, grad_x, grad_y = ctx.saved_tensors[4:]
    coarse_x, coarse_y = coarse or (None, None)
    options = ctx.options
    return _scaled(grad_x, grad_output, weights, coarse_x, options), _scaled(
        grad_y, grad_output, weights, coarse_y, options
    )


class _Mean(torch.autograd.Function):
    """A mean, and if the pass halves the images, those too."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor, mask: Any, spans: Any, options: SSIMOptions) -> Any:
        found = _forward(x, y, mask, spans, options)
        ctx.save_for_backward(x, y, mask, spans, found.weights, found.grad_x, found.grad_y)
        ctx.options = options
        if not contract.gives_halves(options):
            return found.values
        halves = found.half_x, found.half_y
        ctx.mark_non_differentiable(
            *[half for half, needs in zip(halves, options.needs_grad, strict=True) if not needs]
        )
        if not torch.compiler.is_compiling():
            ctx.set_materialize_grads(False)
        return found.values, *halves

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor, *coarse: Tensor | None) -> Any:  # type: ignore[override]
        return *mean_backward(ctx, grad_output, *coarse), *_NO_GRADIENTS


class _Maps(torch.autograd.Function):
    """Two maps. Their gradient depends on what is done with each window, so backward makes a second pass."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor, mask: Any, spans: Any, options: SSIMOptions) -> Tensor:
        ctx.save_for_backward(x, y, mask, spans)
        ctx.options = options
        return _forward(x, y, mask, spans, options).values

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> Any:  # type: ignore[override]
        if needs_definition(grad_output):
            return *_by_definition(ctx, (grad_output,)), *_NO_GRADIENTS
        x, y, mask, spans = ctx.saved_tensors
        options = ctx.options
        found = contract.named(ssim_maps.op(x, y, mask, spans, grad_output, options), mask, grad_output, options)
        return inside(found.grad_x, options), inside(found.grad_y, options), *_NO_GRADIENTS


def _would_lose_digits(x: Tensor, y: Tensor, mask: Tensor | None, spans: Tensor | None, options: SSIMOptions) -> bool:
    """Whether values span so much that the definition's variances, which cancel, would be far from the kernel's."""
    if not x.is_cpu or x.dtype == torch.float64 or x.numel() == 0:  # Reading values would stall a GPU.
        return False
    if mask is not None and mask.is_floating_point() and not 1 / _SAFE_WEIGHT < float(mask.amax()) < _SAFE_WEIGHT:
        return True
    extent = float(torch.maximum(x.amax() - x.amin(), y.amax() - y.amin()))  # NaN, as under a mask, counts as wide.
    span = options.span if spans is None else float(spans.amin())
    return not (extent / span) ** 2 <= _WIDEST_SPAN * options.c2


def _beyond_any_kernel(*args: Any) -> str | None:
    mask, spans, options = args[2], args[3], args[-1]
    if not options.window.height:
        return 'the window "whole"'
    if mask is not None and mask.requires_grad:
        return "a mask that takes gradients"
    if spans is not None and spans.requires_grad:
        return "a data_range that takes gradients"
    return None


def _beyond_triton(*args: Any) -> str | None:
    widest = max([len(taps) for taps in args[-1].window])
    return f"windows over {_WIDEST_FOR_TRITON} pixels on a GPU" if widest > _WIDEST_FOR_TRITON else None


class _SSIMOperation(Operation):
    """An operation of the fused kernel. Its op takes `more` tensors after the spans."""

    def __init__(self, name: str, *, more: str = "", cpu: Numba | None = None) -> None:
        super().__init__(
            name,
            title="SSIM",
            arguments=f"Tensor x, Tensor y, Tensor? mask, Tensor? spans{more}",
            settings=SSIMOptions,
            returns="Tensor[]",
            shape=lambda *args: contract.empty_results(args).present(),
            limit=_beyond_any_kernel,
            cpu=cpu,
            cuda=Triton(
                "ssim.cuda.plans.forward",
                variant=samples.variant,
                sample=samples.sample,
                limit=_beyond_triton,
                insists=True,
            ),
        )

    def through_op(self, *args: Any) -> Any:
        x, y, mask, spans, options = args
        if not x.dtype == y.dtype == torch.float32:
            dtype = compute_dtype(x, y)
            x, y = readable(x, dtype), readable(y, dtype)
        if options.needs_grad[0] or options.needs_grad[1]:
            if y is x:  # The compiler refuses one tensor in two places.
                y = y.view_as(y)
            function = _Maps if contract.gives_maps(options) else _Mean
            return function.apply(x, y, mask, spans, options)
        found = _forward(x.detach(), y.detach(), mask, spans, options)
        return (found.values, found.half_x, found.half_y) if contract.gives_halves(options) else found.values

    def stand_in(self, *args: Any) -> list[Tensor]:
        """Its gradients are already divided by the weights, so it gives weights of 1."""
        x, y, mask, spans, grad_output, options = contract.arguments(args)
        dtype = compute_dtype(x, y)
        x, y = x.detach().to(dtype), y.detach().to(dtype)
        if _would_lose_digits(x, y, mask, spans, options):
            x, y = x.double(), y.double()
        x.requires_grad_(options.needs_grad[0])
        y.requires_grad_(options.needs_grad[1])
        with torch.enable_grad():
            found = self.definition(x, y, mask, spans, options)
            values, *halves = found if contract.gives_halves(options) else (found,)
            total = (values if grad_output is None else values * grad_output).sum()
        wanted = [image for image in (x, y) if image.requires_grad]
        gradients = torch.autograd.grad(total, wanted) if wanted else ()
        if uses_triton(x) and contract.keeps_border(options):
            margins = contract.margins(contract.window_of(options), options.border)
            gradients = tuple(functional.pad(gradient, sum(margins[::-1], ())) for gradient in gradients)
        results = [values] if grad_output is None else []
        if mask is not None and not contract.gives_maps(options):
            results.append(values.new_ones(x.shape[:2]))
        return [tensor.detach().to(dtype) for tensor in (*results, *gradients, *halves)]

    def comparable(self, results: Any, *args: Any) -> list[Tensor]:
        x, _, mask, _, grad_output, options = contract.arguments(args)
        found = contract.named(results, mask, grad_output, options)
        gradients = [inside(gradient, options) for gradient in (found.grad_x, found.grad_y)]
        if found.weights is not None:
            weights = found.weights.view(*found.weights.shape, *[1] * (x.ndim - 2))
            gradients = [None if gradient is None else gradient / weights for gradient in gradients]
        return found._replace(weights=None, grad_x=gradients[0], grad_y=gradients[1]).present()


def _on_cpu(example: Any, **more: Any) -> Numba:
    return Numba(
        "ssim.cpu.forward.forward",
        large=2**27,
        variant=lambda x, y, *_: (compute_dtype(x, y), x.ndim),
        variants=samples.CPU_VARIANTS,
        example=example,
        **more,
    )


_ON_CPU = _on_cpu(samples.example_mean)
ssim_mean = _SSIMOperation("ssim_mean", cpu=_ON_CPU)
ssim_maps = _SSIMOperation(
    "ssim_maps", more=", Tensor? grad_output", cpu=_on_cpu(samples.example_maps, builds=_ON_CPU.builds)
)
ms_ssim = _SSIMOperation("ms_ssim")

ssim_mean_backward = Operation(
    "ssim_mean_backward",
    title="SSIM",
    arguments="Tensor gradient, Tensor grad_output, Tensor? weights, Tensor? coarse",
    settings=BackwardOptions,
    returns="Tensor",
    shape=lambda gradient, *_: gradient.new_empty(gradient.shape),
    cpu=Numba(
        "ssim.cpu.backward.backward",
        builds=_ON_CPU.builds,
        variant=lambda gradient, *_: (gradient.dtype, gradient.ndim),
        variants=samples.CPU_VARIANTS,
        example=samples.example_backward,
    ),
    cuda=Triton(
        "ssim.cuda.backward.backward",
        variant=lambda gradient, grad_output, weights, coarse, options: (weights is None, options.downsample),
        sample=samples.sample_backward,
    ),
)
ssim_mean_backward.define(_define_backward)

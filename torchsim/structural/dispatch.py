"""How a call of the SSIM family becomes one of an op, whose definition is in `similarity` or `multiscale`.

What the checks of a call came to is remembered, since on a GPU they would take longer than a step's kernels.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import wraps
from typing import Any

import torch
from torch import Tensor, nn

from torchsim.core.images import Pair
from torchsim.core.numerics import compute_dtype
from torchsim.core.ranges import warn_if_range_is_doubtful
from torchsim.core.tracing import fixed, is_plain_eager
from torchsim.kernels.ssim.contract import SSIMOptions, Window, window_of
from torchsim.kernels.ssim.ops import operation_for
from torchsim.kernels.ssim.planned import PlannedMean
from torchsim.structural.inputs import SSIMInputs
from torchsim.structural.options import Settings

_MOST_KEPT = 256
_PLAIN_TENSORS = Tensor, nn.Parameter
_LITERALS = frozenset([type(None), bool, int, float, str])
_plans: dict[Hashable, PlannedMean] = {}


def _options_for(
    inputs: SSIMInputs, form: str, weights: Sequence[float], reduction: str, downsample: str | None
) -> SSIMOptions:
    """The options of the op, for inputs in which its window fits."""
    inputs.check_size()
    x, y, low, span, _ = inputs.pair
    settings = inputs.settings
    *depth, height, width = settings.window or ((), ())
    has_gradients = torch.is_grad_enabled()
    return SSIMOptions(
        window=Window(depth[0] if depth else (), height, width),
        border=settings.border,
        form=form,
        low=low,
        span=1.0 if isinstance(span, Tensor) else span,
        c1=settings.c1,
        c2=settings.c2,
        weights=tuple([fixed(weight) for weight in weights]),
        reduction=reduction,
        downsample=downsample,
        needs_grad=(has_gradients and x.requires_grad, has_gradients and y.requires_grad),
        whole_sample=settings.whole_sample,
    )


def inputs_of_op(x: Tensor, y: Tensor, mask: Tensor | None, spans: Tensor | None, options: SSIMOptions) -> SSIMInputs:
    """The inputs that an op's arguments stand for."""
    span = options.span if spans is None else spans.view(-1, *[1] * (x.ndim - 1))
    settings = Settings(
        window=window_of(options) if options.window.height else None,
        border=options.border,  # type: ignore[arg-type]
        c1=options.c1,
        c2=options.c2,
        whole_sample=options.whole_sample,
    )
    return SSIMInputs(Pair(x, y, low=options.low, span=span, axes=x.ndim), mask, settings)


def reduced(means: Tensor, reduction: str) -> Tensor:
    """From (N, C) means, those of each "plane", of each "image", or of the "batch"."""
    if reduction == "batch":
        return means.mean()
    return means.mean(1) if reduction == "image" else means


def evaluate(
    inputs: SSIMInputs,
    form: str,
    weights: Sequence[float] = (1.0, 1.0),
    reduction: str = "plane",
    downsample: str | None = None,
) -> Any:
    """A form of `kernels.ssim.contract`, by its op."""
    if reduction != "plane" and inputs.is_masked_by_channel():
        means = inputs.mean_of_channels(evaluate(inputs, form, weights))
        return means.mean() if reduction == "batch" else means
    options = _options_for(inputs, form, weights, reduction, downsample)
    x, y, _, span, _ = inputs.pair
    spans = span.flatten().to(compute_dtype(x, y)).expand(x.shape[0]) if isinstance(span, Tensor) else None
    return operation_for(options)(x, y, inputs.mask, spans, options)


@dataclass
class Mean:
    """The mean of a form, which is yet to be found."""

    inputs: SSIMInputs
    form: str
    weights: Sequence[float] = (1.0, 1.0)
    downsample: str | None = None


def _describe(function: Any, input: Tensor, target: Tensor, reduction: str, options: dict[str, Any]) -> Hashable | None:
    """All that the checks of a call depend on, or None if that is more than layouts, types and literals."""
    if not is_plain_eager() or type(input) not in _PLAIN_TENSORS or type(target) not in _PLAIN_TENSORS:
        return None
    if input.layout != torch.strided or target.layout != torch.strided or input.is_nested or target.is_nested:
        return None
    parts: list[Any] = [function, reduction, torch.is_grad_enabled()]
    parts += input.shape, input.stride(), input.dtype, input.device, input.requires_grad
    parts += target.shape, target.stride(), target.dtype, target.device, target.requires_grad
    for name, value in options.items():
        kind = type(value)
        if kind in _LITERALS:
            parts += name, kind, value  # Without their types, 1 and True would be one.
        elif kind is tuple and _LITERALS.issuperset(kinds := tuple(map(type, value))):
            parts += name, kinds, value
        elif name == "mask" and kind is Tensor and value.layout == torch.strided and not value.requires_grad:
            parts += name, value.shape, value.stride(), value.dtype, value.device
        else:
            return None
    return tuple(parts)


def _as_batch(image: Tensor) -> Tensor:
    return image if image.ndim > 3 else image[(None,) * (4 - image.ndim)]


def _is_view(prepared: Any, given: Any) -> bool:
    return prepared.dtype == given.dtype and prepared.data_ptr() == given.data_ptr() != 0


def _is_as_given(inputs: SSIMInputs, input: Tensor, target: Tensor, mask: Tensor | None) -> bool:
    """Whether the op gets the caller's own tensors, but for axes of 1 and a mask's repetitions."""
    x, y, _, span, _ = inputs.pair
    if isinstance(span, Tensor) or input.shape != target.shape or x.shape != _as_batch(input).shape:
        return False
    is_mask_given = mask is None or (_is_view(inputs.mask, mask) and not inputs.is_masked_by_channel())
    return _is_view(x, input) and _is_view(y, target) and is_mask_given


def planned(function: Callable[..., Tensor | Mean]) -> Callable[..., Tensor]:
    """Find the `Mean` that a function asks for. A call like an earlier one goes straight to its plan.

    The function takes two images, the `reduction` "image" or "batch", and options.
    """

    @wraps(function)
    def call(input: Tensor, target: Tensor, reduction: str = "image", /, **options: Any) -> Tensor:
        key = _describe(function, input, target, reduction, options)
        mask = options.get("mask")
        if key is not None and (plan := _plans.get(key)) is not None:
            is_batch = input.ndim > 3
            x, y = (input, target) if is_batch else (_as_batch(input), _as_batch(target))
            warn_if_range_is_doubtful({"input": x, "target": y}, options.get("data_range"))
            means = plan(x, y, None if mask is None else mask.expand(x.shape))
            return means if is_batch or not means.ndim else means[0]
        mean = function(input, target, reduction, **options)
        if not isinstance(mean, Mean):
            return mean
        inputs = mean.inputs
        form = mean.form, mean.weights, reduction, mean.downsample
        means = evaluate(inputs, *form)
        if key is not None and _is_as_given(inputs, input, target, mask):
            if len(_plans) >= _MOST_KEPT:
                _plans.clear()
            _plans[key] = PlannedMean(inputs.pair.input, inputs.pair.target, inputs.mask, _options_for(inputs, *form))
        return means if reduction == "batch" else inputs.pair.shaped(means)

    return call

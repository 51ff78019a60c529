"""How a call of the SSIM family becomes one sweep of the op, whose definition is in `similarity`."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchsim.core.images import Ranges
from torchsim.core.numerics import compute_dtype
from torchsim.core.ranges import warn_if_range_is_doubtful
from torchsim.core.tracing import fixed
from torchsim.kernels.ssim.contract import (
    BATCH,
    IMAGES,
    NO_HALVES,
    PLANES,
    Sweep,
)
from torchsim.kernels.ssim.ops import sweep
from torchsim.structural import repeats
from torchsim.structural.options import WindowOptions
from torchsim.structural.scene import Scene, prepare_scene


def _sweep_for(scene: Scene, form: int, weights: Sequence[float], over: int, halving: int) -> Sweep:
    """The settings of the op, for a scene in which its window fits."""
    scene.check_size()
    x, y, low, span, _ = scene.pair
    settings = scene.settings
    *deep, tall, wide = settings.window or ((), ())
    has_gradients = torch.is_grad_enabled()
    return Sweep(
        deep=deep[0] if deep else (),
        tall=tall,
        wide=wide,
        border=settings.border,
        form=form,
        low=low,
        span=1.0 if isinstance(span, Tensor) else span,
        c1=settings.c1,
        c2=settings.c2,
        w1=fixed(weights[0]),
        w2=fixed(weights[1]),
        over=over,
        halving=halving,
        to_input=has_gradients and x.requires_grad,
        to_target=has_gradients and y.requires_grad,
        whole_sample=settings.whole_sample,
    )


def evaluate(
    scene: Scene, form: int, weights: Sequence[float] = (1.0, 1.0), over: int = PLANES, halving: int = NO_HALVES
) -> Any:
    """`define`, with means taken `over` planes, images or the batch, and with `halving` the two halved batches too."""
    if over != PLANES and scene.is_masked_by_channel():
        means = scene.mean_of_channels(evaluate(scene, form, weights))
        return means.mean() if over == BATCH else means
    asked = _sweep_for(scene, form, weights, over, halving)
    x, y, _, span, _ = scene.pair
    spans = span.flatten().to(compute_dtype(x, y)).expand(x.shape[0]) if isinstance(span, Tensor) else None
    return sweep(x, y, scene.mask, spans, asked)


def mean_of_form(
    input: Tensor,
    target: Tensor,
    *,
    form: int,
    weights: tuple[float, float] = (1.0, 1.0),
    over_batch: bool,
    data_range: Ranges,
    mask: Tensor | None,
    options: WindowOptions,
) -> Tensor:
    """A form's mean for each image, or `over_batch`, from the arguments of `ssim`."""
    over = BATCH if over_batch else IMAGES
    described = repeats.describe_call(input, target, data_range, options) if mask is None else None
    call = described, form, weights, over
    if described is not None and (asked := repeats.recall(call)):
        warn_if_range_is_doubtful({"input": input, "target": target}, data_range)  # type: ignore[arg-type]
        return sweep(input, target, None, None, asked)
    scene = prepare_scene(input, target, data_range, mask, options)
    means = evaluate(scene, form, weights, over)
    is_plain = described is not None and not isinstance(scene.pair.span, Tensor)
    if is_plain and scene.pair.input is input and scene.pair.target is target:
        repeats.remember(call, _sweep_for(scene, form, weights, over, NO_HALVES))
    return means if over_batch else scene.pair.shaped(means)

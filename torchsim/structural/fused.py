"""Running a form of SSIM on its fused kernel, whose one sweep also gives the gradient."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsim.core.images import Pair
from torchsim.core.internals import is_last_backward, resumed_autograd
from torchsim.core.numerics import compute_dtype, safe_divide
from torchsim.core.tiling import pull_back
from torchsim.core.tracing import is_plain_eager
from torchsim.kernels import ssim as kernel
from torchsim.kernels.dispatch import readable, use_kernel
from torchsim.kernels.guard import uses_triton
from torchsim.kernels.ops import needs_definition, register_definition
from torchsim.kernels.ssim import BATCH, IMAGES, PLANES, Sweep, Swept
from torchsim.structural.options import Settings
from torchsim.structural.scene import Scene
from torchsim.transforms.borders import fold_border

Definition = Callable[[Scene, int, Sequence[float]], Tensor]
"""Takes a scene, a form and a distance's weights to that form's (N, C) means or (2, N, C, ...) maps."""

_WIDEST_FOR_TRITON = 21  # The rows of a window must fit in a thread's registers, and two of its widths in a warp.
_NO_GRADIENTS = (None, None, None, None)  # For the mask, the widths, the sweep and the definition.


def _obstacle(scene: Scene) -> str | None:
    """What in this call the kernel cannot serve."""
    window, width = scene.settings.window, scene.pair.width
    if window is None:
        return 'the window "whole"'
    if scene.mask is not None and scene.mask.requires_grad:
        return "a mask that takes gradients"
    if isinstance(width, Tensor) and width.requires_grad:
        return "a data_range that takes gradients"
    if uses_triton(scene.pair.input) and max(len(taps) for taps in window) > _WIDEST_FOR_TRITON:
        return f"windows over {_WIDEST_FOR_TRITON} pixels on a GPU"
    return None


def serves(scene: Scene) -> bool:
    """Whether the kernel is to run."""
    x, y = scene.pair.input, scene.pair.target
    return use_kernel("SSIM", y if y.dtype == torch.float64 else x, _obstacle(scene))


def mean_over(means: Tensor, over: int) -> Tensor:
    """(N, C) means for each plane, for each image, or for the batch."""
    if over == BATCH:
        return means.mean()
    return means.mean(1) if over == IMAGES else means


def _scene_of(x: Tensor, y: Tensor, mask: Tensor | None, widths: Tensor | None, sweep: Sweep) -> Scene:
    width = sweep.width if widths is None else widths.view(-1, *[1] * (x.ndim - 1))
    settings = Settings(
        preset=None,
        window=kernel.window_of(sweep),
        border=sweep.border,  # type: ignore[arg-type]
        c1=sweep.c1,
        c2=sweep.c2,
        whole_sample=False,
        downsample=1,
    )
    return Scene(Pair(x, y, low=sweep.low, width=width, axes=x.ndim), mask, settings)


def _folded(gradient: Tensor | None, sweep: Sweep) -> Tensor | None:
    if gradient is None or sweep.border == "valid" or not uses_triton(gradient):
        return gradient
    return fold_border(gradient, kernel.margins(kernel.window_of(sweep), sweep.border), sweep.border)  # type: ignore[arg-type]


def _swept(
    x: Tensor, y: Tensor, mask: Tensor | None, widths: Tensor | None, sweep: Sweep, upstream: Tensor | None = None
) -> Swept:
    """The results of the op, by name."""
    results = kernel.sweep(x, y, mask, widths, upstream, sweep)
    return kernel.named(results, mask, upstream, sweep)


def _without_gradients(sweep: Sweep) -> Sweep:
    return sweep._replace(to_input=False, to_target=False)


def _by_definition(ctx: Any, upstreams: Sequence[Tensor | None]) -> list[Tensor | None]:
    """The gradients of x and y, from the gradients of the values and of the two halves, if there are any."""
    x, y, mask, widths = ctx.saved_tensors[:4]
    sweep, needed = ctx.sweep, ctx.needs_input_grad[:2]

    def outputs(x: Tensor, y: Tensor) -> Tensor:
        scene = _scene_of(x, y, mask, widths, sweep)
        found = [mean_over(ctx.define(scene, sweep.form, (sweep.w1, sweep.w2)), sweep.over)]
        if sweep.halving:
            found += scene.halved(sweep.halving).pair[:2]
        return torch.cat([part.reshape(-1) for part, given in zip(found, upstreams, strict=True) if given is not None])

    upstream = torch.cat([given.reshape(-1) for given in upstreams if given is not None])
    return pull_back(outputs, (x, y), needed, upstream)


def _spread(coarse: Tensor, sides: Sequence[int], halving: int) -> Tensor:
    """The gradient of images from that of their halves."""
    for axis, side in zip((2, 3), sides, strict=True):
        doubled = coarse.repeat_interleave(2, axis) / 2
        if side % 2 == 0:
            coarse = doubled
        elif halving == kernel.DROP_LAST:
            coarse = torch.cat([doubled, torch.zeros_like(doubled.narrow(axis, 0, 1))], axis)
        elif halving == kernel.PAD_FIRST:
            coarse = doubled.narrow(axis, 1, side)
        else:
            coarse = torch.cat([doubled.narrow(axis, 0, side - 1), 2 * doubled.narrow(axis, side, 1)], axis)
    return coarse


def _finished(gradient: Tensor | None, scale: Tensor, coarse: Tensor | None, halving: int) -> Tensor | None:
    if gradient is None:
        return None
    reuse = is_plain_eager() and is_last_backward()
    is_dense = reuse and gradient.is_contiguous()
    if is_dense and coarse is None:
        is_ready = scale.is_cpu and scale.ndim == 0 and scale.item() == 1  # As after `loss.backward()`.
        return gradient if is_ready else gradient.mul_(scale)
    if not uses_triton(gradient):
        return kernel.finish(gradient, scale, coarse, kernel.Finish(halving=halving, reuse=reuse))
    if coarse is None:
        return gradient * scale
    return torch.addcmul(_spread(coarse, gradient.shape[2:], halving), gradient, scale)


class _Means(torch.autograd.Function):
    """A mean, and if the sweep halves the images, those too."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor, mask: Any, widths: Any, sweep: Sweep, define: Definition) -> Any:
        swept = _swept(x, y, mask, widths, sweep)
        to_input, to_target = _folded(swept.to_input, sweep), _folded(swept.to_target, sweep)
        ctx.save_for_backward(x, y, mask, widths, swept.weights, to_input, to_target)
        ctx.sweep, ctx.define = sweep, define
        if not sweep.halving:
            return swept.values
        halves = swept.half_input, swept.half_target
        wanted = sweep.to_input, sweep.to_target
        ctx.mark_non_differentiable(*[half for half, is_wanted in zip(halves, wanted, strict=True) if not is_wanted])
        if not torch.compiler.is_compiling():
            ctx.set_materialize_grads(False)
        return swept.values, *halves

    @staticmethod
    def backward(ctx: Any, upstream: Tensor, *coarse: Tensor | None) -> Any:  # type: ignore[override]
        sweep = ctx.sweep
        given = [gradient for gradient in (upstream, *coarse) if gradient is not None]
        if not given:
            return None, None, *_NO_GRADIENTS
        if upstream is None or needs_definition(upstream):
            return *_by_definition(ctx, (upstream, *coarse)), *_NO_GRADIENTS
        x, _, _, _, weights, to_input, to_target = ctx.saved_tensors
        scale = upstream
        if sweep.over != BATCH:
            scale = upstream.reshape(*upstream.shape, *[1] * (x.ndim - upstream.ndim))
        if weights is not None:
            scale = safe_divide(scale, weights.view(*weights.shape, *[1] * (x.ndim - 2)))
        coarse_input, coarse_target = coarse or (None, None)
        to_input = _finished(to_input, scale, coarse_input, sweep.halving)
        to_target = _finished(to_target, scale, coarse_target, sweep.halving)
        return to_input, to_target, *_NO_GRADIENTS


class _Maps(torch.autograd.Function):
    """Two maps. Their gradient depends on what is done with each window, so backward sweeps again."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor, mask: Any, widths: Any, sweep: Sweep, define: Definition) -> Tensor:
        ctx.save_for_backward(x, y, mask, widths)
        ctx.sweep, ctx.define = sweep, define
        return _swept(x, y, mask, widths, _without_gradients(sweep)).values

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Any:  # type: ignore[override]
        if needs_definition(upstream):
            return *_by_definition(ctx, (upstream,)), *_NO_GRADIENTS
        x, y, mask, widths = ctx.saved_tensors
        swept = _swept(x, y, mask, widths, ctx.sweep, upstream=upstream)
        return _folded(swept.to_input, ctx.sweep), _folded(swept.to_target, ctx.sweep), *_NO_GRADIENTS


def run(
    scene: Scene,
    define: Definition,
    form: int,
    weights: Sequence[float] = (1.0, 1.0),
    over: int = PLANES,
    halving: int = kernel.NO_HALVES,
) -> Any:
    """A form's maps or means by the kernel, and with `halving` the two halved batches after them."""
    x, y, low, width, _ = scene.pair
    settings, mask = scene.settings, scene.mask
    dtype = compute_dtype(x, y)
    x, y = readable(x, dtype), readable(y, dtype)
    widths = None
    if isinstance(width, Tensor):
        widths, width = width.flatten().to(dtype).expand(x.shape[0]), 1.0
    assert settings.window
    *deep, tall, wide = settings.window
    has_gradients = torch.is_grad_enabled()
    sweep = Sweep(
        deep=deep[0] if deep else (),
        tall=tall,
        wide=wide,
        border=settings.border,
        form=form,
        low=low,
        width=width,
        c1=settings.c1,
        c2=settings.c2,
        w1=weights[0],
        w2=weights[1],
        over=over,
        halving=halving,
        to_input=has_gradients and x.requires_grad,
        to_target=has_gradients and y.requires_grad,
    )
    if sweep.to_input or sweep.to_target:
        if y is x:  # The compiler refuses one tensor in two places.
            y = y.view_as(y)
        function = _Maps if kernel.gives_maps(sweep) else _Means
        return function.apply(x, y, mask, widths, sweep, define)
    swept = _swept(x.detach(), y.detach(), mask, widths, sweep)
    return (swept.values, swept.half_input, swept.half_target) if halving else swept.values


def check_against(define: Definition) -> None:
    """Give the op the definition that its Triton kernel is checked against, and that stands in for it."""

    def define_sweep(x: Tensor, y: Tensor, mask: Any, widths: Any, upstream: Any, sweep: Sweep) -> list[Tensor]:
        plain = _scene_of(x, y, mask, widths, sweep)
        scene, needed = plain.in_floats().bordered(), (sweep.to_input, sweep.to_target)

        def values(x: Tensor, y: Tensor) -> Tensor:
            return define(scene.holding(x, y, scene.mask), sweep.form, (sweep.w1, sweep.w2))

        swept = Swept(values(*scene.pair[:2]) if upstream is None else None)
        if upstream is None and not kernel.gives_maps(sweep):
            coverage = scene.coverage()
            weights = None if coverage is None else coverage.flatten(2).sum(2)
            planes = swept.values.numel()
            upstream = torch.ones_like(swept.values) if weights is None else weights
            swept = Swept(mean_over(swept.values, sweep.over), weights)
            upstream = upstream * (swept.values.numel() / max(planes, 1))
        if any(needed):
            with resumed_autograd(), torch.no_grad():
                grads = pull_back(values, scene.pair[:2], needed, upstream)
            swept = swept._replace(to_input=grads[0], to_target=grads[1])
        if sweep.halving:
            half_input, half_target = plain.halved(sweep.halving).pair[:2]
            swept = swept._replace(half_input=half_input, half_target=half_target)
        return [tensor.contiguous() for tensor in swept.present()]

    register_definition(kernel.sweep, define_sweep)

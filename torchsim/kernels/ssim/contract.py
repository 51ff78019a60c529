"""What the ops of the fused SSIM kernel take and give.

`ssim_mean(x, y, mask, spans, options)` and `ssim_maps(x, y, mask, spans, grad_output, options)` go once over two
(N, C, H, W) or (N, C, D, H, W) batches of one shape, each of uint8, uint16 or the float type to compute in, or on CUDA
of half floats. They give `Results.present()`.

- `mask` is None, or weights of that shape, as bool, uint8 or that float type.
- `spans` is None, or each image's (N,) span, in place of `options.span`.
- `grad_output` is the gradient of the two maps in backward, and None in forward.

With a = 1 − S₁ and b = 1 − S₂ in each window, these are the forms:

- `ssim_maps`: "deficits" gives maps of a and b. "contrast" gives maps of the contrast term and of the least structure
  term that σx and σy allow.
- `ssim_mean`: "ssim" is the mean of 1 − S₁S₂, "structure" that of b, and "distance_1", "distance_2" and "distance_max"
  those of a distance. "l1_ssim" is w₁ times "ssim", plus w₂ times the mean of |x − y| over the pixels as a share of the
  range, and takes no mask. The same pass gives the gradient.
- `ms_ssim`, which is called as `ssim_mean` is, for images without a mask: "multiscale" is 1 − MS-SSIM, and
  "multiscale_clamped" is at most 1.

`ssim_mean_backward(gradient, grad_output, weights, coarse, options)` is gradient · grad_output / weights, plus the
gradient that `coarse` has through downsampling.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torchsim.core.numerics import compute_dtype, safe_divide
from torchsim.kernels.devices import uses_triton

FORMS = "deficits", "contrast", "ssim", "structure", "distance_1", "distance_2", "distance_max", "l1_ssim"
DOWNSAMPLINGS = None, "ceil", "floor", "pad"
"""Numba knows a form, and a way to downsample, by its place in these."""


class Window(NamedTuple):
    """The symmetric taps along each axis. Images have no `depth`, and the window "whole" has none at all."""

    depth: tuple[float, ...]
    height: tuple[float, ...]
    width: tuple[float, ...]


class SSIMOptions(NamedTuple):
    """All that the ops take beside tensors.

    Attributes:
        low, span: The range.
        c1, c2: The stabilisers, for a range of 1.
        weights: Those of a distance or of the two terms of "l1_ssim", or the power of each scale.
        reduction: What there is a mean for: each "plane", (N, C); each "image", (N,); or the "batch".
        downsample: Whether to give the means of 2×2 boxes too, or for `ms_ssim` how its scales are made. Of an odd
            side, "ceil" repeats the last pixel, "floor" drops it, and "pad" puts `low` before the first.
        needs_grad: Whether to give the gradient of x, and that of y.
        whole_sample: Whether one window over the whole image divides by one less than its pixels.
    """

    window: Window
    border: str
    form: str
    low: float
    span: float
    c1: float
    c2: float
    weights: tuple[float, ...] = (1.0, 1.0)
    reduction: str = "plane"
    downsample: str | None = None
    needs_grad: tuple[bool, bool] = (False, False)
    whole_sample: bool = False


class BackwardOptions(NamedTuple):
    """The options of `ssim_mean_backward`. With `in_place`, its result may take the memory of `gradient`."""

    downsample: str | None
    in_place: bool


def arguments(args: Sequence[Any]) -> tuple[Tensor, Tensor, Tensor | None, Tensor | None, Tensor | None, SSIMOptions]:
    """The arguments of `ssim_maps`, from those of any of the three ops."""
    return args[0], args[1], args[2], args[3], args[4] if len(args) == 6 else None, args[-1]


def gives_maps(options: SSIMOptions) -> bool:
    """Whether the form is two maps, and not a mean."""
    return options.form in ("deficits", "contrast")


def is_multiscale(options: SSIMOptions) -> bool:
    """Whether the form is one of `ms_ssim`."""
    return options.form in ("multiscale", "multiscale_clamped")


def gives_halves(options: SSIMOptions) -> bool:
    """Whether the halved images follow the means."""
    return options.downsample is not None and not is_multiscale(options)


def keeps_border(options: SSIMOptions) -> bool:
    """Whether Triton needs room for the gradient of a border, which it leaves there once it has folded it back."""
    return options.border not in ("valid", "zeros") and not is_multiscale(options)


def inside(gradient: Any, options: SSIMOptions) -> Any:
    """A view of a gradient without that border. None stays None."""
    if gradient is None or not keeps_border(options) or not uses_triton(gradient):
        return gradient
    for axis, (before, after) in enumerate(margins(window_of(options), options.border), 2):
        gradient = gradient.narrow(axis, before, gradient.shape[axis] - before - after)
    return gradient


def window_of(options: SSIMOptions) -> tuple[tuple[float, ...], ...]:
    """The taps along each spatial axis."""
    depth, height, width = options.window
    return (depth, height, width) if depth else (height, width)


def margins(window: Sequence[Sequence[float]], border: str) -> list[tuple[int, int]]:
    """The pixels that a border adds before and after each axis."""
    return [(0, 0) if border == "valid" else (len(taps) // 2, (len(taps) - 1) // 2) for taps in window]


def extents(sides: Sequence[int], options: SSIMOptions) -> tuple[list[int], list[int]]:
    """Along each axis of an image, the pixels with the border, and the windows."""
    reaches = [len(taps) - 1 for taps in window_of(options)]
    if options.border == "valid":
        return list(sides), [side - reach for side, reach in zip(sides, reaches, strict=True)]
    return [side + reach for side, reach in zip(sides, reaches, strict=True)], list(sides)


def half_side(side: int, downsample: str | None) -> int:
    """A side once it is halved."""
    return side // 2 if downsample == "floor" else (side + 1) // 2


def gradient_share(shape: Sequence[int], masked: bool, options: SSIMOptions) -> float:
    """The factor on each window's gradient. Under a mask, dividing by `Results.weights` is left to the caller."""
    if gives_maps(options):
        return 1.0
    planes = {"plane": 1, "image": shape[1], "batch": shape[0] * shape[1]}[options.reduction]
    windows = 1 if masked else math.prod(extents(shape[2:], options)[1])
    return 1 / max(planes * windows, 1)


def pixel_weight(sides: Sequence[int], options: SSIMOptions) -> float:
    """For "l1_ssim", the factor on each pixel's difference in a sum that is to be divided by the number of windows."""
    return options.weights[1] * math.prod(extents(sides, options)[1]) / math.prod(sides)


def output_mix(options: SSIMOptions) -> tuple[float, ...]:
    """How much of each signal's gradient goes to the first gradient that is asked for, and then to a second.

    The signals are x + y and x − y, or for the contrast x and y.
    """
    grad_input, grad_target = ((1.0, 0.0), (0.0, 1.0)) if options.form == "contrast" else ((1.0, 1.0), (1.0, -1.0))
    return (grad_input if options.needs_grad[0] else grad_target) + grad_target


def plane_factors(gradient: Tensor, grad_output: Tensor, weights: Tensor | None) -> Tensor:
    """What backward multiplies each plane of a gradient by."""
    if grad_output.ndim:
        grad_output = grad_output.reshape(*grad_output.shape, *[1] * (gradient.ndim - grad_output.ndim))
    if weights is None:
        return grad_output
    return safe_divide(grad_output, weights.view(*weights.shape, *[1] * (gradient.ndim - 2)))


class Results(NamedTuple):
    """The results of a pass. Those that were not asked for are None.

    Attributes:
        values: The means, or (2, N, C, ...) maps. With a `grad_output` there are none.
        weights: Under a mask, the (N, C) divisors of the gradients: the sum of the weight left in each window.
        grad_x, grad_y: The gradients. From Triton they may have a border, which `inside` takes off.
        half_x, half_y: The halved images.
    """

    values: Any = None
    weights: Any = None
    grad_x: Any = None
    grad_y: Any = None
    half_x: Any = None
    half_y: Any = None

    def present(self) -> list[Tensor]:
        """The results as the op returns them."""
        return [tensor for tensor in self if tensor is not None]


def asked_for(*, masked: bool, is_backward: bool, options: SSIMOptions) -> tuple[bool, ...]:
    """Whether the op gives each field of `Results`."""
    has_halves = gives_halves(options)
    return not is_backward, masked and not gives_maps(options), *options.needs_grad, has_halves, has_halves


def named(results: Sequence[Tensor], mask: Tensor | None, grad_output: Tensor | None, options: SSIMOptions) -> Results:
    """The inverse of `Results.present`."""
    if len(results) == 2 and options.needs_grad[0] and grad_output is None:  # The usual step, in the least time.
        return Results(results[0], None, results[1])
    remaining = list(results)
    asked = asked_for(masked=mask is not None, is_backward=grad_output is not None, options=options)
    return Results(*[remaining.pop(0) if is_asked else None for is_asked in asked])


def result_shapes(shape: Sequence[int], options: SSIMOptions, *, on_triton: bool) -> tuple[tuple[int, ...], ...]:
    """The shape of each field of `Results`, whether it is asked for or not."""
    planes = shape[0], shape[1]
    sides = shape[2:]
    padded, windows = extents(sides, options)
    halves = (*planes, *[half_side(side, options.downsample) for side in sides])
    means = {"plane": planes, "image": planes[:1], "batch": ()}[options.reduction]
    gradient = (*planes, *padded) if on_triton and keeps_border(options) else tuple(shape)
    return (2, *planes, *windows) if gives_maps(options) else means, planes, gradient, gradient, halves, halves


def empty_results(args: Sequence[Any], shapes: Any = None) -> Results:
    """Uninitialised results for an op's arguments. `shapes` are the `result_shapes`, if they are at hand."""
    x, y, mask, _, grad_output, options = arguments(args)
    dtype = compute_dtype(x, y)
    asked = asked_for(masked=mask is not None, is_backward=grad_output is not None, options=options)
    shapes = shapes or result_shapes(x.shape, options, on_triton=uses_triton(x))
    return Results(
        *[x.new_empty(shape, dtype=dtype) if ask else None for shape, ask in zip(shapes, asked, strict=True)]
    )

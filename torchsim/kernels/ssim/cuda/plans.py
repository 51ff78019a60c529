"""Starting the SSIM kernels for CUDA, with tiles that suit the size and the device.

All that follows from the shapes and the options is planned once, since a step's Python can outlast its kernels.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import torch
import triton
from torch import Tensor

from torchsim.kernels.ssim import contract as op
from torchsim.kernels.ssim.cuda import backward
from torchsim.kernels.ssim.cuda import forward as kernels
from torchsim.kernels.ssim.cuda.moments import LANES
from torchsim.kernels.ssim.samples import tries_plain_sums
from torchsim.kernels.toolkit.launch import Launch, Pointer

_STRIP_ROWS = 4, 1024  # Fewer would be nearly all the rows that strips share.
_MORE_WAVES = 8  # How many numbers of waves are tried, from the least.
_MOST_IN_ONE_SUM = 1 << 15  # Beyond so many, one program would take longer to add them than a second launch does.
_FLOATS = Pointer(torch.float32)
_OUTPUTS = "sums", "maps", "weights", "first", "second", "half_x", "half_y"
_Layout = tuple[torch.dtype, tuple[int, ...]]


class _Call(NamedTuple):
    """What a plan needs of a call. Of a tensor, that is its type and its strides."""

    device: torch.device
    shape: tuple[int, ...]
    x: _Layout
    y: _Layout
    mask: _Layout | None
    is_ranged: bool
    is_backward: bool
    options: op.SSIMOptions


class Plan(NamedTuple):
    """The launches of a call, and the shapes of what they write.

    Attributes:
        folds: For each axis whose border repeats pixels, the launch that folds its gradient back.
        results: The shape of each field of `Results` that is asked for, by the name that the kernels know it by.
        sums: The number of the programs' sums and weights.
        factors: The number of the factors that a volume's gradient is blurred back from.
        means: The shape of the means of the planes, if `add_up` leaves it to torch to average them.
    """

    forward: Launch
    through_depth: Launch | None
    folds: list[Launch]
    add_up: Launch | None
    results: dict[str, tuple[int, ...]]
    sums: int
    factors: int
    means: tuple[int, ...] | None
    gradient_shape: tuple[int, ...]

    def run(
        self,
        x: Tensor,
        y: Tensor,
        mask: Tensor | None,
        spans: Tensor | None = None,
        grad_output: Tensor | None = None,
        sums: Tensor | None = None,
    ) -> dict[str, Tensor]:
        """The results for tensors like those that it was planned for. The programs' `sums` may have a place already."""
        if sums is None:
            sums = x.new_empty((self.sums,), dtype=torch.float32)
        results = {name: sums.new_empty(shape) for name, shape in self.results.items()}
        tensors = dict.fromkeys(_OUTPUTS, sums)  # It stands for all that goes unused.
        tensors.update(results, x=x, y=y, mask=x, spans=x)
        if mask is not None:
            tensors["mask"] = mask.view(torch.uint8) if mask.dtype == torch.bool else mask
        if spans is not None:
            tensors["spans"] = spans.contiguous()
        if grad_output is not None:
            tensors["maps"] = grad_output.contiguous()
        if self.through_depth is None:
            self.forward.start(tensors)
        else:
            factors = sums.new_empty((self.factors,))
            self.forward.start(tensors | {"first": factors, "second": factors})
            self.through_depth.start(tensors | {"factors": factors})
        for fold in self.folds:
            for name in results.keys() & ("first", "second"):
                fold.start({"gradient": results[name]})
        if self.means is not None and self.add_up is not None:
            means = sums.new_empty(self.means)
            self.add_up.start(tensors | {"means": means})
            torch.mean(means, 1 if results["means"].ndim else (0, 1), out=results["means"])
        elif self.add_up is not None:
            self.add_up.start(tensors)
        return results


class MultiscalePlan(NamedTuple):
    """The launches of `ms_ssim`: a pass of each scale, their product, and the gradients from the coarsest scale up.

    Attributes:
        scales: The options and the plan of each scale.
        shape: That of the means.
    """

    scales: list[tuple[op.SSIMOptions, Plan]]
    join: Launch
    add_up: Launch
    shape: tuple[int, ...]
    gradient_shape: tuple[int, ...]

    def run(
        self, x: Tensor, y: Tensor, mask: Tensor | None, spans: Tensor | None = None, grad_output: Tensor | None = None
    ) -> dict[str, Tensor]:
        """As `Plan.run`."""
        sizes = [plan.sums for _, plan in self.scales]
        sums = x.new_empty((sum(sizes),), dtype=torch.float32)
        deficits, slopes = sums.new_empty(x.shape[:2]), sums.new_empty((len(sizes), *x.shape[:2]))
        results = {"means": sums.new_empty(self.shape)}
        found = []
        for (_, plan), own_sums in zip(self.scales, sums.split_with_sizes(sizes), strict=True):
            found.append(plan.run(x, y, None, spans, sums=own_sums))
            x, y = found[-1].pop("half_x", x), found[-1].pop("half_y", y)
        self.join.start({"sums": sums, "deficits": deficits, "slopes": slopes})
        self.add_up.start({"sums": deficits, "means": results["means"], "weights": deficits})
        if found[0]:
            for (options, _), slope in zip(self.scales[::-1], slopes.unbind()[::-1], strict=True):
                scaling = op.BackwardOptions(options.downsample, in_place=True)
                for name, gradient in found.pop().items():
                    results[name] = backward.backward(
                        op.inside(gradient, options), slope, None, results.get(name), scaling
                    )
        return results


def _strip_rows(height: int, bands: int, shared: int, wave: int) -> int:
    """How many rows a program takes, so that `bands` bands of columns end soonest.

    Each strip also costs `shared` rows. A device runs one `wave` of programs at a time, however few are in the last.
    """
    least, most = _STRIP_ROWS

    def cost(rows: int) -> int:
        return math.ceil(bands * math.ceil(height / rows) / wave) * (rows + shared)

    fewest = math.ceil(bands * math.ceil(height / most) / wave)
    strips = [waves * wave // bands for waves in range(fewest, fewest + _MORE_WAVES)]
    return min([max(math.ceil(height / count), least) for count in strips], key=cost)


def _images(call: _Call) -> dict[str, Any]:
    """The arguments that say what the images are, and how to read them."""
    shape = call.shape
    options = call.options
    arguments = {
        "spans": _FLOATS if call.is_ranged else Pointer(call.x[0]),
        "channels": shape[1],
        "depth": shape[2] if options.window.depth else 1,
        "height": shape[-2],
        "width": shape[-1],
        "deep": options.window.depth or (1.0,),
        "tall": options.window.height,
        "wide": options.window.width,
        "low": float(options.low),
        "span": float(options.span),
        "share": op.gradient_share(shape, call.mask is not None, options),
        "l1": float(op.pixel_weight(shape[2:], options)),
        "mix": op.output_mix(options),
        "FORM": options.form,
        "BORDER": options.border,
        "MASKED": call.mask is not None,
        "RANGED": call.is_ranged,
        "GRADIENTS": sum(options.needs_grad),
    }
    for name, (dtype, strides) in {"x": call.x, "y": call.y, "mask": call.mask or call.x}.items():
        arguments[name] = Pointer(torch.uint8 if dtype == torch.bool else dtype)
        arguments[f"{name}_strides"] = strides if options.window.depth else (*strides[:2], 0, *strides[2:])
    return arguments


def _adding(device: torch.device, means: int, parts: int, count: int, masked: bool = False) -> Launch:
    pointers: dict[str, Any] = dict.fromkeys(("sums", "means", "weights"), _FLOATS)
    return Launch(
        kernels.add_up, means, device=device, **pointers, parts=parts, gap=means * parts, count=count, MASKED=masked
    )


def _plan_adding(call: _Call, sums: int) -> tuple[Launch, tuple[int, ...] | None]:
    """The launch that adds up so many `sums`, and the shape of its means unless they are the results."""
    shape = call.shape
    options = call.options
    planes = shape[0] * shape[1]
    together = {"plane": 1, "image": shape[1], "batch": planes}[options.reduction]
    is_final = together == 1 or (call.mask is None and together * sums // planes <= _MOST_IN_ONE_SUM)
    together = together if is_final else 1
    count = together * math.prod(op.extents(shape[2:], options)[1])
    add_up = _adding(call.device, planes // together, together * sums // planes, count, masked=call.mask is not None)
    return add_up, None if is_final else shape[:2]


def _plan_folding(call: _Call) -> list[Launch]:
    options = call.options
    padded = op.extents(call.shape[2:], options)[0]
    return [
        Launch(
            kernels.fold,
            programs=triton.cdiv(lines := math.prod(call.shape[:2]) * math.prod(padded) // padded[axis], LANES.value),
            device=call.device,
            warps=1,
            gradient=_FLOATS,
            lines=lines,
            side=call.shape[2 + axis],
            step=math.prod(padded[axis + 1 :]),
            SIZE=len(taps),
            BORDER=options.border,
        )
        for axis, taps in enumerate(op.window_of(options))
        if len(taps) > 1
    ]


@lru_cache(maxsize=256)
def _plan(call: _Call) -> Plan:
    device, shape, _, _, mask, _, is_backward, options = call
    planes = shape[0] * shape[1]
    padded, windows = op.extents(shape[2:], options)
    gradients = sum(options.needs_grad)
    has_l1 = options.form == "l1_ssim"
    shapes = op.result_shapes(shape, options, on_triton=True)
    height, width = (shapes[2] if gradients else padded if has_l1 else windows)[-2:]
    sheets = planes * math.prod(windows[:-2])
    reach = len(options.window.width) // 2 * 2
    bands = triton.cdiv(width, 2 * LANES.value - (2 * reach if gradients else reach))
    has_maps = op.gives_maps(options)
    factor_gap = sheets * height * width
    common = _images(call)
    common.update(device=device, warps=1, first=_FLOATS, second=_FLOATS, factor_gap=factor_gap)

    def in_strips(strip: int) -> Launch:
        strips = triton.cdiv(height, strip)
        return Launch(
            kernels.forward,
            programs=sheets * strips * bands,
            **common,
            maps=_FLOATS,
            sums=_FLOATS,
            half_x=_FLOATS,
            half_y=_FLOATS,
            half_height=op.half_side(shape[-2], options.downsample),
            half_width=op.half_side(shape[-1], options.downsample),
            strip=strip,
            strips=strips,
            bands=bands,
            gap=planes * math.prod(windows) if has_maps else sheets * strips * bands,
            c1=float(options.c1),
            c2=float(options.c2),
            w1=float(options.weights[0]),
            w2=float(options.weights[1]),
            DOWNSAMPLE=options.downsample,
            PLAIN=tries_plain_sums(options),
        )

    # The rows before the first window cost half.
    shared = (len(options.window.height) - 1) * (3 if gradients else 1) // 2
    main = in_strips(_strip_rows(height, sheets * bands, shared, in_strips(height).wave()))
    through_depth = None
    if gradients and len(options.window.depth) > 1:
        programs = planes * triton.cdiv(height * width, LANES.value)
        through_depth = Launch(kernels.through_depth, programs=programs, **common, factors=_FLOATS)
    add_up, means = (None, None) if has_maps else _plan_adding(call, main.programs)
    grad_y = "second" if gradients == 2 else "first"
    names = "maps" if has_maps else "means", "weights", "first", grad_y, "half_x", "half_y"
    asked = op.asked_for(masked=mask is not None, is_backward=is_backward, options=options)
    return Plan(
        forward=main,
        through_depth=through_depth,
        folds=_plan_folding(call) if gradients and op.keeps_border(options) else [],
        add_up=add_up,
        results={name: result for name, result, is_asked in zip(names, shapes, asked, strict=True) if is_asked},
        sums=main.programs * (1 if mask is None else 2),
        factors=(2 + gradients) * factor_gap,
        means=means,
        gradient_shape=shapes[2],
    )


@lru_cache(maxsize=64)
def _plan_scales(call: _Call) -> MultiscalePlan:
    device, shape, x, y, _, _, _, options = call
    planes = shape[0] * shape[1]
    means = op.result_shapes(shape, options, on_triton=True)[0]
    scales, counts = [], []
    for is_last in [False] * (len(options.weights) - 1) + [True]:
        form, downsample = ("ssim", None) if is_last else ("structure", options.downsample)
        own = options._replace(form=form, weights=(1.0, 1.0), reduction="plane", downsample=downsample)
        plan = _plan(call._replace(shape=shape, x=x, y=y, options=own))
        results = {name: result for name, result in plan.results.items() if name != "means"}
        scales.append((own, plan._replace(add_up=None, results=results)))
        counts.append(math.prod(op.extents(shape[2:], own)[1]))
        shape = op.result_shapes(shape, own, on_triton=True)[-1]
        x = y = torch.float32, (math.prod(shape[1:]), math.prod(shape[2:]), shape[3], 1)
    together = planes // math.prod(means)
    join = Launch(
        kernels.join_scales,
        programs=planes,
        device=device,
        sums=_FLOATS,
        deficits=_FLOATS,
        slopes=_FLOATS,
        planes=planes,
        parts=tuple([plan.sums // planes for _, plan in scales]),
        counts=tuple(counts),
        powers=tuple(map(float, options.weights)),
        share=1 / together,
        CLAMPED=options.form == "multiscale_clamped",
    )
    add_up = _adding(device, planes // together, together, count=together)
    return MultiscalePlan(scales, join, add_up, means, call.shape)


def plan_for(*args: Any) -> Plan | MultiscalePlan:
    """The plan for an op's arguments, whose images are not empty."""
    x, y, mask, spans, grad_output, options = op.arguments(args)
    layouts = (x.dtype, x.stride()), (y.dtype, y.stride()), None if mask is None else (mask.dtype, mask.stride())
    planner = _plan_scales if op.is_multiscale(options) else _plan
    return planner(_Call(x.device, x.shape, *layouts, spans is not None, grad_output is not None, options))


def forward(*args: Any) -> list[Tensor]:
    """The CUDA implementation of `ssim_mean`, `ssim_maps` and `ms_ssim`."""
    if 0 in args[0].shape:  # As torch's mean of nothing.
        return [tensor.fill_(torch.nan) for tensor in op.empty_results(args).present()]
    return list(plan_for(*args).run(*args[:-1]).values())

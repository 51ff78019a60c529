"""Working in tiles, so that memory stays linear in backward too."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks
from torch.utils.checkpoint import checkpoint

from torchsim.core.backends import backend, chosen_backend
from torchsim.core.internals import allows_saved_tensor_hooks, transforms_active
from torchsim.core.numerics import full_precision
from torchsim.core.tracing import is_exporting, is_plain_eager

TILE_VALUES = {"cpu": 1 << 18, "accelerator": 1 << 24}
"""The values in a tile: few enough for a processor's cache, or enough to keep every core of a GPU busy."""
HOSTS = {"cpu"}
"""The kinds of device that are no accelerator. Tests empty it, to run on a CPU what is written for a GPU."""


def is_accelerated(tensor: Tensor) -> bool:
    """Whether a tensor's device gains from few large steps, as a processor does from those that fit its cache."""
    return tensor.device.type not in HOSTS


def tile_length(like: Tensor, width: int, least: int = 1) -> int:
    """How many rows of `width` values make a tile on the device of `like`."""
    return max(TILE_VALUES["accelerator" if is_accelerated(like) else "cpu"] // max(width, 1), least)


def needs_gradient(*tensors: Tensor) -> bool:
    """Whether autograd would record an operation on these."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def _is_traced() -> bool:
    return torch.compiler.is_compiling() or torch.jit.is_tracing() or transforms_active()


def would_run_both(*tensors: Tensor) -> bool:
    """Whether `tiled` would run its tiles as well as a shortcut, as it does for a tracer that needs a gradient."""
    return not is_plain_eager() and needs_gradient(*tensors)


def own_saved_tensors() -> AbstractContextManager[Any]:
    """For a backward inside a forward. A checkpoint's hooks would answer it by running their whole region again."""
    return saved_tensors_hooks(Tensor.detach, lambda tensor: tensor) if allows_saved_tensor_hooks() else nullcontext()


def _gradients(results: Any, tensors: Any, needed: Any, grad_outputs: Any) -> list[Tensor | None]:
    pairs = [(results, grad_outputs)] if isinstance(results, Tensor) else zip(results, grad_outputs, strict=True)
    used = [(result, grad) for result, grad in pairs if grad is not None and result.requires_grad]
    if not used:
        return [None] * len(tensors)
    outputs, given = zip(*used, strict=True)
    wanted = [tensor for tensor, need in zip(tensors, needed, strict=True) if need]
    with full_precision(given[0]):  # `backward()` may be called inside autocast, which would round its products.
        found = torch.autograd.grad(outputs, wanted, given, create_graph=torch.is_grad_enabled(), allow_unused=True)
    grads = iter(found)
    return [next(grads) if need else None for need in needed]


def vjp(function: Callable[..., Any], tensors: Any, needed: Any, grad_output: Any) -> list[Tensor | None]:
    """Inside a backward, run `function` again to find the gradients that are `needed`.

    If it gives several tensors, `grad_output` has a gradient or None for each.
    """
    stay_in_graph = torch.is_grad_enabled() or transforms_active()  # A transform forbids making new leaves.
    with torch.enable_grad():
        # A view tells two arguments apart when they are one tensor.
        tensors = [
            tensor.view_as(tensor) if stay_in_graph else tensor.detach().requires_grad_(need)
            for tensor, need in zip(tensors, needed, strict=True)
        ]
        result = function(*tensors)
    return _gradients(result, tensors, needed, grad_output)


def needed_gradients(gradients: Sequence[Tensor | None], tensors: Sequence[Tensor], needed: Any) -> list[Tensor]:
    """The results of a backward op from those of `vjp`, with zeros for a tensor that played no part."""
    triples = zip(gradients, tensors, needed, strict=True)
    return [torch.zeros_like(tensor) if grad is None else grad for grad, tensor, need in triples if need]


@dataclass(frozen=True)
class _Loop:
    """The arguments of `tiled`. The first `cut` of the tensors that it is called with are cut into tiles."""

    function: Callable[..., Tensor]
    length: int
    step: int
    cut: int
    summed: bool

    def tile_of(self, tensor: Tensor, start: int) -> Tensor:
        return tensor.narrow(1, start, min(self.step, self.length - start))

    def arguments(self, start: int, tensors: Sequence[Tensor]) -> list[Tensor]:
        return [*[self.tile_of(tensor, start) for tensor in tensors[: self.cut]], *tensors[self.cut :]]

    def add(self, totals: Sequence[Tensor | None], start: int, grads: Sequence[Tensor | None]) -> None:
        """Add the gradients of one tile's `arguments` to those of the whole tensors."""
        for index, (total, grad) in enumerate(zip(totals, grads, strict=True)):
            if total is not None and grad is not None:
                own = self.tile_of(total, start) if index < self.cut else total
                own.add_(grad)

    def __call__(self, *tensors: Tensor) -> Tensor:
        # Nothing that a tile allocates outlives it. Small survivors would split the freed tiles, and the heap would
        # grow as if all had been kept.
        first = self.function(0, *self.arguments(0, tensors))
        if self.step >= self.length:
            return first
        if self.summed:
            out = first.clone()
        else:
            out = first.new_empty((len(first), self.length, *first.shape[2:]))
            self.tile_of(out, 0).copy_(first)
        for start in range(self.step, self.length, self.step):
            part = self.function(start, *self.arguments(start, tensors))
            if self.summed:
                out.add_(part)
            else:
                self.tile_of(out, start).copy_(part)
        return out

    def traced(self, *tensors: Tensor) -> Tensor:
        """The same without writing in place, for `torch.compile` and `torch.func`."""
        function = self.function
        if torch.compiler.is_compiling() and not is_exporting():
            function = partial(checkpoint, function, use_reentrant=False)
        # A compiled graph then depends on the number of tiles, and not on the length.
        starts = [index * self.step for index in range((self.length - 1) // self.step + 1)]
        parts = [function(start, *self.arguments(start, tensors)) for start in starts]
        return sum(parts[1:], parts[0]) if self.summed else torch.cat(parts, 1)


def _recomputed_gradients(ctx: Any, tensors: Sequence[Tensor], grad_output: Tensor) -> list[Tensor | None]:
    """The gradients of a loop, from running each of its tiles once more."""
    loop = ctx.loop
    needed = ctx.needs_input_grad[2:]
    totals = [grad_output.new_zeros(t.shape) if need else None for t, need in zip(tensors, needed, strict=True)]
    for start in range(0, loop.length, loop.step):
        part = grad_output if loop.summed or loop.step >= loop.length else loop.tile_of(grad_output, start)
        with torch.enable_grad():
            arguments = loop.arguments(start, tensors)
        # A kernel cannot serve a transform that began after forward.
        with backend("auto" if ctx.backend == "fused" else ctx.backend):
            loop.add(totals, start, vjp(partial(loop.function, start), arguments, needed, part))
    return totals


class _Recompute(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, loop: _Loop, shortcut: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        ctx.loop = loop
        ctx.backend = chosen_backend()
        ctx.save_for_backward(*tensors)
        return shortcut(*tensors)

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        return None, None, *_recomputed_gradients(ctx, ctx.saved_tensors, grad_output)


class _GradientInForward(torch.autograd.Function):
    """Finds each tile's gradient while its work is at hand, so that backward only scales it."""

    @staticmethod
    def forward(ctx: Any, loop: _Loop, _: None, *tensors: Tensor) -> Tensor:
        ctx.loop = loop
        ctx.backend = chosen_backend()
        needed = ctx.needs_input_grad[2:]
        is_whole = loop.step >= loop.length
        totals = [
            torch.zeros_like(t) if need and not is_whole else None for t, need in zip(tensors, needed, strict=True)
        ]

        def on_tile(start: int, *arguments: Tensor) -> Tensor:
            leaves = [tensor.detach().requires_grad_(need) for tensor, need in zip(arguments, needed, strict=True)]
            with torch.enable_grad():
                result = loop.function(start, *leaves)
            gradients = _gradients(result, leaves, needed, torch.ones_like(result))
            if is_whole:
                totals[:] = gradients
            else:
                loop.add(totals, start, gradients)
            return result.detach()

        with own_saved_tensors(), backend(ctx.backend):
            result = replace(loop, function=on_tile)(*tensors)
        ctx.save_for_backward(*tensors, *totals)
        return result

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        saved = ctx.saved_tensors
        tensors, totals = saved[: len(saved) // 2], saved[len(saved) // 2 :]
        if torch.is_grad_enabled():
            return None, None, *_recomputed_gradients(ctx, tensors, grad_output)

        def scaled(total: Tensor) -> Tensor:
            return total * grad_output.reshape(*grad_output.shape, *[1] * (total.ndim - grad_output.ndim))

        return None, None, *[None if total is None else scaled(total) for total in totals]


def tiled(
    function: Callable[..., Tensor],
    length: int,
    step: int,
    cut: Sequence[Tensor] = (),
    shared: Sequence[Tensor] = (),
    *,
    summed: bool = False,
    shortcut: Callable[..., Tensor] | None = None,
    separate: bool = False,
) -> Tensor:
    """Call `function(start, *cut, *shared)` for each `start` in range(0, length, step), and join the results.

    Each call gets its own stretch of axis 1 of the `cut` tensors. Results are joined along axis 1, or `summed`. Only
    the arguments are saved, and backward runs each tile again; gradients reach nothing else that `function` uses.
    `shortcut(*cut, *shared)` gives the whole result another way. It runs once, so it may have side effects.

    `separate` promises that the result's axes lead those of every tensor, and that each of its values depends only on
    what lies at its own index, as an image's score does. The gradient is then found in forward, and nothing runs twice.
    """
    loop = _Loop(function, length, step, cut=len(cut), summed=summed)
    tensors = (*cut, *shared)
    traced = _is_traced()
    if not needs_gradient(*tensors):
        if shortcut is not None:
            return shortcut(*tensors)
        return loop.traced(*tensors) if traced else loop(*tensors)
    if not traced and separate:
        return _GradientInForward.apply(loop, None, *tensors)
    if not traced:
        return _Recompute.apply(loop, shortcut or loop, *tensors)
    if shortcut is not None:
        shortcut(*[tensor.detach() for tensor in tensors])
    return loop.traced(*tensors)


def _in_batches(
    function: Callable[..., Tensor], batches: Sequence[Tensor], depth: int, separate: bool, keep_little: bool = False
) -> Tensor:
    first = batches[0]
    if len(first) == 0:  # An FFT refuses an empty batch.
        return function(*[batch.new_zeros(1, *batch.shape[1:]) for batch in batches])[:0]
    step = tile_length(first, depth * first[0].numel() // 8)
    # A GPU's tile can hold the whole batch, and then far more than should wait for backward.
    if step >= len(first) and not (
        keep_little and is_accelerated(first) and not _is_traced() and needs_gradient(*batches)
    ):
        return function(*batches)

    def on_tile(_: int, *parts: Tensor) -> Tensor:
        return function(*[part.squeeze(0) for part in parts])[None]

    return tiled(on_tile, len(first), step, [batch[None] for batch in batches], separate=separate).squeeze(0)


def in_batches(function: Callable[..., Tensor], *batches: Tensor, depth: int = 1) -> Tensor:
    """`function(*batches)`, a few images at a time, if it needs `depth` values for each value of the first batch."""
    return _in_batches(function, batches, depth, separate=False)


def scores_in_batches(
    function: Callable[..., Tensor], *batches: Tensor, depth: int, keep_little: bool = False
) -> Tensor:
    """As `in_batches`, for a function that gives one number for each image. Backward need not run that again.

    With `keep_little`, a GPU finds the gradient in forward even where the batch is one tile.
    """
    return _in_batches(function, batches, depth, separate=True, keep_little=keep_little)

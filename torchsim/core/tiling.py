"""Working in tiles, so that memory stays linear in backward too."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchsim.core.backends import backend, chosen_backend
from torchsim.core.internals import transforms_active
from torchsim.core.tracing import is_exporting

TILE_VALUES = {"cpu": 1 << 18, "accelerator": 1 << 24}
"""The values in a tile: few enough for a processor's cache, or enough to keep every core of a GPU busy."""


def tile_length(like: Tensor, width: int, least: int = 1) -> int:
    """How many rows of `width` values make a tile on the device of `like`."""
    return max(TILE_VALUES["cpu" if like.device.type == "cpu" else "accelerator"] // max(width, 1), least)


def needs_gradient(*tensors: Tensor) -> bool:
    """Whether autograd would record an operation on these."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def pull_back(function: Callable[..., Tensor], tensors: Any, needed: Any, upstream: Tensor) -> list[Tensor | None]:
    """Inside a backward, run `function` again to find the gradients that are `needed`."""
    again = torch.is_grad_enabled()
    stay_in_graph = again or transforms_active()  # A transform forbids making new leaves.
    with torch.enable_grad():
        # A view tells two arguments apart when they are one tensor.
        tensors = [
            tensor.view_as(tensor) if stay_in_graph else tensor.detach().requires_grad_(need)
            for tensor, need in zip(tensors, needed, strict=True)
        ]
        result = function(*tensors)
    wanted = [tensor for tensor, need in zip(tensors, needed, strict=True) if need]
    if not result.requires_grad:
        return [None] * len(tensors)
    grads = iter(torch.autograd.grad(result, wanted, upstream, create_graph=again, allow_unused=True))
    return [next(grads) if need else None for need in needed]


@dataclass(frozen=True)
class _Loop:
    function: Callable[..., Tensor]
    length: int
    step: int
    cut: int
    summed: bool

    def span(self, tensor: Tensor, start: int) -> Tensor:
        return tensor.narrow(1, start, min(self.step, self.length - start))

    def arguments(self, start: int, tensors: Sequence[Tensor]) -> list[Tensor]:
        return [*[self.span(tensor, start) for tensor in tensors[: self.cut]], *tensors[self.cut :]]

    def __call__(self, *tensors: Tensor) -> Tensor:
        # Nothing that a tile allocates outlives it. Small survivors would split the freed tiles, and the heap would
        # grow as if all had been kept.
        first = self.function(0, *self.arguments(0, tensors))
        if self.step >= self.length:
            return first
        out = first.clone() if self.summed else first.new_empty((len(first), self.length, *first.shape[2:]))
        for start in range(self.step if self.summed else 0, self.length, self.step):
            part = self.function(start, *self.arguments(start, tensors)) if start else first
            out.add_(part) if self.summed else self.span(out, start).copy_(part)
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


class _Recompute(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, loop: _Loop, shortcut: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        ctx.loop, ctx.backend = loop, chosen_backend()
        ctx.save_for_backward(*tensors)
        return shortcut(*tensors)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        loop, tensors, needed = ctx.loop, ctx.saved_tensors, ctx.needs_input_grad[2:]
        totals = [upstream.new_zeros(t.shape) if need else None for t, need in zip(tensors, needed, strict=True)]
        for start in range(0, loop.length, loop.step):
            part = upstream if loop.summed or loop.step >= loop.length else loop.span(upstream, start)
            with torch.enable_grad():
                arguments = loop.arguments(start, tensors)
            # A kernel cannot serve a transform that began after forward.
            with backend("auto" if ctx.backend == "fused" else ctx.backend):
                grads = pull_back(partial(loop.function, start), arguments, needed, part)
            for index, (total, grad) in enumerate(zip(totals, grads, strict=True)):
                if total is not None and grad is not None:
                    (loop.span(total, start) if index < loop.cut else total).add_(grad)
        return None, None, *totals


def tiled(
    function: Callable[..., Tensor],
    length: int,
    step: int,
    cut: Sequence[Tensor] = (),
    shared: Sequence[Tensor] = (),
    *,
    summed: bool = False,
    shortcut: Callable[..., Tensor] | None = None,
) -> Tensor:
    """Call `function(start, *cut, *shared)` for each `start` in range(0, length, step), and join the results.

    Each call gets its own stretch of axis 1 of the `cut` tensors. Results are joined along axis 1, or `summed`. Only
    the arguments are saved, and backward runs each tile again; gradients reach nothing else that `function` uses.
    `shortcut(*cut, *shared)` gives the whole result another way. It runs once, so it may have side effects.
    """
    loop, tensors = _Loop(function, length, step, len(cut), summed), (*cut, *shared)
    traced = torch.compiler.is_compiling() or torch.jit.is_tracing() or transforms_active()
    if not needs_gradient(*tensors):
        return (shortcut or (loop.traced if traced else loop))(*tensors)
    if not traced:
        return _Recompute.apply(loop, shortcut or loop, *tensors)
    if shortcut:
        shortcut(*[tensor.detach() for tensor in tensors])
    return loop.traced(*tensors)


def in_batches(function: Callable[[Tensor], Tensor], batch: Tensor, depth: int = 1) -> Tensor:
    """`function(batch)`, a few images at a time, if it needs `depth` values for each value of the batch."""
    if len(batch) == 0:  # An FFT refuses an empty batch.
        return function(batch.new_zeros(1, *batch.shape[1:]))[:0]
    step = tile_length(batch, depth * batch[0].numel() // 8)
    return (
        tiled(lambda _, part: function(part[0])[None], len(batch), step, [batch[None]])[0]
        if step < len(batch)
        else function(batch)
    )

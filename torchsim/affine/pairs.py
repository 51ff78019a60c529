"""The matrix of fits of all range blocks by all domain blocks, which is only ever held a few rows at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchsim.affine.model import FitOptions, Model, make_model, model_from_kernel
from torchsim.core.checks import times
from torchsim.core.images import check_tensor
from torchsim.core.numerics import compute_dtype
from torchsim.core.tiling import tile_length, tiled
from torchsim.kernels.toolkit.fits import Blocks, BlockSets, take_blocks, take_operands

Progress: TypeAlias = Callable[[int, int], None]

_LEAST_ROWS = 16  # With fewer, reading the domain blocks costs more than using them.


@dataclass  # The compiler of torch 2.9 cannot follow the properties of a NamedTuple.
class Pairs:
    """(B, R) range blocks and (B, D) domain blocks.

    If `own` is not 0, domain j is range j mod `own`, perhaps turned, and a block is not compared with itself. `start`
    is the number of the first of these ranges, for a tile cut from a larger matrix.
    """

    model: Model
    ranges: Blocks
    domains: Blocks
    own: int = 0
    start: int = 0

    @classmethod
    def of_op(cls, operands: BlockSets, settings: Any) -> "Pairs":
        """The pairs that an op of `kernels.pairs.ops` was given."""
        return cls(model_from_kernel(settings.model), operands.ranges, operands.domains, own=settings.own)

    @property
    def shape(self) -> tuple[int, int, int]:
        """B, R and D."""
        batch, rows = self.ranges.variance.shape
        return batch, rows, self.domains.variance.shape[1]

    @property
    def choices(self) -> int:
        """How many domains each range is compared with."""
        _, _, columns = self.shape
        copies_of_itself = columns // self.own if self.own else 0
        return columns - copies_of_itself

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        """All that gradients flow to."""
        return *self.ranges, *self.domains

    def holding(self, *tensors: Tensor) -> "Pairs":
        """The same pairs over other `tensors`."""
        operands, _ = take_operands(tensors)
        return Pairs(self.model, operands.ranges, operands.domains, own=self.own, start=self.start)

    def fill_own(self, values: Tensor, fill: float) -> Tensor:
        """(B, R, D) `values`, with `fill` where a block meets itself."""
        if not self.own:
            return values
        _, rows, columns = self.shape
        numbers = torch.arange(self.start, self.start + rows, device=values.device)
        return values.masked_fill(torch.arange(columns, device=values.device) % self.own == numbers[:, None], fill)

    def costs(self, slack: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The dense α and cost."""
        return self.model.crossed(self.ranges, self.domains, slack)

    def beta(self, alpha: Tensor) -> Tensor:
        """The dense β that goes with this α."""
        return self.model.beta(alpha, self.ranges.mean[:, :, None], self.domains.mean[:, None])[..., 0]

    def dense(self, of: str) -> Tensor:
        """The dense "alpha", "beta" or "score"."""
        alpha, cost = self.costs()
        if of == "beta":
            return self.beta(alpha)
        return alpha if of == "alpha" else self.model.score(cost)

    def map_rows(
        self,
        function: Callable[..., Tensor],
        *per_row: Tensor,
        shared: tuple[Tensor, ...] = (),
        depth: int = 1,
        summed: bool = False,
        shortcut: Callable[..., Tensor] | None = None,
    ) -> Tensor:
        """`function(tile, *per_row, *shared)` over tiles of rows, with (B, R) `per_row` cut too. See `tiled`.

        Each pair needs `depth` values.
        """
        cut = *self.ranges, *per_row
        whole = *self.domains, *shared

        def on_tile(start: int, *tensors: Tensor) -> Tensor:
            ranges, of_rows = take_blocks(tensors[: len(cut)])
            domains, of_all = take_blocks(tensors[len(cut) :])
            tile = Pairs(self.model, ranges, domains, own=self.own, start=self.start + start)
            return function(tile, *of_rows, *of_all)

        batch, rows, columns = self.shape
        step = tile_length(self.ranges.variance, batch * columns * depth, max(_LEAST_ROWS // depth, 1))
        return tiled(on_tile, rows, step, cut=cut, shared=whole, summed=summed, shortcut=shortcut)


def check_vectors(ranges: Tensor, domains: Tensor, axes: int) -> tuple[Tensor, Tensor, tuple[int, ...]]:
    """Two sets of vectors as floats, and the shape that all but their last `axes` axes broadcast to."""
    layout = "(..., values)" if axes == 1 else "(..., count, values)"
    for name, vectors in (("ranges", ranges), ("domains", domains)):
        if check_tensor(name, vectors).ndim < axes or 0 in vectors.shape[-axes:]:
            raise ValueError(f"{name} must be {layout} and not empty, got {times(vectors.shape)}")
        if not vectors.is_floating_point():
            raise TypeError(f"{name} must be floats with a range of 1, got {vectors.dtype}")
    leads = list(zip(ranges.shape[:-axes][::-1], domains.shape[:-axes][::-1], strict=False))
    if ranges.shape[-1] != domains.shape[-1] or any(a != b and 1 not in (a, b) for a, b in leads):
        raise ValueError(
            f"ranges are {times(ranges.shape)} and domains are {times(domains.shape)}; as {layout} they must agree"
        )
    if ranges.device != domains.device:
        raise ValueError(f"ranges are on {ranges.device} and domains are on {domains.device}; move them to one device")
    dtype = compute_dtype(ranges, domains)
    lead = torch.broadcast_tensors(*[vectors[(..., *[0] * axes)] for vectors in (ranges, domains)])[0].shape  # type: ignore[index]
    return ranges.to(dtype), domains.to(dtype), tuple(lead)


def make_pairs(
    ranges: Tensor, domains: Tensor | None, options: FitOptions, *, own: bool = False, channels: int = 1
) -> tuple[Pairs, tuple[int, ...]]:
    """The pairs of (..., count, values) vectors, and their leading shape. With no domains, the ranges serve as both."""
    x, y, lead = check_vectors(ranges, ranges if domains is None else domains, 2)
    model = make_model(options, x.shape[-1] // channels, x.dtype, channels)

    def describe(vectors: Tensor) -> Blocks:
        flat = vectors.expand(*lead, -1, -1).reshape(math.prod(lead), *vectors.shape[-2:])
        return model.describe(flat, channels)

    if own and x.shape[-2] < 2:
        raise ValueError("there is one block, and a block is not compared with itself; use smaller blocks or a source")
    blocks = describe(x)
    others = blocks if domains is None else describe(y)
    return Pairs(model, ranges=blocks, domains=others, own=x.shape[-2] if own else 0), lead

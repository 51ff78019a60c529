"""Where range and domain blocks come from: the pixels of an image, or its wavelet quadtrees."""

from dataclasses import dataclass
from typing import Any, Literal, TypedDict

import torch
from torch import Tensor

from torchsim.affine.model import Criterion, FitName, FitOptions, make_model
from torchsim.affine.pairs import Pairs, make_pairs
from torchsim.core.checks import TooSmallError, check_choice, check_integer, times
from torchsim.core.modules import check_names
from torchsim.transforms.blocks import decimate, extract_blocks, isometries
from torchsim.transforms.quadtrees import to_quadtrees
from torchsim.transforms.wavelets import check_wavelet


class BlockOptions(TypedDict, total=False):
    """The keyword options of every function that fits the blocks of an image.

    Attributes:
        block: The side of a range block, 8 by default. A remainder at the bottom or right is left out.
        stride: The step between blocks, by default `block`.
        domain_scale: How many times larger a domain block is. It is decimated to the size of a range block.
        isometries: Whether each domain block is also tried in its eight turns and flips.
        space: "pixel" (default), or "wavelet" to compare the quadtrees of log₂(block) levels that share an
            orientation. There the affine fit only scales, and a larger domain is a coarser tree, truncated.
        wavelet: A name from PyWavelets, "haar" by default.
        fit, criterion, max_alpha, constants: See `FitOptions`.
    """

    block: int
    stride: int | None
    domain_scale: int
    isometries: bool
    space: Literal["pixel", "wavelet"]
    wavelet: str
    fit: FitName
    criterion: Criterion
    max_alpha: float | None
    constants: tuple[float, float]


@dataclass  # The compiler of torch 2.9 cannot follow the properties of a NamedTuple.
class Layout:
    """`BlockOptions`, checked and filled in."""

    block: int
    stride: int
    domain_scale: int
    turned: bool
    wavelet: str | None
    fit: FitOptions

    @property
    def groups(self) -> int:
        """How many sets of blocks an image has, which are never compared with each other."""
        return 3 if self.wavelet else 1

    def cut(self, planes: Tensor, name: str = "image", scale: int = 1) -> Tensor:
        """The (N, groups, rows, columns, values) blocks of (N, C, H, W) planes, with the channels side by side."""
        side = self.block * scale
        height, width = planes.shape[-2:]
        if min(height, width) < side:
            raise TooSmallError(f"{name} is {times((height, width))}, smaller than a block of {side}×{side}")
        if self.wavelet is None:
            blocks = extract_blocks(decimate(planes, scale), self.block, stride=self.stride)
            return blocks.movedim(1, 3).flatten(3)[:, None]
        planes = planes[..., : height - height % side, : width - width % side]
        trees = to_quadtrees(planes, wavelet=self.wavelet, levels=side.bit_length() - 1)
        return trees.truncated(self.block.bit_length() - 1).movedim(1, 4).flatten(4)

    def domains(self, planes: Tensor, name: str = "image") -> Tensor:
        """The (N, groups, D, values) domain blocks. Turned copies follow all the upright ones."""
        blocks = self.cut(planes, name, self.domain_scale).flatten(2, 3)
        if not self.turned:
            return blocks
        return isometries(blocks.unflatten(-1, (-1, self.block, self.block))).movedim(0, 2).flatten(4).flatten(2, 3)

    def pairs(
        self, planes: Tensor, source: Tensor | None = None, *, itself: bool = False
    ) -> tuple[Pairs, tuple[int, int]]:
        """The pairs of (N, C, H, W) planes, with N · groups as the batch, and the rows and columns of range blocks.

        `itself` lets a block be fitted by itself.
        """
        ranges = self.cut(planes)
        same = source is None and self.domain_scale == 1
        if source is not None:
            domains = self.domains(source, name="source")
        elif same and not self.turned:
            domains = None  # The ranges serve.
        else:
            domains = self.domains(planes)
        own = same and not itself
        pairs, _ = make_pairs(ranges.flatten(2, 3), domains, self.fit, own=own, channels=planes.shape[1])
        return pairs, (ranges.shape[2], ranges.shape[3])


def make_layout(options: BlockOptions) -> Layout:
    """Check `options`."""
    check_names("a fit of blocks", options, BlockOptions.__annotations__)
    rest: Any = dict(options)
    block = check_integer("block", rest.pop("block", 8), 2)
    scale = check_integer("domain_scale", rest.pop("domain_scale", 1))
    stride = rest.pop("stride", None)
    turned = bool(rest.pop("isometries", False))
    stride = block if stride is None else check_integer("stride", stride)
    space, wavelet = rest.pop("space", "pixel"), rest.pop("wavelet", "haar")
    check_choice("space", space, ("pixel", "wavelet"))
    rest["zero_mean"] = space == "wavelet"
    make_model(rest, block**2, torch.float32)  # Only to check the options of the fit.
    if space == "pixel":
        if "wavelet" in options:
            raise ValueError(f'wavelet={wavelet!r} has no effect on pixels; pass space="wavelet" too')
        return Layout(block, stride, scale, turned=turned, wavelet=None, fit=rest)
    if block.bit_count() != 1 or scale.bit_count() != 1:
        raise ValueError(f"for quadtrees, block and domain_scale must be powers of two, got {block} and {scale}")
    if turned or stride != block:
        raise ValueError('quadtrees have neither isometries nor a stride; use space="pixel"')
    check_wavelet(wavelet)
    return Layout(block, stride, scale, turned=False, wavelet=wavelet, fit=rest)

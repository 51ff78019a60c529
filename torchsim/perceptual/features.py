"""What the metrics on a network's features share: batches, a target's kept features, and all pairs of two sets."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from functools import partial
from typing import ClassVar, TypeAlias

import torch
from torch import Tensor

from torchsim.core.images import Pair, prepare
from torchsim.core.internals import constant_when_compiled
from torchsim.core.numerics import compute_dtype, full_precision
from torchsim.core.ranges import DataRange
from torchsim.core.tiling import in_batches, is_accelerated, needs_gradient, scores_in_batches
from torchsim.core.tracing import fixed
from torchsim.perceptual.pairs import as_rgb, check_size, unit_pair
from torchsim.perceptual.trunks import Trunk, standardised
from torchsim.transforms.tiles import WHOLE, Tile, cover, stack_over, sum_over

FeaturePairs: TypeAlias = Iterable[tuple[Tensor, Tensor]]
"""For each stage, the (N, H, W, C) features of the input and of the target."""

_TILE_BYTES = 3 << 29  # What a step on a network's `tile_pixels` takes at most.
_MOST_TILES = 12  # For VGG that is a 4K image, whose features 32 bits can still index.
_room: dict[int, int] = {}


@constant_when_compiled
def _tiles_that_fit(gpu: int) -> int:
    """How many tiles' work would take half the memory that is left. A capture gets the last answer."""
    if not torch.cuda.is_initialized() or torch.are_deterministic_algorithms_enabled():
        return 1
    if not torch.cuda.is_current_stream_capturing():
        free, total = torch.cuda.mem_get_info(gpu)
        allowed = min(free + torch.cuda.memory_reserved(gpu), total * torch.cuda.get_per_process_memory_fraction(gpu))
        _room[gpu] = min(max(int(allowed - torch.cuda.memory_allocated(gpu)) // (2 * _TILE_BYTES), 1), _MOST_TILES)
    return _room.get(gpu, 1)


def own_part(features: Tensor, tile: Tile, stride: int) -> Tensor:
    """`Tile.own` for (N, H, W, C) features."""
    return features if tile.is_whole else features[:, tile.rows.own(stride), tile.columns.own(stride)]


def nan_or_one(*batches: Tensor) -> Tensor:
    """For each image NaN if it has a pixel that is not finite, and else 1. cuDNN's ReLU may turn NaN into 0."""
    first, *others = [images.detach().sum((1, 2, 3)) for images in batches]
    return 0 * sum(others, first) + 1


def _flattened(stages: Iterable[Tensor]) -> Tensor:
    return torch.cat([stage.flatten(1) for stage in stages], 1)


class FeatureMetric(ABC):
    """A metric with its options. It finds the features of each image, and then compares them.

    Attributes:
        reach: How many pixels a feature sees beyond its own, or None if images cannot be cut into tiles.
        is_additive: Whether the `statistics` of tiles are parts of the score, which add up to it.
        scale: The size of any factor that the caller has put on the score.
    """

    name: ClassVar[str]
    reach: ClassVar[int | None]
    trunk: Trunk
    is_additive = True
    scale = 1.0

    def extract(self, images: Tensor) -> Iterator[Tensor]:
        """The features of each stage in turn, for RGB of range 1. The compiler cannot follow `yield from`."""
        return self.trunk.features(standardised(images))

    @abstractmethod
    def statistics(self, pairs: FeaturePairs, size: tuple[int, int], tile: Tile, *maps: Tensor) -> Tensor:
        """What the scores of images of this size need of a tile, from its features."""

    def from_statistics(self, statistics: Tensor) -> Tensor:
        """The (N,) scores, from the statistics of all tiles along axis 1. It is not asked if `is_additive`."""
        raise NotImplementedError

    def operands(self, pair: Pair) -> list[Tensor]:
        """The input, the target, and any (N, 1, H, W) maps that `statistics` takes."""
        self.check_size(pair.input)
        return [as_rgb(pair.input, self.name), as_rgb(pair.target, self.name)]

    def check_size(self, images: Tensor) -> None:
        """Refuse images that are too small."""
        check_size(images, self.trunk.network.least_side, needed_by=self.trunk.network.title)

    def pairs(self, x: Tensor, y: Tensor, tile: Tile) -> Iterator[tuple[Tensor, Tensor]]:
        """The features of both in a tile. `y` is images, or the (N, L) features that were kept of whole ones."""
        if y.ndim == 2:
            return self._beside_kept(x, y)
        return zip(self.extract(tile.cut(x)), self.extract(tile.cut(y)), strict=True)

    def _beside_kept(self, x: Tensor, kept: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        start = 0
        for stage in self.extract(x):
            _, height, width, channels = stage.shape
            stop = start + channels * height * width
            yield stage, kept[:, start:stop].unflatten(1, (height, width, channels))
            start = stop

    def tiles(self, x: Tensor, y: Tensor, *, may_grow: bool = True) -> list[Tile]:
        """The tiles to take these images in.

        A processor takes smaller ones for a gradient, which keeps each layer, and a GPU larger ones if it has room.
        """
        if self.reach is None:
            return [WHOLE]
        pixels = self.trunk.network.tile_pixels
        if needs_gradient(x, y) and not is_accelerated(x):
            pixels //= 2
        elif may_grow and x.is_cuda and x.shape[2] * x.shape[3] > pixels:
            pixels *= _tiles_that_fit(x.device.index)
        return cover(x, pixels=pixels, reach=self.reach)

    def depth(self, images: Tensor) -> int:
        """For `in_batches`: a GPU takes about a tile's pixels at once, and a processor a sixth of that."""
        return (1 << (25 if is_accelerated(images) else 22)) // self.trunk.network.tile_pixels

    def _compare(self, tiles: list[Tile], gain: float, x: Tensor, y: Tensor, kept: Tensor, *maps: Tensor) -> Tensor:
        """The scores of a batch, times `gain`. `kept` is the (N, L) features of `y` if there are any, and else `y`."""
        y = kept if len(tiles) == 1 and kept.ndim == 2 else y

        def on_tile(tile: Tile, x: Tensor, y: Tensor, *maps: Tensor) -> Tensor:
            with full_precision(x):
                found = self.statistics(self.pairs(x, y, tile), (x.shape[2], x.shape[3]), tile, *maps)
            return found * gain if self.is_additive and gain != 1 else found

        if self.is_additive:
            return sum_over(on_tile, tiles, x, y, *maps, scores=True)
        scores = self.from_statistics(stack_over(on_tile, tiles, x, y, *maps))
        return scores if gain == 1 else scores * gain

    def score(self, input: Tensor, target: Tensor, data_range: DataRange, kept: Tensor | None = None) -> Tensor:
        """The metric. `kept` is what `keep` gave for the target."""
        pair = unit_pair(input, target, data_range)
        x, y, *maps = self.operands(pair)
        tiles = self.tiles(x, y)
        # A checkpoint may run this again with other tiles, and must then save the same tensors.
        is_shared = kept is None and len(y) < len(x) and not needs_gradient(y)
        if is_shared and len(self.tiles(x, y, may_grow=not needs_gradient(x))) == 1:
            kept = _flattened(self.extract(y))
        targets = [each.expand(len(x), *each.shape[1:]) for each in (y, y.detach() if kept is None else kept)]
        # A gradient that is found in forward has not met a `GradScaler`, and in float16 would underflow.
        gain = fixed(x.shape[2]) * fixed(x.shape[3]) / self.scale if self.trunk.precision == torch.float16 else 1
        on_batch = partial(self._compare, tiles, gain)
        scores = scores_in_batches(on_batch, x, *targets, *maps, depth=self.depth(x), keep_little=True)
        scores = scores if gain == 1 else scores / gain
        return pair.shaped(scores * nan_or_one(x, y) if is_accelerated(x) else scores)

    def _alone(self, images: Tensor, data_range: DataRange, name: str, dtype: torch.dtype) -> Tensor:
        unit = prepare(images, data_range, name=name, needs_black=True).unit(dtype)
        self.check_size(unit)
        return as_rgb(unit, self.name)

    def keep(self, target: Tensor, data_range: DataRange) -> Tensor | None:
        """The features of a target, unless it is so large that it is taken in tiles."""
        y = self._alone(target, data_range, "target", compute_dtype(target))
        if len(self.tiles(y, y, may_grow=len(y) == 1)) > 1:  # Room for one large image is not room for many.
            return None
        return in_batches(lambda images: _flattened(self.extract(images)), y, depth=self.depth(y))

    def pairwise(self, queries: Tensor, gallery: Tensor, data_range: DataRange) -> Tensor:
        """The (Q, G) scores, for images of at most a tile. It holds the features of a tile's worth of the gallery."""
        dtype = compute_dtype(queries, gallery)
        size = gallery.shape[2], gallery.shape[3]
        y, x = self._alone(queries, data_range, "queries", dtype), self._alone(gallery, data_range, "gallery", dtype)
        columns = []
        for part in x.split(self.trunk.network.tile_pixels // (size[0] * size[1])):
            held = list(self.extract(part))
            rows = [self.statistics(zip(held, self.extract(query), strict=True), size, WHOLE) for query in y.split(1)]
            columns.append(
                torch.stack([row if self.is_additive else self.from_statistics(row[:, None]) for row in rows])
            )
        return torch.cat(columns, 1) * nan_or_one(x) * nan_or_one(y)[:, None]

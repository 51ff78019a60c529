"""What the metrics on a network's features share: batches, a target's kept features, and all pairs of two sets."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import ClassVar, TypeAlias

import torch
from torch import Tensor

from torchsim.core.images import Pair, prepare
from torchsim.core.numerics import compute_dtype
from torchsim.core.ranges import DataRange
from torchsim.core.tiling import in_batches, is_accelerated, needs_gradient, scores_in_batches
from torchsim.perceptual.networks import Network
from torchsim.perceptual.pairs import as_rgb, check_size, unit_pair
from torchsim.transforms.tiles import WHOLE, Tile, cover

FeaturePairs: TypeAlias = Iterable[tuple[Tensor, Tensor]]
"""For each stage, the (N, C, H, W) features of the input and of the target."""


def _flattened(stages: Iterable[Tensor]) -> Tensor:
    return torch.cat([stage.permute(0, 2, 3, 1).flatten(1) for stage in stages], 1)


class FeatureMetric(ABC):
    """A metric with its options. It finds the features of each image, and then compares them.

    Attributes:
        reach: How many pixels a feature sees beyond its own, or None if images cannot be cut into tiles.
    """

    name: ClassVar[str]
    reach: ClassVar[int | None]
    network: Network

    @abstractmethod
    def extract(self, images: Tensor) -> Iterator[Tensor]:
        """The features of each stage in turn, for RGB of range 1. The compiler cannot follow `yield from`."""

    @abstractmethod
    def compare(self, pairs: FeaturePairs, size: tuple[int, int], *maps: Tensor) -> Tensor:
        """The (N,) scores of images of this size."""

    def compare_tiles(self, tiles: list[Tile], x: Tensor, y: Tensor, *maps: Tensor) -> Tensor:
        """The same for images that are too large to take whole. Only a metric with a `reach` is asked."""
        raise NotImplementedError

    def operands(self, pair: Pair) -> list[Tensor]:
        """The input, the target, and any (N, 1, H, W) maps that `compare` takes."""
        self.check_size(pair.input)
        return [as_rgb(pair.input, self.name), as_rgb(pair.target, self.name)]

    def check_size(self, images: Tensor) -> None:
        """Refuse images that are too small."""
        check_size(images, self.network.least_side, needed_by=self.network.title)

    def pairs(self, x: Tensor, y: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """The features of both. `y` is images, or the (N, L) features that were kept of them."""
        return zip(self.extract(x), self.extract(y), strict=True) if y.ndim == 4 else self._beside_kept(x, y)

    def _beside_kept(self, x: Tensor, kept: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        start = 0
        for stage in self.extract(x):
            _, channels, height, width = stage.shape
            stop = start + channels * height * width
            yield stage, kept[:, start:stop].unflatten(1, (height, width, channels)).permute(0, 3, 1, 2)
            start = stop

    def tiles(self, x: Tensor, y: Tensor) -> list[Tile]:
        """The tiles to take these images in. A processor takes smaller ones for a gradient, which keeps each layer."""
        if self.reach is None:
            return [WHOLE]
        is_tight = needs_gradient(x, y) and not is_accelerated(x)
        return cover(x, pixels=self.network.tile_pixels // (2 if is_tight else 1), reach=self.reach)

    def depth(self, images: Tensor) -> int:
        """For `in_batches`: a GPU takes about a tile's pixels at once, and a processor a sixth of that."""
        return (1 << (25 if is_accelerated(images) else 22)) // self.network.tile_pixels

    def _compare_whole(self, x: Tensor, y: Tensor, *maps: Tensor) -> Tensor:
        return self.compare(self.pairs(x, y), (x.shape[2], x.shape[3]), *maps)

    def score(self, input: Tensor, target: Tensor, data_range: DataRange, kept: Tensor | None = None) -> Tensor:
        """The metric. `kept` is what `keep` gave for the target."""
        pair = unit_pair(input, target, data_range)
        x, y, *maps = self.operands(pair)
        tiles = self.tiles(x, y)

        def on_batch(*batches: Tensor) -> Tensor:
            return self._compare_whole(*batches) if len(tiles) == 1 else self.compare_tiles(tiles, *batches)

        if len(tiles) == 1 and kept is not None:
            y = kept
        elif len(tiles) == 1 and len(y) < len(x) and not needs_gradient(y):
            y = _flattened(self.extract(y))
        y = y.expand(len(x), *y.shape[1:])
        return pair.shaped(scores_in_batches(on_batch, x, y, *maps, depth=self.depth(x), keep_little=True))

    def _alone(self, images: Tensor, data_range: DataRange, name: str, dtype: torch.dtype) -> Tensor:
        unit = prepare(images, data_range, name=name, needs_black=True).unit(dtype)
        self.check_size(unit)
        return as_rgb(unit, self.name)

    def keep(self, target: Tensor, data_range: DataRange) -> Tensor | None:
        """The features of a target, unless it is so large that it is taken in tiles."""
        y = self._alone(target, data_range, "target", compute_dtype(target))
        if len(self.tiles(y, y)) > 1:
            return None
        return in_batches(lambda images: _flattened(self.extract(images)), y, depth=self.depth(y))

    def pairwise(self, queries: Tensor, gallery: Tensor, data_range: DataRange) -> Tensor:
        """The (Q, G) scores, for images of at most a tile. It holds the features of a tile's worth of the gallery."""
        dtype = compute_dtype(queries, gallery)
        size = gallery.shape[2], gallery.shape[3]
        y, x = self._alone(queries, data_range, "queries", dtype), self._alone(gallery, data_range, "gallery", dtype)
        columns = []
        for part in x.split(self.network.tile_pixels // (size[0] * size[1])):
            held = list(self.extract(part))
            rows = [self.compare(zip(held, self.extract(query), strict=True), size) for query in y.split(1)]
            columns.append(torch.stack(rows))
        return torch.cat(columns, 1)

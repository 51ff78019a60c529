"""A gallery of textures kept as feature vectors, to search, save and load."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsim.core.checks import check_integer
from torchsim.core.images import DataRange, prepare
from torchsim.core.tiling import tile_length, tiled
from torchsim.texture.archive import Archive, read_archive, write_archive
from torchsim.texture.descriptors import Descriptor
from torchsim.texture.metrics import describe

_MOST_QUERIES = 128


class Neighbours(NamedTuple):
    """The (Q, k) scores of the nearest textures, nearest first, and their places in the index."""

    scores: Tensor
    indices: Tensor


def _tile_shape(descriptor: Descriptor, queries: Tensor, gallery: Tensor) -> tuple[int, int]:
    """How many queries and how many vectors of the gallery to compare at once."""
    if descriptor.crossed:
        rows = min(len(queries), _MOST_QUERIES)
        return rows, tile_length(gallery, max(2 * rows, gallery.shape[1] // 2))
    columns = min(tile_length(gallery, gallery.shape[1]), len(gallery))
    return tile_length(gallery, columns * gallery.shape[1]), columns


def compare_all(descriptor: Descriptor, queries: Tensor, gallery: Tensor) -> Tensor:
    """The (Q, G) comparisons of (G, F) vectors with (Q, F) references, a tile at a time."""
    if len(queries) == 0 or len(gallery) == 0:
        return queries.new_empty((len(queries), len(gallery)))
    if gallery.device.type == "mps":  # It has no float64.
        descriptor = descriptor._replace(crossed=None)
    rows, columns = _tile_shape(descriptor, queries, gallery)

    def on_tile(_: int, part: Tensor, few: Tensor) -> Tensor:
        return descriptor.crossed(part[0], few) if descriptor.crossed else descriptor.compare(part, few[:, None])

    def on_rows(_: int, some: Tensor, every: Tensor) -> Tensor:
        return tiled(on_tile, len(every), columns, cut=[every[None]], shared=[some[0]])[None]

    return tiled(on_rows, len(queries), rows, cut=[queries[None]], shared=[gallery])[0]


def _nearest(descriptor: Descriptor, queries: Tensor, gallery: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """The scores and the places of the best `k` for a few queries, from one stretch of the gallery after another."""
    step = max(tile_length(gallery, len(queries) // 16), k)
    best, places = queries.new_empty((len(queries), 0)), queries.new_empty((len(queries), 0), dtype=torch.int64)
    for start in range(0, len(gallery), step):
        scores = torch.cat([best, compare_all(descriptor, queries, gallery[start : start + step])], 1)
        costs = (-scores if descriptor.higher_is_better else scores).nan_to_num(torch.inf, torch.inf, -torch.inf)
        chosen = costs.topk(k, largest=False).indices
        earlier = places.gather(1, chosen.clamp_max(k - 1)) if start else chosen
        places = torch.where(chosen < best.shape[1], earlier, chosen + (start - best.shape[1]))
        best = scores.gather(1, chosen)
    return best, places


class FeatureIndex:
    """The feature vectors of many textures under one metric. Images of different sizes can share an index.

    Args:
        metric: A texture metric's name. For "stsim_m" the variances are fitted on the index itself, unless given.
        **options: Options of the metric. A given `threshold` is a share of the range here.

    Attributes:
        keys: A name for each texture, by default its number.

    Example:
        >>> textures = torch.stack([torch.rand(1, 32, 32), torch.rand(1, 32, 32).sort().values])
        >>> index = FeatureIndex("lri_plus", variant="b")
        >>> index.add(textures, ["noise", "ramp"])
        >>> index.keys[index.search(torch.rand(48, 40), k=1).indices[0, 0]]
        'noise'
    """

    def __init__(self, metric: str = "lri_plus", **options: Any) -> None:
        self._descriptor = describe(metric, 1, options)
        self.metric, self.options = metric, options
        self.keys: list[str] = []
        self._parts: list[Tensor] = []

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def higher_is_better(self) -> bool:
        """Whether the metric is a similarity."""
        return self._descriptor.higher_is_better

    @property
    def features(self) -> Tensor:
        """The (G, F) vectors."""
        if not self._parts:
            raise ValueError("the index is empty; add images first")
        if len(self._parts) > 1:
            self._parts = [torch.cat(self._parts)]
        return self._parts[0]

    def extract(self, images: Tensor, *, data_range: DataRange = None) -> Tensor:
        """The (N, F) float32 vectors of an image or a batch."""
        checked = prepare(images, data_range, name="images")
        if self._descriptor.colour and checked.data.shape[1] not in (1, 3):
            raise ValueError(
                f"an index of {self.metric} takes grey or RGB images, got {checked.data.shape[1]} channels"
            )
        with torch.no_grad():
            return self._descriptor.vectors(checked, like=images).float()

    def add(self, images: Tensor, keys: Sequence[str] | None = None, *, data_range: DataRange = None) -> None:
        """Add an image or a batch. The index stays on the device of the first."""
        vectors = self.extract(images, data_range=data_range)
        names = (
            [str(len(self) + number) for number in range(len(vectors))]
            if keys is None
            else [keys]
            if isinstance(keys, str)
            else list(map(str, keys))
        )
        if len(names) != len(vectors):
            raise ValueError(f"keys must name each of the {len(vectors)} images, got {len(names)}")
        self._parts.append(vectors.to(self._parts[0].device) if self._parts else vectors)
        self.keys += names

    def _fitted(self) -> Descriptor:
        if self.metric != "stsim_m" or "variances" in self.options:
            return self._descriptor
        if len(self) < 2:
            raise ValueError("stsim_m fits its variances on the index, which needs two images or more")
        return describe(self.metric, 1, {"variances": self.features.var(0)})

    def scores(self, vectors: Tensor) -> Tensor:
        """The (Q, G) scores of the whole index against (Q, F) query vectors from `extract` or `features`."""
        return compare_all(self._fitted(), vectors.to(self.features), self.features)

    def search(self, queries: Tensor, *, k: int = 5, data_range: DataRange = None) -> Neighbours:
        """The `k` nearest textures to each query image, or all if there are fewer. Memory does not grow with Q · G."""
        k, gallery, descriptor = min(check_integer("k", k), len(self)), self.features, self._fitted()
        vectors = self.extract(queries, data_range=data_range).to(gallery)
        found = [_nearest(descriptor, part, gallery, k) for part in vectors.split(_MOST_QUERIES)]
        return Neighbours(*map(torch.cat, zip(*found, strict=True)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the index atomically, as a NumPy `.npz` archive with no pickle in it."""
        options = {name: value.tolist() if isinstance(value, Tensor) else value for name, value in self.options.items()}
        if self.metric == "lebc_distance":
            options.setdefault("orientation", "pixel")
        write_archive(path, Archive(self.metric, options, self.keys, self.features.cpu().numpy()))

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, device: torch.device | str = "cpu") -> "FeatureIndex":
        """Read what `save` wrote. A damaged or foreign file raises `ValueError`."""
        with open(path, "rb") as file:
            try:
                metric, options, keys, features = read_archive(file)
                if metric == "lebc_distance":  # A file that does not say was written when there was no other.
                    options.setdefault("orientation", "image")
                for name in {"variances", "threshold"} & options.keys():
                    if isinstance(options[name], list):
                        options[name] = torch.tensor(options[name], dtype=torch.float32, device="cpu")
                index = cls(metric, **options)
                if features.shape[1] != index._descriptor.length:
                    raise ValueError("its vectors do not fit its header")
            except (ValueError, TypeError, OverflowError) as error:
                raise ValueError(f"cannot read {path} as a feature index: {error}") from error
        index.keys, index._parts = keys, [torch.from_numpy(features).to(device)]
        return index

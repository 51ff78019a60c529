"""A gallery of textures kept as feature vectors, to search, save and load."""

import os
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsim.core.checks import check_integer, times
from torchsim.core.images import DataRange, prepare
from torchsim.core.numerics import matmul
from torchsim.core.tiling import tile_length, tiled
from torchsim.texture.archive import Archive, read_archive, write_archive
from torchsim.texture.descriptors import Descriptor, crossed_distances
from torchsim.texture.metrics import describe
from torchsim.texture.whitening import fit_whitening
from torchsim.transforms.blocks import decimate

_MOST_QUERIES = 128


class Neighbours(NamedTuple):
    """The (Q, k) scores of the nearest textures, nearest first, and their places in the index."""

    scores: Tensor
    indices: Tensor


class _Whitened(NamedTuple):
    """The gallery's whitened vectors, with what they were made from."""

    features: Tensor
    whitening: Tensor
    vectors: Tensor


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
    best = queries.new_empty((len(queries), 0))
    places = queries.new_empty((len(queries), 0), dtype=torch.int64)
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
        downsample: First average boxes of this many pixels a side, in the gallery and in the queries alike.
        **options: Options of the metric. A given `threshold` is a share of the range here.

    Attributes:
        keys: A name for each texture, by default its number.
        whitening: The (F, F) matrix that `fit` has found, or None. It may be copied to an index with the same options.

    Examples:
        >>> textures = torch.stack([torch.rand(1, 32, 32), torch.rand(1, 32, 32).sort().values])
        >>> index = FeatureIndex("lri_plus", variant="b")
        >>> index.add(textures, ["noise", "ramp"])
        >>> index.keys[index.search(torch.rand(48, 40), k=1).indices[0, 0]]
        'noise'
    """

    def __init__(self, metric: str = "lri_plus", *, downsample: int = 1, **options: Any) -> None:
        self._descriptor = describe(metric, 1, options)
        self.metric = metric
        self.options = options
        self.keys: list[str] = []
        self.downsample = check_integer("downsample", downsample)
        self.whitening: Tensor | None = None
        self._parts: list[Tensor] = []
        self._whitened: _Whitened | None = None

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def higher_is_better(self) -> bool:
        """Whether the metric is a similarity. A fitted index gives distances."""
        return self._descriptor.higher_is_better and self.whitening is None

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
            if self.downsample > 1:
                checked = checked._replace(data=decimate(checked.data, self.downsample))
            return self._descriptor.vectors(checked, like=images).float()

    def add(self, images: Tensor, keys: Sequence[str] | None = None, *, data_range: DataRange = None) -> None:
        """Add an image or a batch. The index stays on the device of the first."""
        vectors = self.extract(images, data_range=data_range)
        if keys is None:
            keys = [str(len(self) + number) for number in range(len(vectors))]
        names = [keys] if isinstance(keys, str) else list(map(str, keys))
        if len(names) != len(vectors):
            raise ValueError(f"keys must name each of the {len(vectors)} images, got {len(names)}")
        self._parts.append(vectors.to(self._parts[0].device) if self._parts else vectors)
        self.keys += names

    def fit(self, labels: Sequence[Hashable | None] | Tensor) -> "FeatureIndex":
        """Learn from each texture's class which differences matter, and return the index.

        Scores then are Euclidean distances between the features, whitened by their variation within classes. That
        also helps for classes that are added later. A label of None leaves its texture out of the fit.
        """
        self.whitening = fit_whitening(self.features, labels.tolist() if isinstance(labels, Tensor) else list(labels))
        return self

    def _unwhitened(self) -> Descriptor:
        if self.metric != "stsim_m" or "variances" in self.options:
            return self._descriptor
        if len(self) < 2:
            raise ValueError("stsim_m fits its variances on the index, which needs two images or more")
        return describe(self.metric, 1, {"variances": self.features.var(0)})

    def _ready(self, vectors: Tensor) -> tuple[Descriptor, Tensor, Tensor]:
        """What compares, and the queries' and the gallery's vectors as it takes them."""
        gallery = self.features
        length = self._descriptor.length
        if self.whitening is None:
            return self._unwhitened(), vectors.to(gallery), gallery
        if self.whitening.shape != (length, length):
            raise ValueError(f"whitening is {times(self.whitening.shape)}, and this index has {length} features")
        kept = self._whitened
        if kept is None or kept.features is not gallery or kept.whitening is not self.whitening:
            kept = self._whitened = _Whitened(gallery, self.whitening, matmul(gallery, self.whitening.to(gallery)))
        euclidean = self._descriptor._replace(
            compare=lambda x, y: torch.linalg.vector_norm(x - y, dim=-1),
            crossed=partial(crossed_distances, lengths=[length]),
            higher_is_better=False,
        )
        return euclidean, matmul(vectors.to(gallery), self.whitening.to(gallery)), kept.vectors

    def scores(self, vectors: Tensor) -> Tensor:
        """The (Q, G) scores of the whole index against (Q, F) query vectors from `extract` or `features`."""
        return compare_all(*self._ready(vectors))

    def search(self, queries: Tensor, *, k: int = 5, data_range: DataRange = None) -> Neighbours:
        """The `k` nearest textures to each query image, or all if there are fewer. Memory does not grow with Q · G."""
        k = min(check_integer("k", k), len(self))
        descriptor, vectors, gallery = self._ready(self.extract(queries, data_range=data_range))
        found = [_nearest(descriptor, part, gallery, k) for part in vectors.split(_MOST_QUERIES)]
        return Neighbours(*map(torch.cat, zip(*found, strict=True)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the index atomically, as a NumPy `.npz` archive with no pickle in it."""
        options = {"orientation": "pixel", **self.options} if self.metric == "lebc_distance" else self.options
        whitening = None if self.whitening is None else self.whitening.cpu().float().numpy()
        features = self.features.cpu().numpy()
        write_archive(path, Archive(self.metric, options, self.keys, features, self.downsample, whitening))

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, device: torch.device | str = "cpu") -> "FeatureIndex":
        """Read what `save` wrote. A damaged or foreign file raises `ValueError`."""
        with open(path, "rb") as file:
            try:
                metric, options, keys, features, downsample, whitening = read_archive(file)
                if metric == "lebc_distance":  # A file that does not say was written when there was no other.
                    options.setdefault("orientation", "image")
                for name in {"variances", "threshold"} & options.keys():
                    if isinstance(options[name], list):
                        options[name] = torch.tensor(options[name], dtype=torch.float32, device="cpu")
                index = cls(metric, downsample=downsample, **options)
                if features.shape[1] != index._descriptor.length:
                    raise ValueError("its vectors do not fit its header")
            except (ValueError, TypeError, OverflowError) as error:
                raise ValueError(f"cannot read {path} as a feature index: {error}") from error
        index.keys = keys
        index._parts = [torch.from_numpy(features).to(device)]
        index.whitening = None if whitening is None else torch.from_numpy(whitening).to(device)
        return index

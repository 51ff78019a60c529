"""The encoder's search for a decoded block that can stand for a new one, for a whole row of blocks at once.

Candidates lie in the rows of blocks above, within a fixed reach, so that the cost grows only with the pixels.

Zhai (2015), "Perceptual image similarity metrics and applications", PhD thesis, chapter 7
"""

from typing import Any, NamedTuple

import numpy as np
import torch

from torchsim.codecs.mtc.baseline import as_blocks
from torchsim.codecs.mtc.matches import cut
from torchsim.texture.metrics import describe

SMOOTH = 50
"""A block with less variance than this is smooth."""

_REACH = 120
_SHORTLIST = 8
_FINALISTS = 6
_NEIGHBOURHOOD = np.mgrid[-3:5, -3:5].reshape(2, -1).T
_BITS_A_LEVEL = 5.5
_BITS_A_BLOCK = 2
_BITS_A_MATCH = 14
_WORTH_OF_A_BIT = 0.001  # In distortion, for a block of 32×32 at the middle quality.


class _Distortion(NamedTuple):
    """A metric's options and least side. Distortion is `scale` · its score + `error_weight` · ln(squared error)."""

    options: dict[str, Any]
    scale: float
    error_weight: float = 1
    least_side: int = 16


METRICS = {
    "lri_plus": _Distortion({"variant": "b", "log": True}, scale=0.5, error_weight=4),
    "stsim2": _Distortion({}, scale=-40),
    "texture_distance": _Distortion({"colour": False}, scale=1, least_side=17),
}


def max_error(errors: np.ndarray) -> np.ndarray:
    """The largest of (..., n, n) errors that is not alone: each counts no more than its second largest neighbour."""
    padded = np.pad(np.abs(errors), [(0, 0)] * (errors.ndim - 2) + [(1, 1)] * 2)
    around = np.stack([padded[..., :-2, 1:-1], padded[..., 2:, 1:-1], padded[..., 1:-1, :-2], padded[..., 1:-1, 2:]])
    return np.minimum(np.abs(errors), np.sort(around, 0)[2]).max((-2, -1))


def _is_texture(blocks: np.ndarray) -> np.ndarray:
    """Whether each block's energy is even across it, mostly in details under four pixels, and in no one direction."""
    count, side, _ = blocks.shape
    energies = blocks.reshape(count, side // 8, 8, side // 8, 8).var((2, 4))
    coarse = blocks.reshape(count, side // 4, 4, side // 4, 4).mean((2, 4)).var((1, 2))
    # Squaring a gradient doubles its angle, so that those of stripes add up and others cancel.
    across = np.diff(blocks[:, 1:] + blocks[:, :-1], axis=2)
    down = np.diff(blocks[:, :, 1:] + blocks[:, :, :-1], axis=1)
    gradients = (across + 1j * down) ** 2
    undirected = np.abs(gradients.sum((1, 2))) < 0.35 * np.abs(gradients).sum((1, 2))
    return undirected & (energies.std((1, 2)) < 0.5 * energies.mean((1, 2))) & (coarse < 0.45 * blocks.var((1, 2)))


class _Finalists(NamedTuple):
    """For (count, n, n) blocks: the baseline's version and (count, options, n, n) candidates, with their errors."""

    targets: np.ndarray
    is_texture: np.ndarray
    baselines: np.ndarray
    baseline_errors: np.ndarray
    candidates: np.ndarray
    errors: np.ndarray
    border_errors: np.ndarray

    def may_replace(self) -> np.ndarray:
        """Another sample will do for a texture, but an edge, stripes or a feature must be matched place by place."""
        variances = self.targets.var((1, 2))
        is_close = self.errors <= 1.5 * self.baseline_errors[:, None]
        joins_on = self.is_texture[:, None] & (self.border_errors <= 1.5 * variances[:, None])
        allowed = is_close | joins_on
        smooth = variances < SMOOTH
        limits = max_error(self.baselines[smooth] - self.targets[smooth]) + 2
        allowed[smooth] = max_error(self.candidates[smooth] - self.targets[smooth, None]) <= limits[:, None]
        return allowed


class Search(NamedTuple):
    """A residual plane, the same as decoded so far with the baseline below, the metric, and the DCT's coarseness."""

    original: np.ndarray
    decoded: np.ndarray
    metric: str
    coarseness: float

    def _by_variance(self, top: int, corners: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Stage 1: on the lattice of 8, the candidates whose 8×8 variances are nearest the target's."""
        side = targets.shape[-1]
        first = max(top - _REACH, 0)
        cells = side // 8
        table = as_blocks(self.decoded[first:top], 8).var((2, 3))
        wanted = targets.reshape(-1, cells, 8, cells, 8).var((2, 4))
        lattice = np.mgrid[: len(table) - cells + 1, -_REACH // 8 : _REACH // 8 + 1].reshape(2, -1).T
        places = lattice + corners[:, None] // 8 * (0, 1)
        outside = (places[..., 1] < 0) | (places[..., 1] > table.shape[1] - cells)
        places[..., 1] = places[..., 1].clip(0, table.shape[1] - cells)
        gaps = np.abs(cut(table, places, cells) - wanted[:, None]).mean((2, 3)) + 1e9 * outside
        return 8 * np.take_along_axis(places, gaps.argsort(1, kind="stable")[:, :_SHORTLIST, None], 1) + (first, 0)

    def _by_border(self, top: int, places: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Stage 2: the best place near each candidate by the squared error of the block's outer quarter, best first."""
        side = targets.shape[-1]
        first = max(top - _REACH - 8, 0)
        ring = np.pad(np.zeros((side // 2,) * 2, "f4"), side // 4, constant_values=1).ravel() / (0.75 * side**2)
        near = (places[:, :, None] + _NEIGHBOURHOOD).clip(0, (top - side, self.decoded.shape[1] - side))
        strip = self.decoded[first:top].astype("f4")
        errors = np.empty(near.shape[:3], "f4")
        for index, target in enumerate(targets.astype("f4")):
            gaps = cut(strip, near[index] - (first, 0), side) - target
            errors[index] = np.einsum("abk,k", np.square(gaps, out=gaps).reshape(*gaps.shape[:2], -1), ring)
        best = errors.argmin(2)[..., None]
        places = np.take_along_axis(near, best[..., None], 2)[:, :, 0]
        errors = np.take_along_axis(errors, best, 2)[..., 0]
        order = errors.argsort(1, kind="stable")[:, :_FINALISTS]
        return np.take_along_axis(places, order[..., None], 1), np.take_along_axis(errors, order, 1)

    def _added_distortion(self, finalists: _Finalists, allowed: np.ndarray) -> np.ndarray:
        """Stage 3: how much less like its block each `allowed` candidate is than the baseline's version is."""
        distortion = METRICS[self.metric]
        owners = np.nonzero(allowed)[0]
        used, among_used = np.unique(owners, return_inverse=True)
        blocks = np.concatenate([finalists.targets[used], finalists.baselines[used], finalists.candidates[allowed]])
        margin = int(blocks.shape[-1] < distortion.least_side)
        padded = np.pad(blocks, [(0, 0), (margin, margin), (margin, margin)], "reflect")
        planes = torch.from_numpy(padded).float() / 255 + 0.5

        descriptor = describe(self.metric, 1, distortion.options)
        vectors = descriptor.extract(planes[:, None] if descriptor.colour else planes)
        wanted, plain, found = vectors.split([len(used), len(used), len(owners)])
        change = descriptor.compare(found, wanted[among_used]) - descriptor.compare(plain, wanted)[among_used]

        growth = (finalists.errors[allowed] + 8) / (finalists.baseline_errors[owners] + 8)
        weight = distortion.error_weight * np.where(finalists.is_texture[owners], 0.25, 1)
        return distortion.scale * change.nan_to_num().numpy() + weight * np.log(growth)

    def find(self, top: int, corners: np.ndarray, side: int, levels: np.ndarray) -> np.ndarray:
        """The matches from above `top` that pay, for blocks at (count, 2) `corners` with so many DCT `levels`."""
        if len(corners) == 0:
            return np.empty((0, 5), np.int64)
        targets, baselines = cut(self.original, corners, side), cut(self.decoded, corners, side)
        places, border_errors = self._by_border(top, self._by_variance(top, corners, targets), targets)
        candidates = cut(self.decoded, places, side)
        finalists = _Finalists(
            targets=targets,
            is_texture=_is_texture(targets),
            baselines=baselines,
            baseline_errors=np.square(baselines - targets).mean((1, 2)),
            candidates=candidates,
            errors=np.square(candidates - targets[:, None]).mean((2, 3)),
            border_errors=border_errors,
        )
        allowed = finalists.may_replace()
        owners = np.nonzero(allowed)[0]
        costs = np.zeros(allowed.shape)
        if allowed.any():
            added = self._added_distortion(finalists, allowed) * (side / 32) ** 2
            saved = _BITS_A_LEVEL * levels[owners] + _BITS_A_BLOCK * (side // 8) ** 2 - _BITS_A_MATCH
            costs[allowed] = added - _WORTH_OF_A_BIT * self.coarseness * saved
        sources = places[np.arange(len(places)), costs.argmin(1)]
        return np.column_stack([np.full(len(corners), side), corners, sources])[costs.min(1) < 0]

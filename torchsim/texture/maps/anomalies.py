"""Where a texture is unlike itself, or unlike good samples.

Each of a few views pools some features over some width, and measures how far each cell lies from the usual ones, in
units of their own variation and then of their own median distance. One more view measures the depth of narrow dark
places. A place is as odd as the view in which it is oddest. References add their own views to the image's, and turn
down any view in which good samples are odd.
"""

import math
import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchsim.core.checks import TooSmallError, check_number, times
from torchsim.core.constants import constant
from torchsim.core.images import DataRange, check_tensor, prepare
from torchsim.core.numerics import compute_dtype, matmul, quantile
from torchsim.core.ranges import caller_level
from torchsim.texture.maps.algebra import check_finite, sampled, whitening
from torchsim.texture.maps.cells import CELL, COLOURS, DETAILS, LEVELS, Grid, amplitudes_of, cells_of, pool, shrunk
from torchsim.texture.maps.edges import checked_mask, mirrored_outside, without_rim
from torchsim.transforms.windows import gaussian_taps

THRESHOLD = 2.2
"""The default level from which `find_anomalies` reports."""

FALSE_ALARMS = 0.05
"""The default share of good parts that a threshold from references rejects."""

_DARK, _FAINT = 0.02, 2e-3  # Added before the logarithms of levels and of contrasts.
_USUAL_SHARE = 0.9  # Of an image's own cells, those that are taken for sound.
_OWN_WIDTH = 1.0  # In cells, about how far the filters of one cell reach.
_BANDS = 4
_LEAST_REFERENCE = 96  # The side of a square with as many pixels as the references need together.
_CLOSING = 7  # Cells. Gaps narrower than this between odd places are odd too.
_SHARPNESS = 5.0  # That of the soft maximum over the views.
_PLAIN = 0.006  # The contrast of details below which they are mostly rounding.
_PLAIN_NOISE, _LEVEL_NOISE = 0.25, 0.01  # What the features of a plain surface, and any level, are taken to vary by.
_CLIPPED, _BRIGHT = 0.98, 0.7  # Glare is clipped, and unlike a white spot it has bright surroundings.
_PIT_WIDTH, _PIT_FLOOR, _PIT_WEIGHT = 5, 0.05, 0.46  # In cells; the least unit of depth; as a view's weight.
_OUTERMOST_PITS = 0.75  # The padding makes a trench of any nick in the outermost cells.
_FOLDS = 5
_LEAST_FOR_TAIL = 9
_MOST_POINTS = 1 << 15
_ALLOWED = THRESHOLD - 1  # The excess to which a view's peaks on good samples are turned down.
_SLIGHT = 1.8
_MARGIN = 1.2  # Over the highest excess of references that are too few.
_LEAST_THRESHOLD = 1.01  # References without any noise have peaks of 1, give or take rounding.


class _View(NamedTuple):
    """`sigma` is in cells. Few or widely pooled features stray further in sound texture, and so weigh less."""

    features: slice
    sigma: float
    weight: float


_VIEWS = (
    _View(slice(None), sigma=0.6, weight=1.1),
    _View(slice(None), sigma=2.0, weight=0.8),
    # Among all the energies, a change of these few would be lost.
    _View(slice(DETAILS.start, LEVELS.start + 1), sigma=2.5, weight=0.6),
    _View(slice(LEVELS.start, COLOURS.start + 2), sigma=2.0, weight=0.08),
)
_OWN_VIEWS = 1 + len(_VIEWS)


def _illumination_normalised(cells: Tensor) -> Tensor:
    """Raw cells, changed in place to logarithms that the light's strength and slow changes do not move."""
    levels = (cells[..., LEVELS].clamp_min(0) + _DARK).log()
    near = pool(levels[..., :1], 3)
    light = near.exp()
    for amplitudes in amplitudes_of(cells):
        amplitudes.div_(light).add_(_FAINT).log_()
    cells[..., COLOURS.start : COLOURS.start + 2] /= light
    surround = pool(levels[..., :1], 40)
    cells[..., LEVELS] = levels - torch.cat([surround, near, near], -1)
    return cells


class _Gaussian(NamedTuple):
    """What sound cells are like in one view: what `noise` adds to their squared distances, and their `median`."""

    mean: Tensor
    whiten: Tensor
    noise: Tensor
    median: Tensor

    def mahalanobis(self, cells: Tensor) -> Tensor:
        """The Mahalanobis distance of (..., F) cells, in medians."""
        if cells.shape[-1] != len(self.mean):
            raise ValueError("only one of image and reference is RGB; convert it, or set colour=False (--grey)")
        mean, whiten, noise, median = (part.to(cells) for part in self)
        whitened = matmul(cells, whiten).sub_(matmul(mean[None], whiten))
        return torch.linalg.vector_norm(whitened, dim=-1).hypot(noise) / median


def _fit_gaussian(points: Tensor, view: _View, contrast: float, kept: Tensor | None = None) -> _Gaussian:
    """As if all cells had a little more noise, so that a plain surface's rounding and JPEG's blocks do not count.

    Points that are not `kept` get no weight. To take them out, the host would have to wait for their number.
    """
    noise = points.new_full((COLOURS.stop,), _PLAIN_NOISE / (1 + (contrast / _PLAIN) ** 2))
    noise[LEVELS.start : COLOURS.start + 2] = _LEVEL_NOISE
    noise = noise[view.features][: points.shape[1]] / math.hypot(view.sigma, _OWN_WIDTH)
    if kept is None:
        mean = points.mean(0)
        residues = points - mean
    else:
        weights = kept[:, None].to(points.dtype)
        weights /= weights.mean()
        residues = points * weights
        mean = residues.mean(0)
        torch.sub(points, mean, out=residues).mul_(weights.sqrt())
    whiten = whitening(residues, floor=0, ridge=0.3, noise=noise)
    return _Gaussian(mean, whiten, torch.linalg.vector_norm(whiten * noise[:, None]), median=mean.new_ones(()))


def _held_out_distances(points: Tensor, view: _View, contrast: float) -> Tensor:
    """How far each of some bands of a reference lies from the others. Its own fit flatters a small reference."""
    bands = points.tensor_split(_BANDS)
    others = [torch.cat(bands[:number] + bands[number + 1 :]) for number in range(_BANDS)]
    return torch.cat(
        [_fit_gaussian(rest, view, contrast).mahalanobis(band) for band, rest in zip(bands, others, strict=True)]
    )


def _robust_gaussian(points: Tensor, view: _View, contrast: float, *, all_sound: bool) -> _Gaussian:
    """From (P, F) cells. Unless they are `all_sound`, the oddest are left out, and then again."""
    usual = _fit_gaussian(points, view, contrast)
    for _ in range(0 if all_sound else 2):
        distances = usual.mahalanobis(points)
        usual = _fit_gaussian(points, view, contrast, kept=distances <= quantile(distances, _USUAL_SHARE))
    distances = _held_out_distances(points, view, contrast) if all_sound else usual.mahalanobis(points)
    return usual._replace(median=quantile(distances, 0.5))


def _fit_references(samples: list[list[Tensor]], contrast: float) -> list[_Gaussian]:
    """From each reference's points in each view."""
    step = math.ceil(sum(len(each[0]) for each in samples) / _MOST_POINTS)
    return [
        _robust_gaussian(torch.cat([each[number][::step] for each in samples]), view, contrast, all_sound=True)
        for number, view in enumerate(_VIEWS)
    ]


def _border_factor(cells: Tensor, view: _View) -> Tensor:
    """The (h, w) factor by which sound texture strays further near the border, where fewer cells are pooled."""
    sigma = math.hypot(view.sigma, _OWN_WIDTH)
    reach = math.ceil(2.5 * sigma)
    taps = constant(gaussian_taps(2 * reach + 1, sigma), cells)
    factors = []
    for length in cells.shape[1:3]:
        weights = functional.pad(cells.new_ones(length), (reach, reach)).unfold(0, len(taps), 1) * taps
        deviations = torch.linalg.vector_norm(weights, dim=1) / weights.sum(1)
        factors.append(deviations / deviations.min())
    return torch.outer(*factors)


def _black_top_hat(darkest: Tensor) -> Tensor:
    """The black top-hat of (h, w) logarithms: deep in cracks and holes, and 0 at a step or a slope, as of a rim."""
    padded = functional.pad(darkest[None], (_PIT_WIDTH - 1,) * 4, "replicate")
    closed = -functional.max_pool2d(-functional.max_pool2d(padded, _PIT_WIDTH, 1), _PIT_WIDTH, 1)
    depths = pool((closed - darkest)[..., None], 0.5)[0, ..., 0]
    depths[:: max(len(depths) - 1, 1)] *= _OUTERMOST_PITS
    depths[:, :: max(depths.shape[1] - 1, 1)] *= _OUTERMOST_PITS
    return depths


class _Surface:
    """The cells of one (C, H, W) image, with the (h, w) share of each that is searched."""

    def __init__(self, image: Tensor, mask: Tensor | None, colour: bool, name: str) -> None:
        image = image if mask is None else mirrored_outside(image, mask)
        cells = cells_of(image[None], colour)
        check_finite(cells, name)
        self.is_blank = bool((image == image[:, :1, :1]).all())
        self.pits = _black_top_hat((cells[0, ..., LEVELS.start + 1].clamp_min(0) + _DARK).log())
        self.searched = torch.ones_like(self.pits)
        self._chosen: Tensor | slice = slice(None)
        if mask is not None:
            self.searched = functional.avg_pool2d(mask[None].to(cells), CELL, ceil_mode=True)[0]
            self._chosen = (sampled(self.searched[..., None], 2)[:, 0] >= 0.5).nonzero()[:, 0]
            if len(self._chosen) == 0:
                raise TooSmallError("mask leaves too little to show what is usual; widen it")
        self.contrast = float(quantile(self.points(cells[0, ..., DETAILS.start, None])[:, 0], _USUAL_SHARE))
        clipped = pool((cells[..., LEVELS.stop - 1, None] > _CLIPPED).to(cells), 2)[0]
        bright = ((pool(cells[..., LEVELS.start, None], 8)[0, ..., 0] - _BRIGHT) / 0.1).clamp(0, 1)
        self.glare = bright * (clipped[..., 0] - quantile(self.points(clipped)[:, 0], 0.5)).clamp_min(0)
        self.cells = _illumination_normalised(cells)

    def seen(self, view: _View) -> Tensor:
        return pool(self.cells[..., view.features], view.sigma)[0]

    def points(self, seen: Tensor) -> Tensor:
        """(P, F) of the searched ones among (h, w, F) cells."""
        return sampled(seen, 2)[self._chosen].contiguous()

    def excesses(self, learnt: list[_Gaussian]) -> Tensor:
        """(V, h, w) weighted oddness less 1: of pits, in each view by itself, and then in each by what was `learnt`."""
        own, referred = [], []
        for number, view in enumerate(_VIEWS):
            seen, border_factor = self.seen(view), _border_factor(self.cells, view)
            own.append(
                _robust_gaussian(self.points(seen), view, self.contrast, all_sound=False).mahalanobis(seen)
                / border_factor
            )
            if learnt:
                referred.append(learnt[number].mahalanobis(seen) / border_factor)
        weights = constant(tuple(view.weight for view in _VIEWS), self.cells)[:, None, None]
        # Glare hides the texture. The narrowest view still finds any edge within it.
        weights = torch.cat([weights[:1].expand(1, *self.glare.shape), weights[1:] * (1 - self.glare)])
        usual_depth = quantile(self.points(self.pits[..., None])[:, 0], _USUAL_SHARE)
        depths = (self.pits - usual_depth).clamp_min(0) / (usual_depth + _PIT_FLOOR)
        parts = [weights * without_rim(torch.stack(views), self.searched) for views in (own, referred) if views]
        return torch.cat([_PIT_WEIGHT * depths[None], *parts]) * (self.searched > 0)


def _combined(excesses: Tensor) -> Tensor:
    """The (1, h, w) oddness of (V, h, w) excesses."""
    oddness = 1 + ((_SHARPNESS * excesses).logsumexp(0, keepdim=True) - math.log(len(excesses))) / _SHARPNESS
    grown = functional.max_pool2d(oddness, _CLOSING, 1, _CLOSING // 2)
    closed = -functional.max_pool2d(-grown, _CLOSING, 1, _CLOSING // 2)
    return (oddness + closed) / 2


def _tail_level(peaks: list[float], share: float) -> float:
    """The level that a `share` of new peaks exceed, if the top third of these sorted ones fall off exponentially.

    It has the false alarms of the highest peak on average, and depends far less on the luck of one sample.
    """
    count = len(peaks) // 3
    start = peaks[-count - 1]
    rarity = (count + 1) / (share * (len(peaks) + 1))
    return start + sum(peak - start for peak in peaks[-count:]) * (math.pow(rarity, 1 / count) - 1)


class NoPictureError(ValueError):
    """An image is of one value all over, and there is no reference to judge it by."""


class Inspector:
    """`anomaly_map` for any number of images, with the references read once, and a threshold that comes from them.

    Args:
        references: Good samples, each an image or a batch, of any sizes. None judges each image by itself.
        mask: (H, W), nonzero where to search. It holds for every image, and for the references of its size.
        downsample, colour, data_range: As for `feature_map`.

    Examples:
        >>> good = torch.rand(9, 1, 64, 64, generator=torch.Generator().manual_seed(0))
        >>> inspector = Inspector(good)
        >>> flawed = good[0, 0].clone()
        >>> flawed[20:36, 20:36] = 0.5
        >>> len(find_anomalies(inspector(flawed), inspector.threshold(false_alarms=0.1)))
        1
    """

    def __init__(
        self,
        references: Iterable[Tensor] | None = None,
        *,
        mask: Tensor | None = None,
        downsample: int = 1,
        colour: bool = True,
        data_range: DataRange = None,
    ) -> None:
        self._mask = None if mask is None else checked_mask(mask)
        self._downsample = downsample
        self._colour = colour
        self._data_range = data_range
        self._learnt: list[_Gaussian] = []
        self._gains: Tensor | None = None
        self._peaks: list[float] = []
        self._may_be_blank = False
        if references is not None:
            self._learn([references] if isinstance(references, Tensor) else references)

    def _surface(self, image: Tensor, mask: Tensor | None, name: str) -> _Surface:
        if mask is not None:
            mask = functional.avg_pool2d(mask[None].to(image), self._downsample, ceil_mode=True)[0] == 1
        return _Surface(image, mask, self._colour, name)

    def _learn(self, batches: Iterable[Tensor]) -> None:
        references, samples, contrasts = [], [], []
        for batch in batches:
            images = prepare(batch, self._data_range, name="reference")
            unit, grid = shrunk(images, self._downsample, compute_dtype(batch), "reference")
            mask = self._mask if self._mask is not None and self._mask.shape == grid.size else None
            for image in unit:
                surface = self._surface(image, mask, "reference")
                references.append((image, mask, grid))  # Its cells would take several times the memory.
                samples.append([surface.points(surface.seen(view)) for view in _VIEWS])
                contrasts.append(surface.contrast)
                self._may_be_blank |= surface.is_blank
        _check_samples(samples, self._downsample)
        self._learnt = _fit_references(samples, min(contrasts))

        folds = min(len(samples), _FOLDS)
        held_out = []
        for fold in range(folds):
            others = [each for number, each in enumerate(samples) if number % folds != fold]
            learnt = _fit_references(others or samples, min(contrasts))
            for image, mask, grid in references[fold::folds]:
                held_out.append((self._surface(image, mask, "reference").excesses(learnt), mask, grid))
        peaks = torch.stack([excesses.amax((1, 2)) for excesses, _, _ in held_out]).T
        # Parts may differ more from each other than within themselves, and that must not raise the threshold.
        usual_peaks = torch.cat([quantile(peaks[:_OWN_VIEWS], 0.5), 1.5 * peaks[_OWN_VIEWS:].amax(1)])
        self._gains = (_ALLOWED / usual_peaks.clamp_min(_ALLOWED))[:, None, None]
        self._peaks = sorted(float(self._map(*each).max()) for each in held_out)

    def _map(self, excesses: Tensor, mask: Tensor | None, grid: Grid) -> Tensor:
        excesses = excesses if self._gains is None else excesses * self._gains.to(excesses)
        oddness = _combined(excesses[:_OWN_VIEWS])
        if self._learnt:
            referred = _combined(excesses[_OWN_VIEWS:])
            # Slight differences from the references would only bury the image's own, so they count less.
            oddness = oddness.maximum(referred - (_SLIGHT - referred).clamp_min(0))
        oddness = grid.enlarged(oddness)[0]
        return oddness if mask is None else oddness * mask.to(oddness)

    def threshold(self, false_alarms: float = FALSE_ALARMS) -> float:
        """The level that this share of good parts exceed, by the references' held-out peaks. Without any it is 2.2.

        Warns:
            UserWarning: There are under 1 / `false_alarms` − 1 references. The level is then 2.2, or above their peaks.
        """
        if not 0 < check_number("false_alarms", false_alarms) < 1:
            raise ValueError(f"false_alarms must be a share between 0 and 1, such as 0.05, got {false_alarms}")
        if not self._peaks:
            return THRESHOLD
        count = len(self._peaks)
        rank = max(math.ceil((count + 1) * (1 - false_alarms) - 1e-9), 1)
        if rank == count >= _LEAST_FOR_TAIL:
            level = max(_tail_level(self._peaks, false_alarms), _LEAST_THRESHOLD)
            # One or two odd references are no evidence against the default, and must not hide what it finds.
            return min(level, THRESHOLD) if self._peaks[-3] <= THRESHOLD else level
        if rank <= count:
            return max(self._peaks[rank - 1], _LEAST_THRESHOLD)
        level = max(THRESHOLD, 1 + _MARGIN * (self._peaks[-1] - 1))
        warnings.warn(
            f"too few references to set a threshold for {100 * false_alarms:g}% of false alarms: that needs "
            f"{math.ceil(1 / false_alarms - 1 - 1e-9)}, not {count}. The threshold is {level:.2f}, which they all pass",
            stacklevel=caller_level(),
        )
        return level

    def __call__(self, image: Tensor, mask: Tensor | None = None) -> Tensor:
        """The map of an image or a batch. A `mask` replaces the inspector's."""
        images = prepare(image, self._data_range)
        unit, grid = shrunk(images, self._downsample, compute_dtype(image))
        mask = self._mask if mask is None else checked_mask(mask)
        if mask is not None and mask.shape != grid.size:
            raise ValueError(f"mask is {times(mask.shape)}; it must have the image's size, {times(grid.size)}")
        maps = unit.new_empty((len(unit), *grid.size))
        for index, own in enumerate(unit):
            surface = self._surface(own, mask, "image")
            if surface.is_blank and not self._learnt:
                raise NoPictureError(
                    "the image has no picture, as it is one value all over; check its source, or give a reference"
                )
            maps[index] = self._map(surface.excesses(self._learnt), mask, grid)
            if surface.is_blank and not self._may_be_blank:  # Even beside references that are nearly plain.
                maps[index].masked_fill_(maps[index] != 0, 2 * max(THRESHOLD, self._peaks[-1]))
        return images.shaped(maps)


def _check_samples(samples: list[list[Tensor]], downsample: int) -> None:
    if not samples:
        raise ValueError("reference must hold at least one image")
    if sum(len(each[0]) for each in samples) < (_LEAST_REFERENCE // (2 * CELL)) ** 2:
        side = _LEAST_REFERENCE * downsample
        raise TooSmallError(f"the reference is too small to show what is usual; it needs {side}×{side} pixels in all")
    if len({each[0].shape[1] for each in samples}) > 1:
        raise ValueError("some of the references are RGB and some are not; convert them, or set colour=False (--grey)")


def anomaly_map(
    image: Tensor,
    reference: Tensor | Sequence[Tensor] | None = None,
    *,
    mask: Tensor | None = None,
    downsample: int = 1,
    colour: bool = True,
    data_range: DataRange = None,
) -> Tensor:
    """How unlike each place is to the rest of the image, or to good samples. It needs no training, and is detached.

    Args:
        image: (H, W), (C, H, W) or (N, C, H, W). Without a reference, nine tenths of each should be sound.
        reference: Sound samples of the texture, lying the same way: an image, a batch, or a list of any sizes. They
            need 96×96 pixels in all, and more find fainter defects. `Inspector` also takes a threshold from them.
        mask: (H, W), nonzero where to search. The rest plays no part, and is 0 in the map.
        downsample, colour, data_range: As for `feature_map`.

    Returns:
        (N, H, W) or (H, W) distances, as multiples of a sound place's. Sound texture is about 1, and mostly under 2.

    Raises:
        ValueError: An image is one value all over, and there is no reference.

    Examples:
        >>> noise = torch.rand(128, 128, generator=torch.Generator().manual_seed(0))
        >>> noise[40:56, 80:96] = 0.5
        >>> oddness = anomaly_map(noise)
        >>> bool(oddness[48, 88] > 2 > oddness[80:].max())
        True
    """
    return Inspector(reference, mask=mask, downsample=downsample, colour=colour, data_range=data_range)(image)


class Anomaly(NamedTuple):
    """A box, whose `bottom` and `right` lie just outside it, and the highest value within."""

    top: int
    left: int
    bottom: int
    right: int
    peak: float


def find_anomalies(oddness: Tensor, threshold: float = THRESHOLD) -> list[Anomaly]:
    """The connected places where an `anomaly_map` passes a threshold.

    Args:
        oddness: One (H, W) map.
        threshold: In its units.

    Returns:
        A box for each, the oddest first.

    Examples:
        >>> find_anomalies(torch.tensor([[1.0, 3, 4], [1, 1, 1]]))
        [Anomaly(top=0, left=1, bottom=1, right=3, peak=4.0)]
    """
    from scipy import ndimage

    if check_tensor("oddness", oddness).ndim != 2:
        raise ValueError(f"oddness must be one (H, W) map, got {times(oddness.shape)}")
    if oddness.isnan().any():
        raise ValueError("oddness holds NaN, so it cannot say that there is no anomaly")
    values = oddness.detach().float().cpu().numpy()
    labels, _ = ndimage.label(values > check_number("threshold", threshold), structure=[[1] * 3] * 3)
    found = []
    for number, (rows, columns) in enumerate(ndimage.find_objects(labels), 1):
        peak = float(values[rows, columns][labels[rows, columns] == number].max())
        found.append(Anomaly(top=rows.start, left=columns.start, bottom=rows.stop, right=columns.stop, peak=peak))
    return sorted(found, key=lambda anomaly: -anomaly.peak)

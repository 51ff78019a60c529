"""Cutting an image into regions of one texture.

Wide windows are first clustered into too many regions. Those are merged two at a time, the least separable first. After
each step, and at the end with ever narrower windows, every cell is assigned anew by linear discriminants.
"""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchsim.core.checks import check_integer, times
from torchsim.core.images import DataRange, check_tensor, prepare
from torchsim.core.numerics import compute_dtype, matmul
from torchsim.texture.counting import tally
from torchsim.texture.maps.algebra import check_finite, in_float64, sampled, second_moments, whitening
from torchsim.texture.maps.cells import Grid, cells_of, pool, rooted, shrunk

_FIRST_REGIONS = 24
_DIRECTIONS = 24
_LEAST_POINTS = 100  # For each of the first regions, in cells of 8×8 pixels.
_SEPARATE = 20.0  # The `_merging_costs` above which two regions are different textures.
_TEMPERATURE = 4.0  # Neighbouring cells share their pixels, so each one's evidence counts for less.
_NARROWING = (1.5, 3.0), (1.0, 2.5), (1.0, 2.0), (0.7, 2.0)  # In cells, the pooling of features and of votes.
_UNMARKED = -1


class _Labels(NamedTuple):
    """The (h, w) region of each cell, from 0 to below `regions`. That number stays on the host, to save reading it."""

    cells: Tensor
    regions: int


class _Discriminants(NamedTuple):
    """For K regions: the points' (P, K) memberships and projections, their sizes, and their centres' products."""

    members: Tensor
    projections: Tensor
    sizes: Tensor
    products: Tensor


class _Points:
    """(h, w, F) whitened cells, with the (h, w) regions that some of them are marked with.

    `smallness` is how many times fewer cells the image has than one of 512×512, and at least 1. With few cells the
    discriminants fit chance, so they are held back more, and must show more.
    """

    def __init__(self, cells: Tensor, marks: Tensor | None, smallness: float) -> None:
        self.shape = cells.shape[:2]
        self.marks = marks
        self.smallness = smallness
        self.values = cells.flatten(0, 1)
        self.moments = in_float64(second_moments(self.values))

    def discriminants(self, labels: _Labels) -> _Discriminants:
        """What varies within regions is all that varies, less what does between them."""
        members = _one_hot(labels.cells.flatten(), labels.regions, self.values)
        sizes = in_float64(members.sum(0))
        centres = in_float64(matmul(members.mT, self.values)) / sizes[:, None]
        within = self.moments - (centres.mT * sizes) @ centres / sizes.sum()
        ridge = min(0.03 * self.smallness**2, 1.5)
        within.diagonal().add_(ridge * within.diagonal().mean().abs() + 1e-4 * self.moments.diagonal().mean() + 1e-6)
        directions = torch.linalg.solve_ex(within, centres.mT).result
        projections = matmul(self.values, directions.to(members.dtype).to(members.device))
        return _Discriminants(members, projections, sizes, centres @ directions)

    def votes(self, labels: _Labels, sigma: float) -> Tensor:
        """The (h, w, K) chance of each region, pooled over `sigma` cells."""
        found = self.discriminants(labels)
        offsets = (found.products.diagonal() / 2).to(found.members.dtype).to(found.members.device)
        chances = ((found.projections - offsets) / _TEMPERATURE).softmax(1) + 1e-12  # Denormals would be slow.
        return pool(chances.view(1, *self.shape, -1), sigma)[0]

    def settled(self, labels: _Labels) -> _Labels:
        """Labels that follow the marks, numbered from 0 without gaps. The marked regions come first."""
        cells = labels.cells if self.marks is None else torch.where(self.marks == _UNMARKED, labels.cells, self.marks)
        numbers = cells.new_zeros(labels.regions).index_fill_(0, cells.flatten(), 1).cumsum(0)
        return _Labels(numbers[cells] - 1, int(numbers[-1]))

    def reassigned(self, labels: _Labels, sigma: float, least: int) -> _Labels:
        """New labels, unless they would leave fewer than `least` regions."""
        fresh = self.settled(labels._replace(cells=self.votes(labels, sigma).max(2).indices))
        return fresh if fresh.regions >= min(least, labels.regions) else labels


def _one_hot(labels: Tensor, count: int, like: Tensor) -> Tensor:
    return like.new_zeros(len(labels), count).scatter_(1, labels[:, None], 1)


def _nearest(points: Tensor, centres: Tensor, is_empty: Tensor) -> Tensor:
    return (matmul(points, centres.mT) - (centres.square().sum(1) / 2).masked_fill(is_empty, math.inf)).max(1).indices


def _clustered(cells: Tensor, count: int, seed: int) -> _Labels:
    """The labels of k-means++ in the directions of the most variation. Some may be unused."""
    sample = sampled(cells)
    directions = torch.linalg.eigh(second_moments(sample).cpu().double())[1][:, -_DIRECTIONS:]
    directions = directions.to(cells.dtype).to(cells.device)
    points = matmul(sample, directions)
    # The largest weight over an exponential draw is a weighted choice. The CPU draws, so that all devices choose alike.
    generator = torch.Generator().manual_seed(seed)
    draws = points.new_empty((count, len(points)), device="cpu")
    for row in draws:
        row.exponential_(generator=generator)
    chosen = []
    gaps = points.new_ones(len(points))
    for number, row in enumerate(draws.to(points.device)):
        chosen.append(points[((gaps + 1e-12) / row).argmax(0, keepdim=True)])
        own = (points - chosen[-1]).square().sum(1)
        gaps = torch.minimum(gaps, own) if number else own
    centres = torch.cat(chosen)
    sizes = points.new_ones(count)
    for _ in range(8):
        members = _one_hot(_nearest(points, centres, sizes == 0), count, points)
        sizes = members.sum(0)
        centres = matmul(members.mT, points) / sizes.clamp_min(1)[:, None]
    labels = _nearest(matmul(cells.flatten(0, 1), directions), centres, sizes == 0)
    return _Labels(labels.view(cells.shape[:2]), count)


def _border_lengths(labels: Tensor, count: int) -> Tensor:
    pairs = [(labels[1:] * count + labels[:-1]).flatten(), (labels[:, 1:] * count + labels[:, :-1]).flatten()]
    lengths = tally(torch.cat(pairs)[None], count**2).view(count, count)
    return in_float64(lengths + lengths.mT)


def _harmonic(sizes: Tensor) -> Tensor:
    return sizes[:, None] * sizes / (sizes[:, None] + sizes)


def _merging_costs(points: _Points, labels: _Labels) -> Tensor:
    """(K, K): the squared gap between two regions' centres, over their variance along it.

    It is lowered for a long border, as parts of one texture have, and for a region with few cells away from its
    borders. That is small, or only the passage from one texture to the next.
    """
    members, projections, sizes, products = points.discriminants(labels)
    own = products.diagonal()
    squared_gaps = own[:, None] + own - 2 * products
    along_gaps = projections.gather(1, labels.cells.view(-1, 1)) - projections
    squares = in_float64(matmul(members.mT, along_gaps.square())) / sizes[:, None]
    variances = (squares - (own[:, None] - products).square()).clamp_min(0) / (squared_gaps + 1e-9)
    separations = squared_gaps / ((variances + variances.mT) / 2 + 1e-3)
    borders = _border_lengths(*labels).fill_diagonal_(0)
    entanglement = borders / _harmonic(sizes).sqrt()
    support = _harmonic((sizes - borders.sum(1)).clamp_min(1))
    return (separations * support / (support + 20) / (1 + 0.05 * entanglement)).fill_diagonal_(math.inf)


def _merged(points: _Points, labels: _Labels, regions: int | None) -> _Labels:
    """Labels with so many `regions`, or as many as are separable. Marked regions are never joined."""
    least = regions or 1
    for _ in range(3):
        labels = points.reassigned(labels, 1.5, least)
    while labels.regions > least:
        costs = _merging_costs(points, labels)
        if points.marks is not None:
            costs[:least, :least] = math.inf
        cheapest = costs.flatten().min(0)
        cost, place = torch.stack([cheapest.values, cheapest.indices.to(costs.dtype)]).tolist()
        if regions is None and cost > _SEPARATE * min(points.smallness, 4) ** 0.15:
            break
        first, second = sorted(divmod(int(place), len(costs)))
        joined = labels.cells.masked_fill(labels.cells == second, first)
        labels = points.reassigned(_Labels(joined - (joined > second).long(), labels.regions - 1), 1.5, least)
    return labels


def _marks_of_cells(marks: Tensor, side: int, shape: torch.Size) -> Tensor:
    """(H, W) marks for cells of this side. A cell with several takes the highest."""
    padded = functional.pad(
        marks, (0, shape[1] * side - marks.shape[1], 0, shape[0] * side - marks.shape[0]), value=_UNMARKED
    )
    return padded.view(shape[0], side, shape[1], side).amax((1, 3))


def _following(labels: _Labels, marks: Tensor, regions: int) -> _Labels:
    """Each cluster with marks joins the region that most of them name. The others are numbered after the regions."""
    clusters, count = labels
    pairs = clusters * (regions + 1) + (marks - _UNMARKED)
    most, named = tally(pairs[None], count * (regions + 1)).view(count, -1)[:, 1:].max(1)
    return _Labels(torch.where(most[clusters] > 0, named[clusters], clusters + regions), count + regions)


def _votes(cells: Tensor, grid: Grid, regions: int | None, marks: Tensor | None, seed: int) -> Tensor:
    """The (h, w, K) chances of one image's regions, from its rooted cells."""
    coarse = functional.avg_pool2d(cells.permute(2, 0, 1)[None], 2, ceil_mode=True).permute(0, 2, 3, 1)
    wide = pool(coarse, 2)[0]
    # What varies at short range is noise to the clustering.
    whiten = whitening(sampled(pool(coarse, 0.75)[0] - wide), floor=1e-4, ridge=0.3)
    mean = wide.mean((0, 1))
    wide = matmul(wide - mean, whiten)
    narrow = matmul(pool(coarse, 1)[0] - mean, whiten)
    for rows in cells.split(128):  # In place, as a large image has no room for a copy.
        rows.copy_(matmul(rows - mean, whiten))
    cells = cells[None]

    coarse_marks = fine_marks = None
    if marks is not None:
        coarse_marks = _marks_of_cells(marks, 2 * grid.cell, wide.shape)
        fine_marks = _marks_of_cells(marks, grid.cell, cells.shape[1:3])
        if len(coarse_marks[coarse_marks != _UNMARKED].unique()) != regions:
            raise ValueError(f"marks of different regions must lie about {2 * grid.cell} pixels apart, or more")
    count = max(min(_FIRST_REGIONS, wide.shape[:2].numel() // _LEAST_POINTS), 2 * (regions or 1))
    smallness = max(64**2 / wide.shape[:2].numel(), 1)
    labels = _clustered(wide, count, seed)
    points = _Points(narrow, coarse_marks, smallness)
    labels = labels if coarse_marks is None else _following(labels, coarse_marks, regions or 1)
    labels = _merged(points, points.settled(labels), regions)

    doubled = labels.cells.repeat_interleave(2, 0).repeat_interleave(2, 1)
    labels = labels._replace(cells=doubled[: cells.shape[1], : cells.shape[2]])
    pooled_by = None
    for step, (sigma, sigma_of_votes) in enumerate(_NARROWING, 1):
        if sigma != pooled_by:
            del points  # A large image has no room for two.
            points = _Points(pool(cells, sigma)[0], fine_marks, smallness)
            pooled_by = sigma
        if step < len(_NARROWING):
            labels = points.reassigned(labels, sigma_of_votes, regions or 1)
    return points.votes(labels, _NARROWING[-1][1])


def _winners(votes: Tensor, grid: Grid) -> Tensor:
    """The (H, W) region with the most votes, enlarging one at a time."""
    best = grid.enlarged(votes[None, ..., 0])[0]
    labels = torch.zeros_like(best, dtype=torch.int64)
    for region in range(1, votes.shape[2]):
        own = grid.enlarged(votes[None, ..., region])[0]
        labels.masked_fill_(own > best, region)
        best = torch.maximum(best, own)
    return labels


def _segmented(image: Tensor, grid: Grid, regions: int | None, marks: Tensor | None, colour: bool, seed: int) -> Tensor:
    cells = rooted(cells_of(image[None], colour))[0]
    check_finite(cells, "image")
    if marks is None and (image == image[:, :1, :1]).all():  # Its features would differ by rounding alone.
        return image.new_zeros(grid.size, dtype=torch.int64)
    if marks is None:
        labels = _winners(_votes(cells, grid, regions, None, seed), grid)
        by_size = torch.bincount(labels.flatten()).argsort(descending=True, stable=True)
        return by_size.argsort()[labels]
    numbers = marks[marks > 0].unique()
    if len(numbers) == 0:
        raise ValueError("marks must mark some pixels of each image, with numbers from 1")
    places = torch.where(marks > 0, torch.searchsorted(numbers, marks.contiguous()), _UNMARKED)
    return torch.where(marks > 0, marks, numbers[_winners(_votes(cells, grid, len(numbers), places, seed), grid)])


def _checked_marks(marks: Tensor, images: Tensor) -> Tensor:
    """As (N, H, W) int64."""
    count, _, height, width = images.shape
    if check_tensor("marks", marks).shape[-2:] != (height, width) or marks.shape[:-2].numel() not in (1, count):
        raise ValueError(f"marks is {times(marks.shape)}; it must be {height}×{width}, or that for each image")
    if marks.is_floating_point() or (marks.long() < 0).any():
        raise ValueError("marks must be whole numbers: 0 where nothing is marked, and else the region, from 1")
    return marks.to(images.device).long().reshape(-1, height, width).expand(count, -1, -1)


def segment(
    image: Tensor,
    regions: int | None = None,
    *,
    marks: Tensor | None = None,
    downsample: int = 1,
    colour: bool = True,
    seed: int = 0,
    data_range: DataRange = None,
) -> Tensor:
    """Label each pixel by its texture, with no training. Parts of one texture get one label, even where they lie apart.

    Args:
        image: (H, W), (C, H, W) or (N, C, H, W). A region should be some 50 pixels across, or more.
        regions: How many textures there are. By default that is estimated, up to 24.
        marks: In place of that, (H, W) or (N, H, W) whole numbers: a few pixels of each region hold its number, from 1,
            and the rest 0.
        downsample, colour, data_range: As for `feature_map`.
        seed: Decides the first clustering. The global generator is left alone.

    Returns:
        (N, H, W) or (H, W) int64 labels: those of the marks, or else from 0 for the largest region.

    Warns:
        UserWarning: An image has no room for so many `regions`, or is flat, and gets fewer.

    Examples:
        >>> noise = torch.rand(128, 128, generator=torch.Generator().manual_seed(0))
        >>> noise[:, 80:] = noise[:, 80:81]
        >>> segment(noise, regions=2)[64, ::24]
        tensor([0, 0, 0, 0, 1, 1])
    """
    images = prepare(image, data_range)
    seed = check_integer("seed", seed, 0)
    if regions is not None and marks is not None:
        raise ValueError("give regions or marks, and not both; the marks say how many regions there are")
    if regions is not None and check_integer("regions", regions) > 255:
        raise ValueError(f"regions must be at most 255, got {regions}")
    unit, grid = shrunk(images, downsample, compute_dtype(image))
    each_marks = [None] * len(unit) if marks is None else _checked_marks(marks, images.data)
    labels = unit.new_empty((len(unit), *grid.size), dtype=torch.int64)
    for index, own_marks in enumerate(each_marks):
        labels[index] = _segmented(unit[index], grid, regions, own_marks, colour, seed)
        if regions is not None and int(labels[index].max()) + 1 < regions:
            warnings.warn(f"an image is too small or too even for {regions} regions, and has fewer", stacklevel=2)
    return images.shaped(labels)

"""The distribution of a value over all pairs of blocks: its moments, histogram and entropy."""

from functools import partial
from typing import Any, Literal, NamedTuple, Unpack

import torch
from torch import Tensor

from torchsim.affine.deviations import deviations, powers
from torchsim.affine.model import FitOptions, model_from_kernel
from torchsim.affine.pairs import Pairs, Progress, make_pairs
from torchsim.core.checks import check_choice, check_integer, check_number
from torchsim.core.numerics import entropy, safe_sqrt
from torchsim.core.tiling import needs_gradient, tiled
from torchsim.kernels.pairs import ops as kernel
from torchsim.kernels.toolkit.fits import Blocks, BlockSets, take_operands

Quantity = Literal["score", "alpha", "beta"]

_DRAW = 1 << 14  # Pairs drawn at once: fixed, so that a seed draws the same pairs on any device and in any batch.


class Distribution(NamedTuple):
    """A distribution for each image. Gradients reach `mean` and `std`.

    Attributes:
        mean: The mean.
        std: The standard deviation, dividing by the count.
        entropy: The entropy of the histogram, in nats.
        histogram: The share of values in each bin. The end bins also take what lies beyond them.
        edges: The edges of the bins, the same for every image.
    """

    mean: Tensor
    std: Tensor
    entropy: Tensor
    histogram: Tensor
    edges: Tensor

    def reshaped(self, lead: tuple[int, ...]) -> "Distribution":
        """With the batch axis given another shape."""
        mean, std, nats = (part.reshape(lead) for part in self[:3])
        return Distribution(mean, std, nats, self.histogram.reshape(*lead, self.histogram.shape[-1]), self.edges)


class Bins(NamedTuple):
    """`size` equal bins from `low` to `high`."""

    size: int
    low: float
    high: float

    def histogram(self, values: Tensor) -> Tensor:
        """The counts of (B, ...) values. NaN is not counted."""
        position = (values.detach().flatten(1) - self.low) * (self.size / (self.high - self.low))
        index = position.clamp(0, self.size - 1).nan_to_num(self.size).long()
        counts = index.new_zeros(len(index), self.size + 1)
        return counts.scatter_add_(1, index, index.new_ones(()).expand(index.shape))[:, :-1]

    def distribution(self, mean: Tensor, variance: Tensor, counts: Tensor) -> Distribution:
        """The result for (B,) moments and (B, size) counts."""
        shares = counts.to(mean.dtype) / counts.sum(1, keepdim=True) + 0 * mean.detach()[:, None]
        edges = torch.linspace(self.low, self.high, self.size + 1, dtype=mean.dtype, device=mean.device)
        return Distribution(mean, safe_sqrt(variance), entropy(shares), shares, edges)


def make_bins(bins: int, limits: tuple[float, float] | None, default: tuple[float, float]) -> Bins:
    """Check the options of a histogram."""
    limits = default if limits is None else limits
    if not isinstance(limits, (tuple, list)) or len(limits) != 2:
        raise ValueError(f"limits must be (low, high), got {limits!r}")
    low = check_number("limits", limits[0])
    high = check_number("the high end of limits", limits[1], low, exclusive=True)
    return Bins(check_integer("bins", bins), low, high)


def _define(*args: Any) -> tuple[Tensor, Tensor]:
    (ranges, domains), (pivot, settings) = take_operands(args)
    start, stop = settings.start, settings.stop
    rows = ranges.variance.shape[1]

    def part(blocks: Blocks, first: int, last: int) -> Blocks:
        return Blocks(*[tensor[:, first:last] for tensor in blocks])

    def count(some: Pairs) -> tuple[Tensor, Tensor]:
        work = _Accumulator(
            some, settings.quantity, Bins(settings.bins, settings.low, settings.high), progress=None, pivot=pivot
        )
        return some.map_rows(partial(work.tile, count=True), summed=True), work.counts

    model = model_from_kernel(settings.model)
    if not settings.mirrored:
        return count(Pairs(model, part(ranges, start, stop), domains, own=settings.own, start=start))
    sums, counts = count(Pairs(model, part(ranges, start, stop), part(domains, start, rows), own=rows - start))
    if stop == rows:
        return sums, counts
    sums_below, counts_below = count(Pairs(model, part(ranges, stop, rows), part(domains, start, stop)))
    return sums + sums_below, counts + counts_below


kernel.statistics.define(_define)


class _Accumulator:
    """Sums of v − pivot and of its square over pairs, with the histogram counted on the way."""

    def __init__(
        self, pairs: Pairs, of: str, bins: Bins, progress: Progress | None, pivot: Tensor | None = None
    ) -> None:
        self.pairs = pairs
        self.of = of
        self.bins = bins
        self.progress = progress or (lambda done, total: None)
        self.pivot = self._typical() if pivot is None else pivot
        self.counts = self.pivot.new_zeros(len(self.pivot), bins.size, dtype=torch.int64)

    def _typical(self) -> Tensor:
        """Squares are summed about a typical value, so that the variance does not cancel."""
        _, rows, columns = self.pairs.shape
        index = torch.arange(0, rows, max(rows // 64, 1), device=self.pairs.ranges.mean.device)
        with torch.no_grad():
            return self.at(index, (index + rows // 2) % columns, *self.pairs.tensors).mean(1)

    def at(self, rows: Tensor, columns: Tensor, *tensors: Tensor) -> Tensor:
        operands, _ = take_operands(tensors)
        x = Blocks(*[part.index_select(1, rows) for part in operands.ranges])
        y = Blocks(*[part.index_select(1, columns) for part in operands.domains])
        return getattr(self.pairs.model.paired(x, y), self.of)

    def tile(self, tile: Pairs, count: bool = False) -> Tensor:
        values = tile.dense(self.of)
        if count:
            self.counts = self.counts + self.bins.histogram(tile.fill_own(values, torch.nan))
        return powers(tile.fill_own(values - self.pivot[:, None, None], 0))

    def counted(self, *tensors: Tensor) -> Tensor:
        _, rows, columns = self.pairs.shape
        whole = kernel.StatisticsOptions(
            self.pairs.model.for_kernel(),
            own=self.pairs.own,
            mirrored=self.pairs.own == columns and self.pairs.ranges is self.pairs.domains,
            start=0,
            stop=rows,
            quantity=self.of,
            bins=self.bins.size,
            low=self.bins.low,
            high=self.bins.high,
        )
        sums = []
        for settings, done in kernel.in_parts(BlockSets(self.pairs.ranges, self.pairs.domains), whole):
            part, counts = kernel.statistics(*tensors, self.pivot, settings)
            sums.append(part)
            self.counts = self.counts + counts
            self.progress(done, rows)
        return torch.stack(sums).sum(0)

    def _sample(self, samples: int, seed: int, count: bool, start: int, *tensors: Tensor) -> Tensor:
        size = min(_DRAW, samples - start)
        rows = self.pairs.shape[1]
        own = self.pairs.own
        generator = torch.Generator().manual_seed((seed * 1_000_003 + start // _DRAW) % 2**32)
        i = torch.randint(rows, (size,), generator=generator, device="cpu")
        j = torch.randint(self.pairs.choices, (size,), generator=generator, device="cpu")
        if own:
            j = j // (own - 1) * own + (i + 1 + j % (own - 1)) % own
        values = self.at(i.to(self.pivot.device), j.to(self.pivot.device), *tensors)
        if count:
            self.counts = self.counts + self.bins.histogram(values)
            self.progress(start + size, samples)
        return powers(values - self.pivot[:, None])

    def sampled(self, samples: int, seed: int) -> Tensor:
        def counting(*tensors: Tensor) -> Tensor:
            return tiled(partial(self._sample, samples, seed, True), samples, _DRAW, shared=tensors, summed=True)

        again = partial(self._sample, samples, seed, False)
        return tiled(again, samples, _DRAW, shared=self.pairs.tensors, summed=True, shortcut=counting)


def distribution_over(
    pairs: Pairs,
    *,
    of: Quantity,
    bins: int,
    limits: tuple[float, float] | None,
    samples: int | None,
    seed: int,
    progress: Progress | None,
    pooled: int = 1,
) -> Distribution:
    """The distribution over the pairs, with each `pooled` neighbours in the batch taken together."""
    check_choice("of", of, kernel.QUANTITIES)
    of_scores = (0, 1) if pairs.model.criterion == "rmse" else (-1, 1)
    usual = of_scores if of == "score" else (-2, 2)
    work = _Accumulator(pairs, of, make_bins(bins, limits, usual), progress)
    if samples is not None:
        sums = work.sampled(check_integer("samples", samples), check_integer("seed", seed, 0))
    elif of == "score" and needs_gradient(*pairs.tensors):
        work.counted(*[tensor.detach() for tensor in pairs.tensors])  # For the histogram.
        sums = deviations(pairs, pivot=work.pivot)
    else:
        sums = pairs.map_rows(work.tile, summed=True, shortcut=work.counted)
    means = sums / (samples or pairs.shape[1] * pairs.choices)
    shift, mean_square = means.unbind(1)
    mean = (work.pivot + shift).view(-1, pooled)
    variance = (mean_square - shift.square()).view(-1, pooled)
    spread = (variance + (mean - mean.mean(1, keepdim=True)).square()).mean(1)
    return work.bins.distribution(mean.mean(1), spread, work.counts.view(-1, pooled, work.bins.size).sum(1))


def fit_statistics(
    ranges: Tensor,
    domains: Tensor | None = None,
    *,
    of: Quantity = "score",
    bins: int = 100,
    limits: tuple[float, float] | None = None,
    samples: int | None = None,
    seed: int = 0,
    progress: Progress | None = None,
    **options: Unpack[FitOptions],
) -> Distribution:
    """The distribution of the fits of all range blocks by all domain blocks, whose matrix is never held.

    Args:
        ranges: (..., R, values) floats of range 1.
        domains: (..., D, values) floats. By default the ranges, and then a block is not compared with itself.
        of: "score", "alpha" or "beta".
        bins: How many bins the histogram has.
        limits: Its ends: by default (0, 1) for RMS errors, (−1, 1) for SSIM, and (−2, 2) for α and β.
        samples: Draw this many pairs at random, with replacement, in place of all.
        seed: Decides the draw. The global generator is left alone.
        progress: Called as `progress(done, total)` while the work goes on.
        **options: `fit`, `criterion`, `max_alpha`, `zero_mean` and `constants`; see `torchsim.affine.FitOptions`.

    Returns:
        `.mean`, `.std` and `.entropy` with the leading axes, the (..., bins) `.histogram`, and the `.edges` of the
        bins.

    Examples:
        Three flat blocks, which lie 0.2, 0.7 and 0.9 apart:

        >>> blocks = torch.tensor([[0.0, 0.0], [0.2, 0.2], [0.9, 0.9]])
        >>> found = fit_statistics(blocks, fit="identity", bins=2)
        >>> found.mean, found.histogram
        (tensor(0.6000), tensor([0.3333, 0.6667]))
    """
    pairs, lead = make_pairs(ranges, domains, options, own=domains is None)
    found = distribution_over(pairs, of=of, bins=bins, limits=limits, samples=samples, seed=seed, progress=progress)
    return found.reshaped(lead)

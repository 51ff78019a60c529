"""The ops of the fused all-pairs kernels, which fit and reduce each small square of the matrix after its product.

All take the centred values, means and variances of (B, R) range blocks and (B, D) domain blocks, and settings that hold
a `Fitting`. If `own` is not 0, range i skips each domain j ≡ i modulo `own`.

| Op | Also takes | Gives |
|---|---|---|
| `statistics` | A (B,) pivot | The (B, 2) sums of v − pivot and of its square, and the (B, bins) counts of v |
| `best` | | The (B, R, k) numbers of the cheapest domains |
| `average` | (B, D, V) values to carry, and (B, R) sharpness and slack | Σ wα · carried / Σ w, as (B, R, V) |
| `deviations` | Other ranges and domains, and a pivot | The like sums of score − other score − pivot |

The weight w is exp(−sharpness · cost), with the slack forgiven. Only `deviations` has a gradient, and none for its
pivot; its other blocks may have no rows, and their score is then 0. Blocks have one channel, but for `average`.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsim.kernels.devices import Numba, Triton, uses_triton
from torchsim.kernels.differentiable import DifferentiableOperation, only_needed
from torchsim.kernels.operation import Operation
from torchsim.kernels.toolkit.fits import EXAMPLE_FITTING, Blocks, BlockSets, Fitting, take_operands
from torchsim.kernels.toolkit.samples import noise_like, of_type

QUANTITIES = ("score", "alpha", "beta")

_ROW_MULTIPLE = 96
_PAIRS_PER_CALL = 1 << 28  # Between calls of the kernel, progress is reported and Ctrl-C is heard.
_FASTER_ON_TRITON = 64  # A call must also have enough ranges to fill a GPU.
_MOST_BEST = 256  # The kernels keep each list sorted by insertion, which long lists make slow.
_MOST_BEST_ON_TRITON = 64
_MOST_BINS_ON_TRITON = 1023
_MOST_VALUES_ON_TRITON = 256
_MOST_SETS_ON_TRITON = 1 << 14  # Each is padded to a whole tile.
_SAMPLE_DOMAINS = 70  # More than one tile.
_BLOCKS = ("x", "mean_x", "var_x", "y", "mean_y", "var_y")


class PairOptions(NamedTuple):
    """The settings of `average` and `deviations`."""

    model: Fitting
    own: int


class BestOptions(NamedTuple):
    """The settings of `best`."""

    model: Fitting
    own: int
    k: int


class StatisticsOptions(NamedTuple):
    """The settings of `statistics`, which covers the ranges from `start`, to `stop`. See `in_parts`.

    Attributes:
        mirrored: The ranges are the domains. Each product then serves both (i, j) and (j, i), so the call covers the
            pairs whose lesser number lies from `start` to `stop`. It is for the CPU alone.
    """

    model: Fitting
    own: int
    mirrored: bool
    start: int
    stop: int
    quantity: str
    bins: int
    low: float
    high: float


def deviation_arguments(args: Sequence[Any]) -> tuple[BlockSets, BlockSets, Tensor, PairOptions]:
    """The flat arguments of `deviations` as its two matrices, the pivot and the settings."""
    operands, rest = take_operands(args)
    others, (pivot, matrix) = take_operands(rest)
    return operands, others, pivot, matrix


def _arguments(*more: str) -> str:
    return ", ".join(f"Tensor {name}" for name in (*_BLOCKS, *more))


def _variant(*args: Any) -> Hashable:
    """The widths of the tensors and whether they are empty, and the settings that are not plain numbers."""
    *tensors, settings = args
    shapes = [(tensor.shape[2], tensor.shape[1] == 0) for tensor in tensors if tensor.ndim == 3]
    sizes = [getattr(settings, name, None) for name in ("quantity", "bins", "k")]
    return *shapes, settings.model.fit, settings.model.criterion, settings.model.max_alpha < math.inf, *sizes


def _sample_blocks(like: Blocks, count: int, seed: int) -> Blocks:
    _, rows, values = like.centred.shape
    count = count if rows else 0
    centred = noise_like(like.centred, (1, count, values), seed) - 0.5
    mean = noise_like(like.mean, (1, count, like.mean.shape[2]), seed + 1)
    # As if each block had more values, which no other shares. Else all fits of blocks of one or two values would tie.
    unshared = noise_like(like.variance, (1, count), seed + 10) / 20
    return Blocks(centred, mean, variance=centred.square().mean(-1) + unshared)


def _sample_pairs(like: BlockSets, seed: int = 0, domains: int = _SAMPLE_DOMAINS) -> list[Tensor]:
    return [*_sample_blocks(like.ranges, 5, seed), *_sample_blocks(like.domains, domains, seed + 2)]


def _sample_statistics(*args: Any) -> tuple[Any, ...]:
    operands, (*_, settings) = take_operands(args)
    # These limits put no edge of a bin on a value that all pairs share.
    small = settings._replace(own=5, mirrored=False, start=0, stop=5, low=-0.4321, high=1.2345)
    return *_sample_pairs(operands), noise_like(args[0], (1,), seed=4), small


def _sample_best(*args: Any) -> tuple[Any, ...]:
    operands, (*_, settings) = take_operands(args)
    # A bound on α could make all fits tie.
    small = settings._replace(own=5, model=settings.model._replace(max_alpha=max(settings.model.max_alpha, 4.0)))
    return *_sample_pairs(operands, domains=_SAMPLE_DOMAINS + settings.k), small


def _sample_average(*args: Any) -> tuple[Any, ...]:
    operands, (carried, *_, settings) = take_operands(args)
    carried = noise_like(carried, (1, _SAMPLE_DOMAINS, carried.shape[2]), seed=4)
    strengths = 20 * noise_like(carried, (1, 5), seed=5), noise_like(carried, (1, 5), seed=6) / 20
    return *_sample_pairs(operands), carried, *strengths, settings


def _sample_deviations(*args: Any) -> tuple[Any, ...]:
    operands, rest = take_operands(args)
    others, (*_, settings) = take_operands(rest)
    both = *_sample_pairs(operands), *_sample_pairs(others, seed=4)
    return *both, noise_like(args[0], (1,), seed=8), settings._replace(own=5)


def _on_cpu(path: str, sample: Callable[..., Sequence[Any]], settings: Any) -> Numba:
    """A kernel that is checked on a `sample` like blocks of nine values, which stand for all its tensors."""

    def example(dtype: torch.dtype) -> Sequence[Any]:
        centred = of_type(dtype).new_empty((1, 1, 9))
        return sample(*Blocks(centred, centred[..., :1], centred[..., 0]) * 4, settings)

    return Numba(path, large=2**20, example=example)


def _empty_statistics(x: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    return x.new_empty((x.shape[0], 2)), x.new_empty((x.shape[0], rest[-1].bins), dtype=torch.int64)


def _beyond_triton(sets: Tensor, size: int, most: int, what: str) -> str | None:
    if len(sets) > _MOST_SETS_ON_TRITON:
        return f"a GPU and sets of blocks over {_MOST_SETS_ON_TRITON}"
    return f"a GPU and {what} over {most}" if size > most else None


def _too_long_for_triton(x: Tensor, *_: Any) -> str | None:
    return _beyond_triton(x, x.shape[2], _MOST_VALUES_ON_TRITON, "blocks of a length")


_EXAMPLE_STATISTICS = StatisticsOptions(
    EXAMPLE_FITTING, own=0, mirrored=False, start=0, stop=0, quantity="score", bins=7, low=0.0, high=1.0
)
statistics = Operation(
    "pair_statistics",
    title="all-pairs statistics",
    arguments=_arguments("pivot"),
    returns="(Tensor, Tensor)",
    settings=StatisticsOptions,
    shape=_empty_statistics,
    cpu=_on_cpu("pairs.cpu.counts.statistics", _sample_statistics, _EXAMPLE_STATISTICS),
    cuda=Triton(
        "pairs.cuda.counts.statistics",
        variant=_variant,
        sample=_sample_statistics,
        limit=lambda x, *rest: _beyond_triton(x, rest[-1].bins, _MOST_BINS_ON_TRITON, "bins"),
    ),
)
best = Operation(
    "pair_best",
    title="best matches",
    arguments=_arguments(),
    returns="Tensor",
    settings=BestOptions,
    shape=lambda x, *rest: x.new_empty((*x.shape[:2], rest[-1].k), dtype=torch.int64),
    limit=lambda *args: f"k over {_MOST_BEST}" if args[-1].k > _MOST_BEST else None,
    cpu=_on_cpu("pairs.cpu.counts.best", _sample_best, BestOptions(EXAMPLE_FITTING, own=0, k=2)),
    cuda=Triton(
        "pairs.cuda.counts.best",
        variant=_variant,
        sample=_sample_best,
        limit=lambda x, *rest: _beyond_triton(x, rest[-1].k, _MOST_BEST_ON_TRITON, "k"),
    ),
)
average = Operation(
    "pair_average",
    title="all-pairs average",
    arguments=_arguments("carried", "sharpness", "slack"),
    returns="Tensor",
    settings=PairOptions,
    shape=lambda x, mean_x, var_x, y, mean_y, var_y, carried, *_: x.new_empty((*x.shape[:2], carried.shape[2])),
    cpu=_on_cpu("pairs.cpu.sums.average", _sample_average, PairOptions(EXAMPLE_FITTING, own=0)),
    cuda=Triton("pairs.cuda.sums.average", variant=_variant, sample=_sample_average, limit=_too_long_for_triton),
    is_step=True,
)
deviations = DifferentiableOperation(
    "pair_deviations",
    title="all-pairs deviations",
    tensors=[*_BLOCKS, *(f"other_{name}" for name in _BLOCKS), "pivot"],
    settings=PairOptions,
    shape=lambda x, *_: x.new_empty((x.shape[0], 2)),
    cpu=_on_cpu("pairs.cpu.sums.deviations", _sample_deviations, PairOptions(EXAMPLE_FITTING, own=0)),
    cuda=Triton("pairs.cuda.sums.deviations", variant=_variant, sample=_sample_deviations, limit=_too_long_for_triton),
    is_step=True,
)


def in_parts(operands: BlockSets, whole: StatisticsOptions) -> Iterator[tuple[StatisticsOptions, int]]:
    """The calls of `statistics` that cover all ranges, each with how many ranges' worth of work is then done."""
    batch, rows = operands.ranges.variance.shape
    columns = operands.domains.variance.shape[1]
    on_triton = uses_triton(operands.ranges.variance)
    mirrored = whole.mirrored and operands.ranges.variance.is_cpu and not on_triton
    per_call = _PAIRS_PER_CALL * (_FASTER_ON_TRITON if on_triton else 1)
    step = max(per_call // max(batch * columns, 1) // _ROW_MULTIPLE, 1) * _ROW_MULTIPLE
    for start in range(0, rows, step):
        stop = min(start + step, rows)
        done = stop * (2 * rows - stop) // rows if mirrored else stop
        yield whole._replace(mirrored=mirrored, start=start, stop=stop), done


def deviation_gradients(
    backward: Callable[..., Sequence[Tensor]], grad_output: Tensor, args: Sequence[Any]
) -> list[Tensor]:
    """The gradients of `deviations` that its backward op asks for, from a kernel for one side of one matrix.

    `backward(matrix, operands, others, coefficients, of_domains)` gives the three gradients of the ranges or the
    domains in `operands`, where that of a score is coefficients[:, 0] + coefficients[:, 1] · (score − other score).
    """
    *tensors, needed, settings = args
    first, second, pivot, matrix = deviation_arguments([*tensors, settings])
    needs_first, needs_second, needs_pivot, _ = deviation_arguments([*needed, settings])
    gain = 2 * grad_output[:, 1]
    offset = grad_output[:, 0] - gain * pivot

    def of_matrix(operands: BlockSets, others: BlockSets, needs: Any, sign: int) -> list[Tensor]:
        found = []
        for wanted, of_domains in ((needs.ranges, False), (needs.domains, True)):
            if any(wanted):
                coefficients = torch.stack([sign * offset, gain], 1)
                found += only_needed(backward(matrix, operands, others, coefficients, of_domains), wanted)
        return found

    gradients = of_matrix(first, second, needs_first, sign=1) + of_matrix(second, first, needs_second, sign=-1)
    return [*gradients, torch.zeros_like(pivot)] if needs_pivot else gradients

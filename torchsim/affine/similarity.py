"""How well an image's blocks are fitted by its other blocks.

Vrscay (2008), "A simple model for affine self-similarity of images and its applications"
Brunet et al. (2011), "Structural similarity-based affine approximation and self-similarity of images revisited"
Glew (2011), "Self-similarity of images and non-local image processing", master's thesis
"""

from typing import Literal, Unpack

from torch import Tensor

from torchsim.affine.deviations import deviations
from torchsim.affine.layout import BlockOptions, Layout, make_layout
from torchsim.affine.matches import match
from torchsim.affine.model import make_model
from torchsim.affine.pairs import Pairs, Progress
from torchsim.affine.statistics import Distribution, Quantity, distribution_over, make_bins
from torchsim.core.checks import check_choice
from torchsim.core.colour import grey, grey_pair
from torchsim.core.images import DataRange, Images
from torchsim.core.numerics import safe_sqrt
from torchsim.core.tracing import is_among


def image_pairs(
    image: Tensor, source: Tensor | None, data_range: DataRange, layout: Layout, itself: bool = False
) -> tuple[Images, Pairs, tuple[int, int]]:
    """Check an image and the source of its domain blocks, and give its luma, its pairs and its grid of blocks."""
    images = grey(image, data_range)
    others = None if source is None else grey(source, data_range, "source").data[:, None]
    if others is not None and not is_among(len(others), 1, len(images.data)):
        raise ValueError(
            f"source is a batch of {len(others)}; it must be a batch of one, or of {len(images.data)} as image is"
        )
    return images, *layout.pairs(images.data[:, None], others, itself=itself)


def _lead(images: Images) -> tuple[int, ...]:
    return (len(images.data),) if images.batched else ()


def self_similarity(
    image: Tensor,
    *,
    source: Tensor | None = None,
    data_range: DataRange = None,
    of: Quantity = "score",
    bins: int = 100,
    limits: tuple[float, float] | None = None,
    samples: int | None = None,
    seed: int = 0,
    progress: Progress | None = None,
    **options: Unpack[BlockOptions],
) -> Distribution:
    """The distribution of the scores with which each block of an image is fitted by every other.

    `fit` of "identity", "shift" and "affine" (default) gives Cases 1 to 3 of Vrscay (2008), and `domain_scale=2` Case
    4. `criterion="rmse"` (default) reports errors as a share of the range, and "ssim" reports S, not 1 − S.

    Args:
        image: (N, C, H, W), (C, H, W) or (H, W). Colour becomes luma.
        source: An image of any size, or a batch of them, to take the domain blocks from.
        data_range: As for `ssim`.
        of, bins, limits, samples, seed, progress: As for `torchsim.affine.fit_statistics`.
        **options: `block` (8), `fit`, `criterion`, `domain_scale`, `isometries`, `stride`, `space`, `wavelet`,
            `max_alpha` and `constants`; see `torchsim.affine.BlockOptions`.

    Returns:
        `.mean`, `.std`, `.entropy` and `.histogram` for each image, and the `.edges` of the bins.

    Examples:
        >>> import torch
        >>> ramp = torch.linspace(0, 1, 32).expand(32, 32)
        >>> self_similarity(ramp, fit="shift").mean, self_similarity(ramp, fit="identity").mean > 0.3
        (tensor(0.), tensor(True))
    """
    layout = make_layout(options)
    images, pairs, _ = image_pairs(image, source, data_range, layout)
    result = distribution_over(
        pairs, of=of, bins=bins, limits=limits, samples=samples, seed=seed, progress=progress, pooled=layout.groups
    )
    return result.reshaped(_lead(images))


def _row_sums(tile: Pairs) -> Tensor:
    return tile.fill_own(tile.dense("score"), 0).sum(-1)


def self_similarity_map(
    image: Tensor,
    *,
    source: Tensor | None = None,
    data_range: DataRange = None,
    reduce: Literal["mean", "best"] = "mean",
    **options: Unpack[BlockOptions],
) -> Tensor:
    """How well each range block of an image is fitted by the others.

    Args:
        image, source, data_range: As for `self_similarity`.
        reduce: Take the "mean" of a block's scores, or the "best".
        **options: `block` (8), `fit`, `criterion`, `domain_scale`, `isometries`, `stride`, `space`, `wavelet`,
            `max_alpha` and `constants`; see `torchsim.affine.BlockOptions`.

    Returns:
        (N, rows, columns) or (rows, columns) scores, one for each block: RMS errors as a share of the range, or SSIM.
        For wavelets they are the mean over the three orientations.

    Examples:
        Two flat blocks fit each other, but neither fits the stripes:

        >>> import torch
        >>> image = torch.tensor([0.0, 0, 1, 1, 0, 1]).expand(2, 6)
        >>> self_similarity_map(image, block=2, reduce="best")
        tensor([[0.0000, 0.0000, 0.5000]])
    """
    check_choice("reduce", reduce, ("mean", "best"))
    layout = make_layout(options)
    images, pairs, grid = image_pairs(image, source, data_range, layout)
    scores = pairs.map_rows(_row_sums) / pairs.choices if reduce == "mean" else match(pairs, 1).score
    return images.shaped(scores.reshape(-1, layout.groups, *grid).mean(1))


def block_deviation(
    image: Tensor,
    *,
    data_range: DataRange = None,
    bins: int = 100,
    limits: tuple[float, float] | None = None,
    **options: Unpack[BlockOptions],
) -> Distribution:
    """The distribution of each block's standard deviation, or for wavelets of each quadtree's √(energy / nodes).

    That is the error of the fit with α = 0, and so bounds the block's affine error.

    Args:
        image, data_range: As for `self_similarity`.
        bins: How many bins the histogram has.
        limits: Its ends, by default (0, 1).
        **options: `block` (8), `stride`, `space` and `wavelet`; see `torchsim.affine.BlockOptions`. The others there
            are checked, and have no effect.

    Returns:
        A `Distribution` as from `self_similarity`, of deviations as a share of the range.

    Examples:
        A flat block, and one of black and white stripes:

        >>> import torch
        >>> block_deviation(torch.tensor([0.0, 0, 0, 1]).expand(2, 4), block=2).mean
        tensor(0.2500)
    """
    layout = make_layout(options)
    images = grey(image, data_range)
    blocks = layout.cut(images.data[:, None]).flatten(1, 3)
    values = safe_sqrt(make_model(layout.fit, blocks.shape[-1], blocks.dtype).describe(blocks).variance)
    mean = values.mean(1)
    counter = make_bins(bins, limits, (0, 1))
    variance = (values - mean[:, None]).square().mean(1)
    return counter.distribution(mean, variance, counter.histogram(values)).reshaped(_lead(images))


def self_similarity_distance(
    input: Tensor, target: Tensor, *, data_range: DataRange = None, **options: Unpack[BlockOptions]
) -> Tensor:
    """The RMS difference between two images' matrices of scores: how far their patterns of repetition differ.

    By default it is 0 for images that differ only by a shift or a negation of the grey levels, so as a loss it goes
    beside another. Time grows with the square of the number of blocks, and memory linearly.

    Args:
        input, target: Images of one shape, as for `ssim`, but not volumes. Colour becomes luma.
        data_range: As for `ssim`.
        **options: `block` (8), `fit`, `criterion`, `domain_scale`, `isometries`, `stride`, `space`, `wavelet`,
            `max_alpha` and `constants`; see `torchsim.affine.BlockOptions`.

    Returns:
        (N,) distances from 0, in the units of the scores, or a scalar for one image.

    Examples:
        >>> import torch
        >>> image = torch.rand(16, 16, generator=torch.Generator().manual_seed(0))
        >>> bool(self_similarity_distance(1 - image, image) < 1e-4 < self_similarity_distance(image.flip(0), image))
        True
    """
    layout = make_layout(options)
    x, y = grey_pair(input, target, data_range)
    pairs, _ = layout.pairs(x.data[:, None])
    others, _ = layout.pairs(y.data[:, None])
    squares = deviations(pairs, others=others)[:, 1].view(-1, layout.groups)
    return x.shaped(safe_sqrt(squares.mean(1) / (pairs.shape[1] * pairs.choices)))

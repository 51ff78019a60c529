"""Non-local means of whole blocks and of wavelet quadtrees, over the whole image (Glew 2011, chapter 4).

Glew (2011), "Self-similarity of images and non-local image processing", master's thesis
"""

from torch import Tensor

from torchsim.affine.average import average
from torchsim.affine.layout import make_layout
from torchsim.affine.model import Criterion, FitName, FitOptions
from torchsim.affine.pairs import make_pairs
from torchsim.core.checks import check_integer
from torchsim.core.images import DataRange, prepare
from torchsim.core.tracing import fix_sides
from torchsim.denoise.absent import absent_values, filled, restored
from torchsim.denoise.strength import Level, as_plane, noise_plane
from torchsim.transforms.blocks import extract_blocks, fold_blocks
from torchsim.transforms.borders import pad
from torchsim.transforms.quadtrees import from_quadtrees, to_quadtrees


def _covered(planes: Tensor, block: int, stride: int) -> Tensor:
    """The planes, mirrored at the bottom and right until blocks cover them."""
    fix_sides(planes)
    return pad(planes, [(0, max(block - side, (block - side) % stride)) for side in planes.shape[-2:]], "symmetric")


def _strengths(
    unit: Tensor, span: float, h: Level | None, sigma: Level | None, usual: float, criterion: str
) -> tuple[Tensor, Tensor]:
    """The planes of h and σ. By default h is `usual` times σ, and less with more channels."""
    noise = noise_plane(sigma, unit, span)
    if h is not None:
        return as_plane("h", h, unit) / span, noise
    return usual / unit.shape[1] ** 0.25 * noise if criterion == "rmse" else 0 * noise + 0.25, noise


def _in_blocks(plane: Tensor, unit: Tensor, block: int, stride: int) -> Tensor:
    """The (N, R) mean of a plane in each block of the images."""
    covered = _covered(plane.expand(len(unit), 1, *unit.shape[2:]), block, stride)
    return extract_blocks(covered, block, stride=stride).mean((-2, -1)).flatten(1)


def block_nl_means(
    image: Tensor,
    *,
    h: Level | None = None,
    sigma: Level | None = None,
    fit: FitName = "shift",
    block: int = 8,
    stride: int | None = None,
    domain_scale: int = 1,
    isometries: bool = False,
    criterion: Criterion = "rmse",
    max_alpha: float | None = None,
    data_range: DataRange = None,
) -> Tensor:
    """Replace each block by the weighted average of all the image's blocks, itself included, each fitted to it.

    Time grows with the square of the number of blocks. A remainder is completed by a mirror image.

    Args:
        image, criterion, data_range: As for `nl_means`.
        h: The width of the weights, in the same forms as `sigma`. By default it follows from `sigma`, or is a quarter
            of the range for "ssim".
        sigma: The deviation of the noise, in the image's units: a number, an (N,) tensor, or one value for each pixel,
            which is averaged over each block. By default it is estimated.
        fit: Compare and average blocks as they are ("identity"), after a "shift", or after an "affine" map.
        block: The side of a block.
        stride: The step between blocks, by default `block`. Under that, blocks overlap and their estimates are
            averaged.
        domain_scale: With 2, blocks are fitted by decimated larger ones: the multi-parent fractal denoiser.
        isometries: Also try each block in its eight turns and flips.
        max_alpha: A bound on |α| for the affine fit.

    Returns:
        Floats of the image's shape and range, not clipped. NaN, infinity and flat areas stay as they are.

    Examples:
        >>> import torch
        >>> noisy = 0.5 + 0.1 * torch.randn(64, 64, generator=torch.Generator().manual_seed(0))
        >>> bool(block_nl_means(noisy, sigma=0.1).std() < 0.03)
        True
    """
    images = prepare(image, data_range)
    unit = images.unit()
    layout = make_layout(
        {
            "block": block,
            "stride": stride,
            "domain_scale": domain_scale,
            "isometries": isometries,
            "fit": fit,
            "criterion": criterion,
            "max_alpha": max_alpha,
        }
    )
    if layout.stride > block:
        raise ValueError(f"stride must be at most block, {block}, or pixels would be left out; got {stride}")
    absent = absent_values(unit)
    pairs, grid = layout.pairs(_covered(filled(unit, absent), block, layout.stride), itself=True)
    strengths = _strengths(unit, images.span, h, sigma, usual=0.25 if fit == "affine" else 0.5, criterion=criterion)
    spread, noise = [_in_blocks(plane, unit, block, layout.stride) for plane in strengths]
    blocks = average(pairs, h=spread, sigma=noise)
    folded = fold_blocks(blocks.view(len(unit), *grid, unit.shape[1], block, block).movedim(3, 1), stride=layout.stride)
    return restored(images, folded[..., : unit.shape[2], : unit.shape[3]], absent, image.shape)


def wavelet_nl_means(
    image: Tensor,
    *,
    h: Level | None = None,
    sigma: Level | None = None,
    fit: FitName = "identity",
    wavelet: str = "db6",
    levels: int = 3,
    criterion: Criterion = "rmse",
    data_range: DataRange = None,
) -> Tensor:
    """Replace each wavelet quadtree by the weighted average of all those of its orientation, itself included.

    The approximation band is left as it is.

    Args:
        image, criterion, data_range: As for `nl_means`.
        h, sigma: As for `block_nl_means`. `sigma` is the noise in a coefficient, which for an orthogonal wavelet is
            that in a pixel.
        fit: "identity", or "affine", which here only scales. There is no shift fit.
        wavelet: A name from PyWavelets.
        levels: The depth of a quadtree, which covers 2^`levels` pixels a side.

    Returns:
        Floats of the image's shape and range, not clipped. NaN, infinity and flat areas stay as they are.

    Examples:
        >>> import torch
        >>> noisy = 0.5 + 0.1 * torch.randn(64, 64, generator=torch.Generator().manual_seed(0))
        >>> bool(wavelet_nl_means(noisy, sigma=0.1).std() < 0.03)
        True
    """
    images = prepare(image, data_range)
    unit = images.unit()
    side = 2 ** check_integer("levels", levels)
    absent = absent_values(unit)
    quadtrees = to_quadtrees(filled(unit, absent), wavelet=wavelet, levels=levels)
    trees = quadtrees.trees.movedim(1, 4)
    options: FitOptions = {"fit": fit, "criterion": criterion, "zero_mean": True}
    pairs, _ = make_pairs(trees.flatten(4).flatten(2, 3), None, options, channels=unit.shape[1])
    strengths = _strengths(unit, images.span, h, sigma, usual=0.4 if fit == "affine" else 0.7, criterion=criterion)
    # Each image has three orientations.
    spread, noise = [_in_blocks(plane, unit, side, side).repeat_interleave(3, 0) for plane in strengths]
    averaged = average(pairs, h=spread, sigma=noise).view(trees.shape).movedim(4, 1)
    return restored(images, from_quadtrees(quadtrees._replace(trees=averaged)), absent, image.shape)

"""Calls that between them start every Triton kernel, each on odd sizes and strided input.

`python -m tests.ptx.cases TARGET [NAME ...]` runs them as PTX, and prints the kernels that have agreed with float64.
"""

import sys
import warnings
from functools import partial
from typing import NamedTuple

import torch

import torchsim
from tests.helpers import all_close, gradients, noisy_pair, strided
from tests.ptx.machine import emulated_gpu
from torchsim import affine, bilevel, denoise, losses, texture
from torchsim.denoise.groups import Grouping, Stacking, find_groups, regress
from torchsim.denoise.noise_model import photons_of
from torchsim.kernels.networks import ops as layers
from torchsim.perceptual import heads, wasserstein_distortion
from torchsim.texture.artefacts import roughness
from torchsim.texture.patterns import pattern_shares
from torchsim.texture.slabs import projected_slabs


class Case(NamedTuple):
    function: object
    shape: tuple
    trains: bool = True
    tolerance: float = 2e-4
    is_deterministic: bool = True

    def results(self, pair):
        return gradients(self.function, *pair) if self.trains else [self.function(*pair)]

    def check(self):
        """What a kernel does not write stays NaN, as torch fills new memory when it is told to be deterministic."""
        torch.use_deterministic_algorithms(self.is_deterministic)
        torch.manual_seed(0)
        pair = noisy_pair(*self.shape)
        with torchsim.backend("torch"):
            expected = self.results([image.double() for image in pair])
        with torchsim.backend("fused"):
            all_close(self.results([*map(strided, pair)]), expected, self.tolerance)


def levels(image):
    """Whole numbers, among which no comparison is left to rounding."""
    return (9 * image).round() / 255


def in_steps(image, count):
    """Rounded so that sums of products are exact, with the gradient of the image itself."""
    return image + ((count * image).round() / count - image).detach()


def slabs(x, y):
    filters = in_steps(torch.arange(35 * 45).to(x).view(35, 5, 3, 3).sin(), 16)
    return projected_slabs(in_steps(x + y, 64), filters, (0.0, 0.1, 0.35, 0.8, 1.0))


def one_pass(x, y, members):
    grouping = Grouping(patch=3, stride=3, search=13, members=members)
    corners = find_groups((64 * y).round(), grouping)
    return regress(x, y, (0.01 + x * y / 50)[:, :1], corners, grouping, damping=0.7)


def one_pass_in_depth(x, y):
    grouping = Grouping(patch=3, stride=3, search=5, members=9, stacking=Stacking(4, slice_stride=2, slice_reach=1))
    return regress(x, y, 0.01 + x / 50, find_groups((64 * y).round(), grouping), grouping, damping=1.0)


def noise_model(x, y):
    """With its line of photons, and that of a model with one knot."""
    model = denoise.estimate_noise_model(x * y, data_range=1)
    even = model._replace(brightness=model.brightness[:, :1], factor=model.factor[:, :1])
    return torch.cat([field.flatten() for field in (*model, *photons_of(model), *photons_of(even))])


def dice(x, y, masks=False, **options):
    """Under a level of 0.1, the target is ignored."""
    target = y.detach() if masks else (y.detach()[:, :1] * (x.shape[1] - 0.5)).long()
    target = target.masked_fill(y[:, : target.shape[1]] < 0.1, 255)
    return losses.DiceLoss(ignore_index=255, reduction="none", **options)(8 * (x - y), target)


def distances(x, _, share, spacing):
    """To a few zeros, of which each mask has one at least."""
    mask = torch.rand(x.shape, generator=torch.Generator().manual_seed(0)) > share
    mask.flatten(2)[..., 3] = False
    return bilevel.distance_transform(mask.to(x), spacing)


def on_features(function, *options, dtype=None):
    """A function of two maps of (N, H, W, C) features. Their values are exact in a half `dtype`, which kernels get."""

    def call(*images):
        features = [in_steps(image, 64).permute(0, 2, 3, 1) for image in images]
        is_cast = dtype is not None and images[0].dtype == torch.float32
        return function(*[each.to(dtype) if is_cast else each for each in features], *options)

    return call


def lpips_head(x, y):
    return heads.distances(x, y[:1], "lpips", torch.linspace(0, 1, x.shape[3]).to(torch.result_type(x, torch.ones(1))))


def largest(x, y):
    """Many are tied, and many below 0."""
    return layers.max_pool(in_steps(x, 4) - in_steps(y, 4), layers.MaxPooling(relu=True))


def l2_pool(x, y):
    return layers.local_moments(x - y, layers.Pooling(blur=True, downsample="stride", means=False, squares=True))


def split_convolution(x, y):
    kernel = in_steps(torch.arange(4 * 9 * 5).to(x).sin().view(4, 3, 3, 5), 64)
    parts = kernel if x.dtype == torch.float64 else torch.stack([kernel, kernel, 0 * kernel], -1).flatten(3)
    return layers.convolution(x / (1 + y), parts, kernel[:, 0, 0, 0].clone(), layers.Convolution(padding=1, relu=True))


def on_monai(function):
    """MONAI's tensors reach the launchers as they are, and their `new_empty` takes only a tuple."""

    def call(x, y):
        from monai.data import MetaTensor

        return function(MetaTensor(x), MetaTensor(y)).as_tensor()

    return call


CASES = {
    "SSIM, MONAI": Case(on_monai(partial(torchsim.ssim, window_size=3, border="zeros")), (1, 1, 3, 3, 9)),
    "MS-SSIM, MONAI": Case(on_monai(partial(torchsim.ms_ssim, scales=2, window_size=3)), (1, 1, 7, 9)),
    "PSNR, MONAI": Case(on_monai(torchsim.psnr), (2, 1, 5, 9)),
    "SSIM": Case(torchsim.ssim, (2, 1, 27, 71)),
    "SSIM, mask": Case(lambda x, y: torchsim.ssim(x, y, window_size=4, border="reflect", mask=y > 0.3), (1, 2, 7, 67)),
    "SSIM, volume": Case(partial(torchsim.ssim, window_size=3, border="zeros"), (1, 2, 3, 5, 9)),
    "SSIM, terms": Case(lambda x, y: torchsim.ssim_terms(x, y, window_size=3).contrast, (1, 1, 5, 9)),
    "L1 and SSIM": Case(losses.L1SSIMLoss(weight=0.4, window_size=4, border="reflect"), (1, 2, 27, 71)),
    "L1 and SSIM, zeros": Case(losses.L1SSIMLoss(window_size=(4, 5), border="zeros"), (2, 1, 13, 117)),
    "L1 and SSIM, volume": Case(losses.L1SSIMLoss(window_size=(2, 3, 4), border="zeros"), (1, 2, 3, 9, 9)),
    "MS-SSIM, border": Case(losses.MSSSIMLoss(scales=3, window_size=3, border="symmetric"), (2, 2, 9, 14)),
    "MS-SSIM": Case(partial(torchsim.ms_ssim, scales=2, window_size=3), (1, 2, 9, 13)),
    "PSNR": Case(lambda x, y: torchsim.psnr((255 * x).byte(), y.half()), (2, 2, 19, 131), trains=False),
    "PSNR, bytes": Case(
        lambda x, y: torchsim.psnr(*[(255 * image).byte().contiguous() for image in (x, y)]),
        (3, 3, 19, 131),
        trains=False,
        tolerance=1e-6,
    ),
    "PSNR, strided": Case(torchsim.psnr, (2, 2, 19, 131)),
    "PSNR loss": Case(lambda x, y: losses.PSNRLoss()(x.contiguous(), y.contiguous()), (17, 1, 19, 131)),
    "PSNR loss, one target": Case(lambda x, y: losses.PSNRLoss()(x.contiguous(), y[:1].contiguous()), (3, 1, 9, 131)),
    "NL-means": Case(lambda x, y: torchsim.nl_means(x, guide=y, h=0.3, sigma=0.1, patch=3, search=3), (1, 2, 9, 33)),
    "Plain NL-means": Case(lambda x, _: torchsim.nl_means(x, sigma=0.1, search=3), (2, 2, 9, 33), trains=False),
    "Statistics of pairs": Case(lambda x, y: affine.fit_statistics(x, y).mean, (2, 35, 7)),
    "Best matches": Case(lambda x, y: affine.best_matches(x, y, k=3).score, (2, 35, 7), trains=False),
    "Block NL-means": Case(lambda x, _: denoise.block_nl_means(x, block=3, h=0.3), (1, 3, 19, 21), trains=False),
    "Self-similarity": Case(partial(affine.self_similarity_distance, block=3), (1, 1, 19, 21)),
    "LRI": Case(lambda x, _: texture.lri_histogram(levels(x)), (2, 1, 41, 43), trains=False),
    "RI-LRI": Case(lambda x, _: texture.ri_lri_histogram(levels(x), radius=2), (2, 1, 37, 39), trains=False),
    "LBP": Case(lambda x, _: texture.lbp_histogram(levels(x)), (2, 1, 37, 39), trains=False),
    "Soft LRI": Case(partial(texture.lri_distance, radius=2, softness=0.4), (2, 1, 15, 19)),
    "Soft RI-LRI": Case(partial(texture.ri_lri_distance, radius=1, softness=0.4), (2, 1, 13, 19)),
    "Soft LBP": Case(partial(texture.lbp_distance, softness=0.4), (2, 1, 13, 19)),
    "Roughness": Case(lambda x, y: roughness((x * y)[:, 0]), (2, 1, 13, 19)),
    "STSIM-2": Case(partial(torchsim.stsim2, scales=2, orientations=3), (2, 1, 13, 19)),
    "STSIM-M": Case(partial(texture.stsim_m, variances=torch.linspace(0, 1, 82)), (2, 1, 13, 19)),
    "CW-SSIM": Case(losses.CWSSIMLoss(scales=2, orientations=2, window_size=4), (1, 1, 31, 37)),
    "CW-SSIM, odd window": Case(losses.CWSSIMLoss(scales=1, orientations=3), (2, 1, 35, 23)),
    "RI-SCD": Case(losses.RISCDLoss(guard=0), (1, 1, 81, 83)),
    "Soft LEBC": Case(losses.LEBCLoss(softness=0.4), (2, 1, 15, 19), tolerance=2e-3),
    "Soft LEBC, two parts": Case(losses.LEBCLoss(softness=0.4), (1, 1, 19, 21), tolerance=2e-3),
    "LRI⁺": Case(losses.LRIPlusLoss(radius=2, softness=0.4), (2, 3, 13, 19)),
    "Joint patterns": Case(lambda x, y: pattern_shares(levels(x[0]), levels(y[0])), (1, 2, 37, 39), trains=False),
    "Soft LBP, between pixels": Case(
        partial(texture.lbp_distance, points=5, radius=1.5, interpolate=True, softness=0.4), (1, 1, 13, 19)
    ),
    "Contours": Case(losses.APEGHLoss(window_size=19), (1, 2, 23, 41)),
    "Contours, with pixels left out": Case(
        lambda x, y: losses.GradientHistogramLoss(ignore_index=1)(x, y.clamp_max(0.75) + (y > 0.75) / 4), (1, 2, 35, 41)
    ),
    "Regression, volume": Case(one_pass_in_depth, (2, 1, 5, 5, 7), is_deterministic=False),
    "Distances": Case(partial(distances, share=0.004, spacing=(1.3, 0.7)), (2, 1, 19, 75), trains=False),
    "Distances, volume": Case(partial(distances, share=0.05, spacing=(3, 1, 2)), (1, 2, 5, 11, 13), trains=False),
    "Noise model": Case(noise_model, (2, 3, 43, 47)),
    "LPIPS's head": Case(on_features(lpips_head), (2, 24, 7, 9)),
    "LPIPS's head, bfloat16": Case(on_features(lpips_head, dtype=torch.bfloat16), (1, 64, 5, 7), tolerance=1e-2),
    "VGG's head": Case(on_features(heads.distances, "l1", dtype=torch.float16), (2, 64, 5, 9), tolerance=2e-3),
    "DISTS's head": Case(on_features(heads.channel_moments), (2, 136, 13, 11)),
    "DISTS's head, RGB": Case(on_features(heads.channel_moments), (2, 3, 13, 11)),
    "DISTS's pooling": Case(on_features(l2_pool), (2, 8, 13, 10)),
    "Max pooling": Case(on_features(largest), (2, 8, 7, 11)),
    "Max pooling, bfloat16": Case(on_features(largest, dtype=torch.bfloat16), (2, 8, 7, 11), tolerance=1e-2),
    "Max pooling, float16": Case(on_features(largest, dtype=torch.float16), (1, 64, 5, 6), tolerance=2e-3),
    "Split convolution": Case(on_features(split_convolution), (2, 5, 13, 11), tolerance=2e-6),
    "Wasserstein distortion": Case(
        partial(wasserstein_distortion, sigma=6, net=lambda images: images), (2, 8, 13, 18), tolerance=1e-3
    ),
    "Dice": Case(partial(dice, cross_entropy=0.5, weight=(1, 2, 3)), (2, 3, 19, 31)),
    "Dice, many classes": Case(partial(dice, alpha=0.2, include_background=False), (2, 37, 3, 5, 7)),
    "Dice, sigmoid": Case(partial(dice, masks=True, activation="sigmoid", cross_entropy=1), (2, 2, 19, 31)),
    "Slabs": Case(slabs, (2, 5, 35, 39)),
    "Regression": Case(partial(one_pass, members=5), (2, 2, 7, 9), is_deterministic=False),
    "Regression, large groups": Case(partial(one_pass, members=41), (1, 1, 9, 11), is_deterministic=False),
}


def main(target, *names):
    warnings.simplefilter("error")
    with emulated_gpu(int(target)) as kernels:
        for name in names or CASES:
            print(name, file=sys.stderr)
            CASES[name].check()
    print(*sorted(kernels))


if __name__ == "__main__":
    main(*sys.argv[1:])

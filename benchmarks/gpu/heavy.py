"""The rows of the heavy operations: all pairs of blocks, denoising and segmentations."""

from functools import cache, partial
from typing import NamedTuple

import torch
from torch.nn import functional

import torchsim
from benchmarks.gpu.others import by_definition
from benchmarks.gpu.rows import Peer, Row, step
from benchmarks.gpu.structural import BATCH, FULL_HD
from torchsim import affine, bilevel, denoise, losses, transforms
from torchsim.codecs import fractal
from torchsim.core.checks import times

bm3d, cupy, ndimage = map(Peer, ["bm3d_triton", "cupy", "cupyx.scipy.ndimage"])
monai_metrics, monai_losses = map(Peer, ["monai.metrics", "monai.losses"])

SIGMA = 25 / 255
CLASSES = 4


def _bare_products(image):
    blocks = transforms.extract_blocks(image, 8).reshape(-1, 64)
    for some in blocks.split(8192):
        some @ blocks.T


def _beside_its_definition(name, function, inputs):
    return Row(name, function, inputs, yardsticks={"its definition": partial(by_definition, function)})


def _all_pairs(bench):
    for side in (512, 2048):
        image, matmul = bench.images(1, 1, side, side, count=1), {"a bare matmul": _bare_products}
        yield Row("best matches", partial(affine.self_similarity_map, reduce="best"), image, yardsticks=matmul)
        yield Row("self_similarity", torchsim.self_similarity, image, yardsticks=matmul)
    yield _beside_its_definition("fractal.collage", fractal.collage, bench.images(1, 1, 512, 512, count=1))


def _denoising(bench):
    peers = {"bm3d-triton": lambda x: bm3d.denoise(x, SIGMA)}
    told = {name: partial(getattr(denoise, name), sigma=SIGMA) for name in ("nl_regression", "nl_means")}
    for shape in ((1, 1, 512, 512), (1, 3, 512, 512), (1, 1, *FULL_HD[2:]), FULL_HD):
        image = bench.images(*shape, count=1, least=32)
        yield Row("nl_regression", told["nl_regression"], image, peers)
        yield Row("nl_regression, blind", denoise.nl_regression, image, peers, {"given sigma": told["nl_regression"]})
    for shape in ((1, 1, 512, 512), FULL_HD):
        image = bench.images(*shape, count=1, least=32)
        yield Row("nl_regression, low", partial(told["nl_regression"], effort="low"), image, peers)
        yield _beside_its_definition("nl_means", told["nl_means"], image)
    yield _beside_its_definition("nl_regression", told["nl_regression"], bench.images(1, 1, 64, 64, count=1, least=32))
    yield _beside_its_definition("nl_regression", told["nl_regression"], bench.images(*BATCH, count=1, least=32))
    for name, denoiser in told.items():
        yield step(name, lambda x, y, f=denoiser: functional.mse_loss(f(x), y), bench.images(*BATCH, least=32))
    blocks = partial(denoise.block_nl_means, sigma=SIGMA)
    for shape in ((1, 1, 256, 256), BATCH, (8, 3, 512, 512)):
        yield _beside_its_definition("block_nl_means", blocks, bench.images(*shape, count=1))
    trees = partial(denoise.wavelet_nl_means, sigma=SIGMA)
    yield _beside_its_definition("wavelet_nl_means", trees, bench.images(*BATCH, count=1))


class _Regions(NamedTuple):
    """Makes inputs, by `convert`, of smooth random scores for each class."""

    shape: tuple[int, ...]
    device: torch.device
    convert: object

    def __call__(self):
        axes = len(self.shape) - 2
        coarse = torch.rand(self.shape[0], CLASSES, *[(8, 12, 12), (20, 20)][axes == 2], device=self.device)
        return self.convert(functional.interpolate(coarse, self.shape[2:], mode=["trilinear", "bilinear"][axes == 2]))

    def __str__(self):
        return times(self.shape)


def _labels(scores):
    return scores.roll(2, 3).argmax(1, keepdim=True), scores.argmax(1, keepdim=True)


def _one_zero(scores):
    """The furthest that a distance transform has to look."""
    mask = torch.ones_like(scores[:, :1], dtype=torch.bool)
    mask[..., 0, 0, 0] = False
    return (mask,)


def _small_organs(scores):
    """The labels of the volume's first eighth."""
    depth, height, width = [side // 2 for side in scores.shape[2:]]
    return [
        functional.pad(each[..., :depth, :height, :width], (0, width, 0, height, 0, depth)) for each in _labels(scores)
    ]


def _with_one_hot(scores):
    labels = _labels(scores)
    return *labels, *[functional.one_hot(each[:, 0], CLASSES).movedim(-1, 1) for each in labels]


def _in_cupy(name, **options):
    return {"CuPy": lambda masks: [getattr(ndimage, name)(cupy.asarray(mask[0]), **options) for mask in masks]}


def _in_monai(name):
    loss = cache(lambda: getattr(monai_losses, name)(softmax=True, to_onehot_y=True, include_background=True))
    return {"MONAI": lambda x, y: loss()(x, y)}


def _segmentations(bench):
    volume = partial(_Regions, bench.shape(1, 1, 128, 256, 256, least=16), bench.device)
    planes = _Regions(bench.shape(8, 1, 1024, 1024), bench.device, lambda scores: (scores[:, :1] > 0.4,))
    peers = _in_cupy("distance_transform_edt", float64_distances=False)
    for masks in (volume(lambda scores: (_labels(scores)[1] > 0,)), planes):
        yield Row("distance_transform", bilevel.distance_transform, masks, peers)
    cube = _Regions(bench.shape(1, 1, 256, 256, 256, least=16), bench.device, _one_zero)
    yield Row("distance_transform, one zero", bilevel.distance_transform, cube, peers)
    yield Row("label_components", bilevel.label_components, planes, _in_cupy("label"))
    hausdorff = partial(bilevel.hausdorff, classes=CLASSES, percentile=95, include_background=False)
    yield Row("hausdorff at 95%", hausdorff, volume(_labels))
    yield Row("hausdorff at 95%, small organs", hausdorff, volume(_small_organs))
    peers = {"MONAI": lambda x, y, *one_hot: monai_metrics.compute_dice(*one_hot)}
    yield Row("dice", lambda x, y, *_: bilevel.dice(x, y, classes=CLASSES), volume(_with_one_hot), peers)
    ours = losses.OverlapLoss(window_size=None, foreground=1)
    theirs = cache(lambda: monai_losses.DiceLoss(softmax=True, to_onehot_y=True))
    logits = volume(lambda scores: (scores, _labels(scores)[1]))
    yield step("OverlapLoss", lambda x, y: ours(x.softmax(1), y), logits, {"MONAI": lambda x, y: theirs()(x, y)})
    yield step("DiceLoss", losses.DiceLoss(), logits, _in_monai("DiceLoss"))
    patches = _Regions(bench.shape(2, 1, 64, 64, 64, least=16), bench.device, lambda x: (x, _labels(x)[1]))
    both = losses.DiceLoss(cross_entropy=1)
    definition = {"its definition": partial(by_definition, both)}
    for inputs in (logits, patches):
        yield step("DiceLoss with cross-entropy", both, inputs, _in_monai("DiceCELoss"), definition)
    yield step("HausdorffLoss", losses.HausdorffLoss(), patches, _in_monai("HausdorffDTLoss"))


def rows(bench):
    for part in (_all_pairs, _denoising, _segmentations):
        yield from part(bench)

import numpy as np
import pytest
import pywt
import scipy.stats
import torch

from tests.helpers import all_close, close, gradients, noisy_pair, photograph
from tests.reference import affine as reference
from torchsim import affine, self_similarity, self_similarity_distance
from torchsim.io import read_image


@pytest.mark.parametrize(
    ("name", "indices", "mean", "std", "nats"),
    [
        ("lena", (0.27157, 0.30881, 0.58470), 0.0419, 0.0436, 2.35),
        ("mandrill", (0.06793, 0.07296, 0.27356), 0.0890, 0.0478, 2.85),
        ("boat", (0.21219, 0.26152, 0.53926), 0.0516, 0.0512, 2.57),
    ],
)
def test_the_checked_table(data, backend, name, indices, mean, std, nats):
    image = read_image(data / "classic" / f"{name}.png")
    close(
        [self_similarity(image, fit=fit, criterion="ssim").mean for fit in ("identity", "shift", "affine")],
        indices,
        1e-5,
    )
    result = self_similarity(image)
    close([result.mean, result.std], [mean, std], 1e-4)
    close(result.entropy, nats, 0.01)


def turned(blocks, side):
    squares = blocks.view(-1, side, side).numpy()
    turns = [np.rot90(flipped, k, (1, 2)) for flipped in (squares, squares[:, :, ::-1]) for k in range(4)]
    return torch.from_numpy(np.concatenate(turns)).flatten(1)


def test_where_the_domains_come_from(backend):
    image, source = torch.rand(27, 34, dtype=torch.float64), torch.rand(13, 50, dtype=torch.float64)
    ranges, overlapping = reference.blocks(image, 4), reference.blocks(image, 4, 3)
    halved = reference.blocks(image, 8).view(-1, 4, 2, 4, 2).mean((2, 4)).flatten(1)
    cases = [
        ({"domain_scale": 2}, reference.fits(ranges, halved)[2]),
        ({"domain_scale": 2, "isometries": True}, reference.fits(ranges, turned(halved, 4))[2]),
        ({"isometries": True}, reference.off_diagonal(reference.fits(ranges, turned(ranges, 4))[2])),
        ({"source": source}, reference.fits(ranges, reference.blocks(source, 4))[2]),
        ({"stride": 3}, reference.off_diagonal(reference.fits(overlapping, overlapping)[2])),
    ]
    for options, scores in cases:
        close(self_similarity(image, block=4, **options)[:2], [scores.mean(), scores.std(correction=0)], 1e-12)
        rows = scores.view(len(overlapping if "stride" in options else ranges), -1)
        close(affine.self_similarity_map(image, block=4, **options).flatten(), rows.mean(1), 1e-12)
        close(affine.self_similarity_map(image, block=4, reduce="best", **options).flatten(), rows.amin(1), 1e-12)


@pytest.mark.parametrize("scale", [1, 2])
@pytest.mark.parametrize("criterion", ["rmse", "ssim"])
def test_quadtrees_of_one_orientation_are_compared(backend, scale, criterion):
    image = torch.rand(34, 49, dtype=torch.float64)

    def trees(levels, orientation):
        bands = pywt.wavedec2(image[:32, :48].numpy(), "db2", "periodization", levels)[1:3]
        return torch.cat(
            [reference.blocks(torch.from_numpy(band[orientation]), 2**i) for i, band in enumerate(bands)], 1
        )

    matrices = [
        reference.fits(trees(2, o), trees(1 + scale, o), criterion=criterion, zero_mean=True)[2] for o in range(3)
    ]
    scores = torch.cat([reference.off_diagonal(matrix) if scale == 1 else matrix.flatten() for matrix in matrices])
    options = {"block": 4, "space": "wavelet", "wavelet": "db2"}
    result = self_similarity(image, domain_scale=scale, criterion=criterion, **options)
    close(result[:2], [scores.mean(), scores.std(correction=0)], 1e-12)
    close(result.histogram, np.histogram(scores, result.edges)[0] / len(scores), 1e-12)
    energies = torch.cat([trees(2, o) for o in range(3)]).square().mean(1).sqrt()
    close(affine.block_deviation(image, **options).mean, energies.mean(), 1e-12)


def test_a_batch_of_colour_bytes_scores_as_the_luma_of_each(backend):
    images = torch.randint(256, (2, 3, 24, 32), dtype=torch.uint8)
    luma = (images / 255 * torch.tensor([0.299, 0.587, 0.114]).view(3, 1, 1)).sum(1)
    for function in (self_similarity, affine.block_deviation):
        together = function(images)
        assert together.histogram.shape == (2, 100)
        for index in range(2):
            all_close([part[index] for part in together[:4]], function(luma[index])[:4], 1e-5)
        assert function(images[:0]).mean.shape == (0,)


def test_one_source_serves_a_batch(backend):
    images = torch.rand(2, 3, 24, 32)
    close(self_similarity(images, source=images[0]).mean[1], self_similarity(images[1], source=images[0]).mean)


def test_autocast_changes_nothing(backend):
    images = torch.rand(2, 3, 24, 32)
    with torch.autocast("cpu"):
        mixed = self_similarity(images).mean
    assert torch.equal(mixed, self_similarity(images).mean)


def test_block_deviation():
    image = torch.rand(17, 25, dtype=torch.float64)
    values = reference.blocks(image, 8).std(1, correction=0)
    close(affine.block_deviation(image)[:2], [values.mean(), values.std(correction=0)], 1e-12)


def test_the_distance_compares_the_matrices():
    def expected(*images):
        first, second = (reference.fits(*[reference.blocks(image, 4)] * 2, "shift", "ssim")[2] for image in images)
        return reference.off_diagonal(first - second).square().mean().sqrt()

    x, y = noisy_pair(21, 30, dtype=torch.float64)
    actual = gradients(lambda a, b: self_similarity_distance(a, b, block=4, fit="shift", criterion="ssim"), x, y)
    all_close(actual, gradients(expected, x, y), 1e-9)
    close(self_similarity_distance(1 - x, x), 0, 1e-12)


def test_matched_noise():
    image = photograph()[..., 100:164, 200:267]
    noise = affine.matched_noise(image, generator=torch.Generator().manual_seed(1))
    assert noise.shape == image.shape
    assert torch.equal(noise, affine.matched_noise(image, generator=torch.Generator().manual_seed(1)))
    before, after = (reference.blocks(picture[0, 0], 8) for picture in (image, noise))
    close(torch.stack(torch.std_mean(after, 1)), torch.stack(torch.std_mean(before, 1)))
    assert self_similarity(noise, criterion="ssim").mean < self_similarity(image, criterion="ssim").mean - 0.05


def test_mutual_information():
    image = (photograph()[0, 0, 100:164, 200:296] * 255).round().byte()
    codes = reference.blocks(image, 32).numpy() >> 4

    def nats(values):
        return scipy.stats.entropy(np.unique(values, return_counts=True)[1])

    expected = [[nats(a) + nats(b) - nats(a.astype(int) * 16 + b) for b in codes] for a in codes]
    close(affine.mutual_information(image, block=32, levels=16), expected, 1e-5)
    close(affine.mutual_information(image, block=32, levels=16, softness=1e-6), expected, 1e-5)
    inputs = [torch.rand(8, 12, dtype=torch.float64, requires_grad=True)]
    assert torch.autograd.gradcheck(
        lambda x: affine.mutual_information(x, block=4, levels=4, softness=0.1), inputs, fast_mode=True
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"block": 32}, "16×16, smaller than a block of 32×32"),
        ({"domain_scale": 4}, "smaller than a block of 32×32"),
        ({"block": 16}, "one block"),
        ({"source": torch.rand(4, 4)}, "source is 4×4"),
        ({"source": torch.rand(2, 1, 8, 8)}, "source is a batch of 2"),
        ({"space": "wavelet", "block": 6}, "powers of two"),
        ({"space": "wavelet", "fit": "shift"}, "shift"),
        ({"space": "wavelet", "wavelet": "morl"}, "discrete wavelet"),
        ({"wavelet": "db2"}, 'space="wavelet"'),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        self_similarity(torch.rand(16, 16), **options)

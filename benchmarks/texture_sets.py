"""Mosaics and defects with known answers, for the texture maps."""

import functools

import skimage.data
import torch
from scipy.optimize import linear_sum_assignment
from scipy.stats import rankdata
from torch.nn import functional
from torchvision.io import decode_jpeg, encode_jpeg

import torchsim
from benchmarks.harness import data_folder
from torchsim.core.colour import luma


def read(path):
    return luma(torchsim.io.read_image(path)[None], torch.float32)[0] / 255


def outex_mosaics():
    folder = data_folder() / "mosaics"
    truth = read(folder / "gt.png").unique(return_inverse=True)[1]
    return [(read(path), truth) for path in sorted(folder.glob("0*.png"))]


def magnetic_tiles():
    return [
        (read(path), read(path.with_suffix(".png")) > 0.5) for path in sorted(data_folder().glob("defects/*/*.jpg"))
    ]


def good_tiles():
    return [read(path) for path in sorted(data_folder().glob("good_tiles/*.jpg"))]


def plain_surface(noise, *, scratch=0, falloff=0, colour=False, quality=None, seed=0):
    """8-bit (C, 256, 256) pixels of level 153. `noise`, and the depth of a `scratch` 2 pixels wide, are in levels."""
    down, across = _places(256) / 127.5 - 1
    is_scratch = ((down - 0.4 * across).abs() < 0.009) & (across.abs() < 0.4)
    levels = 153 * (1 - falloff * (down**2 + across**2) / 2) - scratch * is_scratch
    levels = levels * torch.tensor([1, 0.9, 0.7] if colour else [1])[:, None, None]
    levels += noise * torch.randn(levels.shape, generator=torch.Generator().manual_seed(seed))
    image = levels.round().clamp(0, 255).byte()
    return image if quality is None else decode_jpeg(encode_jpeg(image, quality))


@functools.cache
def brodatz():
    """For each of 13 textures, its pictures at seven angles."""
    return [
        [read(path) for path in sorted(folder.iterdir())] for folder in sorted((data_folder() / "rotated").iterdir())
    ]


def clean_textures():
    return [angles[0] for angles in brodatz()] + [
        torch.tensor(getattr(skimage.data, name)()) / 255 for name in ("brick", "grass", "gravel")
    ]


def _draw(generator, *shape):
    return torch.rand(shape, generator=generator)


def _places(side):
    return torch.stack(torch.meshgrid(*[torch.arange(float(side))] * 2, indexing="ij"))


def brodatz_mosaic(count, seed, side=512):
    """Cells with wavy borders, each of another texture at some angle."""
    generator = torch.Generator().manual_seed(1000 * count + seed)
    centres = side * _draw(generator, count, 2)
    while count > 1 and torch.pdist(centres).min() < 0.55 * side / count**0.5:
        centres = side * _draw(generator, count, 2)
    waves = functional.interpolate(_draw(generator, 1, 2, 6, 6) - 0.5, (side, side), mode="bicubic")[0]
    truth = torch.cdist((_places(side) + 50 * waves).flatten(1).T, centres).argmin(1).view(side, side)
    chosen = _draw(generator, len(brodatz())).argsort()[:count]
    textures = torch.stack([brodatz()[kind][int(7 * _draw(generator))][:side, :side] for kind in chosen])
    return textures.gather(0, truth[None])[0], truth


DEFECTS = ("patch", "blur", "scratch", "stain")


def planted(texture, kind, seed):
    """A texture with one defect, and its mask."""
    generator = torch.Generator().manual_seed(seed)
    offsets = _places(len(texture)) - (len(texture) * (0.15 + 0.7 * _draw(generator, 2, 1, 1)))
    angle, radius = torch.pi * _draw(generator), 12 + 16 * _draw(generator)
    along, across = (
        offsets[0] * angle.cos() + offsets[1] * angle.sin(),
        offsets[0] * angle.sin() - offsets[1] * angle.cos(),
    )
    mask = (
        (along.abs() < 2.5 * radius) & (across.abs() < 1.5)
        if kind == "scratch"
        else torch.hypot(along, 1.3 * across) < radius
    )
    others = [each for each in clean_textures() if not torch.equal(each, texture)]
    other = others[int(len(others) * _draw(generator))]
    replacement = {
        "patch": (other - other.mean()) / other.std() * texture.std() + texture.mean(),
        "blur": functional.avg_pool2d(texture[None], 5, 1, 2, count_include_pad=False)[0],
        "scratch": 0.3 * texture + 0.7 * float(_draw(generator) > 0.5),
        "stain": 0.6 * texture,
    }[kind]
    return torch.where(mask, replacement.clamp(0, 1), texture), mask


def accuracy(labels, truth):
    """The share of pixels that are right, under the best pairing of labels."""
    columns = int(truth.max()) + 1
    table = torch.bincount((labels * columns + truth).flatten(), minlength=(int(labels.max()) + 1) * columns).view(
        -1, columns
    )
    return float(table[linear_sum_assignment(table, maximize=True)].sum() / truth.numel())


def auroc(scores, mask):
    """The chance that a pixel of the defect scores above one outside it."""
    ranks, inside = rankdata(scores.flatten().numpy())[mask.flatten().numpy()], int(mask.sum())
    return float((ranks.mean() - (inside + 1) / 2) / (mask.numel() - inside))

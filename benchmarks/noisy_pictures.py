"""Clean pictures of many kinds, and the kinds of noise to put on them. Pictures are (C, H, W) floats of range 1."""

import io
import zlib

import numpy as np
import skimage.data
import torch
from PIL import Image, ImageDraw, ImageFilter, ImageFont
from scipy.ndimage import gaussian_filter
from torch.nn import functional

from benchmarks.harness import data_folder
from torchsim.io import read_image

SIDE = 192
_SHIPPED = "astronaut brick camera cell chelsea coffee coins grass gravel immunohistochemistry moon page rocket text"
_FOLDERS = {
    "photographs": ("kodak/*.png", "classic/*.png", "set5_x4/HR/*.png"),
    "textures": ("clean_textured/[0-9]*.png", "rotated/*/000.png", "mosaics/0[0-3]*.png", "defects/*/*1.jpg"),
    "print": ("clean_textured/small_print.png",),
}


def _tensor(pixels):
    values = torch.from_numpy(np.array(pixels)) / 255
    return values[None] if values.ndim == 2 else values.movedim(-1, 0)


def in_levels(image):
    return (255 * image.clamp(0, 1)).round() / 255


def printed_page(seed, size=14, paper=250, blur=0.7, margin=24):
    random = np.random.default_rng(seed)
    page = Image.new("L", (SIDE + 64, SIDE + 64), paper)
    draw, font = ImageDraw.Draw(page), ImageFont.load_default(size)
    for top in range(margin, page.height - margin - size, size + 2):
        line = ""
        while draw.textlength(line, font) < page.width - 2 * margin - size:
            line += random.choice(list("etaoinshrdlucmfwyp    "))
        draw.text((margin, top), line, fill=20, font=font)
    return _tensor(page.filter(ImageFilter.GaussianBlur(blur)))


def drawing(seed):
    random = np.random.default_rng(seed)
    sheet = Image.new("RGB", (2 * SIDE, 2 * SIDE), (240, 240, 230))
    draw = ImageDraw.Draw(sheet)
    for _ in range(25):
        x, y = np.sort(random.integers(2 * SIDE, size=(2, 2)))
        colour = tuple(random.integers(256, size=3).tolist())
        draw.ellipse([x[0], y[0], x[0] + 50, y[0] + 70], fill=colour, outline="black")
        draw.line([x[0], y[1], x[1], y[0]], fill=colour, width=2)
    return _tensor(sheet.reduce(2))


def cells(seed, count=14):
    """Grainy nuclei on a dark ground."""
    random = np.random.default_rng(seed)
    rows, columns = np.mgrid[:SIDE, :SIDE]
    light = np.zeros((SIDE, SIDE))
    for _ in range(count):
        (row, column), (tall, wide) = random.uniform(0, SIDE, 2), random.uniform(7, 15, 2)
        light += random.uniform(0.4, 1) * (np.hypot((rows - row) / tall, (columns - column) / wide) < 1)
    grain = gaussian_filter(random.normal(size=light.shape), 1.5)
    light = gaussian_filter(light * (1 + 0.2 * grain / grain.std()), 1)
    return torch.tensor(0.02 + 0.98 * light / light.max()).float()[None]


def _views(image, generator):
    """A crop, and one at half the size, where texture is finer. That one is grey."""
    grey = image.mean(0, keepdim=True)
    halved = functional.interpolate(grey[None], scale_factor=0.5, mode="bicubic", antialias=True)[0]
    for suffix, view in {"": image, ", halved": halved}.items():
        if min(view.shape[1:]) >= 128:
            top, left = [
                int(torch.randint(max(side - SIDE, 0) + 1, (), generator=generator)) for side in view.shape[1:]
            ]
            yield suffix, in_levels(view[:, top : top + SIDE, left : left + SIDE])


def clean_pictures(held_out):
    """By kind and name. A third of the sources is `held_out`, by a hash of its name: tune nothing on those."""
    sources = {("photographs", name): _tensor(getattr(skimage.data, name)()) for name in _SHIPPED.split()}
    for kind, patterns in _FOLDERS.items():
        for path in [path for pattern in patterns for path in sorted(data_folder().glob(pattern))]:
            sources[kind, f"{path.parent.name}/{path.stem}"] = read_image(path)[:3] / 255
    found = {}
    for (kind, name), image in sources.items():
        number = zlib.crc32(name.encode())
        if (number % 3 == 0) == held_out:
            views = _views(image, torch.Generator().manual_seed(number))
            found |= {(kind, name + suffix): view for suffix, view in views}
    for seed in (10, 11) if held_out else (0, 1):
        found["print", f"page {seed}"] = printed_page(seed, size=14 - 3 * (seed % 2), paper=250 + 5 * (seed % 2))
        found["drawings", f"drawing {seed}"] = drawing(seed)
        found["cells", f"cells {seed}"] = cells(seed)
    return found


def white(image, sigma):
    return image + sigma / 255 * torch.randn_like(image)


def clipped(image, sigma):
    return in_levels(white(image, sigma))


def correlated(image, sigma, width=0.7):
    noise = torch.from_numpy(gaussian_filter(torch.randn_like(image).numpy(), (0, width, width)))
    return in_levels(image + sigma / 255 * noise / noise.std())


def compressed(image, sigma, quality=80):
    file = io.BytesIO()
    pixels = (255 * in_levels(white(image, sigma))).round().byte().movedim(0, -1).squeeze(-1)
    Image.fromarray(pixels.numpy()).save(file, "JPEG", quality=quality)
    return _tensor(Image.open(file))


def photons(image, peak, read_noise=0.75):
    """White is `peak` photons, and the read noise is in photons too."""
    return (torch.poisson(peak * image) + read_noise * torch.randn_like(image)) / peak


def camera(image, sigma, quality=95):
    """Photons on a Bayer mosaic, which is interpolated, has its colour smoothed, and is compressed.

    `sigma` is about the deviation of the raw noise at middle grey.
    """
    light = image.numpy() ** 2.2
    raw = torch.randn(image.shape[1:]).numpy() * (light + 0.02) ** 0.5 * 2 * sigma / 255
    sites = np.zeros_like(light)
    sites[0, ::2, ::2] = sites[1, ::2, 1::2] = sites[1, 1::2, ::2] = sites[2, 1::2, 1::2] = 1
    noise = gaussian_filter(raw * sites, (0, 0.7, 0.7)) / gaussian_filter(sites, (0, 0.7, 0.7))
    noise = (light + noise * [[[1.4]], [[1]], [[1.3]]] + 0.01).clip(1e-4) ** (1 / 2.2) - (light + 0.01) ** (1 / 2.2)
    grey = np.tensordot([0.3, 0.59, 0.11], noise, 1)
    noise = grey + gaussian_filter(noise - grey, (0, 1.5, 1.5))
    return compressed(image + torch.from_numpy(noise).float(), 0, quality)


def camera_pairs(held_out):
    """Real noisy photographs with the means of many shots, by name. Every third is `held_out`."""
    paths = sorted((data_folder() / "camera_noise").glob("*_real.JPG"))
    return {
        path.stem: (read_image(path) / 255, read_image(path.with_name(path.name.replace("_real", "_mean"))) / 255)
        for number, path in enumerate(paths)
        if (number % 3 == 1) == held_out
    }

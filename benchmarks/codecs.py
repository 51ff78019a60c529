"""MTC beside itself without matches and JPEG, at equal file size, and the codecs' speed: python -m benchmarks.codecs"""

import io
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import skimage.data
import torch
from PIL import Image

import torchsim
from benchmarks.affine import bare
from benchmarks.harness import data_folder, in_turns, report, start
from torchsim.codecs import fractal, mtc

RIVALS = "MTC", "no matches", "optimised JPEG", "standard JPEG"


def jpeg(image, quality, optimize):
    file = io.BytesIO()
    Image.fromarray(image[0].numpy()).save(file, "JPEG", quality=quality, optimize=optimize)
    return 8 * file.tell() / image.numel(), torch.from_numpy(np.array(Image.open(file)))[None]


def scores(decoded, image):
    """The texture metrics are means over 32×32 tiles, which is the scale at which the codec swaps texture."""
    tiles = [torchsim.transforms.extract_blocks(x, 32).reshape(-1, 1, 32, 32) for x in (decoded, image)]
    distance = torchsim.texture_distance(*tiles).mean()
    return np.array([torchsim.psnr(decoded, image), torchsim.stsim2(*tiles).mean(), distance])


def at_size(coded, rate, image):
    """Scores at a rate, interpolated between the two nearest (rate, picture), and the picture of the larger."""
    if rate < min(size for size, _ in coded):
        return np.full(3, np.nan), torch.zeros_like(image)
    below = max((each for each in coded if each[0] <= rate), key=lambda each: each[0])
    above = min((each for each in coded if each[0] > rate), key=lambda each: each[0])
    share = (rate - below[0]) / (above[0] - below[0])
    return (1 - share) * scores(below[1], image) + share * scores(above[1], image), above[1]


def by_mtc(image, **options):
    stream = mtc.encode(image, **options)
    return 8 * len(stream) / image.numel(), mtc.decode(stream), stream


def quality(images):
    print("| Image | Bits a pixel | Matched | PSNR | STSIM-2 | Texture distance |", " / ".join(RIVALS))
    pictures = []
    for name, image in images.items():
        plain = [by_mtc(image, quality=level, metric=None)[:2] for level in range(16, 66, 3)]
        jpegs = [[jpeg(image, level, optimize) for level in range(1, 50)] for optimize in (True, False)]
        for level in (44, 56):
            rate, decoded, stream = by_mtc(image, quality=level)
            results = [(scores(decoded, image), decoded), *[at_size(coded, rate, image) for coded in (plain, *jpegs)]]
            columns = np.array([found for found, _ in results]).T
            cells = [" / ".join(f"{x:.{n}f}" for x in column) for column, n in zip(columns, (1, 3, 2), strict=True)]
            matched = (mtc.block_map(stream) > 2).float().mean()
            print(f"| {name} | {rate:.2f} | {matched:.0%} |", " | ".join(cells), "|", flush=True)
            if level == 44:
                pictures.append(
                    torch.cat([x[:, 230:490, 40:340] for x in (image, *[shown for _, shown in results])], 2)
                )
    path = Path(tempfile.gettempdir(), "torchsim-codecs.png")
    torchsim.io.write_image(path, torch.cat(pictures, 1))
    print(f"Crops of the original and of each rival at the lower rate, from left to right, are in {path}")


def speed(sample, rounds):
    searches = {
        "matmul 4096×64×8192": bare(4096, 8192),
        "collage": partial(fractal.collage, sample),
        "encode": partial(fractal.encode, sample),
    }
    report("Fractal coding of 512×512", in_turns(searches, rounds))
    judges = ("texture_distance", "lri_plus", "stsim2", None)
    coders = {str(metric): partial(mtc.encode, sample, metric=metric) for metric in judges}
    report("MTC of 512×512", in_turns(coders | {"decoding": partial(mtc.decode, mtc.encode(sample))}, rounds=1))


def main():
    rounds, data = start(__doc__).rounds, data_folder()
    landscape = np.array(Image.open(data / "files" / "exif" / "Landscape_1.jpg").convert("L"))
    images = {"landscape": torch.from_numpy(landscape[None, 176:1200, :1024].copy())}
    images |= {name: torch.from_numpy(getattr(skimage.data, name)())[None] for name in ("gravel", "brick")}
    images["barbara"] = torchsim.io.read_image(data / "classic" / "barbara.png")
    images["mandrill"] = torchsim.io.read_image(data / "classic" / "mandrill.png")
    quality(images)
    speed(images["mandrill"], rounds)


if __name__ == "__main__":
    main()

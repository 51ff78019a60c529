"""MTC beside JPEG at equal file size, and the codecs' speed: python -m benchmarks.codecs"""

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


def jpeg(image, quality):
    file = io.BytesIO()
    Image.fromarray(image[0].numpy()).save(file, "JPEG", quality=quality, optimize=True)
    return 8 * file.tell() / image.numel(), torch.from_numpy(np.array(Image.open(file)))[None]


def scores(decoded, image):
    """The texture metrics are means over 32×32 tiles, which is the scale at which the codec swaps texture."""
    tiles = [torchsim.transforms.extract_blocks(x, 32).reshape(-1, 1, 32, 32) for x in (decoded, image)]
    plus = torchsim.lri_plus(*tiles, variant="b", log=True).median()
    return torchsim.psnr(decoded, image), torchsim.ssim(decoded, image), torchsim.stsim2(*tiles).mean(), plus


def main():
    rounds, data = start(__doc__).rounds, data_folder()
    images = {name: torch.from_numpy(getattr(skimage.data, name)())[None] for name in ("grass", "gravel", "brick")}
    images |= {
        name: torchsim.io.read_image(data / "classic" / f"{name}.png")
        for name in ("mandrill", "barbara", "peppers", "zelda")
    }
    sample = images["mandrill"]
    searches = {
        "matmul 4096×64×8192": bare(4096, 8192),
        "collage": partial(fractal.collage, sample),
        "encode": partial(fractal.encode, sample),
    }
    report("Fractal coding of 512×512", in_turns(searches, rounds))
    encoders = {str(metric): partial(mtc.encode, sample, metric=metric) for metric in ("lri_plus", "stsim2", None)}
    large = torch.cat(
        [torch.cat([images[name] for name in row], 2) for row in (("grass", "gravel"), ("mandrill", "barbara"))], 1
    )
    encoders |= {
        "lri_plus, 1024×1024": partial(mtc.encode, large),
        "decoding that": partial(mtc.decode, mtc.encode(large)),
    }
    report("MTC of 512×512", in_turns(encoders, 1, warm=False))
    print("\n| Image | bpp | Matched | PSNR | SSIM | STSIM-2 | log₁₀ LRI⁺ | (MTC / JPEG)")
    pictures = []
    for name, image in images.items():
        # JPEG has only whole qualities, so its sizes set the rates.
        choices = [choice for quality in range(1, 40) if 0.15 <= (choice := jpeg(image, quality))[0] <= 0.4]
        for rate, rival in (choices[0], choices[-1]):
            stream = mtc.encode(image, bpp=rate)
            decoded, matched = mtc.decode(stream), (mtc.block_map(stream) > 2).float().mean()
            cells = zip(scores(decoded, image), scores(rival, image), (1, 3, 3, 1), strict=True)
            sizes = f"{8 * len(stream) / image.numel():.3f} / {rate:.3f}"
            print(
                f"| {name} | {sizes} | {matched:.0%} |", *(f"{a:.{n}f} / {b:.{n}f} |" for a, b, n in cells), flush=True
            )
        pictures.append(torch.cat([x[:, 250:490, 40:280] for x in (image, decoded, rival)], 1))
    path = Path(tempfile.gettempdir(), "torchsim-codecs.png")
    torchsim.io.write_image(path, torch.cat(pictures, 2))
    print(f"Crops of the original, MTC and JPEG at the higher rate, from top to bottom, are in {path}")


if __name__ == "__main__":
    main()

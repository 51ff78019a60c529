"""Scoring a folder of 500 pairs of 512×512 colour PNGs: python -m benchmarks.folders"""

import io
import os
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path

import av
import numpy as np
import skimage.data
import torch
from PIL import Image
from skimage.metrics import structural_similarity

import torchsim
from benchmarks.harness import in_turns, peak_bytes, report, start
from torchsim import cli
from torchsim.evaluate import compare_folders, compare_methods
from torchsim.io.options import ReadOptions
from torchsim.io.reading import read_picture


def make_folders(root, count, size=(512, 512), suffix=""):
    clean = torch.from_numpy(skimage.data.astronaut()).permute(2, 0, 1) / 255
    clean = torch.nn.functional.interpolate(clean[None], size, mode="bicubic")[0]
    for side, image in {"input": clean + 0.02 * torch.randn_like(clean), "target": clean}.items():
        (root / side).mkdir(parents=True)
        paths = [root / side / f"{index}{suffix * (side == 'input')}.png" for index in range(count)]
        torchsim.io.write_image(paths[0], image)
        for path in paths[1:]:
            os.link(paths[0], path)
    return root


def make_subfolders(root, count):
    """One small pair in each."""
    for side in ("input", "target"):
        for index in range(count):
            (root / side / str(index)).mkdir(parents=True)
            torchsim.io.write_image(root / side / str(index) / "a.png", torch.rand(32, 32))
    return root


def run_command(root):
    with redirect_stdout(io.StringIO()):
        cli.main(["compare", str(root / "input"), str(root / "target"), "--table", str(root / "means.md")])


def plain_loop(root):
    for path in (root / "input").iterdir():
        structural_similarity(
            np.array(Image.open(path)), np.array(Image.open(root / "target" / path.name)), channel_axis=2
        )


def decode(root, workers, read=lambda path: read_picture(path, ReadOptions())):
    with ThreadPoolExecutor(workers) as pool:
        list(pool.map(lambda path: read(path) is None, root.glob("*/*.png")))


def make_video(path, frames):
    with av.open(path, "w") as container:
        stream = container.add_stream("mpeg4", width=512, height=512)
        for index in range(frames):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(np.roll(skimage.data.astronaut(), index, 1))))
        container.mux(stream.encode())
    return path


def build_video(path):
    return partial(compare_folders, path, path, workers=0, device="cpu")


def build(root, workers):
    return partial(compare_folders, root / "input", root / "target", ["ssim"], workers=workers, device="cpu")


def main():
    arguments = start(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        few, many = (make_folders(Path(folder, str(count)), count) for count in (50, 500))
        batch = [
            image.repeat(10, 1, 1, 1) for image in torchsim.io.read_pair(few / "input/0.png", few / "target/0.png")
        ]
        contenders = {
            "torchsim": build(many, arguments.threads),
            "decoding alone": partial(decode, many, arguments.threads),
            "SSIM alone": lambda: [torchsim.ssim(*batch) for _ in range(50)],
            "Pillow and scikit-image": partial(plain_loop, many),
        }
        build(few, 0)()
        report("500 pairs", in_turns(contenders, arguments.rounds, warm=False))
        large = make_folders(Path(folder, "large"), 200, (1080, 1920))
        contenders = {
            "torchsim": partial(compare_folders, large / "input", large / "target", device="cpu"),
            "decoding alone": partial(decode, large, arguments.threads),
            "Pillow's decoding alone": partial(decode, large, arguments.threads, lambda path: Image.open(path).load()),
        }
        report("200 pairs at 1080p, SSIM and PSNR", in_turns(contenders, arguments.rounds, warm=False))
        guessed = {count: make_folders(Path(folder, f"x{count}"), count, (32, 32), "_x4") for count in (2000, 20000)}
        commands = {f"{count} pairs": partial(run_command, root) for count, root in guessed.items()}
        report("The command, on small pairs whose names differ", in_turns(commands, 1, warm=False))
        some = make_folders(Path(folder, "methods"), 120)
        methods = {
            f"{count} methods": partial(compare_methods, dict.fromkeys("abc"[:count], some / "input"), some / "target")
            for count in (1, 3)
        }
        report("120 references, SSIM and PSNR", in_turns(methods, arguments.rounds, warm=False))
        trees = {count: make_subfolders(Path(folder, f"tree{count}"), count) for count in (100, 1000)}
        commands = {f"{count} subfolders": partial(run_command, root) for count, root in trees.items()}
        report("The command, with one pair in each subfolder", in_turns(commands, arguments.rounds))
        short, long = (make_video(Path(folder, f"{frames}.mp4"), frames) for frames in (40, 400))
        for path in (short, long):
            print(
                f"Peak extra memory for {path.stem} frames: {peak_bytes(build_video, (short,), (path,)) / 1e6:.0f} MB"
            )
        for root in (few, many):
            print(
                f"Peak extra memory for {root.name} pairs, in one process: "
                f"{peak_bytes(build, (few, 0), (root, 0)) / 1e6:.0f} MB"
            )


if __name__ == "__main__":
    main()

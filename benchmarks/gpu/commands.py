"""The rows of the commands, each as a whole process, on PNG files."""

import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from PIL import Image
from torch.nn import functional

from benchmarks.gpu.networks import random_trunks
from benchmarks.gpu.rows import Row
from benchmarks.gpu.structural import FIVE_SCALES, FULL_HD
from torchsim.core.checks import times
from torchsim.core.processes import usable_cores
from torchsim.demo.experiments import photograph
from torchsim.io import write_image

_MAIN = "import sys; from torchsim.cli import main; sys.exit(main())"


class _Files(NamedTuple):
    """Makes a folder with a.png and b.png, and with `count` links to each in a/ and b/."""

    parent: Path
    size: tuple[int, ...]
    count: int

    def __call__(self):
        folder = Path(tempfile.mkdtemp(dir=self.parent))
        clean = functional.interpolate(photograph()[None], self.size, mode="bilinear")[0].expand(3, -1, -1)
        for side, sigma in {"a": 4, "b": 2}.items():
            write_image(folder / f"{side}.png", (255 * clean + sigma * torch.randn(clean.shape)).clamp(0, 255).byte())
            (folder / side).mkdir()
            for number in range(self.count):
                os.link(folder / f"{side}.png", folder / side / f"{number}.png")
        return (folder,)

    def __str__(self):
        return f"{self.count} of {times(self.size)}"


def _command(words, device, folder):
    """Each run writes into a new folder, so that it finds no earlier result."""
    words = [*words.replace("OUT", Path(tempfile.mkdtemp(dir=folder)).name).split(), "--device", str(device)]
    paths = [str(Path(__file__).parents[2]), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths), "TORCHSIM_COMPILE": "auto"}
    done = subprocess.run([sys.executable, "-c", _MAIN, *words], cwd=folder, env=environment, capture_output=True)
    if done.returncode:
        raise RuntimeError(done.stderr.decode(errors="replace")[-200:])


def _decode(folder):
    with ThreadPoolExecutor(usable_cores()) as pool:
        list(pool.map(lambda path: Image.open(path).convert("RGB").size, folder.glob("[ab]/*.png")))


def rows(bench):
    files = partial(_Files, bench.folder, bench.shape(*FULL_HD, least=FIVE_SCALES)[2:])
    one, many, pillow = files(1), files(3 if bench.is_small else 600), {"Pillow's decoding alone": _decode}
    tasks = {
        "compare, files": ("compare a.png b.png", one, {}),
        "compare, folders": ("compare a b -o OUT/scores.csv", many, pillow),
        "compare, folders with LPIPS": ("compare a b -m ssim psnr ms_ssim lpips -o OUT/scores.csv", many, {}),
        "denoise": ("denoise a.png OUT/clean.png", one, {}),
    }
    with random_trunks(bench):
        for name, (words, inputs, yardsticks) in tasks.items():
            yield Row(name, partial(_command, words, bench.device), inputs, yardsticks=yardsticks, is_process=True)

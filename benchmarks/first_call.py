"""First calls with an empty cache, and a training loop that starts so: python -m benchmarks.first_call"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch

from benchmarks.harness import start
from torchsim.io import write_image

SETUP = "import json, time, torch, torchsim\nx, y = torch.rand(2, 1, 3, 512, 512)\nstart = time.perf_counter()\n"
CALLS = {
    "ssim": "torchsim.ssim(x, y)",
    "MSSSIMLoss step": "torchsim.losses.MSSSIMLoss()(x.requires_grad_(), y).backward()",
    "lri_plus": "torchsim.lri_plus(x, y)",
}
WAYS = {
    "auto": {},
    "torch": {"TORCHSIM_BACKEND": "torch"},
    "wait": {"TORCHSIM_COMPILE": "wait"},
}
LOOP = """
from torchsim.kernels.operation import OPERATIONS
x, y = torch.rand(2, 8, 3, 256, 256)
loss, before, after = torchsim.losses.SSIMLoss(), [], []
while len(after) < 300:
    begun = time.perf_counter()
    loss(x.detach().requires_grad_(), y).backward()
    (after if OPERATIONS["ssim_mean"].runs else before).append((begun - start, time.perf_counter() - begun))
print(json.dumps([before, after]))
"""


def cold(arguments, way):
    """What a new Python with an empty cache prints, and how long it runs."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"OMP_NUM_THREADS": str(torch.get_num_threads()), "NUMBA_CACHE_DIR": cache}
        environment |= {"TORCHSIM_BACKEND": "", "TORCHSIM_COMPILE": ""} | WAYS[way]
        begun = time.perf_counter()
        printed = subprocess.check_output([sys.executable, *arguments], env=environment, text=True)
        return printed, time.perf_counter() - begun


def first_call(call, way):
    return float(cold(["-c", f"{SETUP}{call}\nprint(time.perf_counter() - start)"], way)[0])


def row(name, measure, rounds):
    """The ways take turns. Waiting is timed once, as it is so far from the others."""
    turns = [(measure("auto"), measure("torch")) for _ in range(rounds)]
    cells = [*map(statistics.median, zip(*turns, strict=True)), measure("wait")]
    print(f"| {name} |", *(f"{seconds:.2f} |" for seconds in cells), flush=True)


def loop():
    before, after = json.loads(cold(["-c", SETUP + LOOP], "auto")[0])
    _, waited = json.loads(cold(["-c", SETUP + LOOP], "wait")[0])
    early, late, warm = [1000 * statistics.median(step for _, step in steps) for steps in (before, after, waited)]
    print(f"\nSSIM steps at 8×3×256²: {len(before)} of {early:.0f} ms, and from second {after[0][0]:.0f} {late:.1f} ms")
    longest = max(step for _, step in before + after)
    print(f"The longest took {longest:.2f} s. In a process that waited, a step takes {warm:.1f} ms.")


def main():
    rounds = start(__doc__).rounds
    print("| Seconds, for a 3×512×512 pair |", *(f"{way} |" for way in WAYS))
    for name, call in CALLS.items():
        row(name, lambda way, call=call: first_call(call, way), rounds)
    with tempfile.TemporaryDirectory() as folder:
        files = [str(Path(folder, name)) for name in ("a.png", "b.png")]
        for file in files:
            write_image(file, torch.rand(3, 512, 512))
        row("torchsim compare, whole", lambda way: cold(["-m", "torchsim", "compare", *files], way)[1], rounds)
    loop()


if __name__ == "__main__":
    main()

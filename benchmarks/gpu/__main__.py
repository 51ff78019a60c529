"""Time torchsim beside whichever peers are installed, in turns. The exit code is 1 if a row of torchsim's own fails."""

import argparse
import json
import os
import platform
import sys
import tempfile
from dataclasses import asdict
from importlib import metadata
from pathlib import Path

import torch

import torchsim
from benchmarks.gpu import commands, heavy, networks, others, structural
from benchmarks.gpu.report import print_results, worst_first
from benchmarks.gpu.rows import OURS, Bench
from benchmarks.gpu.timing import measure

SECTIONS = {
    "ssim": structural.family,
    "forms": structural.forms,
    "losses": others.every_loss,
    "scores": others.scores,
    "heavy": heavy.rows,
    "networks": networks.rows,
    "commands": commands.rows,
}


def _parse(words):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"of {', '.join(SECTIONS)} (default: all)")
    parser.add_argument("-k", default="", metavar="TEXT", help="only the rows whose name holds this")
    parser.add_argument("--device", type=torch.device, default="cuda", help="such as cuda:1 or cpu")
    parser.add_argument("--small", action="store_true", help="one call on small inputs, to see that each row runs")
    parser.add_argument("--rounds", type=int, default=5, help="how many turns each contender takes")
    parser.add_argument("-o", "--output", type=Path, default="gpu-benchmark.json", help="default: %(default)s")
    arguments = parser.parse_args(words)
    if unknown := [name for name in arguments.sections if name not in SECTIONS]:
        parser.error(f"there is no section {unknown[0]}; choose from {', '.join(SECTIONS)}")
    if arguments.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("there is no GPU; to try the rows, give --device cpu --small")
    return arguments


def _machine(device):
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else str(device)
    triton = next((found.version for found in metadata.distributions(name="triton")), None)
    versions = {"torchsim": torchsim.__version__, "torch": torch.__version__, "triton": triton}
    return {"device": name, "threads": torch.get_num_threads(), "python": platform.python_version(), **versions}


def main(words=None):
    arguments = _parse(words)
    device, machine = arguments.device, _machine(arguments.device)
    if device.type == "cuda" and device.index is not None:
        torch.cuda.set_device(device)
    torch.manual_seed(0)
    effort = {"rounds": 1, "turn": 0} if arguments.small else {"rounds": arguments.rounds, "turn": 0.04}
    results = []
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(device, arguments.small, Path(folder))
        for section in arguments.sections or SECTIONS:
            for row in SECTIONS[section](bench):
                if arguments.k not in row.name:
                    continue
                print(f"{section}: {row.name}, {row.inputs}", file=sys.stderr, flush=True)
                results = worst_first([*results, measure(section, row, device, **effort)])
                record = {**machine, "small": arguments.small, "rows": [*map(asdict, results)]}
                arguments.output.write_text(json.dumps(record, indent=1))  # So that a run that is cut short has some.
    print(*[f"{name} {value}" for name, value in machine.items()], sep=", ")
    print_results(results)
    return int(any(result.timings[OURS].skipped for result in results))


if __name__ == "__main__":
    os.environ["TORCHSIM_COMPILE"] = "wait"  # One call then warms a CPU kernel up.
    sys.exit(main())

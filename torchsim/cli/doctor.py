"""Compile and check every kernel on every device, time every loss, and print a report to paste into a bug report."""

import argparse
import dataclasses
import os
import platform
from collections.abc import Callable
from contextlib import suppress
from importlib import metadata

import torch

import torchsim
from torchsim.cli.output import print_json
from torchsim.core.checks import times
from torchsim.evaluate.diagnostics.doctor import CASES, KernelResult, LossTiming, examine, time_steps, timed_shape
from torchsim.evaluate.run.ranks import choose_device

_PACKAGES = ("torch", "numba", "llvmlite", "triton", "numpy")
_ROW = "{:24}{:>10}{:>14}{:>8}{:>10}{:>11}{:>10}  {}"
_STEP_ROW = "{:24}{:>14}{:>10}"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", action="append", help="such as cpu or cuda:1 (default: all)")
    parser.add_argument("--no-times", action="store_true", help="only compile and check")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _versions() -> dict[str, str]:
    found = {"torchsim": torchsim.__version__, "python": platform.python_version()}
    found |= {package: _version(package) for package in _PACKAGES}
    return found | {"cuda": torch.version.cuda or "none", "system": platform.platform()}


def _all_devices() -> list[str]:
    gpus = [f"cuda:{number}" for number in range(torch.cuda.device_count() if torch.cuda.is_available() else 0)]
    return ["cpu", *gpus, *(["mps"] if torch.backends.mps.is_available() else [])]


def _description(device: torch.device) -> str:
    if device.type == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        size = f"{gpu.multi_processor_count} multiprocessors, {gpu.total_memory / 2**30:.0f} GiB"
        return f"{gpu.name}, sm_{gpu.major}{gpu.minor}, {size}"
    if device.type != "cpu":
        return device.type
    vectors = torch.backends.cpu.get_cpu_capability()
    return f"{platform.machine()} with {vectors}, {torch.get_num_threads()} threads of {os.cpu_count()}"


def _row(finding: KernelResult) -> str:
    def cell(value: float | None, form: str, factor: float = 1) -> str:
        return "" if value is None else format(factor * value, form)

    peers = dict(finding.times)
    own = [cell(peers.pop(name, None), ".2f", 1000) for name in ("kernel", "definition")]
    errors = [cell(error, ".0e") for error in (finding.value_error, finding.gradient_error)]
    last = finding.cause or ", ".join(f"{name} {1000 * seconds:.2f}" for name, seconds in peers.items())
    return _ROW.format(finding.name, finding.status, cell(finding.first_call, ".1f"), *errors, *own, last).rstrip()


def _report_steps(device: torch.device, say: Callable[[str], None]) -> list[LossTiming]:
    steps: list[LossTiming] = []
    for step in time_steps(device):
        if not steps:
            say("\n" + _STEP_ROW.format("Forward and backward", "first call s", "ms"))
        steps.append(step)
        if step.seconds is None:
            say(f"{step.name:24}failed: {step.cause}")
        else:
            say(_STEP_ROW.format(step.name, f"{step.first_call:.1f}", f"{1000 * step.seconds:.2f}"))
    return steps


def run(arguments: argparse.Namespace) -> None:
    def say(line: str) -> None:
        if not arguments.json:
            print(line, flush=True)

    devices = [choose_device(name) for name in arguments.device or _all_devices()]
    versions = _versions()
    reports = []
    faults = 0
    say(", ".join(f"{name} {version}" for name, version in versions.items()))
    say("Errors are against float64, as shares of the largest value. On a GPU a first call compiles.")
    for device in devices:
        say(f"\n{device}: {_description(device)}. Times are of {times(timed_shape(device))} images.")
        if device.type == "cpu":
            say("Compiling any kernel that is not on disk yet, which can take a few minutes.")
            with suppress(Exception):  # Each case tells what is wrong with its own kernel.
                torchsim.compile_kernels()
        say(_ROW.format("", "status", "first call s", "value", "gradient", "kernel ms", "torch ms", "peers, ms"))
        findings = []
        for case in CASES:
            findings.append(examine(case, device, timed=not arguments.no_times))
            say(_row(findings[-1]))
        steps = [] if arguments.no_times else _report_steps(device, say)
        faults += sum(step.cause is not None for step in steps)
        faults += sum(finding.status in ("failed", "wrong") for finding in findings)
        kernels = [dataclasses.asdict(finding) for finding in findings]
        report = {"device": str(device), "description": _description(device), "kernels": kernels}
        reports.append(report | {"steps": [dataclasses.asdict(step) for step in steps]})
    if arguments.json:
        print_json({"versions": versions, "devices": reports})
    if faults:
        raise ValueError(f"{faults} of the checks failed; TORCHSIM_BACKEND=torch runs without any kernel")

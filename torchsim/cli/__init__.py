"""The `torchsim` command. Each subcommand is a module, with `configure(parser)` and `run(arguments)`."""

import argparse
import io
import sys
from collections.abc import Sequence
from contextlib import nullcontext

import torch

import torchsim
from torchsim.cli import compare, decode, demo, denoise, doctor, encode, inspect, probe, retrieve, run, segment, selfsim
from torchsim.cli.metric_names import bind_list_arguments
from torchsim.cli.output import CheckFailedError, as_flag, logging_compilation, plain_warnings
from torchsim.core.errors import describe_error, is_bad_input
from torchsim.core.files import guarding_inputs
from torchsim.io.options import option_formatter

_COMMANDS = {
    "demo": demo,
    "compare": compare,
    "probe": probe,
    "selfsim": selfsim,
    "denoise": denoise,
    "retrieve": retrieve,
    "segment": segment,
    "inspect": inspect,
    "encode": encode,
    "decode": decode,
    "run": run,
    "doctor": doctor,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Its exit code is 0 if all is well, 1 for bad input, 2 for bad usage, 3 if a check fails."""
    parser = argparse.ArgumentParser(prog="torchsim", description=torchsim.__doc__)
    parser.add_argument("--version", action="version", version=f"torchsim {torchsim.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in _COMMANDS.items():
        module.configure(commands.add_parser(name, help=module.__doc__, description=module.__doc__))
    if isinstance(sys.stdout, io.TextIOWrapper):  # The help or a file's name may hold what the encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    words = list(sys.argv[1:] if argv is None else argv)
    arguments = parser.parse_args(bind_list_arguments(words) if words[:1] == ["compare"] else words)
    # Files are read to the CPU, whatever default device a program that calls this has set.
    on_cpu = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    is_watched = arguments.command == "demo" or (sys.stderr.isatty() and arguments.command != "doctor")
    logging = logging_compilation() if is_watched else nullcontext()
    flags = nullcontext() if arguments.command == "run" else option_formatter(as_flag)  # A config has keywords.
    try:
        with plain_warnings(arguments.command), flags, logging, on_cpu, guarding_inputs():
            _COMMANDS[arguments.command].run(arguments)
    except CheckFailedError as failure:
        print(f"torchsim {arguments.command}: {failure}", file=sys.stderr)
        return 3
    except Exception as error:
        if not is_bad_input(error):
            raise
        print(f"torchsim {arguments.command}: {describe_error(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0

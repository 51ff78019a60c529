"""What 16 threads cost each CPU kernel and its definition, on whatever cores: python -m benchmarks.many_threads

Each figure is the time on 16 threads over that on `--threads`. No kernel's should be larger than its definition's.
Each time is that of the best turn, since another process on a core holds a team up for milliseconds.
"""

from functools import partial
from unittest.mock import patch

import torch

from benchmarks.harness import in_turns, start
from tests.helpers import ON_THE_CPU, threads
from tests.kernels.test_operations import USE_OF
from torchsim.core.processes import usable_cores

MANY = 16
SHAPE = 6, 1, 192, 192  # The pixels that `torchsim doctor` times.
PAIRS_SHAPE = 2, 1, 128, 128  # The work on pairs of blocks grows with the square of the area.


def largest_call(name):
    """The arguments of an op, from the use of it that the tests make."""
    use, kernel = USE_OF[name], ON_THE_CPU[name].cpu
    with patch.object(kernel, "run", wraps=kernel.run) as run:
        use._replace(shape=PAIRS_SHAPE if name.startswith("pair_") else SHAPE).results(torch.float32)
    calls = [call.args for call in run.call_args_list]
    return max(calls, key=lambda args: sum(arg.numel() for arg in args if torch.is_tensor(arg)))


def measure(name, few, rounds):
    """For the kernel and the definition: the seconds on `few` threads, and the factor by which `MANY` are slower."""
    operation, args = ON_THE_CPU[name], largest_call(name)
    contenders = {"kernel": partial(operation.cpu.run, *args), "definition": partial(operation._by_definition, *args)}
    turns = {few: [], MANY: []}
    for _ in range(rounds):
        for count, times in turns.items():
            with threads(count), torch.no_grad():
                times.append(in_turns(contenders, rounds=1))
    best = {(count, way): min(turn[way] for turn in times) for count, times in turns.items() for way in contenders}
    return [(best[few, way], best[MANY, way] / best[few, way]) for way in contenders]


if __name__ == "__main__":
    arguments = start(__doc__)
    print(f"{usable_cores()} cores\n\n{'':28}{'kernel ms':>10}{'factor':>8}{'definition ms':>15}{'factor':>8}")
    worse = []
    for name in ON_THE_CPU:
        (kernel, own), (definition, allowed) = measure(name, arguments.threads, arguments.rounds)
        print(f"{name:28}{1000 * kernel:10.2f}{own:8.2f}{1000 * definition:15.2f}{allowed:8.2f}", flush=True)
        if own > allowed:
            worse.append(name)
    print(f"\nSlowed more than their definitions: {', '.join(worse) or 'none'}")

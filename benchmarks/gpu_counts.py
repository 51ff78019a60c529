"""What the GPU path would launch and move, counted without a GPU: python -m benchmarks.gpu_counts [--kernels]"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import torch
import triton
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature

import torchsim
from torchsim.kernels import guard, ops
from torchsim.kernels.cuda import launch

SHAPE, TARGETS = (5, 5, 1080, 1920), (75, 80, 90)


def size(tensors):
    """The bytes of distinct tensors, each read or written once. A broadcast axis costs nothing."""
    distinct = {id(t): t for t in tree_leaves(tensors) if torch.is_tensor(t)}.values()
    return sum(
        t.element_size() * torch.Size(n for n, step in zip(t.shape, t.stride(), strict=True) if step).numel()
        for t in distinct
    )


class Counter(TorchDispatchMode):
    """Notes the bytes of each torch op that would be a launch, and the arguments of each Triton launch."""

    def __init__(self):
        super().__init__()
        self.moved, self.launches = [], []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if op in ops._guards:
            with mock.patch.object(launch, "launch", self.launch), self:
                return ops._guards[op].kernel(*args)
        result = op(*args, **kwargs or {})
        if not op.is_view and "empty" not in op.name():
            self.moved.append(size(args) + size(result))
        return result

    def launch(self, kernel, programs, *args, **constants):
        self.launches.append((kernel, args, constants))
        self.moved.append(size(args))


def counted(function, leaf, *rest):
    """Run forward and backward on meta tensors, with the Triton kernels chosen."""
    saved, inputs = [], (leaf, *rest)
    with (
        mock.patch.object(guard, "DEVICES", {"meta"}),
        torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t) or t, lambda t: t),
        Counter() as counter,
    ):
        result = function(*inputs)
        if result.requires_grad:
            torch.autograd.grad(result, leaf, torch.empty_like(result))
    storages = {t.untyped_storage()._cdata: t.untyped_storage().nbytes() for t in saved}
    return counter, sum(storages.values()) - sum(storages.get(t.untyped_storage()._cdata, 0) for t in inputs)


def specialised(kernel, args, constants, target=TARGETS[0]):
    """What Triton would compile for a launch: the source with its types, constants and hints, and the options."""
    backend = make_backend(GPUTarget("cuda", target, 32))
    constants = {**constants, "num_warps": launch.WARPS}
    bound = create_function_from_signature(kernel.signature, kernel.params, backend)(*args, **constants)
    options, signature, constexprs, hints = kernel._pack_args(backend, constants, *bound)
    return ASTSource(kernel, signature, constexprs, hints), vars(options)


def resources(kernel, args, constants, target):
    """Compile a launch for a GPU. Returns its registers, shared bytes and spilled bytes."""
    source, options = specialised(kernel, args, constants, target)
    compiled = triton.compile(source, GPUTarget("cuda", target, 32), options)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "k.cubin").write_bytes(compiled.asm["cubin"])
        usage = subprocess.check_output(
            [triton.knobs.nvidia.cuobjdump.path, "-res-usage", Path(folder, "k.cubin")], text=True
        )
    registers, stack = (int(re.search(rf"{name}:(\d+)", usage)[1]) for name in ("REG", "STACK"))
    return registers, compiled.metadata.shared, stack


def image(*shape, dtype=torch.float32, grad=True):
    return torch.empty(shape, dtype=dtype, device="meta", requires_grad=grad)


def kernels():
    x, y = image(2, 3, 64, 64), image(2, 3, 64, 64, grad=False)
    uses = {
        "SSIM": lambda: torchsim.ssim(x, y),
        "distance, half, both inputs": lambda: torchsim.ssim_distance(
            x.half(), x.bfloat16(), p=float("inf"), window_size=7
        ),
        "NL-means": lambda: torchsim.nl_means(x[:, :1], h=0.1, sigma=0.1, search=3, aggregate="pixel"),
        "NL-means, affine, by patch": lambda: torchsim.nl_means(x, h=0.1, sigma=0.1, search=3, fit="affine"),
        "texture": lambda: torchsim.lri_plus(x, y),
    }
    print("| Use | Kernel |", *(f"sm_{target} |" for target in TARGETS), "(registers / shared bytes / spilled bytes)")
    for use, call in uses.items():
        # The last launch of a kernel is its largest: the first pass of patch aggregation has no values.
        launches = {
            (k.__name__, c.get("PLANES", 0) + c.get("KINDS", 1) > 1): (k, a, c)
            for k, a, c in counted(lambda _, call=call: call(), x)[0].launches
        }
        for (name, backward), found in launches.items():
            cells = (" / ".join(map(str, resources(*found, target))) + " |" for target in TARGETS)
            print(f"| {use} | {name.strip('_')}{', backward' * backward} |", *cells, flush=True)


def step():
    import pytorch_msssim

    print(f"One SSIM step at {SHAPE}: image-sized launches, tiny launches, MB moved, MB saved beyond the inputs")
    losses = {
        "torchsim": torchsim.losses.SSIMLoss(),
        "pytorch-msssim": lambda x, y: 1 - pytorch_msssim.ssim(x, y, data_range=1),
    }
    for name, loss in losses.items():
        counter, saved = counted(loss, image(*SHAPE), image(*SHAPE, grad=False))
        large = sum(moved > 1e6 for moved in counter.moved)
        print(f"  {name:16}{large:6}{len(counter.moved) - large:6}{sum(counter.moved) / 1e6:10.0f}{saved / 1e6:8.0f}")


if __name__ == "__main__":
    if "--kernels" not in sys.argv:
        step()
    kernels()

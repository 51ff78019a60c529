"""What a GPU would launch, move and execute, counted without one. The tests hold these counts to their limits."""

import math
from functools import partial
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchsim  # noqa: F401  The tests take it from here.
from benchmarks.machine_code import arguments, build
from torchsim import denoise, losses
from torchsim.kernels import devices
from torchsim.kernels.operation import OPERATIONS
from torchsim.kernels.toolkit.launch import Launch
from torchsim.losses import SSIMLoss  # noqa: F401
from torchsim.perceptual import ON_NETWORKS

SHAPE, BATCH, SMALL = (2, 3, 1080, 1920), (8, 3, 256, 256), (16, 3, 64, 64)


def size(tensors):
    """The bytes of distinct tensors, each read or written once. A broadcast axis costs nothing."""
    # Views that differ only by an axis of one are the same memory.
    found = [t for t in tree_leaves(tensors) if torch.is_tensor(t)]
    distinct = {(t.untyped_storage()._cdata, t.storage_offset(), t.numel()): t for t in found}.values()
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
        own = OPERATIONS.get(op.name().removeprefix("torchsim::"))
        if own and own.cuda:
            with mock.patch.object(Launch, "start", lambda *both: self.note(*both)), self:
                return own.cuda.run(*own.op.packed(args, kwargs))
        result = op(*args, **kwargs or {})
        is_on_device = any(part.is_meta for part in tree_leaves(result) if torch.is_tensor(part))
        is_constant = op is torch.ops.aten._to_copy.default and args[0].is_cpu  # Real ones are kept on the device.
        if is_on_device and not (op.is_view or is_constant or "empty" in op.name() or "_unsafe_view" in op.name()):
            self.moved.append(size(args) + size(result))
        return result

    def note(self, launch, tensors):
        self.launches.append(launch)
        self.moved.append(size([tensors[name] for name in launch.places]))


def counted(function, leaf, *rest):
    """Run forward and backward on meta tensors, with the Triton kernels chosen."""
    saved, inputs = [], (leaf, *rest)
    with (
        mock.patch.object(devices, "TRITON_DEVICES", {"meta"}),
        torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t) or t, lambda t: t),
        Counter() as counter,
    ):
        result = function(*inputs)
        if result.requires_grad:
            torch.autograd.grad(result, leaf, torch.empty_like(result))
    storages = {t.untyped_storage()._cdata: t.untyped_storage().nbytes() for t in saved}
    return counter, sum(storages.values()) - sum(storages.get(t.untyped_storage()._cdata, 0) for t in inputs)


def image(*shape, dtype=torch.float32, grad=True):
    return torch.empty(shape, dtype=dtype, device="meta", requires_grad=grad)


def instructions(launch, target):
    """The instructions that all threads of SSIM's pass execute in its first walk down each tile.

    They include idle lanes, and the rows and columns that tiles share.
    """
    named, binary = arguments(launch), build(launch, target)
    reach, strip = len(named["tall"]) - 1, named["strip"]
    rows = sum(min(top + strip, named["height"]) - max(top - reach, 0) for top in range(0, named["height"], strip))
    filling, walking = binary.loops[:2]
    return 32 * launch.programs * (reach * filling + rows * walking / named["strips"])


def ssim_counts(loss, shape):
    """For each pixel: the bytes moved and saved, and the instructions on sm_80. Then the launches."""
    counter, saved = counted(loss, image(*shape), image(*shape, grad=False))
    amounts = sum(counter.moved), saved, instructions(counter.launches[0], 80)
    return *[amount / math.prod(shape) for amount in amounts], len(counter.moved)


def target_for(loss):
    """Labels for the losses that take logits, and else images."""
    if isinstance(loss, (losses.DiceLoss, losses.HausdorffLoss)):
        return image(BATCH[0], *BATCH[2:], dtype=torch.int64, grad=False)
    return image(*BATCH, grad=False)


def every_loss():
    """Each loss that needs no weights, with its defaults, by the name of its class."""
    required = {"STSIMMLoss": {"variances": image(82, grad=False)}}
    kinds = {name: getattr(losses, name) for name in losses.__all__}
    names = [name for name, kind in kinds.items() if hasattr(kind, "metric") and kind.metric not in ON_NETWORKS]
    return {name: getattr(losses, name)(**required.get(name, {})) for name in names}


DENOISERS = {
    "nl_means": partial(denoise.nl_means, sigma=0.1),
    "nl_regression": partial(denoise.nl_regression, sigma=0.1),
    "nl_regression, blind": denoise.nl_regression,
    "block_nl_means": partial(denoise.block_nl_means, sigma=0.1),
    "wavelet_nl_means": partial(denoise.wavelet_nl_means, sigma=0.1),
}


def totals(function, *inputs):
    """The launches, and the megabytes moved and saved."""
    counter, saved = counted(function, *inputs)
    return len(counter.moved), sum(counter.moved) / 1e6, saved / 1e6

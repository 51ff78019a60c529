"""What a GPU would launch, move and execute, counted: python -m benchmarks.gpu_counts [steps] [others] [kernels]"""

import math
import sys
from functools import partial
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchsim
from benchmarks.machine_code import arguments, build
from torchsim import affine, denoise, losses, texture
from torchsim.kernels import devices
from torchsim.kernels.operation import OPERATIONS
from torchsim.kernels.ssim.cuda.sweep import SUMS_AT_ONCE
from torchsim.kernels.toolkit.launch import Launch
from torchsim.losses import SSIMLoss

SHAPE, TARGETS = (2, 3, 1080, 1920), (80, 89, 90)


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


def kernels(targets=TARGETS, only=None):
    x, y = image(2, 3, 64, 64), image(2, 3, 64, 64, grad=False)
    mask = image(64, 64, dtype=torch.bool, grad=False)
    uses = {
        "SSIM": lambda: torchsim.ssim(x, y),
        "SSIM, border": lambda: torchsim.ssim(x, y, border="reflect"),
        "SSIM, no gradient": lambda: torchsim.ssim(y, y),
        "SSIM, mask and border": lambda: torchsim.ssim(x, y, mask=mask, border="reflect"),
        "SSIM of volumes": lambda: torchsim.ssim(x[:, None], y[:, None], border="zeros"),
        "distance, half, both inputs": lambda: torchsim.ssim_distance(
            x.half(), x.bfloat16(), p=float("inf"), window_size=7
        ),
        "MS-SSIM": lambda: torchsim.ms_ssim(x, y, scales=2),
        "terms": lambda: torchsim.ssim_terms(x, y, window_size=3).structure,
        "PSNR": lambda: torchsim.psnr(y.byte(), y.byte()),
        "NL-means": lambda: torchsim.nl_means(x[:, :1], h=0.1, sigma=0.1, search=3, aggregate="pixel"),
        "NL-means, affine, by patch": lambda: torchsim.nl_means(x, h=0.1, sigma=0.1, search=3, fit="affine"),
        "NL-regression": lambda: torchsim.nl_regression(y, sigma=0.1, effort="low"),
        "LRI and LBP": lambda: torchsim.lri_plus(x, y),
        "RI-LRI": lambda: texture.ri_lri_histogram(y),
        "Soft LRI": lambda: texture.lri_histogram(x, softness=0.1),
        "Soft RI-LRI": lambda: texture.ri_lri_histogram(x, softness=0.1),
        "Soft LBP": lambda: texture.lbp_histogram(x, softness=0.1),
        "STSIM": lambda: torchsim.stsim2(x, y, scales=1),
        "Self-similarity": lambda: torchsim.self_similarity(y).mean,
        "Self-similarity distance": lambda: affine.self_similarity_distance(x, y),
        "Best 4 matches": lambda: affine.best_matches(y, k=4).score,
        "Block NL-means, colour": lambda: denoise.block_nl_means(y, sigma=0.1),
    }
    print("| Use | Kernel |", *(f"sm_{target} |" for target in targets), "(registers / shared bytes / spilled bytes)")
    for use, call in uses.items():
        if only and use not in only:
            continue
        launches = counted(lambda _, call=call: call(), x)[0].launches
        # The last launch of a kind is its largest: the first pass of patch aggregation has no values.
        kinds = {
            (each.kernel.name, arguments(each).get("FORM"), arguments(each).get("PULL")): each for each in launches
        }
        if use == "STSIM":
            kinds = {(each.kernel.name, None, None): each for each in launches if arguments(each)["BANDS"] == 4}
        for (name, _, backward), each in kinds.items():
            cells = [" / ".join(map(str, build(each, target)[:3])) + " |" for target in targets]
            print(f"| {use} | {name.strip('_')}{', backward' * bool(backward)} |", *cells, flush=True)


def loop_trips(each):
    """How often the loops of one of SSIM's kernels turn, summed over its programs."""
    named = arguments(each)
    if each.kernel.name == "add_up":
        return [each.programs * math.ceil(named["parts"] / SUMS_AT_ONCE.value)]
    reach, strips = len(named["tall"]) - 1, named["strips"]
    height = named["height"] + (reach if named["BORDER"] else 0)
    rows = sum(min(top + named["strip"], height) - max(top - reach, 0) for top in range(0, height, named["strip"]))
    return [each.programs // strips * rows]


def instructions(launches, target):
    """The instructions that all threads execute, idle lanes and the rows and columns that tiles share included."""
    return sum(
        32 * each.variant.warps * build(each, target).executed(each.programs, loop_trips(each)) for each in launches
    )


def steps():
    import pytorch_msssim

    x, y, pixels = image(*SHAPE), image(*SHAPE, grad=False), math.prod(SHAPE)
    losses = {
        "Plain": SSIMLoss(),
        "Reflected border": SSIMLoss(border="reflect"),
        "Mask": partial(SSIMLoss(), mask=image(*SHAPE, dtype=torch.bool, grad=False)),
        "pytorch-msssim": lambda x, y: 1 - pytorch_msssim.ssim(x, y, data_range=1),
    }
    print(f"One SSIM step at {SHAPE}, for each pixel")
    print("| | Bytes moved | Bytes saved | Launches |", *(f"Instructions, sm_{target} |" for target in TARGETS))
    for name, loss in losses.items():
        counter, saved = counted(loss, x, y)
        counts = [instructions(counter.launches, target) / pixels for target in TARGETS]
        cells = [f"{sum(counter.moved) / pixels:.1f}", f"{saved / pixels:.1f}", len(counter.moved)]
        print(
            f"| {name} |", *(f"{cell} |" for cell in cells), *(f"{count:.0f} |" if count else "|" for count in counts)
        )
    print(f"Programs at 16×3×64×64: {small_programs()}. Launches in the forward of MS-SSIM: {multiscale_launches()}.\n")


def small_programs():
    return counted(SSIMLoss(), image(16, 3, 64, 64), image(16, 3, 64, 64, grad=False))[0].launches[0].programs


def multiscale_launches():
    x = image(*SHAPE, grad=False)
    return len(counted(torchsim.ms_ssim, x, x)[0].moved)


def nl_means_counts(**options):
    """At 1080p in grey: the instructions for each pixel and offset, forward and backward, and the forward launches."""
    x = image(1, 1, 1080, 1920)
    launches = counted(partial(torchsim.nl_means, h=0.1, sigma=0.1, patch=7, search=21, **options), x)[0].launches
    counts = {"nl_sums": 0, "nl_slopes": 0}
    for each in launches:
        executed = 32 * each.variant.warps * build(each, 80).executed(each.programs, [each.programs * 21**2])
        counts[each.kernel.name] += executed / (x.numel() * 21**2)
    return *counts.values(), sum(each.kernel.name == "nl_sums" for each in launches)


def others():
    batch, frame = (8, 3, 256, 256), (1, 3, 1080, 1920)
    print(f"Forward and backward at {batch}\n| | MB moved | Launches |")
    for name in losses.names():
        counter, _ = counted(losses.get(name), image(*batch), image(*batch, grad=False))
        print(f"| {name} | {sum(counter.moved) / 1e6:,.0f} | {len(counter.moved)} |")
    counter, _ = counted(lambda x: torchsim.self_similarity(x).mean, image(*frame))
    print(f"| self_similarity at {frame} | {sum(counter.moved) / 1e6:,.0f} | {len(counter.moved)} |")
    for aggregate in ("pixel", "patch"):
        forward, backward, launches = nl_means_counts(aggregate=aggregate)
        print(f"NL-means by {aggregate}: {forward:.0f} instructions in {launches} launches, {backward:.0f} backward")


if __name__ == "__main__":
    for part in (steps, others, kernels):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()

"""What the metrics on networks and their peers would launch, move and hold on a GPU, counted without one.

python -m benchmarks.network_counts

It runs on meta tensors. A convolution counts as one launch, and as another for a bias that is not fused. cuDNN's
workspaces, and the changes of layout that it makes for the peers, are not seen.
"""

import os
import tempfile
import weakref
from contextlib import ExitStack
from functools import partial
from unittest import mock

import torch
from torch.utils._pytree import tree_leaves

import torchsim
from benchmarks.gpu_counts import BATCH, Counter, image, size
from tests import trunks
from tests.perceptual.peers import PlainVGGLoss, authors_dists, authors_lpips
from torchsim import losses
from torchsim.core import constants, numerics
from torchsim.kernels import devices
from torchsim.kernels.networks.cuda import trunks as layers
from torchsim.perceptual.features import FeatureMetric
from torchsim.transforms.tiles import WHOLE

aten = torch.ops.aten
FULL_HD = 1, 3, 1080, 1920


class NetworkCounter(Counter):
    """It also follows the memory in use, and gives convolutions the layout that cuDNN would."""

    def __init__(self, *given):
        super().__init__()
        self.live = {tensor.untyped_storage()._cdata: 0 for tensor in given}
        self.peak = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if op is aten.cudnn_convolution_relu.default:
            op, args = aten.convolution.default, (*args[:2], None, *args[3:6], False, (0, 0), 1)
        result = super().__torch_dispatch__(op, types, args, kwargs)
        if op is aten.convolution.default:
            self.moved += [2 * size(result)] * (args[2] is not None)
            result = result.contiguous(memory_format=torch.channels_last) if args[0].stride(1) == 1 else result
        elif op is aten.convolution_backward.default and args[1].stride(1) == 1:
            self.moved[-1] -= size(args[1])  # Only its shape is read.
            result = result[0].contiguous(memory_format=torch.channels_last), *result[1:]
        elif op is aten.convolution_backward.default:
            self.moved[-1] -= size(args[1])
        for tensor in tree_leaves(result):
            if torch.is_tensor(tensor) and tensor.is_meta and not op.is_view:
                self._hold(tensor.untyped_storage())
        return result

    def _hold(self, storage):
        if storage._cdata not in self.live:
            self.live[storage._cdata] = storage.nbytes()
            weakref.finalize(storage, self.live.pop, storage._cdata)
            self.peak = max(self.peak, sum(self.live.values()))


def _kept_table(table, *key, like):
    """Weights stay on their device, so they are made where the counter does not see."""
    with torch._C._DisableTorchDispatch():
        return torch.empty(table.shape(*key), dtype=like.dtype, device="meta")


def count(function, shape, *, is_step, precision=torch.float32):
    """The launches, and the gigabytes moved and held at most, on a GPU that has TF32 and room for the whole image."""
    x, y = image(*shape, grad=is_step), image(*shape, grad=False)
    with ExitStack() as stack:
        for owner, name, value in [
            (devices, "TRITON_DEVICES", {"meta"}),
            (numerics, "_is_lowered", lambda _, convolution: convolution),
            (layers, "_has_cudnn", lambda _: True),
            (losses.perceptual, "_precision", lambda _: precision),
            (FeatureMetric, "tiles", lambda *_: [WHOLE]),
            (constants.BuiltConstant, "__call__", _kept_table),
        ]:
            stack.enter_context(mock.patch.object(owner, name, value))
        counter = stack.enter_context(NetworkCounter(x, y))
        result = function(x, y).mean()
        if is_step:
            torch.autograd.grad(result, x)
    return len(counter.moved), sum(counter.moved) / 1e9, counter.peak / 1e9


def main():
    alex, vgg = [partial(authors_lpips(net).to("meta"), normalize=True) for net in ("alex", "vgg")]
    dists = authors_dists().to("meta")
    rows = {
        "LPIPS step, AlexNet": (losses.LPIPSLoss(), alex),
        "LPIPS step, VGG": (losses.LPIPSLoss(net="vgg"), vgg),
        "DISTS step": (losses.DISTSLoss(), partial(dists, require_grad=True)),
        "VGGLoss step": (losses.VGGLoss(), PlainVGGLoss().to("meta")),
        "Wasserstein distortion step": (losses.WassersteinDistortionLoss(), None),
        "LPIPS score, AlexNet": (torchsim.lpips, alex),
        "LPIPS score, VGG": (partial(torchsim.lpips, net="vgg"), vgg),
        "DISTS score": (torchsim.dists, dists),
    }
    for shape in (BATCH, FULL_HD):
        print(f"\n| {shape}: launches, GB moved, GB held | torchsim | Under bfloat16 | Peer |")
        for name, (ours, peer) in rows.items():
            counted = partial(count, shape=shape, is_step="step" in name)
            cells = counted(ours), counted(ours, precision=torch.bfloat16), peer and counted(peer)
            print(f"| {name} |", *["{}, {:.1f}, {:.2f} |".format(*cell) if cell else "|" for cell in cells], flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as os.environ["TORCH_HOME"]:  # Random weights count the same.
        trunks.save_random(os.environ["TORCH_HOME"])
        main()

"""A trunk's layer for CUDA: cuDNN's convolution with its bias and ReLU, after one pass that splits for TF32."""

from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.nn import functional
from triton.language import tensor as Value

from torchsim.core.numerics import full_precision
from torchsim.kernels.networks import ops as op
from torchsim.kernels.toolkit import launch

_VALUES = tl.constexpr(512)


@launch.entry
def _split_for_tf32(features: Value, out: Value, count: tl.int64) -> None:
    """A program writes the three parts of so many values, in the order in which they lie."""
    first = tl.program_id(0).to(tl.int64) * _VALUES
    left = tl.minimum(count - first, _VALUES).to(tl.int32)
    for third in tl.static_range(3):
        lane = third * _VALUES + tl.arange(0, _VALUES)
        inside = lane // 3 < left
        value = tl.load(features + first + lane // 3, inside, 0)
        high = ((value.to(tl.int32, bitcast=True) + 4096) & -8192).to(tl.float32, bitcast=True)
        tl.store(out + 3 * first + lane, tl.where(lane % 3 == 1, value - high, high), inside)


def _split(features: Tensor) -> Tensor:
    out, count = features.new_empty((*features.shape[:3], 3 * features.shape[3])), features.numel()
    launch.launch(_split_for_tf32, triton.cdiv(count, _VALUES.value), features=features, out=out, count=count)
    return out


def _has_cudnn(images: Tensor) -> bool:
    return images.is_cuda and torch.version.hip is None and torch.backends.cudnn.is_available()


def _may_fuse(images: Tensor, kernel: Tensor) -> bool:
    """The fused call looks at none of torch's switches, and does not divide a batch that 32 bits cannot index."""
    cudnn = torch.backends.cudnn
    is_allowed = cudnn.enabled and not (cudnn.deterministic or torch.are_deterministic_algorithms_enabled())
    return is_allowed and images.numel() // images.shape[1] * max(kernel.shape[:2]) < 2**31 and _has_cudnn(images)


def convolution(features: Tensor, kernel: Tensor, bias: Tensor, options: op.Convolution) -> Tensor:
    """The CUDA implementation of `torchsim::convolution`."""
    features = features.contiguous()
    if kernel.shape[3] != features.shape[3]:
        features = _split(features)
    images, kernel, padding = features.permute(0, 3, 1, 2), kernel.permute(0, 3, 1, 2), (options.padding,) * 2
    with full_precision(images):
        if options.relu and _may_fuse(images, kernel):
            out = torch.cudnn_convolution_relu(images, kernel, bias, (1, 1), padding, (1, 1), 1)
        else:
            out = functional.conv2d(images, kernel, bias, padding=padding)
            out = out.relu_() if options.relu else out
    return out.permute(0, 2, 3, 1).contiguous()


def convolution_backward(
    grad_output: Tensor,
    out: Tensor,
    features: Tensor,
    kernel: Tensor,
    bias: Tensor,
    needed: Sequence[bool],
    options: op.Convolution,
) -> list[Tensor]:
    """The gradient of `convolution` to the features. Of a split kernel it takes the high part alone."""
    if options.relu:
        grad_output = torch.ops.aten.threshold_backward(grad_output, out, 0)
    if kernel.shape[3] != features.shape[3]:
        kernel = kernel[..., ::3]
    grad, images, kernel = [each.contiguous().permute(0, 3, 1, 2) for each in (grad_output, features, kernel)]
    grad_input, _, _ = torch.ops.aten.convolution_backward(
        grad, images, kernel, None, (1, 1), (options.padding,) * 2, (1, 1), False, (0, 0), 1, (True, False, False)
    )
    return [grad_input.permute(0, 2, 3, 1).contiguous()]

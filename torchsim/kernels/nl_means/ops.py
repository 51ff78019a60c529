"""The ops of the fused non-local means kernel.

`nl_sums(values, guide, means, guide_means, sides, settings)` sums over the offsets o ≠ 0 in the search window for which
both i and j = i + o lie in the image. With w = gain(i) · exp(−sharpness(i) · cost(i, j)) and A = wα, it returns these
as channels of one tensor the size of `values`:

- C planes of Σ A·values(x + o), with x = i, or if `spread` each pixel of the patch about i;
- a plane of Σ w;
- a plane of Σ A·means(j) for each channel of `means`.

The last two kinds lie at the top left, at i. `values` (N, C, ·, ·) and `guide` are padded by half a patch. `means` and
`guide_means` are their means over each patch, or have no channels where the model needs none. `sides` has the channels
named below; the last two are the guide's variance and squared mean, and may be absent where the model needs neither.
All have one float type.

`plain_nl_means(image, sharpness, slack, settings)` is a whole pass with the default options, and has no gradient.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsim.kernels.devices import Numba, Triton
from torchsim.kernels.differentiable import DifferentiableOperation
from torchsim.kernels.operation import Operation
from torchsim.kernels.toolkit.fits import EXAMPLE_FITTING, Fitting
from torchsim.kernels.toolkit.samples import noise_like, of_type

SHARPNESS, SLACK, GAIN, VARIANCE, LEVEL = range(5)
_LARGEST_PATCH_ON_TRITON = 41


class Inputs(NamedTuple):
    """The tensors of `nl_sums`, in its order, or their gradients."""

    values: Tensor
    guide: Tensor
    means: Tensor
    guide_means: Tensor
    sides: Tensor


class NLMeansOptions(NamedTuple):
    """The fit, the widths of patch and window, and how to aggregate."""

    model: Fitting
    patch: int
    search: int
    spread: bool


def empty_result(values: Tensor, guide: Tensor, means: Tensor, *rest: Any) -> Tensor:
    """An uninitialised result of `nl_sums`."""
    return values.new_empty((len(values), values.shape[1] + 1 + means.shape[1], *values.shape[2:]))


def _variant(*args: Any) -> tuple[Any, ...]:
    *tensors, settings = args
    channels = [tensor.shape[1] for tensor in tensors]
    return *channels, settings.model.fit, settings.model.criterion, settings.patch, settings.spread


def _sample(
    values: Tensor, guide: Tensor, means: Tensor, guide_means: Tensor, sides: Tensor, settings: NLMeansOptions
) -> tuple[Any, ...]:
    """Inputs that hold together, so that the weights are neither all 0 nor all 1."""
    patch = settings.patch
    values, guide = [
        noise_like(t, (1, t.shape[1], 2 + patch, 22 + patch), seed) for seed, t in enumerate((values, guide))
    ]
    patches = guide.unfold(2, patch, 1).unfold(3, patch, 1).flatten(-2)
    moments = [moment.mean(1, keepdim=True) for moment in (patches.var(-1, correction=0), patches.mean(-1).square())]
    strengths = noise_like(sides, (1, 3, 3, 23), 3) + 1
    strengths[:, SLACK] = -0.01  # No distance lies on the kink.
    sides = torch.cat([strengths, *moments], 1)[:, : sides.shape[1]]
    means = noise_like(means, (1, means.shape[1], 3, 23), 4)
    return values, guide, means, patches.mean(-1)[:, : guide_means.shape[1]], sides, settings._replace(search=3)


def _example(dtype: torch.dtype) -> tuple[Any, ...]:
    values, guide, sides = [of_type(dtype).view(0, channels) for channels in (2, 1, LEVEL + 1)]
    return _sample(
        values,
        guide,
        means=values,
        guide_means=guide,
        sides=sides,
        settings=NLMeansOptions(EXAMPLE_FITTING, patch=3, search=3, spread=True),
    )


def _sample_plain(image: Tensor, sharpness: Tensor, slack: Tensor, settings: NLMeansOptions) -> tuple[Any, ...]:
    planes = 9 * noise_like(sharpness, (1, 1, 5, 37), seed=1), noise_like(slack, (1, 1, 1, 1), seed=2) / 9
    return noise_like(image, (1, image.shape[1], 5, 37), seed=0), *planes, settings._replace(search=3)


def _too_large_for_triton(images: Tensor, *_: Any) -> str | None:
    return "images of 2³⁰ values on a GPU" if images.shape[1:].numel() >= 2**30 else None  # Offsets in one are int32.


def _beyond_triton(*args: Any) -> str | None:
    is_beyond = args[-1].patch > _LARGEST_PATCH_ON_TRITON
    return f"patches over {_LARGEST_PATCH_ON_TRITON} pixels on a GPU" if is_beyond else _too_large_for_triton(*args)


nl_sums = DifferentiableOperation(
    "nl_sums",
    title="non-local means",
    tensors=Inputs._fields,
    settings=NLMeansOptions,
    shape=empty_result,
    cpu=Numba("nl_means.cpu.sums.nl_sums", large=2**23, example=_example),
    cuda=Triton("nl_means.cuda.sums.nl_sums", variant=_variant, sample=_sample, limit=_beyond_triton),
)
plain_nl_means = Operation(
    "plain_nl_means",
    title="non-local means",
    arguments="Tensor image, Tensor sharpness, Tensor slack",
    returns="Tensor",
    settings=NLMeansOptions,
    shape=lambda image, *_: image.new_empty(image.shape),
    cuda=Triton(
        "nl_means.cuda.plain.plain_nl_means",
        variant=lambda image, sharpness, slack, settings: (image.shape[1], settings.patch),
        sample=_sample_plain,
        limit=_too_large_for_triton,
    ),
)

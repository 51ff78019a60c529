"""The op that sums, over each class's pixels, what the Dice loss and the cross-entropy are made of.

`class_sums(logits, target, settings)` takes (N, C, ...) input, and its (N, 1, ...) labels or its masks. With p the
probabilities and q the masks, it gives the (N, K, C) sums of p, q and p q over the pixels that count. Those of q are
NaN for an image with a value that a target may not hold. `entropy` adds that of −q log p, then under a sigmoid that of
−(1 − q) log(1 − p), and then the number of pixels, except for labels under a softmax, where that is the sum of q.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

from torch import Tensor

from torchsim.core.numerics import compute_dtype
from torchsim.kernels.devices import Triton
from torchsim.kernels.differentiable import DifferentiableOperation
from torchsim.kernels.toolkit.samples import noise_like

MASK_LEVELS = -0.5, 1.5
"""The least and the most that a mask may hold. The ringing of a resized one passes."""
_MOST_CLASSES = 256


class Summing(NamedTuple):
    """`activation` is "softmax", "sigmoid" or None. If it `ignores`, pixels with the `ignore_index` do not count."""

    activation: str | None
    entropy: bool
    ignores: bool
    ignore_index: int


def has_labels(logits: Tensor, target: Tensor) -> bool:
    """With one class, labels are its mask."""
    return target.shape[1] < logits.shape[1]


def sum_count(logits: Tensor, target: Tensor, settings: Summing) -> int:
    """K."""
    if not settings.entropy:
        return 3
    return 6 if settings.activation == "sigmoid" else 4 if has_labels(logits, target) else 5


def _empty_sums(logits: Tensor, target: Tensor, settings: Summing) -> Tensor:
    shape = logits.shape[0], sum_count(logits, target, settings), logits.shape[1]
    return logits.new_empty(shape, dtype=compute_dtype(logits))


def _variant(logits: Tensor, target: Tensor, settings: Summing) -> Hashable:
    return logits.dtype, target.dtype, logits.shape[1], target.shape[1], settings.activation, settings.entropy


def _sample(logits: Tensor, target: Tensor, settings: Summing) -> tuple[Any, ...]:
    classes = logits.shape[1]
    levels = min(classes, 127) if has_labels(logits, target) else 2
    small = levels * noise_like(logits.new_empty((0,)).float(), (2, target.shape[1], 19, 31), seed=1)
    ignoring = settings._replace(ignores=True, ignore_index=0)
    return noise_like(logits, (2, classes, 19, 31), seed=0), small.floor().to(target.dtype), ignoring


def _beyond_triton(logits: Tensor, target: Tensor, settings: Summing) -> str | None:
    return f"over {_MOST_CLASSES} classes on a GPU" if logits.shape[1] > _MOST_CLASSES else None


class_sums = DifferentiableOperation(
    "class_sums",
    title="Dice",
    tensors=["logits", "target"],
    settings=Summing,
    shape=_empty_sums,
    cuda=Triton("dice.cuda.sums.class_sums", variant=_variant, sample=_sample, limit=_beyond_triton),
    is_step=True,
)

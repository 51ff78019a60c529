"""Remembering what the checks of a call came to, since on a GPU they would take longer than a step's kernels."""

from collections.abc import Hashable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchsim.core.tracing import is_plain_eager
from torchsim.kernels.ssim.contract import Sweep

_MOST_KEPT = 256
_PLAIN_TENSORS = Tensor, nn.Parameter
_LITERALS = frozenset([type(None), bool, int, float, str, tuple])
_sweeps: dict[Hashable, Sweep] = {}


def describe_call(input: Tensor, target: Tensor, data_range: Any, options: Mapping[str, Any]) -> Hashable | None:
    """All that the checks of a call depend on, or None if that is more than shapes, types and literals."""
    if not is_plain_eager() or type(input) not in _PLAIN_TENSORS or type(target) not in _PLAIN_TENSORS:
        return None
    values = data_range, *options.values()
    kinds = tuple(map(type, values))  # As keys, 1 and True would be one.
    if not _LITERALS.issuperset(kinds):
        return None
    if tuple in kinds:
        kinds += tuple([type(item) for value in values if type(value) is tuple for item in value])
        if not (_LITERALS - {tuple}).issuperset(kinds[len(values) :]):
            return None
    first = input.shape, input.dtype, input.device, input.layout, input.requires_grad
    second = target.shape, target.dtype, target.device, target.layout, target.requires_grad
    return first, second, tuple(options), values, kinds, torch.is_grad_enabled()


def recall(call: Hashable) -> Sweep | None:
    """The settings with which such a call's images went to the op as they were."""
    return _sweeps.get(call)


def remember(call: Hashable, settings: Sweep) -> None:
    """Keep the settings of a call for `recall`."""
    if len(_sweeps) >= _MOST_KEPT:
        _sweeps.clear()
    _sweeps[call] = settings

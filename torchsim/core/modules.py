"""Holding the options of a function, and checking them before its first call."""

from collections import OrderedDict
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchsim.core.backends import backend
from torchsim.core.checks import TooSmallError
from torchsim.core.images import holds_tensor


def check_names(owner: str, names: Iterable[str], known: Collection[str]) -> None:
    """Refuse the name of an option that `owner` does not have."""
    for name in names:
        if name not in known:
            raise TypeError(f"{owner} has no option {name!r}; it takes {', '.join(known)}")


def check_options(
    owner: str, function: Callable[[Tensor, Tensor], Any], options: dict[str, Any], known: Collection[str]
) -> None:
    """Refuse now the options that `function` would refuse later, by trying them on two tiny blank images.

    Options that are tensors are left for the call, since they must fit its images.
    """
    check_names(owner, options, known)
    if torch.compiler.is_compiling():
        return
    plain = {name: value for name, value in options.items() if not holds_tensor(value)}
    if isinstance(plain.get("tolerance"), (tuple, list)) and "classes" not in plain:  # It must fit the channels.
        del plain["tolerance"]
    sizes = [plain.get(name) for name in ("window_size", "sigma", "spacing")]
    is_volume = any(isinstance(size, (tuple, list)) and len(size) == 3 for size in sizes)
    channels = plain["classes"] if isinstance(plain.get("classes"), int) else 1
    shape = (1, max(channels, 1), *[2] * (3 if is_volume else 2))
    blank = torch.zeros(shape, dtype=torch.float32, device="cpu")
    with suppress(TooSmallError), backend("torch"), torch.no_grad():
        function(blank, blank, **plain)


class Configured(nn.Module):
    """Options, checked against those `known`.

    Tensors among them follow the module to its device, and parameters train. They are not buffers, since
    `DistributedDataParallel` would overwrite those on every rank with the first rank's.
    """

    def __init__(self, options: dict[str, Any], known: Collection[str]) -> None:
        super().__init__()
        self.options = {name: value for name, value in options.items() if not isinstance(value, Tensor)}
        self._tensors = [name for name in options if name not in self.options]
        check_names(type(self).__name__, options, known)
        for name, value in options.items():
            if isinstance(value, nn.Parameter):
                self.register_parameter(name, value)
            elif isinstance(value, Tensor):
                vars(self)[name] = value

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._convert_held(fn)
        return super()._apply(fn, recurse)  # type: ignore[no-any-return]

    def _convert_held(self, convert: Callable[[Tensor], Tensor]) -> None:
        vars(self).update({name: convert(value) for name, value in vars(self).items() if isinstance(value, Tensor)})

    def _replicate_for_data_parallel(self) -> Self:
        """`nn.DataParallel` moves only parameters and buffers, and does not tell a replica its device."""
        replica: Self = super()._replicate_for_data_parallel()
        # A replica shares these two with the original.
        replica._forward_pre_hooks = OrderedDict(self._forward_pre_hooks)
        replica._forward_pre_hooks_with_kwargs = OrderedDict(self._forward_pre_hooks_with_kwargs)
        replica.register_forward_pre_hook(_follow_input, prepend=True, with_kwargs=True)
        return replica

    def merged(self, options: dict[str, Any]) -> dict[str, Any]:
        """The module's options, with those of one call over them."""
        return {**self.options, **{name: getattr(self, name) for name in self._tensors}, **options}

    def extra_repr(self) -> str:
        return ", ".join([*(f"{name}={value!r}" for name, value in self.options.items()), *self._tensors])


def _follow_input(replica: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    """Move what a replica holds, and what its children do, to the device of its first tensor argument."""
    image = next((value for value in (*args, *kwargs.values()) if isinstance(value, Tensor)), None)
    for module in replica.modules():
        if image is not None and isinstance(module, Configured):
            module._convert_held(lambda held: held.to(image.device))

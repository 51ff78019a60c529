"""A module that holds the options of a function."""

from collections.abc import Collection
from typing import Any

from torch import Tensor, nn


class Configured(nn.Module):
    """Options, checked against those `known`.

    Tensors among them follow the module to its device, and parameters train.
    """

    def __init__(self, options: dict[str, Any], known: Collection[str]) -> None:
        super().__init__()
        self.options = {name: value for name, value in options.items() if not isinstance(value, Tensor)}
        self._tensors = [name for name in options if name not in self.options]
        for name, value in options.items():
            if name not in known:
                raise TypeError(f"{type(self).__name__} has no option {name!r}; it takes {', '.join(known)}")
            if isinstance(value, nn.Parameter):
                self.register_parameter(name, value)
            elif isinstance(value, Tensor):
                self.register_buffer(name, value, persistent=False)

    def merged(self, options: dict[str, Any]) -> dict[str, Any]:
        """The module's options, with those of one call over them."""
        return {**self.options, **{name: getattr(self, name) for name in self._tensors}, **options}

    def extra_repr(self) -> str:
        return ", ".join([*(f"{name}={value!r}" for name, value in self.options.items()), *self._tensors])

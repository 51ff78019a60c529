"""Declaring an op to `torch.library`, so that it composes with autograd and `torch.compile`."""

from collections.abc import Callable, Sequence
from typing import Annotated, Any, get_type_hints

import torch
from torch import Tensor, nn

from torchsim.core.internals import is_zero_tensor, profiler_active
from torchsim.core.tracing import is_plain_eager

Size = Annotated[int, "size"]
"""A setting that follows the size of an image, so that one compiled graph must serve many of its values."""

# `torch.library.custom_op` would import the compiler on the first call, which takes seconds.
LIBRARY = torch.library.Library("torchsim", "FRAGMENT")
_PLAIN_TENSORS = Tensor, nn.Parameter
_SCHEMA_TYPES = {
    int: "int",
    Size: "SymInt",
    float: "float",
    bool: "bool",
    str: "str",
    str | None: "str?",
    tuple[float, ...]: "float[]",
    tuple[bool, bool]: "bool[]",
}


def _is_record(kind: Any) -> bool:
    return hasattr(kind, "_fields")


def _schema_fields(record: Any) -> list[str]:
    """The type and the name of each field. A record within the record gives its own fields."""
    fields = []
    for name, kind in get_type_hints(record, include_extras=True).items():
        fields += _schema_fields(kind) if _is_record(kind) else [f"{_SCHEMA_TYPES[kind]} {name}"]
    return fields


def are_plain(tensors: Sequence[Any]) -> bool:
    """Whether each tensor's memory holds its values, so that a kernel can read it by its address."""
    for tensor in tensors:
        if tensor is None or (type(tensor) in (list, tuple) and are_plain(tensor)):
            continue
        if type(tensor) not in _PLAIN_TENSORS or tensor.is_neg() or tensor.is_meta or is_zero_tensor(tensor):
            return False
    return True


class Op:
    """The op `torchsim::name`. It has no gradient of its own.

    Args:
        arguments, returns: The two halves of its schema.
        settings: A `NamedTuple` that `run` and `shape` take after the `arguments`, or None. The schema lists its fields
            by name, and those of any `NamedTuple` in it.
        run: Gives the results on each of the `devices`.
        shape: Gives uninitialised results.
    """

    def __init__(
        self,
        name: str,
        *,
        arguments: str,
        returns: str,
        settings: Any,
        run: Callable[..., Any],
        shape: Callable[..., Any],
        devices: Sequence[str],
    ) -> None:
        self._run = run
        self._settings = settings
        self._inner_records: dict[str, Any] = {}
        self._names: list[tuple[str, tuple[str, ...]]] = []  # Each field, and its own fields if it is a record.
        if settings:
            self._inner_records = {field: kind for field, kind in get_type_hints(settings).items() if _is_record(kind)}
            self._names = [(field, getattr(kind, "_fields", ())) for field, kind in get_type_hints(settings).items()]
            arguments = ", ".join([arguments, "*", *_schema_fields(settings)])
        LIBRARY.define(f"{name}({arguments}) -> {returns}")
        self.overload = getattr(torch.ops.torchsim, name).default
        for device in devices:
            LIBRARY.impl(name, lambda *args, **fields: run(*self.packed(args, fields)), device)
        torch.library.register_fake(
            f"torchsim::{name}", lambda *args, **fields: shape(*self.packed(args, fields)), lib=LIBRARY
        )

    def packed(self, args: Sequence[Any], fields: dict[str, Any]) -> Sequence[Any]:
        """The arguments of the kernels, from those of the schema."""
        if not self._settings:
            return args
        values = {name: tuple(value) if isinstance(value, list) else value for name, value in fields.items()}
        for name, record in self._inner_records.items():
            values[name] = record(*[values.pop(field) for field in record._fields])
        return *args, self._settings(**values)

    def unpacked(self, args: Sequence[Any]) -> tuple[Sequence[Any], dict[str, Any]]:
        """The inverse of `packed`."""
        if not self._settings:
            return args, {}
        *tensors, settings = args
        fields = {}
        for name, inner_names in self._names:
            value = getattr(settings, name)
            if inner_names:
                fields.update({inner: getattr(value, inner) for inner in inner_names})
            else:
                fields[name] = value
        return tensors, fields

    def dispatched(self, *args: Any) -> Any:
        """Call the op through torch's dispatcher."""
        tensors, fields = self.unpacked(args)
        return self.overload(*tensors, **fields)

    def __call__(self, *args: Any) -> Any:
        # The dispatcher would take longer than a small kernel, so it is left out where nobody could tell.
        if self._settings and is_plain_eager() and not profiler_active() and are_plain(args[:-1]):
            return self._run(*args)
        return self.dispatched(*args)

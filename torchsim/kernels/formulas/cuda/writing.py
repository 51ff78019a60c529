"""Writing a Triton kernel from the torch ops that a formula runs on one row.

Each tensor's memory becomes a block of floats, with truth values as 0 and 1. A view then needs no step of its own: its
strides say which places of a block it has. Those places, and all constants, go to one table that the kernel reads.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
import triton
from torch import Tensor

from torchsim.core.internals import dispatch_mode

_BY_ELEMENT = {
    "add": "{0} + {alpha} * {1}",
    "sub": "{0} - {alpha} * {1}",
    "rsub": "{1} - {alpha} * {0}",
    "mul": "{0} * {1}",
    "div": "divide({0}, {1})",
    "reciprocal": "divide({one}, {0})",
    "addcmul": "{0} + {value} * {1} * {2}",
    "lerp": "{0} - {0} * {2} + {1} * {2}",  # Exact at both ends.
    "neg": "-{0}",
    "abs": "tl.abs({0})",
    "sgn": "tl.where({0} > 0, 1.0, tl.where({0} < 0, -1.0, 0.0))",
    "sqrt": "tl.sqrt_rn({0})",
    "exp": "tl.exp({0})",
    "log": "tl.log({0})",
    "expm1": "expm1({0})",
    "log1p": "log1p({0})",
    "maximum": "larger({0}, {1})",
    "minimum": "smaller({0}, {1})",
    "clamp_min": "larger({0}, {1})",
    "clamp_max": "smaller({0}, {1})",
    "clamp": "smaller(larger({0}, {1}), {2})",
    "relu": "larger({0}, 0.0)",
    "threshold_backward": "tl.where({1} <= {2}, 0.0, {0})",
    "where": "tl.where({0} != 0, {1}, {2})",
    "masked_fill": "tl.where({1} != 0, {2}, {0})",
    "logical_and": "{0} * {1}",
    "bitwise_and": "{0} * {1}",
    "logical_or": "larger({0}, {1})",
    "logical_not": "1 - {0}",
    "clone": "{0}",
    "_to_copy": "{0}",
    **{
        name: f"({{0}} {sign} {{1}}).to(tl.float32)"
        for name, sign in {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items()
    },
}
_POWERS = {
    1: "{0}",
    2: "{0} * {0}",
    0.5: "tl.sqrt_rn({0})",
    -0.5: "divide({one}, tl.sqrt_rn({0}))",
}
_OTHER_POWER = "tl.exp({1} * tl.log({0}))"  # For a base that is not negative.
_MOVES = ("cat", "stack", "flip", "constant_pad_nd", "index_select", "index_add")
_MOVES_BACK = ("slice_backward", "select_backward", "diagonal_backward")
_SHAPE_ONLY = ("empty_like", "zeros_like", "ones_like", "full_like", "new_zeros", "new_ones", "new_full")


class Written(NamedTuple):
    """The lines of a kernel's body, the table that they read, its results' shapes, and its longest block."""

    lines: list[str]
    table: list[float]
    shapes: list[torch.Size]
    longest: int


def _block(length: int) -> int:
    return triton.next_power_of_2(length)


def _memory_of(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr() if tensor.numel() else 0


def _length_of_memory(tensor: Tensor) -> int:
    return tensor.untyped_storage().nbytes() // tensor.element_size()


def _places(view: Tensor) -> Tensor:
    """Where each of a view's elements lies in its memory."""
    return torch.arange(_length_of_memory(view)).as_strided(view.shape, view.stride(), view.storage_offset())


def _replaced(value: Any, change: Callable[[Tensor], Any]) -> Any:
    """An op's arguments, with each tensor changed."""
    if isinstance(value, (list, tuple)):
        return [_replaced(item, change) for item in value]
    return change(value) if isinstance(value, Tensor) else value


class _Writer(dispatch_mode()):
    """Runs each op, and writes a line for it if it depends on a tensor of the kernel."""

    def __init__(self) -> None:
        super().__init__()
        self.lines: list[str] = []
        self.table: list[float] = []
        self.longest = 1
        self._names: dict[str, str] = {}  # By expression.
        self._starts: dict[tuple[float, ...], int] = {}  # In the table.
        self._blocks: dict[int, tuple[str, Tensor]] = {}  # By memory, which the tensor keeps from being used again.

    def named(self, expression: str) -> str:
        if expression not in self._names:
            self._names[expression] = f"v{len(self._names)}"
            self.lines.append(f"{self._names[expression]} = {expression}")
        return self._names[expression]

    def hold(self, tensor: Tensor, expression: str) -> None:
        """From now on the block `expression` stands for a tensor that fills its memory."""
        self.longest = max(self.longest, _block(tensor.numel()))
        self._blocks[_memory_of(tensor)] = self.named(expression), tensor

    def _constants(self, values: Tensor, fill: float) -> str:
        numbers = values.flatten().tolist()
        padded = (*map(float, numbers), *[fill] * (_block(len(numbers)) - len(numbers)))
        if padded not in self._starts:
            self._starts[padded] = len(self.table)
            self.table += padded
        self.longest = max(self.longest, len(padded))
        return self.named(f"tl.load(table + {self._starts[padded]} + tl.arange(0, {len(padded)}))")

    def _number(self, value: float) -> str:
        text = repr(float(value)) if math.isfinite(value) else f"float('{value}')"
        return self.named(f"tl.full((1,), {text}, tl.float32)")

    def _at(self, tensor: Tensor, places: Tensor) -> str:
        """The block of some places in a tensor's memory, with 0 for those of −1."""
        name = self._blocks[_memory_of(tensor)][0]
        length = _length_of_memory(tensor)
        if length == 1:
            return (
                name if (places == 0).all() else self.named(f"tl.where({self._constants(places, -1)} < 0, 0.0, {name})")
            )
        if torch.equal(places.flatten(), torch.arange(length)):
            return name
        return self.named(f"pick({name}, {self._constants(places, -1)})")

    def operand(self, value: Any, shape: Sequence[int]) -> str:
        """The block of a number or a tensor, broadcast to a shape. That of a single value may have the length 1."""
        if not isinstance(value, Tensor):
            return self._number(value)
        if _memory_of(value) in self._blocks:
            return self._at(value, _places(value).expand(shape))
        first = value.flatten()[0]
        return self._number(first.item()) if (value == first).all() else self._constants(value.expand(shape), 0)

    def hold_whole(self, tensor: Tensor, expression: str) -> None:
        """`hold` an expression that may have the length 1."""
        self.hold(tensor, f"tl.broadcast_to({self.named(expression)}, ({_block(tensor.numel())},))")

    def _by_element(self, name: str, args: Sequence[Any], options: dict[str, Any], shape: Sequence[int]) -> str:
        template = _POWERS.get(args[1], _OTHER_POWER) if name == "pow" else _BY_ELEMENT[name]
        factors = {"alpha": options.get("alpha", 1), "value": options.get("value", 1), "one": self._number(1)}
        return template.format(*[self.operand(arg, shape) for arg in args], **factors)

    def _sum(self, source: Tensor, dims: Sequence[int] | None, count: int) -> str:
        """The `count` sums of a tensor along some axes."""
        dims = [dim % source.ndim for dim in dims] if dims else list(range(source.ndim))
        terms = _places(source).movedim(dims, list(range(-len(dims), 0))).reshape(count, -1)
        if terms.shape[1] == 1:
            return self._at(source, terms)
        sums = _block(count)
        length = _block(terms.shape[1])
        if count == 1 and torch.equal(terms[0], torch.arange(_length_of_memory(source))):
            block = f"tl.where(tl.arange(0, {length}) < {terms.shape[1]}, {self._at(source, terms)}, 0.0)"
        else:
            block = self._at(
                source, torch.nn.functional.pad(terms, (0, length - terms.shape[1], 0, sums - count), value=-1)
            )
        return f"tl.sum(tl.reshape(tl.broadcast_to({block}, ({sums * length},)), ({sums}, {length})), 1)"

    def _moved(self, op: Any, args: Sequence[Any], sources: list[Tensor]) -> str:
        """An op that only moves values shows where it takes them when it is run on their places."""
        parts = []
        for position, source in enumerate(sources):
            turns = iter(range(len(sources)))

            def numbered(tensor: Tensor, position: int = position, turns: Any = turns) -> Tensor:
                if _memory_of(tensor) in self._blocks and next(turns) == position:
                    return _places(tensor).float() + 1
                return torch.zeros_like(tensor) if tensor.is_floating_point() else tensor

            parts.append(self._at(source, op(*_replaced(args, numbered)).long() - 1))
        rest = op(
            *_replaced(args, lambda tensor: torch.zeros_like(tensor) if _memory_of(tensor) in self._blocks else tensor)
        )
        return " + ".join([*parts, self.operand(rest, rest.shape)])

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = op.overloadpacket.__name__.removesuffix("_")
        options = kwargs or {}
        tensors: list[Tensor] = []
        _replaced(args, tensors.append)
        sources = [tensor for tensor in tensors if _memory_of(tensor) in self._blocks]
        if not sources or op.is_view or name in (*_SHAPE_ONLY, "_unsafe_view"):
            return op(*args, **options)
        before = _replaced(args, lambda tensor: tensor if _memory_of(tensor) in self._blocks else tensor.clone())
        result = op(*args, **options)
        if result.numel() == 0:
            return result
        if result is args[0] and not (result.is_contiguous() and result.numel() == _length_of_memory(result)):
            raise NotImplementedError(f"a formula cannot run {name} on part of a tensor")
        result = result.contiguous()
        if name in _BY_ELEMENT or name == "pow":
            expression = self._by_element(name, before, options, result.shape)
        elif name in ("sum", "mean"):
            expression = self._sum(args[0], args[1] if len(args) > 1 else None, result.numel())
            if name == "mean":
                expression = f"divide({expression}, {self._number(args[0].numel() // result.numel())})"
        elif name in (*_MOVES, *_MOVES_BACK):
            expression = self._moved(op, before, sources)
        else:
            raise NotImplementedError(f"a formula cannot run {name}")
        self.hold_whole(result, expression)
        return result


def write(
    function: Callable[[list[Tensor], list[Tensor]], list[Tensor]], shapes: Sequence[Any], numbers: int
) -> Written:
    """The kernel of `function(tensors, numbers)`, for rows of some `shapes`.

    Its lines read `row`, `table`, and the tuples `strides` and `numbers`. The tensors are in0, in1, ..., out0, ...
    """
    writer = _Writer()
    tensors = [torch.ones((1, *shape), dtype=torch.float32) for shape in shapes]
    for index, tensor in enumerate(tensors):
        lanes = f"tl.arange(0, {_block(tensor.numel())})"
        writer.hold(tensor, f"tl.load(in{index} + row * strides[{index}] + {lanes}, {lanes} < {tensor.numel()}, 1.0)")
    floats = [torch.ones((), dtype=torch.float32) for _ in range(numbers)]
    for index, number in enumerate(floats):
        writer.hold(number, f"tl.zeros((1,), tl.float32) + numbers[{index}]")
    with writer:
        results = function(tensors, floats)
    for index, result in enumerate(results):
        length = result.numel()
        block = writer.operand(result.detach(), result.shape)
        lanes = f"tl.arange(0, {_block(length)})"
        writer.lines.append(f"tl.store(out{index} + row * {length} + {lanes}, {block}, {lanes} < {length})")
    return Written(writer.lines, writer.table, [result.shape[1:] for result in results], writer.longest)

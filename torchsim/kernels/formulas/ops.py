"""The op that runs a small formula in one launch.

A texture loss ends in dozens of steps on a few numbers for each image, and on a GPU each step would be a launch. A
function under `@formula` stays its own definition: its steps, or those of its gradient, are recorded once and written
out as a Triton kernel. A compiler is left to fuse the definition itself.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from torchsim.core.backends import backend
from torchsim.core.tiling import needed_gradients, vjp
from torchsim.kernels.devices import Triton, uses_triton
from torchsim.kernels.differentiable import needs_definition
from torchsim.kernels.operation import Operation
from torchsim.kernels.toolkit.samples import noise_like

_F = TypeVar("_F", bound=Callable[..., Any])

_MOST_ROWS = 1 << 16  # A program takes one row. With more, torch's own kernels fill a GPU better.
_LONGEST_ROW = 2048


class Derivation(NamedTuple):
    """A formula with its options, or its gradient.

    Attributes:
        needed: For a gradient, which of the formula's tensors take one.
        given: Which of the formula's results then have a gradient. Those follow its tensors.
    """

    function: Callable[..., Any]
    options: tuple[tuple[str, Hashable], ...]
    needed: tuple[bool, ...] = ()
    given: tuple[bool, ...] = ()

    def results(self, tensors: Sequence[Tensor], numbers: Sequence[Any]) -> list[Tensor]:
        """The definition."""
        if self.needed:
            return self._gradients(tensors[: len(self.needed)], tensors[len(self.needed) :], numbers)
        with backend("torch"):
            found = self.function(*tensors, *numbers, **dict(self.options))
        return [found] if isinstance(found, Tensor) else list(found)

    def _gradients(self, tensors: Sequence[Tensor], grad_outputs: Sequence[Tensor], numbers: Any) -> list[Tensor]:
        forward, present = Derivation(self.function, self.options), iter(grad_outputs)
        spread = [next(present) if is_given else None for is_given in self.given]
        gradients = vjp(lambda *inputs: forward.results(inputs, numbers), tensors, self.needed, spread)
        return needed_gradients(gradients, tensors, self.needed)


DERIVATIONS: list[Derivation] = []
"""All that have been used. The op knows each by its place here."""
_places: dict[Derivation, int] = {}


class Call(NamedTuple):
    """The place of a derivation, and the numbers that its formula takes after its tensors."""

    derivation: int
    numbers: tuple[float, ...]


def _call(derivation: Derivation, numbers: tuple[float, ...]) -> Call:
    if derivation not in _places:
        DERIVATIONS.append(derivation)
        _places.setdefault(derivation, DERIVATIONS.index(derivation))
    return Call(_places[derivation], numbers)


def _define(first: Tensor, rest: Sequence[Tensor], call: Call) -> list[Tensor]:
    return DERIVATIONS[call.derivation].results([first, *rest], call.numbers)


def _empty_results(first: Tensor, rest: Sequence[Tensor], call: Call) -> list[Tensor]:
    derivation = DERIVATIONS[call.derivation]
    tensors = [first, *rest]
    like = [tensor for tensor, need in zip(tensors, derivation.needed, strict=False) if need] or _define(
        first, rest, call
    )
    return [tensor.new_empty(tensor.shape) for tensor in like]


def variant(first: Tensor, rest: Sequence[Tensor], call: Call) -> Hashable:
    """What makes another kernel: the derivation, and the shape of each tensor's rows."""
    return call.derivation, *[tensor.shape[1:] for tensor in (first, *rest)]


def _sample(first: Tensor, rest: Sequence[Tensor], call: Call) -> tuple[Any, ...]:
    small = [noise_like(first, (3, *like.shape[1:]), seed) / 2 + 0.25 for seed, like in enumerate([first, *rest])]
    return small[0], small[1:], call


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: Call, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.call = call
        ctx.save_for_backward(*tensors)
        ctx.set_materialize_grads(False)
        return tuple(rows.op(tensors[0], tensors[1:], call))

    @staticmethod
    def backward(ctx: Any, *grad_outputs: Tensor | None) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        needed = ctx.needs_input_grad[1:]
        present = [grad_output for grad_output in grad_outputs if grad_output is not None]
        if not present:
            return (None,) * len(ctx.needs_input_grad)
        given = tuple([grad_output is not None for grad_output in grad_outputs])
        call = _call(DERIVATIONS[ctx.call.derivation]._replace(needed=needed, given=given), ctx.call.numbers)
        tensors: list[Tensor] = [*ctx.saved_tensors, *present]
        gradients = iter((_define if any(map(needs_definition, present)) else rows.op)(tensors[0], tensors[1:], call))
        return None, *[next(gradients) if need else None for need in needed]


class _Rows(Operation):
    def through_op(self, *args: Any) -> Any:
        first, rest, call = args
        return _Fused.apply(call, first, *rest)

    def stand_in(self, *args: Any) -> list[Tensor]:
        return [result.clone() for result in _define(*args)]  # An op must not give a view of an argument.


rows = _Rows(
    "formula",
    title="formula",
    arguments="Tensor first, Tensor[] rest",
    settings=Call,
    returns="Tensor[]",
    shape=_empty_results,
    cuda=Triton("formulas.cuda.start.results", variant=variant, sample=_sample),
    is_step=True,
)
rows.define(_define)


def _as_rows(tensors: Sequence[Tensor], axes: int) -> list[Tensor] | None:
    """The tensors with one axis for their rows, or None if the kernel is not for them."""
    lead = tensors[0].shape[: tensors[0].ndim - axes]
    if not 0 < lead.numel() <= _MOST_ROWS:
        return None
    found = []
    for tensor in tensors:
        own, row = tensor.shape[: len(lead)], tensor.shape[len(lead) :]
        is_shared = len(lead) == 1 and own == (1,)
        if tensor.dtype != torch.float32 or not (own == lead or is_shared) or not 0 < row.numel() <= _LONGEST_ROW:
            return None
        if own != lead:
            tensor = tensor.expand(*lead, *row)
        found.append(tensor if len(lead) == 1 else tensor.reshape(lead.numel(), *row))
    return found


def formula(axes: int) -> Callable[[_F], _F]:
    """Declare a function of rows, which never meet, to be one launch on a GPU.

    The function takes tensors, then floats, and then options by name, each value of which has its own kernel. It gives
    one tensor of floats or a tuple of them. The first tensor's rows have `axes` axes, and all tensors and results share
    the axes before those. The floats may arrive as tensors. `cuda/writing.py` lists the steps that it may take.
    """

    def declare(function: _F) -> _F:
        @wraps(function)
        def call(*args: Any, **options: Hashable) -> Any:
            if torch.compiler.is_compiling() or not uses_triton(args[0]) or torch.jit.is_tracing():
                return function(*args, **options)
            tensors = [arg for arg in args if isinstance(arg, Tensor)]
            flat = _as_rows(tensors, axes)
            if flat is None:
                return function(*args, **options)
            numbers = tuple(map(float, args[len(tensors) :]))
            results = rows(flat[0], flat[1:], _call(Derivation(function, tuple(options.items())), numbers))
            lead = args[0].shape[: args[0].ndim - axes]
            if len(lead) != 1:
                results = [result.reshape((*lead, *result.shape[1:])) for result in results]
            return results[0] if len(results) == 1 else tuple(results)

        return cast(_F, call)

    return declare

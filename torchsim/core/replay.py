"""Replaying a call, and its gradient, from a CUDA graph once its shapes have recurred.

A loss of many small kernels keeps a GPU waiting for Python. A graph starts them all in one launch. It reads its own
copies of every tensor of the call, and all else that the result depends on is in its key. Whatever is unusual about a
call sends it down the ordinary path.
"""

import gc
import os
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple
from weakref import WeakSet

import torch
from torch import Tensor, nn

from torchsim.core import internals
from torchsim.core.backends import SettingError, backend, chosen_backend
from torchsim.core.constants import kept_in
from torchsim.core.numerics import autocast_dtype, full_precision
from torchsim.core.tiling import vjp
from torchsim.core.tracing import is_plain_eager

MAX_BYTES = 2 << 30
"""What all the graphs on a device may hold together, if that is no more than a sixteenth of its memory."""
MAX_VALUES = 1 << 24
"""The most values in a tensor of a call. Beyond that the GPU is the limit, and not Python."""
MAX_GRAPHS = 8
"""The most graphs of one `Replayer`."""

_CALLS_TO_CAPTURE = 3
_MAX_SEEN = 16  # A key must recur before so many others have come.
_MAX_REFUSED = 16  # After so many vain captures no other is tried.
_IDLE_CALLS = 1000  # A graph that has served none of so many calls gives way to a new one.
_LITERALS = frozenset({bool, int, float, str, type(None)})
_HALF = torch.float16, torch.bfloat16
_IS_RECENT_TORCH = hasattr(torch.backends, "fp32_precision")  # It came with torch 2.9.


class CUDAGraph:
    """Every call to CUDA that replay makes. Tests put a recorder of ops in its place."""

    device_type = "cuda"

    @staticmethod
    def is_available(device: torch.device) -> bool:
        """Whether the caller is on the default stream, which keeps all replays in order, and is not capturing."""
        is_default = torch.cuda.current_stream(device) == torch.cuda.default_stream(device)
        return is_default and not torch.cuda.is_current_stream_capturing()

    @staticmethod
    def memory(device: torch.device) -> tuple[int, int]:
        """The device's free and total bytes."""
        return torch.cuda.mem_get_info(device)

    def capture(self, step: Callable[[], Any], device: torch.device) -> tuple[Any, int]:
        """Run `step` once and then record it. Returns its results, which each replay overwrites, and the bytes held."""
        with torch.cuda.device(device):
            self._graph = torch.cuda.CUDAGraph()
            pool = torch.cuda.graph_pool_handle()
            generator = torch.cuda.default_generators[device.index]
            random_state = generator.clone_state()
            side = torch.cuda.Stream()
            side.wait_stream(torch.cuda.current_stream())
            try:
                # Backward stays in this thread, and the capture ignores all others, such as a loader's and NCCL's.
                with torch.cuda.stream(side), torch.autograd.set_multithreading_enabled(False):
                    step()
                    reserved = torch.cuda.memory_reserved()
                    try:
                        self._graph.capture_begin(pool=pool, capture_error_mode="thread_local")
                        results = step()
                        self._graph.capture_end()
                    except BaseException:
                        try:
                            self._graph.capture_end()
                        except RuntimeError:  # It ends a broken capture too, but tells neither allocator nor generator.
                            internals.abandon_graph_pool(device.index, pool)
                            generator.graphsafe_set_state(random_state)
                        raise
            finally:
                torch.cuda.current_stream().wait_stream(side)
            return results, max(torch.cuda.memory_reserved() - reserved, 0)

    def replay(self) -> None:
        """Start the recorded kernels on the current stream."""
        self._graph.replay()

    @staticmethod
    def release_cache() -> None:
        """Give back what the side stream and a dropped graph have cached, which no other stream could use."""
        torch.cuda.empty_cache()


class _Call(NamedTuple):
    """A function with its options. It is called with the input, the target, and the tensors for `names`."""

    function: Callable[..., Any]
    literals: dict[str, Any]
    names: list[str]

    def __call__(self, input: Tensor, target: Tensor, *rest: Tensor) -> Any:
        return self.function(input, target, **self.literals, **dict(zip(self.names, rest, strict=True)))


def _is_enabled() -> bool:
    setting = os.environ.get("TORCHSIM_REPLAY") or "1"
    if setting not in ("0", "1"):
        raise SettingError(f"TORCHSIM_REPLAY must be '0' or '1', got {setting!r}")
    return setting == "1"


def may_replay(input: Any) -> bool:
    """Whether the device and the caller's surroundings allow a graph. A `Replayer` is called only if they do."""
    return (
        is_plain_eager()
        and isinstance(input, Tensor)
        and input.device.type == CUDAGraph.device_type
        and _IS_RECENT_TORCH
        and _is_enabled()
        and threading.current_thread() is threading.main_thread()
        and not (torch.is_anomaly_enabled() or internals.autograd_is_busy() or internals.compiler_uses_cuda_graphs())
        and CUDAGraph.is_available(input.device)
    )


def _settings(device: torch.device) -> Hashable:
    """What chooses kernels and precision, beside a call's arguments."""
    cudnn: Any = torch.backends.cudnn
    return (
        device,
        chosen_backend(),
        autocast_dtype(device),
        torch.get_default_dtype(),
        torch.are_deterministic_algorithms_enabled(),
        torch.is_deterministic_algorithms_warn_only_enabled(),
        torch.backends.cuda.matmul.fp32_precision,
        cudnn.conv.fp32_precision,
        cudnn.enabled,
        cudnn.deterministic,
    )


def _can_copy(tensor: Any, device: torch.device) -> bool:
    is_plain = type(tensor) in (Tensor, nn.Parameter) and tensor.layout == torch.strided and not tensor.is_nested
    return is_plain and tensor.device == device and 0 < tensor.numel() <= MAX_VALUES


def _as_tuple(results: Any) -> tuple[Any, ...]:
    return results if isinstance(results, tuple) else (results,)


def _scaled(gradient: Tensor, grad_output: Tensor) -> Tensor:
    """A gradient of the sum of the losses, with the weight of the whole or of each image."""
    if grad_output.ndim:
        grad_output = grad_output.reshape(() if len(grad_output) == 1 else (-1, *[1] * (gradient.ndim - 1)))
    return gradient * grad_output


def _agree(actual: Any, expected: Any, tolerance: float) -> bool:
    if not (isinstance(actual, Tensor) and isinstance(expected, Tensor)):
        return type(actual) is type(expected) and actual == expected
    if actual.shape != expected.shape or actual.dtype != expected.dtype:
        return False
    if not expected.is_floating_point() or expected.numel() == 0:
        return torch.equal(actual, expected)
    largest = expected.detach().nan_to_num(0, 0, 0).abs().max().item()
    return torch.allclose(actual, expected, rtol=0, atol=tolerance * largest, equal_nan=True)


@contextmanager
def _ready_to_capture() -> Iterator[None]:
    """Autocast's cache would keep a cast out of the graph, and the collector could free another graph inside it."""
    caches, collects = torch.is_autocast_cache_enabled(), gc.isenabled()
    torch.set_autocast_cache_enabled(False)
    gc.disable()
    try:
        with torch.inference_mode(False), torch.no_grad():
            yield
    finally:
        torch.set_autocast_cache_enabled(caches)
        if collects:
            gc.enable()


class _Step:
    """The graph of one key, with the tensors that it reads and writes."""

    def __init__(self, call: _Call, tensors: Sequence[Tensor], needs_grad: Sequence[bool]) -> None:
        self.needs_grad = needs_grad
        self.device = tensors[0].device
        self.last_call = 0
        # The gradient is found before a `GradScaler`'s factor is known, and would underflow in half precision.
        self.inputs = [
            tensor.detach().to(torch.float32 if needs and tensor.dtype in _HALF else tensor.dtype, copy=True)
            for tensor, needs in zip(tensors, needs_grad, strict=True)
        ]
        self.constants: dict[Hashable, Tensor] = {}
        self.graph = CUDAGraph()
        with kept_in(self.constants):
            (self.results, self.gradients), size = self.graph.capture(lambda: self._compute(call), self.device)
        self.size = size + sum(tensor.nbytes for tensor in self.inputs)

    def _compute(self, call: _Call, grad_output: Tensor | None = None) -> tuple[Any, list[Tensor | None]]:
        """The ordinary call, on the graph's own inputs."""
        if not any(self.needs_grad):
            return call(*self.inputs), []
        leaves = [own.detach().requires_grad_(needs) for own, needs in zip(self.inputs, self.needs_grad, strict=True)]
        with torch.enable_grad():
            value = call(*leaves)
        grad_output = torch.ones_like(value) if grad_output is None else grad_output
        with full_precision(value):
            wanted = [leaf for leaf in leaves if leaf.requires_grad]
            found = iter(torch.autograd.grad(value, wanted, grad_output, allow_unused=True))
        return value.detach(), [next(found) if needs else None for needs in self.needs_grad]

    def run(self, tensors: Sequence[Tensor]) -> None:
        """Leave the results for these tensors in `results` and `gradients`. Autograd must be off."""
        for own, tensor in zip(self.inputs, tensors, strict=True):
            own.copy_(tensor)
        self.graph.replay()

    def _gives(self, results: Any) -> bool:
        return all(_agree(*pair, 1e-5) for pair in zip(_as_tuple(self.results), _as_tuple(results), strict=True))

    def is_faithful(self, call: _Call, tensors: Sequence[Tensor], results: Any) -> bool:
        """Compare it with the call's `results`, and then with the ordinary call on an input that it has not seen."""
        self.run(tensors)
        if not self._gives(results):
            return False
        self.run([self.inputs[0].roll(1, -1), *tensors[1:]])
        if not any(self.needs_grad):
            return self._gives(self._compute(call)[0])
        weights = torch.arange(1, results.numel() + 1, dtype=results.dtype, device=self.device).view_as(results)
        value, expected = self._compute(call, weights)
        actual = [None if gradient is None else _scaled(gradient, weights) for gradient in self.gradients]
        return self._gives(value) and all(_agree(*pair, 1e-3) for pair in zip(actual, expected, strict=True))

    def __call__(self, call: _Call, tensors: Sequence[Tensor]) -> Any:
        if any(self.needs_grad):
            return _Replay.apply(self, call, *tensors)
        with torch.no_grad():
            self.run(tensors)
        copies = tuple(_copy(result) for result in _as_tuple(self.results))
        return copies if isinstance(self.results, tuple) else copies[0]


def _copy(result: Any) -> Any:
    """What outlasts the next replay."""
    return result.clone() if isinstance(result, Tensor) else result


class _Replay(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, step: _Step, call: _Call, *tensors: Tensor) -> Tensor:
        step.run(tensors)
        ctx.save_for_backward(*map(_copy, step.gradients))
        # Only a second derivative reads the tensors, so they are not saved: that would forbid writing to them.
        ctx.ordinary = call, tensors, internals.versions(tensors), chosen_backend(), autocast_dtype(step.device)
        return step.results.clone()

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        gradients = ctx.saved_tensors
        if torch.is_grad_enabled():
            gradients = _differentiable_gradients(ctx, grad_output)
        else:
            gradients = [None if gradient is None else _scaled(gradient, grad_output) for gradient in gradients]
        if internals.is_last_backward():
            ctx.ordinary = None
        return None, None, *gradients


def _differentiable_gradients(ctx: Any, grad_output: Tensor) -> list[Tensor | None]:
    """Those of the ordinary call, made again as it would have been in forward."""
    call, tensors, versions, chosen, dtype = ctx.ordinary
    if internals.versions(tensors) != versions:
        raise RuntimeError("a tensor that the loss's second derivative needs has been modified by an inplace operation")

    def ordinary(*tensors: Tensor) -> Tensor:
        with backend(chosen), torch.autocast(grad_output.device.type, dtype, enabled=dtype is not None):
            return call(*tensors)

    return vjp(ordinary, tensors, ctx.needs_input_grad[2:], grad_output)


_all_steps: WeakSet[_Step] = WeakSet()


def _room(device: torch.device) -> int:
    """The bytes that a new graph may hold. A device that is nearly full has none to spare."""
    free, total = CUDAGraph.memory(device)
    bound = min(MAX_BYTES, total // 16)
    return bound - sum(step.size for step in _all_steps if step.device == device) if free >= 2 * bound else 0


def _is_separable(value: Tensor, tensors: Sequence[Tensor], needs_grad: Sequence[bool]) -> bool:
    """Whether the gradient of the sum of the losses gives that of any weighted sum."""
    if value.numel() == 1:
        return value.ndim <= 1
    images = [tensor for tensor, needs in zip(tensors[:2], needs_grad, strict=False) if needs]
    return not any(needs_grad[2:]) and all(image.ndim >= 4 and image.shape[:1] == value.shape for image in images)


class Replayer:
    """The graphs of one function, which are freed with this. A copy or a pickle of it starts without any.

    The function must depend on nothing but its arguments and `state`. It returns a tensor, or, if no gradient is
    needed, a tuple, which may come back as a plain one.
    """

    def __init__(self) -> None:
        self.steps: dict[Hashable, _Step] = {}
        self.seen: dict[Hashable, int] = {}
        self.refused: dict[Hashable, str] = {}  # Each with the cause.
        self._calls = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Replayer, ()

    def __call__(
        self, function: Callable[..., Any], input: Tensor, target: Tensor, options: dict[str, Any], state: Hashable = ()
    ) -> Any:
        """`function(input, target, **options)`, for an input that `may_replay` has passed."""
        call, tensors = _Call(function, {}, []), [input, target]
        parts: list[Any] = [state, _settings(input.device)]
        for name, value in options.items():
            kind = type(value)
            if kind in _LITERALS:
                call.literals[name] = value
                parts += name, kind, value  # Without their types, 1 and True would be one.
            elif kind in (tuple, list) and _LITERALS.issuperset(kinds := tuple(map(type, value))):
                call.literals[name] = kind(value)
                parts += name, kinds, tuple(value)
            elif isinstance(value, Mapping) and _LITERALS.issuperset(kinds := tuple(map(type, value.values()))):
                call.literals[name] = dict(value)
                parts += name, kinds, tuple(value.items())
            else:
                call.names.append(name)
                tensors.append(value)
        if not all(_can_copy(tensor, input.device) for tensor in tensors):
            return function(input, target, **options)
        needs_grad = [tensor.requires_grad and torch.is_grad_enabled() for tensor in tensors]
        key = *parts, *call.names, *needs_grad, *[(tensor.shape, tensor.stride(), tensor.dtype) for tensor in tensors]
        self._calls += 1
        if (step := self.steps.get(key)) is not None:
            step.last_call = self._calls
            return step(call, tensors)
        results = function(input, target, **options)
        if self._has_recurred(key) and self._is_good_time(results):
            if any(needs_grad) and not _is_separable(results, tensors, needs_grad):
                self.refused[key] = "its images share a tensor that needs a gradient"
            else:
                self._capture(key, call, tensors, needs_grad, results)
        return results

    def _has_recurred(self, key: Hashable) -> bool:
        if key in self.refused or len(self.refused) >= _MAX_REFUSED:
            return False
        count = self.seen.pop(key, 0) + 1
        if count >= _CALLS_TO_CAPTURE:
            return True
        self.seen[key] = count
        if len(self.seen) > _MAX_SEEN:
            del self.seen[next(iter(self.seen))]
        return False

    def _is_good_time(self, results: Any) -> bool:
        """Whether there is a place for a graph, and results that can vouch for it."""
        self.steps = {key: step for key, step in self.steps.items() if self._calls - step.last_call < _IDLE_CALLS}
        first = _as_tuple(results)[0]
        has_place = len(self.steps) < MAX_GRAPHS and not internals.profiler_active()
        return has_place and _room(first.device) > 0 and bool(first.isfinite().any())

    def _capture(
        self, key: Hashable, call: _Call, tensors: Sequence[Tensor], needs_grad: Sequence[bool], results: Any
    ) -> None:
        room = _room(tensors[0].device)
        self.refused[key] = "its capture was interrupted"
        try:
            with _ready_to_capture():
                step = _Step(call, tensors, needs_grad)
                if step.size > room:
                    self.refused[key] = f"it would hold {step.size} bytes"
                elif not step.is_faithful(call, tensors, results):
                    self.refused[key] = "it disagrees with the ordinary call"
                else:
                    del self.refused[key]
                    step.last_call = self._calls
                    self.steps[key] = step
                    _all_steps.add(step)
                del step
        except TimeoutError:  # It is a caller's alarm.
            raise
        except Exception as error:  # The call has its answer, so whatever went wrong costs only speed.
            self.refused[key] = f"{type(error).__name__}: {error}"
        with suppress(RuntimeError):
            CUDAGraph.release_cache()

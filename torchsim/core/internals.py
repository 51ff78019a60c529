"""Every private name of torch that the package uses.

Each is looked up once, and has a cautious answer for a torch that lacks it. Losing one costs a kernel or a nicety, and
never the import.
"""

import ctypes
import sys
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from operator import attrgetter
from types import FrameType, GeneratorType
from typing import Any, TypeVar

import torch
from torch.autograd import forward_ad, profiler
from torch.utils import checkpoint

_F = TypeVar("_F", bound=Callable[..., Any])


def _find(path: str) -> Any:
    try:
        return attrgetter(path)(torch)
    except AttributeError:
        return None


_functorch_is_active = _find("_C._are_functorch_transforms_active")
_is_legacy_batched = _find("_C._functorch.is_legacy_batchedtensor")
_count_dispatch_modes = _find("_C._len_torch_dispatch_stack")
_exclude_key = _find("_C._SetExcludeDispatchKeyGuard")
_autograd_keys = [_find("_C.DispatchKey.AutogradFunctionality"), _find("_C.DispatchKey.ADInplaceOrView")]
_saved_tensor_hooks = _find("_C._autograd._top_saved_tensors_default_hooks")
_allows_hooks = _find("_C._autograd._saved_tensors_hooks_is_enabled")
_running_node = _find("_C._current_autograd_node")
_keeps_graph = _find("_C._autograd._get_current_graph_task_keep_graph")
_is_zero_tensor = _find("Tensor._is_zerotensor")
_assert_async = _find("_assert_async")
_end_pool = _find("_C._cuda_endAllocateToPool")
_release_pool = _find("_C._cuda_releasePool")
_library_file = _find("_C.__file__")

CAN_RESUME_AUTOGRAD = _exclude_key is not None and None not in _autograd_keys


def constant_when_compiled(function: _F) -> _F:
    """`torch.compiler.assume_constant_result`, without the seconds that importing the compiler takes."""
    vars(function)["_dynamo_marked_constant"] = True
    return function


def transforms_active() -> bool:
    """Whether a `torch.func` transform or forward-mode differentiation may be at work."""
    if _functorch_is_active is None or _functorch_is_active():
        return True
    return getattr(forward_ad, "_current_level", 0) >= 0


def is_batched(gradient: torch.Tensor) -> bool:
    """Whether a gradient may stand for many, as under `jacobian(vectorize=True)` and `is_grads_batched`."""
    return _is_legacy_batched is None or _is_legacy_batched(gradient)


def is_zero_tensor(tensor: torch.Tensor) -> bool:
    """Whether a tensor may stand for zeros and have no memory, as the gradient of `sgn` does."""
    return _is_zero_tensor is None or _is_zero_tensor(tensor)


def dispatch_mode_active() -> bool:
    """Whether a mode, such as that of a tracer or of fake tensors, sees each op."""
    return _count_dispatch_modes is not None and _count_dispatch_modes() > 0


def dispatch_mode() -> Any:
    """The base of classes whose `__torch_dispatch__` sees each op. A kernel that finds none fails, and says so."""

    class Mode(_find("utils._python_dispatch.TorchDispatchMode")):  # type: ignore[misc]
        @classmethod
        def _should_skip_dynamo(cls) -> bool:
            return False  # Else torch would import its compiler, which takes seconds.

    return Mode


def assert_on_device(condition: torch.Tensor, message: str) -> None:
    """Fail if a scalar is false, without reading it back."""
    if _assert_async is not None:
        _assert_async(condition, message)


def is_last_backward() -> bool:
    """Whether the backward that is running frees its graph, so that what forward saved is not needed again."""
    return _keeps_graph is not None and not _keeps_graph()


def autograd_is_busy() -> bool:
    """Whether a backward may be running, or hooks may see what is saved for one, as those of a checkpoint do."""
    if _saved_tensor_hooks is None or _running_node is None:
        return True
    return _saved_tensor_hooks(False) is not None or _running_node() is not None


def versions(tensors: Iterable[torch.Tensor]) -> list[int]:
    """Numbers that change when the tensors are written to."""
    return [0 if tensor.is_inference() else tensor._version for tensor in tensors]


def compiler_uses_cuda_graphs() -> bool:
    """Whether `torch.compile` may record CUDA graphs. It then frees the cuBLAS workspaces of other graphs."""
    trees = sys.modules.get("torch._inductor.cudagraph_trees")
    return trees is not None and bool(getattr(getattr(trees, "local", None), "tree_manager_containers", True))


def abandon_graph_pool(device: int, pool: Any) -> None:
    """Tell CUDA's allocator that a capture is over. A `capture_end` that raises may not have."""
    if _end_pool is not None and _release_pool is not None:
        with suppress(RuntimeError):  # It has been told.
            _end_pool(device, pool)
            _release_pool(device, pool)


def is_in_export() -> bool:
    """Whether `torch.export` is at work. Before torch 2.7 that shows only on Python's stack."""
    if hasattr(torch.compiler, "is_exporting"):
        return torch.compiler.is_exporting()
    is_possible = "torch.export._trace" in sys.modules
    return is_possible and any(frame.f_globals.get("__name__") == "torch.export._trace" for frame in _stack())


def _stack() -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        yield frame
        frame = frame.f_back


def profiler_active() -> bool:
    """Whether torch's profiler may be recording ops."""
    return bool(getattr(profiler, "_is_profiler_enabled", True))


@contextmanager
def resumed_autograd() -> Iterator[None]:
    """Let autograd work inside an op, where it is switched off at a level that `enable_grad` does not reach."""
    with _exclude_key(_autograd_keys[0], False), _exclude_key(_autograd_keys[1], False):
        yield


def allows_saved_tensor_hooks() -> bool:
    """False inside `disable_saved_tensors_hooks`."""
    return _allows_hooks is None or bool(_allows_hooks())


def checkpoint_region(*, search_stack: bool) -> object | None:
    """An object that stands for the innermost `checkpoint` call, the same in its first run and in its second.

    The first run of a reentrant checkpoint shows only on Python's stack, which is searched if `search_stack`. Before
    torch 2.8 no checkpoint shows elsewhere, so there it always is.
    """
    hooks = _saved_tensor_hooks(False) if _saved_tensor_hooks else None
    if hooks is not None:
        return _region_of_hook(hooks[0])
    node = _running_node() if _running_node else None
    if hasattr(node, "run_function") and _saved_tensor_hooks:
        return node
    return next(_regions_on_stack(), None) if search_stack or not _saved_tensor_hooks else None


def _regions_on_stack() -> Iterator[object]:
    reentrant = checkpoint.CheckpointFunction
    own_globals = vars(checkpoint)
    for frame in _stack():
        if frame.f_globals is not own_globals:
            continue
        if frame.f_code in (reentrant.forward.__code__, reentrant.backward.__code__):
            yield frame.f_locals["ctx"]
        else:
            yield from _regions_among(frame.f_locals.values())


def _regions_among(variables: Iterable[Any]) -> Iterator[object]:
    """A second run holds the record of its checkpoint, and a first run a generator that does."""
    for value in list(variables):
        if isinstance(value, GeneratorType) and value.gi_frame is not None:
            yield from _regions_among(value.gi_frame.f_locals.values())
        elif type(value).__module__ == checkpoint.__name__ and hasattr(value, "recompute_fn"):
            yield value


def _region_of_hook(pack: Any) -> object | None:
    while hasattr(pack, "__wrapped__"):
        pack = pack.__wrapped__
    for cell in getattr(pack, "__closure__", None) or ():
        held = cell.cell_contents
        held = held() if isinstance(held, weakref.ref) else held
        if hasattr(held, "recompute_fn"):
            return held
    return None


def linked_function(name: str) -> Any:
    """A C function from a library that torch is linked against, or None."""
    try:
        return getattr(ctypes.CDLL(_library_file), name) if _library_file else None
    except (OSError, AttributeError):
        return None

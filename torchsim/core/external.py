"""Calling someone else's metric as ours are called."""

import importlib
import inspect
import os
import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchsim.core.checks import times
from torchsim.core.images import DataRange, check_pair


def load(spec: str) -> Any:
    """The object that "package.module:name" names. The current folder is searched last."""
    module, _, name = spec.partition(":")
    if not all(part.isidentifier() for part in [*module.split("."), *name.split(".")]):
        raise ValueError(f"{spec!r} must have the form package.module:name")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        found = importlib.import_module(module)
        for attribute in name.split("."):
            found = getattr(found, attribute)
    except Exception as error:  # Importing runs other people's code.
        raise ValueError(f"cannot load {spec}: {type(error).__name__}: {error}") from error
    return found


def _range_options(function: Callable[..., Any]) -> dict[str, Any]:
    """How a function or a constructor is told that images run from 0 to 1. LPIPS would otherwise take −1 to 1."""
    try:
        parameters = inspect.signature(function).parameters
    except ValueError:
        return {}
    options: dict[str, Any] = {"data_range": 1.0} if "data_range" in parameters else {}
    if "normalize" in parameters and parameters["normalize"].default is False:
        options["normalize"] = True
    return options


def _binds(function: Callable[..., Any], count: int, options: dict[str, Any]) -> bool:
    try:
        inspect.signature(function).bind(*[None] * count, **options)
    except TypeError:
        return False
    except ValueError:  # It has no signature.
        return count > 0
    return True


def build(name: str, maker: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """What a class or a factory makes, told of the range if it asks."""
    try:
        return maker(*arguments, **_range_options(maker) | options)
    except Exception as error:
        how = f"with {', '.join([*map(repr, arguments), *options])}" if arguments or options else "without arguments"
        raise ValueError(f"cannot make {name} {how}: {type(error).__name__}: {error}") from error


class ExternalMetric:
    """A function, a module, or a class or a factory of either, as `metric(input, target, *, data_range=None)`.

    It is given one (1, C, H, W) float32 pair at a time, since many reduce over the batch or take their range from it.
    If it `is_single`, it is given the input alone. `arguments` and `options` go to a class or a factory, which is a
    function that has `arguments` or cannot take images. Otherwise `options` go to each call.
    """

    def __init__(
        self,
        name: str,
        metric: Any,
        options: dict[str, Any] | None = None,
        arguments: tuple[Any, ...] = (),
        *,
        is_single: bool = False,
    ) -> None:
        if not callable(metric):
            raise TypeError(f"{name} must be a function, a module or a module's class, got {type(metric).__name__}")
        self.__name__ = name
        self.source = metric
        self.given = dict(options or {})
        self.arguments = arguments
        self._images = 1 if is_single else 2
        is_factory = _binds(metric, 0, self.given) and not _binds(metric, self._images, self.given)
        is_made = inspect.isclass(metric) or bool(arguments) or is_factory
        self.metric: Any = build(name, metric, arguments, self.given) if is_made else metric
        called: Any = self.metric.eval().forward if isinstance(self.metric, nn.Module) else self.metric
        self._options = _range_options(called) | ({} if is_made else self.given)

    def _score(self, x: Tensor, y: Tensor) -> Tensor:
        try:
            result = self.metric(*(x, y)[: self._images], **self._options)
            if hasattr(self.metric, "compute") and hasattr(self.metric, "reset"):  # torchmetrics keeps a history.
                self.metric.reset()
        except (MemoryError, torch.OutOfMemoryError):
            raise
        except Exception as error:  # It may refuse its input with any kind of error.
            raise ValueError(f"it raised {type(error).__name__}: {error}") from error
        try:  # A copy, since it may use its tensor again.
            result = torch.as_tensor(result, dtype=torch.float32, device=x.device).clone()
        except (TypeError, ValueError, RuntimeError):
            raise ValueError(f"it must give one number for a pair, and gave {result!r:.40}") from None
        if result.numel() != 1:
            raise ValueError(f"it must give one number for a pair, and gave {times(result.shape)}")
        return result.reshape(1)

    def __call__(self, input: Tensor, target: Tensor, *, data_range: DataRange = None) -> Tensor:
        first, second = check_pair(input, target, data_range, volumes=True)
        if isinstance(self.metric, nn.Module):
            self.metric.to(input.device)
        # Copies, since it may work in place.
        x = first.unit(torch.float32).clone()
        y = second.unit(torch.float32).expand(first.data.shape).clone()
        scores = torch.cat([x.new_empty((0,)), *[self._score(x[i : i + 1], y[i : i + 1]) for i in range(len(x))]])
        return scores if first.batched or second.batched else scores[0]

    def is_higher_better(self) -> bool:
        """What the metric declares, or else whether it scores faint noise above heavy noise."""
        declared = getattr(self.metric, "higher_is_better", None)
        if isinstance(declared, bool):
            return declared
        if isinstance(opposite := getattr(self.metric, "lower_better", None), bool):  # As pyiqa has it.
            return not opposite
        noise = torch.rand((2, 1, 3, 256, 256), generator=torch.Generator().manual_seed(0), device="cpu")
        image = nn.functional.interpolate(noise[0, ..., :32, :32], scale_factor=8, mode="bilinear")
        advice = f"cannot tell whether a higher {self.__name__} is better; give it higher_is_better"
        try:
            with torch.no_grad():
                near, far = [float(self(image.lerp(noise[1], share), image)) for share in (0.02, 0.6)]
        except ValueError as error:
            raise ValueError(f"{advice} (on a trial, {error})") from error
        if not (near > far or near < far):
            raise ValueError(advice)
        return near > far

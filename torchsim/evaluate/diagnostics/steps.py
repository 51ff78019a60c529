"""Timing a whole step of every loss on a device, with whatever kernels and definitions it takes there."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import nn

from torchsim import losses
from torchsim.evaluate.diagnostics.doctor import median_seconds, sample_pair, timed_shape
from torchsim.perceptual import ON_NETWORKS


@dataclass
class Step:
    """The seconds that forward and backward took at first, with any compiling, and from then on; or why they failed."""

    name: str
    cause: str | None = None
    first_call: float | None = None
    seconds: float | None = None


def _losses() -> Iterator[tuple[str, nn.Module]]:
    yield "torch's MSELoss", nn.MSELoss()
    for name in losses.__all__:
        kind = getattr(losses, name)
        if hasattr(kind, "metric") and kind.metric not in ON_NETWORKS:
            yield name, kind(variances=torch.ones(82)) if kind is losses.STSIMMLoss else kind()


def time_steps(device: torch.device) -> Iterator[Step]:
    """A step of torch's mean squared error, and then one of each loss that needs no weights. Nothing is raised."""
    x, y = sample_pair(timed_shape(device), device)
    x.requires_grad_()
    labels = y.argmax(1)

    def gradient(loss: nn.Module) -> torch.Tensor:
        target = labels if isinstance(loss, (losses.DiceLoss, losses.HausdorffLoss)) else y
        return torch.autograd.grad(loss(x, target), x)[0]

    for name, loss in _losses():
        try:
            start = time.perf_counter()
            if not gradient(loss.to(device)).isfinite().all():
                raise ArithmeticError("its gradient is not finite")
            first_call = time.perf_counter() - start
            step = Step(name, first_call=first_call, seconds=median_seconds(partial(gradient, loss), device))
        except Exception as error:  # Whatever it is, it belongs in the report.
            step = Step(name, cause=f"{type(error).__name__}: {' '.join(str(error).split())[-300:]}")
        yield step

"""What a section is written with: rows, their inputs, and peers that may be missing."""

import importlib
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import torch

from torchsim.core.checks import times

Call = Callable[[], object]
Contenders = Mapping[str, Callable[..., Any]]
OURS = "torchsim"


class Row(NamedTuple):
    """One task.

    Attributes:
        ours: torchsim's function of the inputs.
        inputs: Makes them, when the row's turn comes.
        peers: Other packages' functions for the same task. The ratio is to the quickest.
        yardsticks: Functions that do another task, such as MSE, and are timed only to give a scale.
        is_step: A call is the function and its gradient to the first input.
        is_process: The work is done in another process, where the profiler does not see it.
    """

    name: str
    ours: Callable[..., Any]
    inputs: Callable[[], tuple]
    peers: Contenders = MappingProxyType({})
    yardsticks: Contenders = MappingProxyType({})
    is_step: bool = False
    is_process: bool = False

    def calls(self) -> dict[str, Call]:
        """Each contender's call, all on the same inputs."""
        inputs = self.inputs()
        functions = {OURS: self.ours, **self.peers, **self.yardsticks}
        if self.is_step:
            inputs = inputs[0].detach().requires_grad_(), *inputs[1:]
        return {name: partial(_step if self.is_step else _score, each, *inputs) for name, each in functions.items()}


def _step(loss, leaf, *rest):
    loss(leaf, *rest).backward()
    leaf.grad = None


def _score(function, *inputs):
    with torch.no_grad():
        function(*inputs)


def step(name: str, *args: Any, **fields: Any) -> Row:
    """The row of a loss and its gradient."""
    return Row(f"{name} step", *args, **fields, is_step=True)


class Peer:
    """A module that is imported on first use, so that a missing one fails only its own calls."""

    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        vars(self)[name] = getattr(importlib.import_module(self._module), name)
        return vars(self)[name]


class Images(NamedTuple):
    """Makes a noisy batch and its target when called."""

    shape: tuple[int, ...]
    device: torch.device
    dtype: torch.dtype
    channels_last: bool
    count: int

    def __call__(self) -> tuple[torch.Tensor, ...]:
        target = torch.rand(self.shape, device=self.device)
        images = [target.lerp(torch.rand_like(target), 0.2), target][: self.count]
        layout = torch.channels_last if self.channels_last else torch.contiguous_format
        white = 1 if self.dtype.is_floating_point else 255
        return tuple((white * image).to(self.dtype, memory_format=layout) for image in images)

    def __str__(self) -> str:
        dtype = [str(self.dtype).removeprefix("torch.")] * (self.dtype != torch.float32)
        return ", ".join([times(self.shape), *dtype, *["channels-last"] * self.channels_last])


class Bench(NamedTuple):
    """Where the rows run. If `is_small`, their inputs shrink, so that they run anywhere and their times mean little."""

    device: torch.device
    is_small: bool
    folder: Path

    def shape(self, *shape: int, least: int = 48) -> tuple[int, ...]:
        """The shape to use. Small ones have sides of about `least`, and odd sides stay odd."""
        return (1, shape[1], *[min(side, least + side % 2) for side in shape[2:]]) if self.is_small else shape

    def images(self, *shape: int, dtype=torch.float32, channels_last=False, count=2, least=48) -> Images:
        """The inputs of a row."""
        return Images(self.shape(*shape, least=least), self.device, dtype, channels_last, count)

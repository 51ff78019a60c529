"""A picture of where two images differ."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchsim import metrics
from torchsim.evaluate.comparing.operands import Operands, Pair
from torchsim.evaluate.comparing.scoring import Scorer, on_device


class AgreementMap(NamedTuple):
    """An (H, W) map that is 1 where the images are equal, and the frame that it is of, counted from 0."""

    values: Tensor
    frame: int


def _frame_map(scorer: Scorer, name: str, operands: Operands) -> Tensor:
    metric = metrics.get(name)
    assert metric.map
    every_pixel = {"border": "reflect", "downsample": 1} if "border" in metric.options else {}
    values = metric.map(operands.input, operands.target, **scorer.options_for(name, operands) | every_pixel)
    values = functional.interpolate(values.view(1, -1, *values.shape[-2:]), operands.input.shape[2:])[0].mean(0)
    return values if metric.higher_is_better else 1 - values


def agreement_map(scorer: Scorer, pair: Pair, device: torch.device, first: str | None = None) -> AgreementMap:
    """The map of the frame that agrees least, by the first metric that has a map, or else by SSIM."""
    candidates = [first] if first else list(scorer.options)
    name = next((name for name in candidates if metrics.get(name).map), "ssim")
    x, y, data_range = scorer.prepared(pair, [name])
    frames = (Operands(x[index : index + 1], y[index : index + 1], data_range) for index in range(len(x)))
    maps = (AgreementMap(_frame_map(scorer, name, on_device(one, device)), index) for index, one in enumerate(frames))
    return min(maps, key=lambda found: float(found.values.mean()))

"""A picture of where two images differ."""

from torch import Tensor
from torch.nn import functional

from torchsim import metrics
from torchsim.evaluate.scoring import Scorer


def agreement_map(scorer: Scorer, x: Tensor, y: Tensor, first: str | None = None) -> Tensor:
    """An (H, W) map that is 1 where a (C, H, W) pair is equal, by the first metric that has a map, or else by SSIM."""
    name = next(name for name in (*([first] if first else scorer.options), "ssim") if metrics.get(name).map)
    metric = metrics.get(name)
    assert metric.map
    options = scorer.options.get(name, {"data_range": scorer.data_range})
    every_pixel = {"border": "reflect", "downsample": 1} if "border" in metric.options else {}
    values = metric.map(x, y, **options | every_pixel)
    values = functional.interpolate(values.view(1, -1, *values.shape[-2:]), x.shape[1:])[0].mean(0)
    return values if metric.higher_is_better else 1 - values

"""The figure of `torchsim encode`."""

from collections.abc import Mapping

from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from torch import Tensor

from torchsim.plot.figures import show


def draw(grey: Tensor, kinds: Tensor, names: Mapping[int, str], title: str) -> Figure:
    """A decoded image, and beside it the same tinted by how each pixel was coded."""
    figure = Figure(figsize=(12, 6.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    show(left, grey, title)
    show(right, grey, "how each block was coded")
    handles = []
    for (kind, name), colour in zip(names.items(), colormaps["tab10"](range(10)), strict=False):
        mask = (kinds == kind).numpy()
        right.imshow((mask[..., None] * colour * (1, 1, 1, 0.5)).astype("f4"), interpolation="nearest")
        handles.append(Patch(color=colour, label=f"{name}: {mask.mean():.0%}"))
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles))
    return figure

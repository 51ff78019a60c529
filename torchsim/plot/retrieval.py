"""The figures of `torchsim retrieve`."""

from collections.abc import Mapping, Sequence

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchsim.evaluate.retrieval import Retrieval
from torchsim.plot.figures import show


def contact_sheet(rows: Sequence[Sequence[tuple[Tensor, str]]]) -> Figure:
    """Rows of grey images with captions: a query, then its neighbours."""
    figure = Figure(figsize=(2.1 * len(rows[0]), 2.4 * len(rows)), layout="constrained")
    for line, row in zip(figure.subplots(len(rows), len(rows[0]), squeeze=False), rows, strict=True):
        for axes, (image, caption) in zip(line, row, strict=True):
            show(axes, image, caption)
    return figure


def precision_recall(result: Retrieval, title: str) -> Figure:
    """The precision-recall curve."""
    figure = Figure(figsize=(5, 4), layout="constrained")
    axes = figure.subplots()
    axes.plot(result.recall, result.precision)
    axes.set(xlabel="recall", ylabel="precision", xlim=(0, 1), ylim=(0, 1.02), title=title)
    return figure


def similarity_matrices(matrices: Mapping[str, Tensor], labels: Sequence[str]) -> Figure:
    """A panel for each (G, G) matrix of costs. Shades go by rank, as the scales of metrics differ."""
    figure = Figure(figsize=(6 * len(matrices) + 1, 6), layout="constrained")
    starts = [place for place, label in enumerate(labels) if place == 0 or label != labels[place - 1]]
    named = starts[:: len(starts) // 30 + 1]
    panels = figure.subplots(1, len(matrices), squeeze=False)[0]
    for axes, (title, costs) in zip(panels, matrices.items(), strict=True):
        costs = costs.cpu().contiguous()
        ranks = 100 * torch.searchsorted(costs.flatten().sort().values, costs) / costs.numel()
        shown = axes.imshow(ranks.numpy(), cmap="gray", vmin=0, vmax=100, interpolation="nearest")
        names = [labels[place][-20:] for place in named]
        axes.set_xticks(named, names, rotation=90, fontsize=8, parse_math=False)
        axes.set_yticks(named, names, fontsize=8, parse_math=False)
        axes.set_title(title, parse_math=False)
    figure.colorbar(shown, ax=panels, shrink=0.7, label="percentage of pairs that are more alike")
    return figure

"""The figures of `torchsim retrieve`."""

from collections.abc import Sequence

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

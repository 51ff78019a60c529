"""The figures of the commands. Nothing here touches pyplot or its global state."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchsim.affine import Distribution
from torchsim.core.checks import check_choice
from torchsim.core.files import atomic_write, check_destination
from torchsim.evaluate.diagnostics.probe import Probe
from torchsim.evaluate.diagnostics.self_similarity import CaseSummary
from torchsim.evaluate.retrieval import Retrieval
from torchsim.structural import psnr, ssim, ssim_map

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf", ".svg", ".webp")


def check_plot(path: str | None, option: str = "--plot") -> None:
    """`check_destination` for a figure, if one is asked for."""
    if path:
        check_choice(f"the extension of {path}", Path(path).suffix.lower(), _SUFFIXES)
        check_destination(path, option)


def new_figure(width: float, height: float) -> "Figure":
    """An empty one, in inches. Matplotlib is loaded only now."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def save(figure: "Figure", path: str | os.PathLike[str]) -> None:
    """Write a figure atomically."""
    with atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=100)


def show(axes: "Axes", image: Tensor, title: str, colours: str = "gray") -> None:
    """Draw a grey or RGB image whose range is 0..1."""
    pixels = image.detach().reshape(-1, *image.shape[-2:]).permute(1, 2, 0).squeeze(2)
    axes.imshow(pixels.cpu().numpy(), cmap=colours, vmin=0, vmax=1)
    axes.set_title(title, fontsize=10, parse_math=False)
    axes.set_axis_off()


def block_modes(grey: Tensor, kinds: Tensor, names: Mapping[int, str], title: str) -> "Figure":
    """A decoded image, and beside it the same tinted by how each pixel was coded."""
    from matplotlib import colormaps
    from matplotlib.patches import Patch

    figure = new_figure(12, 6.6)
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


def metric_responses(probe: Probe) -> "Figure":
    """Each kind of distortion at its strongest, above a table shaded by how each metric ranks them all."""
    from scipy.stats import rankdata

    names = list(probe.scores)
    count = len(probe.cases)
    height = 0.3 * len(names) + 1.6
    figure = new_figure(16, height + 2)
    rows = figure.add_gridspec(2, 1, height_ratios=[2, height])
    above, below = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    strongest = probe.strongest()
    for axes, index in zip(above.subplots(1, len(strongest)), strongest, strict=True):
        show(axes, probe.images[index].clamp(0, 1), probe.label(index))
    axes = below.subplots()
    # Ranks are all that metrics with such different scales have in common.
    ranks = np.array([rankdata(probe.badness(name)) / count for name in names])
    shading = axes.imshow(ranks, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    for row, name in enumerate(names):
        blind = probe.blind_cases(name)
        axes.plot(blind, [row] * len(blind), "o", color="crimson", markerfacecolor="none", markersize=11)
    for index in strongest[:-1]:
        axes.axvline(index + 0.5, color="white", linewidth=4)
    axes.set_xticks(range(count), [probe.label(index) for index in range(count)], rotation=45, ha="right")
    axes.set_yticks(range(len(names)), names)
    axes.set_title("Darker is scored worse. A ring is a blind spot: scored better than noise that can hardly be seen.")
    scale = below.colorbar(shading, ax=axes, ticks=[0, 1], pad=0.01, fraction=0.02)
    scale.set_ticklabels(["best", "worst"])
    return figure


def contact_sheet(rows: Sequence[Sequence[tuple[Tensor, str]]]) -> "Figure":
    """Rows of grey images with captions: a query, then its neighbours."""
    figure = new_figure(2.1 * len(rows[0]), 2.4 * len(rows))
    for line, row in zip(figure.subplots(len(rows), len(rows[0]), squeeze=False), rows, strict=True):
        for axes, (image, caption) in zip(line, row, strict=True):
            show(axes, image, caption)
    return figure


def precision_recall(result: Retrieval, title: str) -> "Figure":
    """The precision-recall curve."""
    figure = new_figure(5, 4)
    axes = figure.subplots()
    axes.plot(result.recall, result.precision)
    axes.set(xlabel="recall", ylabel="precision", xlim=(0, 1), ylim=(0, 1.02), title=title)
    return figure


def similarity_matrices(matrices: Mapping[str, Tensor], labels: Sequence[str]) -> "Figure":
    """A panel for each (G, G) matrix of costs. Shades go by rank, as the scales of metrics differ."""
    figure = new_figure(6 * len(matrices) + 1, 6)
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


def _draw_density(axes: "Axes", result: Distribution, **style: object) -> None:
    """Draw a histogram as a density."""
    axes.stairs((result.histogram / result.edges.diff()).numpy(), result.edges.numpy(), **style)  # type: ignore[arg-type]


def self_similarity(
    grey: Tensor, rows: Sequence[CaseSummary], deviation: Distribution, alpha: Distribution
) -> "Figure":
    """The image, the distributions of its errors and SSIMs in each case, and that of α."""
    figure = new_figure(15, 3.9)
    picture, errors, indices, scales = figure.subplots(1, 4)
    show(picture, grey, "luma")
    _draw_density(errors, deviation, label="block deviation", fill=True, color="0.85")
    for row in rows:
        label = f"Case {row.case}: {row.fit}{', two scales' if row.case == 4 else ''}"
        style = {"label": label, "color": f"C{row.case - 1}", "linestyle": "--" if row.case == 4 else "-"}
        _draw_density(errors if row.criterion == "rmse" else indices, row.result, **style)
    _draw_density(scales, alpha, color="C2")
    widest = max(float(row.result.mean + 3 * row.result.std) for row in rows if row.criterion == "rmse")
    errors.set(xlabel="RMS error", ylabel="density", xlim=(0, min(1, max(0.05, widest))))
    indices.set(xlabel="SSIM", xlim=(-1, 1), xticks=[-1, -0.5, 0, 0.5, 1])
    scales.set(xlabel="α in Case 3; the end bins hold the tails")
    errors.legend(fontsize=9)
    return figure


def demo(
    original: Tensor,
    distorted: Mapping[str, Tensor],
    restored: Tensor,
    history: Sequence[float],
    others: Mapping[str, Tensor],
    path: str,
) -> None:
    """The distortions above their SSIM maps, between the original and the restoration; then the rest."""
    figure = new_figure(17, 8)
    top, bottom, families = figure.subplots(3, len(distorted) + 2)
    show(top[0], original, "original")
    bottom[0].set_axis_off()
    bottom[0].text(0.5, 0.5, "SSIM maps\n\nbright: alike\ndark: different", ha="center", va="center")
    for above, below, (name, image) in zip(top[1:], bottom[1:], distorted.items(), strict=False):
        show(above, image, f"{name}, {psnr(image, original):.1f} dB")
        show(below, ssim_map(image, original), f"SSIM {ssim(image, original):.3f}", "magma")
    show(top[-1], restored, f"noise, restored: SSIM {ssim(restored, original):.3f}")
    bottom[-1].semilogy(history)
    bottom[-1].set(xlabel="step", box_aspect=1)
    bottom[-1].set_title("SSIM loss", fontsize=10)
    for axes, (title, picture) in zip(families, others.items(), strict=True):
        show(axes, picture, title)
    save(figure, path)

"""The self-contained HTML page of a comparison."""

import base64
import io
import math
import os
from html import escape

import torch
from matplotlib import colormaps
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor

from torchsim.core.files import atomic_write
from torchsim.core.images import prepare
from torchsim.evaluate.comparing.maps import agreement_map
from torchsim.evaluate.comparing.operands import Side
from torchsim.evaluate.comparing.scoring import Scorer
from torchsim.evaluate.comparing.sources import Source
from torchsim.evaluate.comparing.table import Table

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1000px; margin: 2em auto; padding: 0 1em; color: #222 }
h2 { margin-top: 2em; border-bottom: 1px solid #ccc } h3, li, p { overflow-wrap: anywhere } h3 { font-size: 1em }
table { border-collapse: collapse } td, th { padding: .2em 1em; text-align: right; border-bottom: 1px solid #ddd }
td:first-child, th:first-child { text-align: left } img { max-width: 100% } .failed { color: #a00 }
.pair { display: grid; grid-template-columns: repeat(3, 1fr); gap: .6em } figure { margin: 0; color: #666 }
.pair img { width: 100% }
"""


def _embedded(png: io.BytesIO, description: str) -> str:
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}">'


def _picture(unit: Tensor, caption: str) -> str:
    """A (C, H, W) image of range 1, at no more than 480 pixels a side."""
    shown = unit if len(unit) == 3 else unit.mean(0, keepdim=True)
    planes = (shown.nan_to_num(0).clamp(0, 1) * 255).round().byte()
    image, png = Image.fromarray((planes.permute(1, 2, 0) if len(planes) == 3 else planes[0]).numpy()), io.BytesIO()
    image.thumbnail((480, 480))
    image.save(png, "PNG")
    return f"<figure>{_embedded(png, caption)}<figcaption>{caption}</figcaption></figure>"


def _histogram(metric: str, values: list[float]) -> str:
    finite, figure, png = (
        [value for value in values if math.isfinite(value)],
        Figure((7, 2.2), layout="constrained"),
        io.BytesIO(),
    )
    axes = figure.subplots()
    axes.hist(finite, bins=40)
    axes.set(
        xlabel=metric + (f" ({len(values) - len(finite)} infinite)" if len(finite) < len(values) else ""),
        ylabel="pairs",
    )
    figure.savefig(png, format="png", dpi=100)
    return _embedded(png, f"The distribution of {metric}")


def _as_shown(side: Side, frame: int, scorer: Scorer) -> Tensor:
    """A frame with a range of 1. A mask, or whole numbers of no known range, are shown with the greatest as white."""
    image = side.frames[frame]
    if scorer.crop:
        image = image[:, scorer.crop : -scorer.crop, scorer.crop : -scorer.crop]
    if scorer.data_range is not None:
        return prepare(image, scorer.data_range).unit()[0]
    white = side.white
    if white is None or (image.dtype == torch.uint8 and image.max() == 1):  # A mask of 0 and 1 would look black.
        return image / image.max().clamp_min(1)
    return image.float() / white


def _pair(source: Source, scorer: Scorer, metric: str, name: str) -> str:
    pair = source[source.names.index(name)]
    agreement, frame = agreement_map(scorer, pair, torch.device("cpu"), metric)
    colours = colormaps["magma"](agreement.clamp(0, 1).numpy())
    which = f", frame {frame + 1}" if len(pair.input.frames) > 1 else ""
    figures = [
        _picture(_as_shown(pair.input, frame, scorer), f"input{which}"),
        _picture(_as_shown(pair.target, frame, scorer), f"target{which}"),
        _picture(torch.from_numpy(colours[..., :3]).permute(2, 0, 1), "map: dark is different"),
    ]
    return f'<div class="pair">{"".join(figures)}</div>'


def write_report(path: str | os.PathLike[str], title: str, table: Table, source: Source, scorer: Scorer) -> None:
    """Write the summary, each metric's distribution, and its three worst pairs beside their maps."""
    summaries = {metric: table.summary(metric, worst=3) for metric in table.metrics}
    page = [
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">',
        f"<title>{escape(title)}</title><style>{_STYLE}</style><h1>Comparison</h1><p>{escape(title)}</p>",
        "<table><tr><th>Metric<th>Pairs<th>Mean<th>95% interval",
        *(f"<tr><td>{m}<td>{s.pairs}<td>{s.mean:.5g}<td>{s.low:.5g} to {s.high:.5g}" for m, s in summaries.items()),
        "</table>",
    ]
    problems = [f"{row.name}: {row.error}" for row in table.rows if row.error]
    problems += [f"{name}: no partner" for name in table.unpaired]
    problems += [f"{name}: not an image's extension" for name in table.skipped]
    if problems:
        page += [f'<details><summary class="failed">Not scored: {len(problems)}</summary><ul>']
        page += [*(f"<li>{escape(problem)}" for problem in problems), "</ul></details>"]
    for metric, summary in summaries.items():
        page += [
            f"<h2>{metric}</h2>",
            _histogram(metric, list(table.column(metric).values())),
            "<p>The worst pairs:</p>",
        ]
        for name, score in summary.worst:
            page += [f"<h3>{escape(name)}: {score:.5g}</h3>", _pair(source, scorer, metric, name)]
    with atomic_write(path) as file:
        file.write("\n".join(page).encode(errors="backslashreplace"))

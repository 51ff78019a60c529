"""The self-contained HTML page of a comparison."""

import base64
import io
import json
import math
import os
import re
from collections.abc import Callable
from itertools import product
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup
from matplotlib import colormaps, colors
from PIL import Image
from torch import Tensor

from torchsim.core.files import write_text
from torchsim.core.jsonlines import json_line
from torchsim.core.text import printable
from torchsim.evaluate.preprocess.sources import FolderPairs
from torchsim.evaluate.run.maps import mapped_column
from torchsim.evaluate.tables.standings import Standings
from torchsim.evaluate.tables.typeset import Cell, Sheet
from torchsim.plot.crops import COLOURS, crops_of
from torchsim.plot.figures import new_figure

_MOST_SHOWN = 6
_MOST_PICTURES = 40


def _address(image: Image.Image, kind: str) -> str:
    data = io.BytesIO()
    image.save(data, kind, quality=85, optimize=True)
    return f"data:image/{kind};base64,{base64.b64encode(data.getvalue()).decode()}"


def _embedded(rgb: Tensor, kind: str) -> str:
    return _address(Image.fromarray((rgb * 255).round().byte().permute(1, 2, 0).numpy()), kind)


def _as_label(name: str) -> str:
    """Text that Matplotlib takes neither for a formula nor, for a leading underscore, for hidden."""
    return " " + printable(name).replace("$", r"\$")


def _columns(standings: Standings) -> list[str]:
    return next(iter(standings.tables.values())).metrics


def _histogram(metric: str, standings: Standings) -> str:
    columns = {
        name: [v for v in table.column(metric).values() if math.isfinite(v)] for name, table in standings.tables.items()
    }
    figure = new_figure(4.8, 2.2)
    data = io.BytesIO()
    axes = figure.subplots()
    most_pairs = max(map(len, columns.values()))
    axes.hist(list(columns.values()), bins=min(max(most_pairs, 8), 30))
    axes.set(xlabel=_as_label(metric), ylabel="pairs")
    axes.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    if len(columns) > 1:
        axes.legend(axes.containers, list(map(_as_label, columns)), fontsize="small")
    figure.savefig(data, format="png", dpi=100)
    return _address(Image.open(data).convert("RGB").quantize(64), "png")


def _every_pair(standings: Standings) -> Sheet:
    """A row for each reference, and a column for each metric and method."""
    is_one = len(standings.tables) == 1
    each = product(_columns(standings), standings.tables.items())
    columns = [(metric if is_one else f"{method} {metric}", table.column(metric)) for metric, (method, table) in each]
    names = sorted({row.name for table in standings.tables.values() for row in table.rows})
    rows = [[Cell(name), *[Cell(f"{own[name]:.6g}" if name in own else "") for _, own in columns]] for name in names]
    return Sheet(["Image", *[heading for heading, _ in columns]], rows, labels=1, notes=[])


def _worst_images(standings: Standings, source: FolderPairs) -> list[dict[str, Any]]:
    """The images that are worst by each metric for each method, taken in turns."""
    labels = _columns(standings)
    worst = [table.summary(label, worst=_MOST_SHOWN).worst for label in labels for table in standings.tables.values()]
    names = dict.fromkeys(ranked[turn][0] for turn in range(_MOST_SHOWN) for ranked in worst if turn < len(ranked))
    pictures_each = 1 + 2 * len(standings.tables)
    count = min(_MOST_SHOWN, max(_MOST_PICTURES // pictures_each, 1))
    cases = []
    for name in list(names)[:count]:
        scores = {}
        for method, table in standings.tables.items():
            for row in (row for row in table.rows if row.name == name and row.scores):
                scores[method] = ", ".join(
                    f"{label} {row.scores[label]:.4g}" for label in labels if label in row.scores
                )
        shown, failures = crops_of({method: source.places[method, name] for method in scores}, source)
        cases.append({"name": name, "shown": shown, "scores": scores, "failures": failures})
    return cases


def _problems(standings: Standings, source: FolderPairs) -> list[str]:
    tables = standings.tables.items()
    problems = [f"{method}, {row.name}: {row.error}" for method, table in tables for row in table.rows if row.error]
    problems += [f"{name}: no partner" for name in source.listing.all_unpaired()]
    return problems + [f"{name}: not taken for an image" for name in source.listing.skipped]


def _shortener(source: FolderPairs) -> Callable[[str], str]:
    """Drops the folders above the files from a text. A page is passed on, and they say who made it and where."""
    weights = [column.keywords.get("weights") for column in source.plan.columns.values()]
    places = [*source.listing.methods.values(), source.listing.target, source.plan.run.get("masks"), *weights]
    fixed = [os.fspath(place).partition("{")[0] for place in places if place and os.path.isabs(place)]
    above = {os.path.dirname(form.rstrip(os.sep)) for path in fixed for form in (path, os.path.normpath(path))}
    starts = [re.escape(folder + os.sep) for folder in sorted(above - {os.sep}, key=len, reverse=True)]
    return lambda text: re.sub("|".join(starts), "", text)


def _template(shorten: Callable[[str], str]) -> jinja2.Template:
    def as_text(value: Any) -> Any:
        return printable(shorten(value)) if isinstance(value, str) and not isinstance(value, Markup) else value

    loader = jinja2.PackageLoader("torchsim", "plot")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, finalize=as_text, trim_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["lossless"] = lambda rgb: _embedded(rgb, "png")
    environment.filters["compressed"] = lambda rgb: _embedded(rgb, "jpeg")
    return environment.get_template("report.html")


def write_report(path: str | os.PathLike[str], standings: Standings, source: FolderPairs) -> None:
    """Write the means, crops of the worst images beside their maps, every pair's scores, and the settings."""
    mapped = mapped_column(source.plan).label
    has_many = len(source.names) > len(standings.tables)
    settings = json.dumps(json.loads(json_line(standings.settings)), indent=1, ensure_ascii=False)
    shorten = _shortener(source)
    target = source.listing.target
    page = _template(shorten).render(
        title=", ".join(standings.tables) + (f" against {os.fspath(target)}" if target else ""),
        sheets=standings.sheets(),
        notes=source.listing.notes,
        problems=_problems(standings, source),
        key_title=f"Local {mapped}" if mapped == "ssim" else f"Local agreement by {mapped}",
        key_colours=", ".join(colors.to_hex(colormaps[COLOURS](share)) for share in np.linspace(0, 1, 11)),
        cases=_worst_images(standings, source) if source.plan.needs_target else [],
        histograms={metric: _histogram(metric, standings) for metric in _columns(standings)} if has_many else {},
        every_pair=_every_pair(standings),
        settings=Markup.escape(shorten(settings)),  # Its lines stay lines.
    )
    write_text(path, page)

"""A table of text as plain columns, Markdown or LaTeX."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from torchsim import metrics
from torchsim.core.text import printable
from torchsim.perceptual.networks import NETWORKS

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi psi "
    "omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)
_IN_LATEX = {
    **{letter: f"$\\{name}$" for letter, name in zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ", _GREEK.split(), strict=True)},
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    "[": "{[}",
    "*": "{*}",
    "`": r"\textasciigrave{}",
    "×": r"$\times$",
    "↑": r"$\uparrow$",
    "↓": r"$\downarrow$",
}
_MEANS = {"images": "the mean over all its images", "folders": "the mean of its subfolders' means"}
_NOT_SETTINGS = (
    "torchsim",
    "input",
    "target",
    "metrics",
    "higher_is_better",
    "options",
    "columns",
    "datasets",
    "single",
    "units",
    "sets",
    "missing",
)


class Cell(NamedTuple):
    """Text, and whether it stands out."""

    text: str
    is_best: bool = False


class Sheet(NamedTuple):
    """Rows whose first cells are `labels` and the rest numbers, and sentences to go below."""

    headings: list[str]
    rows: list[list[Cell]]
    labels: int
    notes: list[str]


def _for_readers(path: str) -> str:
    """An absolute path says more of one machine than a paper should."""
    return Path(path).name if os.path.isabs(path) else path


def _without_places(options: dict[str, Any]) -> dict[str, Any]:
    paths = [name for name in ("masks", "weights") if isinstance(options.get(name), str)]
    return options | {name: _for_readers(options[name]) for name in paths}


def _listed(options: dict[str, Any]) -> list[str]:
    regions = [f"{name} = {'+'.join(map(str, labels))}" for name, labels in options.get("regions", {}).items()]
    return [
        name if value is True else f"{name} {value}" for name, value in options.items() if name != "regions"
    ] + regions


def _spelt(column: dict[str, Any]) -> str:
    """A recorded metric with its own options."""
    own = ", ".join(f"{name}={value!r}" for name, value in _without_places(column["options"]).items())
    return f"{column['metric']}({own})" if own else column["metric"]


def _keeps_colours(column: dict[str, Any]) -> bool:
    is_known = column["metric"] in metrics.names()
    return is_known and metrics.get(column["metric"]).takes == "colours" and not column["options"].get("luma")


def describe_settings(settings: dict[str, Any], titles: dict[str, str] | None = None) -> str:
    """A sentence with the version, the reference and every option that is set, and one for each column with its own."""
    given = {name: value for name, value in settings.items() if name not in _NOT_SETTINGS and value}
    networks = []
    own_sentences = []
    for label, options in settings.get("options", {}).items():
        column = settings.get("columns", {}).get(label, {"metric": label, "options": {}})
        given |= {name: value for name, value in options.items() if name != "net" and name not in column["options"]}
        title = (titles or {}).get(label, label)
        networks += [f"{title} on {NETWORKS[options['net']].title}"] if options.get("net") in NETWORKS else []
        if label in settings.get("columns", {}) and _spelt(column) != title:
            own_sentences.append(f"{title} is {_spelt(column)}.")
        if given.get("luma") and _keeps_colours(column):
            own_sentences.append(f"{title} takes the colours, and not the luma.")
        if column["metric"] == "overlap" and options.get("window_size", 32) is not None:
            own_sentences.append(f"{label} is a mean over windows, of which the empty ones score 1.")
    given = _without_places(given)
    parts = [*networks, *_listed(given)]
    against = f" against {_for_readers(settings['target'])}" if "target" in settings else ""
    first = f"Scored by torchsim {settings.get('torchsim', '')}{against}, with {', '.join(parts) or 'the defaults'}."
    for label, own in settings.get("sets", {}).items():
        what = "" if _spelt(own) == label else f"{_spelt(own)} "
        colours = ", in colour" if given.get("luma") else ""
        own_sentences.append(f"{label} is {what}of all images as one set{colours}.")
    for name, own in settings.get("datasets", {}).items():
        listed = _listed(
            _without_places({key: own[key] for key in own if key not in ("methods", "mean", *_NOT_SETTINGS)})
        )
        own_sentences += [f"{name} has {', '.join(listed)}."] if listed else []
        own_sentences += [f"{name} is {_MEANS[own['mean']]}."] if "mean" in own else []
    return " ".join([first, *own_sentences])


def as_plain(sheet: Sheet) -> str:
    """Aligned columns in ASCII, with a star for what stands out."""
    headings = [heading.rstrip(" ↑↓") + " " for heading in sheet.headings]
    rows = [headings, *[[printable(cell.text) + ("*" if cell.is_best else " ") for cell in row] for row in sheet.rows]]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    aligners = [str.ljust if place < sheet.labels else str.rjust for place in range(len(widths))]
    aligned = [[align(text, width) for align, text, width in zip(aligners, row, widths, strict=True)] for row in rows]
    lines = [" ".join(row) for row in aligned]
    return "\n".join([*map(str.rstrip, lines), *sheet.notes]) + "\n"


def markdown_text(text: str) -> str:
    """Any name as text of Markdown."""
    return re.sub(r"([\\`*|<\[~$]|&(?=#?\w+;)|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", printable(text))


def latex_text(text: str) -> str:
    """Any name as text of LaTeX."""
    return "".join(_IN_LATEX.get(sign, sign) for sign in printable(text)).replace("--", "-{}-")


def latex_number(text: str) -> str:
    """A number with true minus signs."""
    return text.replace("-", "$-$")


def markdown_table(headings: list[str], rows: list[list[str]], labels: int, caption: str) -> str:
    """The rows are Markdown already. All but the first `labels` columns are numbers."""
    rule = ["---"] * labels + ["---:"] * (len(headings) - labels)
    lines = [f"| {' | '.join(row)} |" for row in (map(markdown_text, headings), rule, *rows)]
    return "\n".join([*lines, "", markdown_text(caption)]) + "\n"


def latex_row(cells: Iterable[str]) -> str:
    """A line of a tabular, from cells that are LaTeX already."""
    return " & ".join(cells) + r" \\"


def latex_table(columns: str, head: list[str], body: list[str], caption: str, *, is_wide: bool = False) -> str:
    """A `table` for the package booktabs. One that `is_wide` is shrunk to the page."""
    tabular = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", *head, r"\midrule", *body, r"\bottomrule"]
    kind, packages = ("table*", "booktabs,graphicx") if is_wide else ("table", "booktabs")
    lines = [
        rf"\begin{{{kind}}}  % Needs \usepackage{{{packages}}}.",
        r"\centering",
        rf"\caption{{{latex_text(caption)}}}",
        *([r"\resizebox{\linewidth}{!}{%", *tabular, r"\end{tabular}}"] if is_wide else [*tabular, r"\end{tabular}"]),
        rf"\end{{{kind}}}",
    ]
    return "\n".join(lines) + "\n"


def as_markdown(sheet: Sheet) -> str:
    """A table with what stands out in bold."""
    rows = [
        [f"**{markdown_text(text)}**" if is_best else markdown_text(text) for text, is_best in row]
        for row in sheet.rows
    ]
    return markdown_table(sheet.headings, rows, sheet.labels, " ".join(sheet.notes))


def as_latex(sheet: Sheet) -> str:
    """A table with what stands out in bold, and the notes as its caption."""

    def number(cell: Cell) -> str:
        text = latex_number(cell.text)
        return rf"\textbf{{{text}}}" if cell.is_best else text

    def line(cells: list[Cell]) -> str:
        labels = [latex_text(cell.text) for cell in cells[: sheet.labels]]
        return latex_row([*labels, *map(number, cells[sheet.labels :])])

    columns = "l" * sheet.labels + "r" * (len(sheet.headings) - sheet.labels)
    head = [latex_row(map(latex_text, sheet.headings))]
    return latex_table(columns, head, list(map(line, sheet.rows)), " ".join(sheet.notes))


TYPESETTERS = {".md": as_markdown, ".tex": as_latex}

"""A table of text as plain columns, Markdown or LaTeX."""

import re
from collections.abc import Iterable, Sequence
from itertools import groupby, zip_longest
from typing import NamedTuple

from torchsim.core.text import printable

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


_MOST_COLUMNS = 7  # That fit a page as they are.


class Cell(NamedTuple):
    """Text, and whether it stands out as the best (1), as the second (2) or not at all (0)."""

    text: str
    rank: int = 0


class Sheet(NamedTuple):
    """Rows whose first cells are `labels` and the rest numbers, and sentences to go below.

    In the layout of papers, `groups` names the data set of each column of numbers. A lone one may have no name.
    """

    headings: list[str]
    rows: list[list[Cell]]
    labels: int
    notes: list[str]
    groups: Sequence[str] = ()


def as_plain(sheet: Sheet) -> str:
    """Aligned columns in ASCII, with a star for what stands out."""
    headings = [heading.rstrip(" ↑↓") + " " for heading in sheet.headings]
    rows = [headings, *[[printable(cell.text) + ("*" if cell.rank else " ") for cell in row] for row in sheet.rows]]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    aligners = [str.ljust if place < sheet.labels else str.rjust for place in range(len(widths))]
    aligned = [[align(text, width) for align, text, width in zip(aligners, row, widths, strict=True)] for row in rows]
    lines = [" ".join(row) for row in aligned]
    return "\n".join([*map(str.rstrip, lines), *sheet.notes]) + "\n"


def _markdown_text(text: str) -> str:
    return re.sub(r"([\\`*|<\[~$]|&(?=#?\w+;)|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", printable(text))


def _latex_text(text: str) -> str:
    return "".join(_IN_LATEX.get(sign, sign) for sign in printable(text)).replace("--", "-{}-")


def _caption(sheet: Sheet, second: str) -> str:
    key = [f"The best is bold, and the second {second}."] if sheet.groups and len(sheet.rows) > 1 else []
    return " ".join([*key, *sheet.notes])


def as_markdown(sheet: Sheet) -> str:
    """Markdown has one row of headings, so each names its group."""
    marks = "{}", "**{}**", "*{}*"
    grouped = zip_longest([""] * sheet.labels + list(sheet.groups), sheet.headings, fillvalue="")
    headings = [_markdown_text(f"{group} {heading}".strip()) for group, heading in grouped]
    rule = ["---"] * sheet.labels + ["---:"] * (len(headings) - sheet.labels)
    rows = [[marks[rank].format(_markdown_text(text)) for text, rank in row] for row in sheet.rows]
    lines = [f"| {' | '.join(row)} |" for row in (headings, rule, *rows)]
    return "\n".join([*lines, "", _markdown_text(_caption(sheet, "in italics"))]) + "\n"


def _latex_row(cells: Iterable[str]) -> str:
    return " & ".join(cells) + r" \\"


def _latex_head(sheet: Sheet) -> list[str]:
    """The headings, below any groups with their rules."""
    spans = [""]
    rules = []
    start = 2
    for group, columns in groupby(sheet.groups):
        count = len(list(columns))
        spans.append(rf"\multicolumn{{{count}}}{{c}}{{{_latex_text(group)}}}")
        rules.append(rf"\cmidrule(lr){{{start}-{start + count - 1}}}")
        start += count
    above = [_latex_row(spans), " ".join(rules)] if any(sheet.groups) else []
    return [*above, _latex_row(map(_latex_text, sheet.headings))]


def as_latex(sheet: Sheet) -> str:
    """A `table` for the package booktabs, with the notes as its caption. A paper's wide one is shrunk to the page."""
    marks = "{}", r"\textbf{{{}}}", r"\underline{{{}}}"

    def line(cells: list[Cell]) -> str:
        numbers = [marks[rank].format(text.replace("-", "$-$")) for text, rank in cells[sheet.labels :]]
        return _latex_row([*(_latex_text(cell.text) for cell in cells[: sheet.labels]), *numbers])

    columns = "l" * sheet.labels + ("c" if sheet.groups else "r") * (len(sheet.headings) - sheet.labels)
    body = [*_latex_head(sheet), r"\midrule", *map(line, sheet.rows)]
    tabular = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", *body, r"\bottomrule"]
    is_wide = len(sheet.groups) > _MOST_COLUMNS
    kind, packages = ("table*", "booktabs,graphicx") if is_wide else ("table", "booktabs")
    lines = [
        rf"\begin{{{kind}}}  % Needs \usepackage{{{packages}}}.",
        r"\centering",
        rf"\caption{{{_latex_text(_caption(sheet, 'underlined'))}}}",
        *([r"\resizebox{\linewidth}{!}{%", *tabular, r"\end{tabular}}"] if is_wide else [*tabular, r"\end{tabular}"]),
        rf"\end{{{kind}}}",
    ]
    return "\n".join(lines) + "\n"


TYPESETTERS = {".md": as_markdown, ".tex": as_latex}

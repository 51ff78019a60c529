"""The table as papers print it: methods down, data sets as groups of columns, and the best two marked."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

from torchsim import metrics
from torchsim.evaluate.tables.typeset import (
    latex_number,
    latex_row,
    latex_table,
    latex_text,
    markdown_table,
    markdown_text,
)

_MOST_COLUMNS = 7  # That fit a page as they are.


def titles_of(labels: list[str], settings: Mapping[str, Any]) -> dict[str, str]:
    """Each column's proper name. A label that the user gave stays, and so do options that tell two apart."""
    titles = {}
    for label in labels:
        column = settings.get("columns", {}).get(label, {"metric": label, "options": {}})
        is_own_label = label.partition("(")[0] != column["metric"]
        percentile = column["options"].get("percentile")
        title = metrics.get(column["metric"]).title if column["metric"] in metrics.names() else label
        title += f"{percentile:g}" if percentile else ""
        titles[label] = label if is_own_label else title
    counts = Counter(titles.values())
    return {
        label: title if counts[title] == 1 or label in metrics.names() else label for label, title in titles.items()
    }


class Score(NamedTuple):
    """A number as it is printed, and whether it is the best (1), the second (2) or neither (0)."""

    text: str
    rank: int


def ranked(texts: Mapping[str, str], higher_is_better: bool, *, is_contest: bool) -> dict[str, Score]:
    """By method. Numbers that print alike tie."""
    values = {method: float(text) for method, text in texts.items() if not math.isnan(float(text))}
    top = sorted(set(values.values()), reverse=higher_is_better)[: 2 * (is_contest and len(texts) > 1)]
    ranks = {method: top.index(value) + 1 for method, value in values.items() if value in top}
    return {method: Score(text if method in values else "-", ranks.get(method, 0)) for method, text in texts.items()}


class Paper(NamedTuple):
    """By group, heading and method, each score; and the caption. A lone group may have no name."""

    scores: dict[str, dict[str, dict[str, Score]]]
    caption: str

    def columns(self) -> list[tuple[str, str, dict[str, Score]]]:
        """Each with its group and heading."""
        return [(group, heading, column) for group, own in self.scores.items() for heading, column in own.items()]

    def rows(self) -> dict[str, list[Score]]:
        """By method."""
        columns = [column for _, _, column in self.columns()]
        return {method: [column[method] for column in columns] for method in columns[0]}


def _as_markdown(paper: Paper) -> str:
    """Markdown has one row of headings, so each names its group."""
    marks = "{}", "**{}**", "*{}*"
    headings = [f"{group} {heading}".strip() for group, heading, _ in paper.columns()]
    rows = [
        [markdown_text(method), *(marks[rank].format(text) for text, rank in scores)]
        for method, scores in paper.rows().items()
    ]
    key = "The best is bold, and the second in italics. " if len(rows) > 1 else ""
    return markdown_table(["Method", *headings], rows, 1, key + paper.caption)


def _group_lines(paper: Paper) -> list[str]:
    spans = [""]
    rules = []
    start = 2
    for group, own in paper.scores.items():
        spans.append(rf"\multicolumn{{{len(own)}}}{{c}}{{{latex_text(group)}}}")
        rules.append(rf"\cmidrule(lr){{{start}-{start + len(own) - 1}}}")
        start += len(own)
    return [latex_row(spans), " ".join(rules)] if any(paper.scores) else []


def _as_latex(paper: Paper) -> str:
    marks = "{}", r"\textbf{{{}}}", r"\underline{{{}}}"
    headings = [latex_text(heading) for _, heading, _ in paper.columns()]
    rows = [
        latex_row([latex_text(method), *(marks[rank].format(latex_number(text)) for text, rank in scores)])
        for method, scores in paper.rows().items()
    ]
    head = [*_group_lines(paper), latex_row(["Method", *headings])]
    key = "The best is bold, and the second underlined. " if len(rows) > 1 else ""
    is_wide = len(headings) > _MOST_COLUMNS
    return latex_table("l" + "c" * len(headings), head, rows, key + paper.caption, is_wide=is_wide)


PAPER_SETTERS = {".md": _as_markdown, ".tex": _as_latex}

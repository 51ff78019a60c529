"""Printing what a comparison of folders has found."""

import math
import sys
from pathlib import Path
from typing import Any

from torchsim.cli.output import print_table
from torchsim.core.text import printable
from torchsim.evaluate.tables.standings import Standings
from torchsim.evaluate.tables.table import ALL, Table
from torchsim.evaluate.tables.typeset import as_plain
from torchsim.io.folders import stem_of


def _label(name: str, table: Table) -> str:
    """A row's name, with its reference where that is named otherwise."""
    reference = Path(table.files[name][1] or name).name
    return printable(name if stem_of(reference) == stem_of(Path(name).name) else f"{name} against {reference}")


def _print_rows(table: Table, sort: bool, title: str = "") -> None:
    first = table.metrics[0]
    sign = -1 if table.is_higher_better(first) else 1
    scored = [row for row in table.rows if row.scores]
    ordered = sorted(scored, key=lambda row: sign * row.scores.get(first, sign * float("inf"))) if sort else scored
    cells = [
        [_label(row.name, table), *(f"{row.scores[m]:.6g}" if m in row.scores else "" for m in table.metrics)]
        for row in ordered
    ]
    print_table([[title, *table.metrics], *cells])
    print()


def _print_summary(table: Table, standings: Standings) -> None:
    summaries = {metric: table.summary(metric, worst=3) for metric in table.metrics}
    cells = [
        [standings.heading(name), str(s.pairs), f"{s.mean:.6g}", f"{s.low:.6g} to {s.high:.6g}"]
        for name, s in summaries.items()
    ]
    print_table([["", "pairs", "mean", "95% interval"], *cells])
    if table.unpaired:
        print(f"Files without a partner: {len(table.unpaired)}")
    for name, summary in summaries.items():
        if 0 < table.equal(name) < summary.pairs:
            print(f"Equal pairs, for which the mean of {name} is that of the mean error: {table.equal(name)}")
        if table.empty(name):
            print(f"Pairs with nothing to score, which the mean of {name} leaves out: {table.empty(name)}")
    for name, summary in summaries.items():
        print(f"Worst {name}:", ", ".join(f"{printable(pair)} ({score:.4g})" for pair, score in summary.worst))


def print_results(standings: Standings, *, rows: bool, sort: bool = False) -> None:
    """For one method, the rows if asked and the summary. For several, their means and their differences."""
    table, *others = standings.tables.values()
    if not table.set_scores and all(row.error and not row.scores for own in (table, *others) for row in own.rows):
        return
    if others:
        are_apart = not set.intersection(*[{row.name for row in own.rows} for own in standings.tables.values()])
        for method, own in standings.tables.items() if rows and are_apart and table.metrics else ():
            _print_rows(own, sort, printable(method))
        print(as_plain(standings.sheet(exact=True)))
        print(as_plain(standings.difference_sheet(exact=True)), end="")
    else:
        if rows and table.metrics:
            _print_rows(table, sort)
        if len(standings.groups) > 1 or table.set_scores:
            print(as_plain(standings.sheet(exact=True)._replace(notes=[])))
        if table.metrics:
            _print_summary(table, standings)
    for sheet in standings.class_sheets(exact=True):
        print("", as_plain(sheet), sep="\n", end="")


def _as_json(table: Table) -> dict[str, Any]:
    by_class = {metric: found for metric in table.metrics if (found := table.by_class(metric))}
    result: dict[str, Any] = {}
    if by_class:
        result["classes"] = {m: {str(name): own[name]._asdict() for name in own} for m, own in by_class.items()}
        result["pooled"] = {metric: table.pooled(metric) for metric in by_class if not math.isnan(table.pooled(metric))}
    if empty := {metric: table.empty(metric) for metric in table.metrics if table.empty(metric)}:
        result["empty"] = empty
    if table.set_scores:
        result["sets"] = {label: scores[ALL] for label, scores in table.set_scores.items()}
    return result | {
        "summary": {metric: table.summary(metric)._asdict() for metric in table.metrics},
        "unpaired": len(table.unpaired),
        "unpaired_files": table.unpaired,
        "equal": {metric: table.equal(metric) for metric in table.metrics if table.equal(metric)},
    }


def results_as_json(standings: Standings) -> dict[str, Any]:
    """What `--json` prints."""
    settings = standings.settings
    each = {method: _as_json(table) for method, table in standings.tables.items()}
    found = {"methods": each, "unpaired": len(_unpaired(standings))} if len(each) > 1 else next(iter(each.values()))
    places = {"input": settings["input"], "target": settings.get("target")}
    return places | found | {"groups": standings.to_json(), "settings": settings}


def _unpaired(standings: Standings) -> dict[str, list[str]]:
    """The methods in which each file lacks a partner."""
    found: dict[str, list[str]] = {}
    for method, table in standings.tables.items():
        for path in table.unpaired:
            found.setdefault(path, []).append(method)
    return found


def report_problems(standings: Standings) -> None:
    """Name each file without a partner and each pair that failed. A failure makes the command fail."""
    is_one = len(standings.tables) == 1
    for path, methods in _unpaired(standings).items():
        print(f"{printable(path)} has no partner" + ("" if is_one else f" for {', '.join(methods)}"), file=sys.stderr)
    rows = [(method, row) for method, table in standings.tables.items() for row in table.rows]
    failed = [(method, row) for method, row in rows if row.error]
    for method, row in failed:
        name = row.name if is_one else f"{method}, {row.name}"
        print(printable(f"{name}: {row.error}"), file=sys.stderr)
    if failed:
        raise ValueError(f"{len(failed)} of {len(rows)} pairs could not be scored")

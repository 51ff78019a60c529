"""Printing the results, worst first."""

from collections import defaultdict

from benchmarks.gpu.rows import OURS
from benchmarks.gpu.timing import Result, Timing


def worst_first(results: list[Result]) -> list[Result]:
    """Rows that failed, then by the ratio to the best peer, then those with no peer by their time."""

    def badness(result):
        ours = result.timings[OURS]
        return bool(ours.skipped), result.ratio or 0, ours.wall_us or 0

    return sorted(results, key=badness, reverse=True)


def _figures(timing: Timing) -> str:
    figures = timing.wall_us, timing.busy_us, timing.launches, timing.peak_mb
    return "".join(f"{'-' if figure is None else format(figure, ',.0f'):>12}" for figure in figures)


def print_results(results: list[Result]) -> None:
    """Each row with its contenders below it, and then all that was skipped."""
    titles = [f"{result.name}, {result.inputs}" for result in results]
    width = max(map(len, titles), default=0)
    headings = "".join(f"{heading:>12}" for heading in ("Wall µs", "Busy µs", "Launches", "Peak MB"))
    print(f"{'':{width}}{headings}  Time over the best peer's")
    skipped = defaultdict(list)
    for title, result in zip(titles, results, strict=True):
        ratio = f"  {result.ratio:.2f} of {result.best_peer}" if result.ratio else ""
        print(f"{title:{width}}{_figures(result.timings[OURS])}{ratio}")
        for name, timing in result.timings.items():
            if timing.skipped:
                skipped[name, timing.skipped].append(title)
            elif name != OURS:
                print(f"{'    ' + name:{width}}{_figures(timing)}")
    for (name, cause), rows in skipped.items():
        others = f" and {len(rows) - 1} more" if len(rows) > 1 else ""
        print(f"Skipped {name} in {rows[0]}{others}: {cause}")

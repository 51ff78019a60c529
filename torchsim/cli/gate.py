"""Which pairs fail what `--require` asks."""

import os
from itertools import product
from typing import Any

from torchsim.cli.output import CheckFailedError
from torchsim.evaluate.gate import Requirement
from torchsim.evaluate.preprocess.sources import FolderPairs
from torchsim.evaluate.run.maps import describe_place, worst_window
from torchsim.evaluate.tables.standings import Standings
from torchsim.evaluate.tables.table import ALL

_MOST_LOCATED = 50  # Finding a window reads its pair again.


def failures(standings: Standings, source: FolderPairs, required: list[Requirement]) -> list[dict[str, Any]]:
    """A record for each pair, or whole method, and requirement that it fails."""
    listing = source.listing
    found: list[dict[str, Any]] = []
    for (method, table), requirement in product(standings.tables.items(), required):
        label = requirement.label
        is_of_set = label in table.set_scores
        whole = os.fspath(listing.methods[method]), os.fspath(listing.target or "")
        scores = {ALL: table.set_scores[label][ALL]} if is_of_set else table.column(label)
        for name, score in scores.items():  # A pair without a score is an error of its own.
            if requirement.holds(score):
                continue
            is_located = not is_of_set and len(found) < _MOST_LOCATED
            window = worst_window(source, source.places[method, name], label) if is_located else None
            message = requirement.explain(score) + (f"; its window is at {describe_place(window)}" if window else "")
            input, target = whole if is_of_set else table.files[name]
            found.append({"input": input, "target": target, "metric": label, "score": score, "message": message})
    return found


def enforce(
    failed: list[dict[str, Any]], source: FolderPairs, standings: Standings, required: list[Requirement]
) -> None:
    """Fail if a pair did. So does a file without a partner, or a screenshot that was never taken would pass."""
    reasons = []
    for kind, total, labels in (
        ("pairs", len(source.names), source.plan.columns),
        ("methods", len(standings.tables), source.plan.sets),
    ):
        if count := len({(failure["input"], failure["target"]) for failure in failed if failure["metric"] in labels}):
            reasons.append(f"{count} of {total} {kind} fail what is required")
    if unpaired := source.listing.all_unpaired():
        reasons.append(f"files without a partner, which nothing can be required of: {len(unpaired)}")
    reasons += [f"no pair has anything for {own.label} to score" for own in required if not standings.count(own.label)]
    if reasons:
        raise CheckFailedError("; ".join(reasons))

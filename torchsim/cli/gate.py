"""Which pairs fail what `--require` asks."""

import sys
from typing import Any

from torchsim.cli.output import CheckFailedError
from torchsim.core.text import printable
from torchsim.evaluate.gate import Requirement
from torchsim.evaluate.preprocess.sources import FolderPairs
from torchsim.evaluate.run.maps import describe_place, worst_window
from torchsim.evaluate.run.scoring import Scorer
from torchsim.evaluate.tables.standings import Standings

_MOST_LOCATED = 50  # Finding a window reads its pair again.


def failures(
    standings: Standings, source: FolderPairs, scorer: Scorer, required: list[Requirement]
) -> list[dict[str, Any]]:
    """A record for each pair and requirement that it fails."""
    places = {source.files_of(place): place for place in range(len(source))} if required else {}
    found: list[dict[str, Any]] = []
    for table in standings.tables.values():
        for row, requirement in ((row, requirement) for row in table.rows for requirement in required):
            score = row.scores.get(requirement.label)
            files = table.files[row.name]
            if score is None or requirement.holds(score):  # A pair without a score is an error of its own.
                continue
            window = (
                worst_window(scorer, source, places[files], requirement.label) if len(found) < _MOST_LOCATED else None
            )
            message = requirement.shortfall(score) + (f"; its window is at {describe_place(window)}" if window else "")
            found.append(
                {"input": files[0], "target": files[1], "metric": requirement.label, "score": score, "message": message}
            )
    return found


def tell_failures(failed: list[dict[str, Any]]) -> None:
    """A line for each, on standard error."""
    for failure in failed:
        print(printable(f"{failure['input']}: {failure['message']}"), file=sys.stderr)


def enforce(failed: list[dict[str, Any]], source: FolderPairs) -> None:
    """Fail if a pair did. So does a file without a partner, or a screenshot that was never taken would pass."""
    count = len({(failure["input"], failure["target"]) for failure in failed})
    reasons = [f"{count} of {len(source)} pairs fail what is required"] * bool(count)
    reasons += [f"files without a partner, which nothing can be required of: {len(source.unpaired)}"] * bool(
        source.unpaired
    )
    if reasons:
        raise CheckFailedError("; ".join(reasons))

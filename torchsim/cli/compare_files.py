"""`torchsim compare` for one file against another."""

import argparse
from typing import Any

from torchsim import io
from torchsim.cli.gate import enforce, failures, tell_failures
from torchsim.cli.output import print_json, print_table, stdout_withheld
from torchsim.core.files import check_destination
from torchsim.evaluate.gate import Requirement
from torchsim.evaluate.options import recorded
from torchsim.evaluate.preprocess.sources import FolderPairs
from torchsim.evaluate.run.comparison import score_files, settings_of, standings_of
from torchsim.evaluate.run.maps import agreement_map, describe_place, worst_window
from torchsim.evaluate.run.ranks import choose_device
from torchsim.evaluate.run.scoring import Row, Scorer, psnr_of_mean_error
from torchsim.evaluate.tables.classes import detail_names, is_count
from torchsim.evaluate.tables.row_files import check_table_path
from torchsim.evaluate.tables.table import Table
from torchsim.io.reading import is_video
from torchsim.io.writing import check_suffix

_FOR_FOLDERS = ("resume", "sort", "table", "paper", "pattern", "target_pattern")


def _check(arguments: argparse.Namespace) -> None:
    for name in _FOR_FOLDERS:
        if getattr(arguments, name):
            raise ValueError(f"--{name.replace('_', '-')} is for folders, and {arguments.input} is a file")
    if arguments.map:
        check_suffix(arguments.map)
        check_destination(arguments.map, "--map")
    if arguments.output:
        check_table_path(arguments.output)


def _print_scores(scores: dict[str, float], frames: list[Row]) -> None:
    if frames:
        each = [[row.name, *(f"{score:.7g}" for score in row.scores.values())] for row in frames]
        print_table([["frame", *frames[0].scores], *each])
        print()
    print_table([(name, f"{score:.7g}") for name, score in scores.items()])


def compare_files(
    arguments: argparse.Namespace, source: FolderPairs, scorer: Scorer, required: list[Requirement]
) -> None:
    """Print the scores, and write what the options ask for."""
    _check(arguments)
    device = choose_device(arguments.device)
    settings = settings_of(source, scorer)
    with stdout_withheld():
        scored = score_files(source, scorer, device)
    scores = scored.rows[0].scores
    rows = scored.frames
    notes = scored.notes
    values = {name: [row.scores[name] for row in rows] for name in rows[0].scores}
    details = detail_names(list(scorer.metrics), scores)
    is_one_mask = all("[1]" in name for name in details) and not any(
        "classes" in own for own in scorer.options.values()
    )
    shown = [] if is_one_mask else [name for name in details if not is_count(name)]
    scores = {name: scores[name] for name in (*scorer.metrics, *shown)}
    if arguments.output and len(rows) == 1:
        raise ValueError(f"--output is for folders and for files of several frames, and {arguments.input} has one")
    if arguments.output:
        Table(list(values), rows, unpaired=[], settings=settings).save(arguments.output)
    if arguments.map:
        found = agreement_map(scorer, source, 0, device)
        io.write_image(arguments.map, found.values)
        if len(rows) > 1 or len(found.pair.input.frames) > 1:
            notes.add(f"the map is of frame {found.frame + 1}, which agrees least", arguments.map)
    standings = standings_of(source, scorer, scored.rows)
    if arguments.report:
        from torchsim.plot.report import write_report

        write_report(arguments.report, standings, source, scorer)
    notes.warn()
    failed = failures(standings, source, scorer, required)
    places = {label: window for label in scorer.metrics if (window := worst_window(scorer, source, 0, label))}
    psnrs = [label for label in values if scorer.metrics[label].name == "psnr"]
    pooled = {f"{label}_of_mean_error": psnr_of_mean_error(values[label]) for label in psnrs}
    if arguments.json:
        result: dict[str, Any] = {"input": arguments.input, "target": arguments.target, **scores}
        if len(rows) > 1:
            result["frames"] = {
                "count": len(rows),
                "numbers": [int(row.name) for row in rows],
                "scores": values,
                **pooled,
            }
        is_plain = (
            not recorded(scorer.run)
            and not any(settings["options"].values())
            and "columns" not in settings
            and not scorer.run.get("options")
        )
        result |= ({"worst_windows": places} if places else {}) | ({"failed": failed} if required else {})
        print_json(result if is_plain else result | {"settings": settings})
    else:
        if is_video(arguments.input) or is_video(arguments.target):
            scores = scores | pooled | {"frames": len(rows)}
        _print_scores(scores, frames=rows if arguments.each_frame else [])
        for label, place in places.items():
            print(f"The window of {label} is at {describe_place(place)}")
    tell_failures(failed)
    if required:
        enforce(failed, source)

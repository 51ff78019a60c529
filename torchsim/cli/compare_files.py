"""`torchsim compare` for one file against another."""

import argparse
import math
from typing import Any

from torchsim import io
from torchsim.cli.output import print_table, stdout_to_stderr
from torchsim.core.files import check_destination
from torchsim.evaluate.options import recorded
from torchsim.evaluate.preprocess.sources import FolderPairs
from torchsim.evaluate.run.batches import PairResult
from torchsim.evaluate.run.maps import describe_place, similarity_map, worst_window
from torchsim.evaluate.run.ranks import choose_device
from torchsim.evaluate.run.runner import score_one, settings_of, standings_of
from torchsim.evaluate.run.scoring import Row
from torchsim.evaluate.tables.classes import detail_names, is_count
from torchsim.evaluate.tables.means import psnr_of_mean_error
from torchsim.evaluate.tables.standings import Standings
from torchsim.evaluate.tables.table import Table, check_table_path
from torchsim.io.notes import Notes
from torchsim.io.reading import is_video
from torchsim.io.writing import check_suffix

_FOR_FOLDERS = ("resume", "sort", "table", "paper", "pattern", "target_pattern")


def _check(arguments: argparse.Namespace) -> None:
    for name in _FOR_FOLDERS:
        if getattr(arguments, name):
            raise ValueError(f"--{name.replace('_', '-')} is for folders, and {arguments.input} is a file")
    if arguments.map and not arguments.target:
        raise ValueError("--map needs a reference")
    if arguments.map:
        check_suffix(arguments.map)
        check_destination(arguments.map, "--map")
    if arguments.output:
        check_table_path(arguments.output)


def _frames_of(outcome: PairResult) -> list[Row]:
    """A row for each frame that has something to score, by its number from 1. Scores of whole volumes are left out."""
    count = max(map(len, outcome.frames.values()))
    columns = {label: frames for label, frames in outcome.frames.items() if len(frames) == count}
    each = [
        {label: frames[index][label] for label, frames in columns.items() if frames[index]} for index in range(count)
    ]
    return [Row(str(number), scores, None) for number, scores in enumerate(each, 1) if scores]


def compare_files(arguments: argparse.Namespace, source: FolderPairs) -> tuple[Standings, dict[str, Any]]:
    """Score, write any rows and map, and print the scores unless JSON is asked for. Returns them, and that JSON."""
    _check(arguments)
    plan = source.plan
    device = choose_device(arguments.device)
    notes = Notes()
    settings = settings_of(source, notes)
    with stdout_to_stderr():
        row, outcome = score_one(source, device)
    notes.update(outcome.notes)
    frames = _frames_of(outcome)
    values = {label: [own.scores.get(label, math.nan) for own in frames] for label in plan.columns}
    values = {label: own for label, own in values.items() if not all(map(math.isnan, own))}
    details = [name for name in detail_names(list(plan.columns), row.scores) if not is_count(name)]
    keywords = [column.keywords for column in plan.columns.values()]
    is_one_mask = all("[1]" in name for name in details) and not any("classes" in own for own in keywords)
    scores = {name: row.scores[name] for name in (*plan.columns, *([] if is_one_mask else details))}
    if arguments.output and len(frames) == 1:
        raise ValueError(f"--output is for folders and for files of several frames, and {arguments.input} has one")
    if arguments.output:
        Table(list(values), frames, unpaired=[], settings=settings).save(arguments.output)
    if arguments.map:
        found = similarity_map(source, 0, device)
        io.write_image(arguments.map, found.values)
        if len(frames) > 1 or len(found.pictures[0].bands) > 1:
            notes.add(f"the map is of frame {found.frame + 1}, which agrees least", arguments.map)
    notes.warn()
    places = {label: window for label in plan.columns if (window := worst_window(source, 0, label))}
    psnrs = [label for label in values if plan.metrics[label].name == "psnr"]
    pooled = {f"{label}_of_mean_error": psnr_of_mean_error(values[label]) for label in psnrs}
    result: dict[str, Any] = source.listing.places() | scores
    if len(frames) > 1:
        numbers = [int(own.name) for own in frames]
        result["frames"] = {"count": len(frames), "numbers": numbers, "scores": values, **pooled}
    if places:
        result["worst_windows"] = places
    if recorded(plan.run) or any(keywords) or settings.keys() & {"columns", "units", "data_range"}:
        result["settings"] = settings
    if not arguments.json:
        if arguments.each_frame:
            each = [[own.name, *(f"{own.scores.get(label, math.nan):.7g}" for label in values)] for own in frames]
            print_table([["frame", *values], *each])
            print()
        if any(map(is_video, source.listing.places().values())):
            scores = scores | pooled | {"frames": len(frames)}
        print_table([(name, f"{score:.7g}") for name, score in scores.items()])
        for label, place in places.items():
            print(f"The window of {label} is at {describe_place(place)}")
    return standings_of(source, [row], settings), result

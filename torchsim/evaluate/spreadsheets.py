"""Reading a CSV file as spreadsheets save it."""

import csv
import io
import os
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from torchsim.core.text import read_text

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,2})?")


class Record(NamedTuple):
    """A row's cells by lower-case heading, and where it stands, for messages."""

    cells: dict[str, str]
    place: str

    def text(self, column: str) -> str:
        """A cell that must not be empty."""
        if not self.cells[column]:
            raise ValueError(f"{self.place} has no {column}")
        return self.cells[column]

    def number(self, column: str) -> float:
        """A number with a decimal point or a decimal comma. Neither is ever taken to group thousands."""
        cell = self.text(column).replace("−", "-")
        if not _NUMBER.fullmatch(digits := cell.removesuffix("%").strip()):
            raise ValueError(f"{self.place} has the {column} {cell!r}; write a plain number, such as 0.75 or 0,75")
        return float(digits.replace(",", ".")) / (100 if cell.endswith("%") else 1)


def read_records(path: str | os.PathLike[str], required: Sequence[str], encoding: str | None = None) -> list[Record]:
    """The rows under the first line that has all `required` headings. Lines above it and empty rows are passed over."""
    text = read_text(path, encoding, "save it as UTF-8, or give its encoding, such as encoding = 'cp1252'")
    for delimiter in ",;\t|":
        reader, heading, records = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True), None, []
        try:
            rows = [([unicodedata.normalize("NFC", cell).strip() for cell in row], reader.line_num) for row in reader]
        except csv.Error as error:
            raise ValueError(f"line {reader.line_num} of {path} is not CSV: {error}") from error
        for cells, line in rows:
            names = [cell.lower() for cell in cells]
            if heading is None and set(required) <= set(names):
                heading = names
                if twice := {name for name in names if name and names.count(name) > 1}:
                    raise ValueError(f"line {line} of {path} has the heading {min(twice)!r} twice")
            elif heading and names != heading and "".join(cells).strip("\x1a"):
                if any(
                    cell
                    for cell, name in zip(cells, heading + [""] * len(cells), strict=False)
                    if not name and heading[0]
                ):
                    raise ValueError(
                        f"line {line} of {path} has a cell under no heading; quote cells that hold {delimiter!r}"
                    )
                records.append(
                    Record(dict(zip(heading, cells + [""] * len(heading), strict=False)), f"line {line} of {path}")
                )
        if heading:
            if not records:
                raise ValueError(f"{path} has no rows under its headings")
            return records
    raise ValueError(f"{path} has no line with the headings {', '.join(required)}")

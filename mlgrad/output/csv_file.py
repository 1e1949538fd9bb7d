"""The writer of every CSV file."""

import csv
import re
from collections.abc import Mapping, Sequence
from numbers import Number
from pathlib import Path

from mlgrad.files import atomic_path

_FORMULA = re.compile(r"[\t\r\n]|\s*[-+=@]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


def write_csv(path: Path, records: Sequence[Mapping[str, object]], columns: Sequence[str] | None = None) -> None:
    """A line for each record, under `columns` or else all of their keys. None and missing keys are left empty.

    Text that a spreadsheet would take as a formula gets an apostrophe in front.
    """
    columns = columns or list(dict.fromkeys(key for record in records for key in record))
    with (
        atomic_path(path) as scratch,
        scratch.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(map(_cell, columns))
        writer.writerows([_cell(record.get(key)) for key in columns] for record in records)


def _cell(value: object) -> object:
    if value is None or isinstance(value, Number):
        return value
    text = str(value)  # which may still be a number, as the values of a sweep are
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text

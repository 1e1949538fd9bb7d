"""A study's tables and figures: printed, saved as CSV and PNG, and gathered in one self-contained HTML page."""

import base64
import logging
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

import rich.box
import rich.console
import rich.table
from rich.text import Text

from mlgrad.files import atomic_path
from mlgrad.output.csv_file import write_csv
from mlgrad.output.figures import optional_figure, save_figure
from mlgrad.output.names import printable, shortened

if TYPE_CHECKING:
    from matplotlib.figure import Figure

log = logging.getLogger(__name__)

PRINTED_LENGTH = 60  # of a cell, so that a long name does not squeeze out the numbers
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 70rem; margin: 2rem auto; padding: 0 1rem; color: #222 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .8rem; text-align: right; border-bottom: 1px solid #ddd }
th:first-child, td:first-child { text-align: left }
h1, h2, p, td:first-child { overflow-wrap: break-word }
img { max-width: 100% }
p { color: #555 }
"""


@dataclass(frozen=True)
class Table:
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""


def cell(value: float | None, pattern: str = "{:z.1f}") -> str:
    """A number as a table shows it. None was not measured, and NaN comes from a run that broke down."""
    if value is None:
        return "-"
    return "broke down" if math.isnan(value) else pattern.format(value)


class Report:
    def __init__(self, folder: Path, title: str, introduction: str) -> None:
        self.figures: dict[str, Path] = {}
        self._folder, self._title, self._drawing = folder, title, False
        self._parts = [f"<h1>{escape(title)}</h1><p>{escape(introduction)}</p>"]

    def add_table(self, table: Table, printed: bool = True) -> None:
        def row(tag: str, texts: Sequence[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(printable(text))}</{tag}>" for text in texts) + "</tr>"

        rows = row("th", table.columns) + "".join(row("td", texts) for texts in table.rows)
        self._parts.append(f"<h2>{escape(table.title)}</h2><table>{rows}</table><p>{escape(table.note)}</p>")
        if printed:
            _print(table)

    def add_figure(self, name: str, caption: str, draw: Callable[[], "Figure"], note: str = "") -> None:
        """`name` is the stem of its file: see `file_stems`. A figure that fails is left out, with a warning."""
        if not self._drawing:
            self._drawing = True
            log.info("Drawing the figures")
        caption, shown = escape(printable(caption)), "<p>This figure could not be drawn; the log says why.</p>"
        with optional_figure(path := self._folder / "figures" / f"{name}.png"):
            save_figure(draw(), path, 110, note)
            source = "data:image/png;base64," + base64.b64encode(path.read_bytes()).decode()
            self.figures[name], shown = path, f'<img alt="{caption}" src="{source}">'
        self._parts.append(f"<h2>{caption}</h2>{shown}<p>{escape(note)}</p>")

    def add_csv(self, name: str, records: Sequence[Mapping[str, object]]) -> None:
        """What was not measured, or was lost to a breakdown, is left empty."""
        kept = [
            {key: None if isinstance(x, float) and math.isnan(x) else x for key, x in each.items()} for each in records
        ]
        write_csv(self._folder / f"{name}.csv", kept)

    def save(self) -> Path:
        head = f'<!DOCTYPE html><html lang="en"><meta charset="utf-8"><title>{escape(self._title)}</title>'
        path = self._folder / "report.html"
        with atomic_path(path) as scratch:
            page = "\n".join([head, f"<style>{STYLE}</style>", *self._parts, "</html>"])
            scratch.write_text(page, encoding="utf-8", errors="backslashreplace")
        return path


def _print(table: Table) -> None:
    shown = rich.table.Table(box=rich.box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for index, column in enumerate(table.columns):
        heading = shortened(column, PRINTED_LENGTH).replace(" ", "\n", 1)
        shown.add_column(Text(heading), justify="right" if index else "left", overflow="fold")
    for row in table.rows:
        shown.add_row(*(Text(shortened(text, PRINTED_LENGTH)) for text in row))
    rich.console.Console().print(Text(f"\n{table.title}", "bold"), shown, Text(table.note, "dim"), sep="\n")

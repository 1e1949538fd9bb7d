"""A study's tables and figures: printed, saved as CSV and PNG, and gathered in one self-contained HTML page."""

import base64
import csv
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

import rich.box
import rich.console
import rich.table
from rich.text import Text

from mlgrad.files import atomic_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 70rem; margin: 2rem auto; padding: 0 1rem; color: #222 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .8rem; text-align: right; border-bottom: 1px solid #ddd }
th:first-child, td:first-child { text-align: left }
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
        self._folder, self._title = folder, title
        self._parts = [f"<h1>{escape(title)}</h1><p>{escape(introduction)}</p>"]

    def add_table(self, table: Table, printed: bool = True) -> None:
        def row(tag: str, texts: Sequence[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts) + "</tr>"

        rows = row("th", table.columns) + "".join(row("td", texts) for texts in table.rows)
        self._parts.append(f"<h2>{escape(table.title)}</h2><table>{rows}</table><p>{escape(table.note)}</p>")
        if printed:
            _print(table)

    def add_figure(self, name: str, caption: str, figure: "Figure") -> None:
        path = self.figures[name] = self._folder / "figures" / f"{name}.png"
        with atomic_path(path) as scratch:
            figure.savefig(scratch, format="png", dpi=110)
        source = "data:image/png;base64," + base64.b64encode(path.read_bytes()).decode()
        self._parts.append(f'<h2>{escape(caption)}</h2><img alt="{escape(caption)}" src="{source}">')

    def add_csv(self, name: str, records: Sequence[Mapping[str, object]]) -> None:
        """What was not measured, or was lost to a breakdown, is left empty."""
        with atomic_path(self._folder / f"{name}.csv") as scratch, scratch.open("w", newline="") as file:
            writer = csv.DictWriter(file, list(records[0]))
            writer.writeheader()
            for record in records:
                writer.writerow({key: x for key, x in record.items() if not (isinstance(x, float) and math.isnan(x))})

    def save(self) -> Path:
        head = f'<!DOCTYPE html><html lang="en"><meta charset="utf-8"><title>{escape(self._title)}</title>'
        path = self._folder / "report.html"
        with atomic_path(path) as scratch:
            scratch.write_text("\n".join([head, f"<style>{STYLE}</style>", *self._parts, "</html>"]), encoding="utf-8")
        return path


def _print(table: Table) -> None:
    shown = rich.table.Table(box=rich.box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for index, column in enumerate(table.columns):
        shown.add_column(Text(column.replace(" ", "\n", 1)), justify="right" if index else "left", overflow="fold")
    for row in table.rows:
        shown.add_row(*map(Text, row))
    rich.console.Console().print(Text(f"\n{table.title}", "bold"), shown, Text(table.note, "dim"), sep="\n")

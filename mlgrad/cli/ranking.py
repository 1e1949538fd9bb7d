"""The table, CSV file and plot that close a sweep."""

import csv
import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.table import Column, Table

from mlgrad.cli.job import write_text
from mlgrad.cli.verbs import VERBS
from mlgrad.files import atomic_path

TABLE_NUMBERS = 4  # the CSV file has them all
PLOTTED_JOBS = 40


@dataclass
class Job:
    number: int
    folder: str
    overrides: list[str]
    exit_code: int | None = None
    error: str = "did not finish"

    def settings(self) -> dict[str, str]:
        return {key.lstrip("+"): value for key, _, value in (each.partition("=") for each in self.overrides)}

    def numbers(self) -> dict[str, float]:
        """The numbers in the job's result.json, by dotted key."""
        path = Path(self.folder, "result.json")
        return dict(_numbers(json.loads(path.read_text()))) if self.exit_code == 0 and path.exists() else {}


def report_sweep(verb: str, jobs: list[Job], folder: Path) -> None:
    numbers = {job.number: job.numbers() for job in jobs}
    measured = list(dict.fromkeys(key for each in numbers.values() for key in each))
    score = VERBS[verb].score or next(iter(measured), "result")
    sign = -1 if VERBS[verb].higher_is_better else 1
    jobs = sorted(jobs, key=lambda job: (sign * numbers[job.number].get(score, sign * math.inf), job.number))

    swept = _varying([job.settings() for job in jobs])
    rows: list[dict[str, Any]] = []
    for rank, job in enumerate(jobs, 1):
        result = numbers[job.number]
        rows.append(
            {
                "rank": rank if score in result else None,
                "job": job.number,
                "settings": {key: job.settings().get(key) for key in swept},
                "score": result.get(score),
                "result": result,
                "exit_code": job.exit_code,
                "error": job.error,
                "folder": job.folder,
            }
        )
    others = [key for key in _varying([each for each in numbers.values() if each]) if key != score]
    _write_csv(folder / "sweep.csv", rows, swept, measured)
    _draw(folder / "sweep.png", rows, score, f"mlgrad {verb}")
    write_text(folder / "result.json", json.dumps({"ranked_by": score, "jobs": rows}, indent=2) + "\n")
    _print(rows, swept, [score, *others][:TABLE_NUMBERS])
    print(f"Results are in {folder}")


def _numbers(result: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, float]]:
    for key, value in result.items():
        if isinstance(value, dict):
            yield from _numbers(value, f"{prefix}{key}.")
        elif type(value) in (int, float):
            yield f"{prefix}{key}", value


def _varying(records: list[dict[str, Any]]) -> list[str]:
    keys = dict.fromkeys(key for record in records for key in record)
    return [key for key in keys if len({record.get(key) for record in records}) > 1]


def _short(value: object) -> str:
    text = "" if value is None else str(value)
    try:
        return text if text.isdigit() or len(text) < 7 else f"{float(text):.4g}"
    except ValueError:
        return text


def _print(rows: list[dict[str, Any]], swept: list[str], shown: list[str]) -> None:
    table = Table(*(Column(name, overflow="fold") for name in ["rank", "job", *swept, *shown]), box=None)
    for row in rows:
        values = [row["job"], *row["settings"].values(), *(row["result"].get(key) for key in shown)]
        table.add_row("failed" if row["exit_code"] != 0 else _short(row["rank"]), *map(_short, values))
    Console(markup=False, highlight=False).print("", table)
    for row in rows:
        if row["exit_code"] != 0:
            print(f"Job {row['job']} failed: {row['error']}")


def _write_csv(path: Path, rows: list[dict[str, Any]], swept: list[str], measured: list[str]) -> None:
    with atomic_path(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["rank", "job", *swept, *measured, "exit_code", "error", "folder"])
        for row in rows:
            values = [*row["settings"].values(), *(row["result"].get(key) for key in measured)]
            writer.writerow([row["rank"], row["job"], *values, row["exit_code"], row["error"], row["folder"]])


def _draw(path: Path, rows: list[dict[str, Any]], score: str, title: str) -> None:
    from matplotlib.figure import Figure

    if len(rows) > PLOTTED_JOBS:
        title, rows = f"{title}: the best {PLOTTED_JOBS} of {len(rows)} jobs", rows[:PLOTTED_JOBS]
    labels = [
        ", ".join([f"job {row['job']}", *(f"{key}={_short(value)[-30:]}" for key, value in row["settings"].items())])
        for row in rows
    ]
    figure = Figure(figsize=(5 + 0.08 * max(map(len, labels)), 1.3 + 0.3 * len(rows)), layout="constrained")
    axes = figure.subplots()
    bars = axes.barh(range(len(rows)), [row["score"] or 0 for row in rows], tick_label=labels)
    axes.bar_label(bars, ["failed" if row["exit_code"] != 0 else _short(row["score"]) for row in rows], padding=3)
    axes.invert_yaxis()
    axes.margins(x=0.15)
    axes.set(xlabel=score, title=title)
    with atomic_path(path) as scratch:
        figure.savefig(scratch, format="png", dpi=120)

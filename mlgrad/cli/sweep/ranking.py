"""The table, CSV file and plot that close a sweep."""

import fnmatch
import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mlgrad.cli.commands import COMMANDS
from mlgrad.cli.job import write_text
from mlgrad.files import atomic_path
from mlgrad.output.report import Report, Table

TABLE_NUMBERS = 4  # the CSV file has them all
PLOTTED_JOBS = 40


@dataclass
class Job:
    """One run of the command, as the sweep keeps track of it."""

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


def ranking_key(command: str, measured: list[str]) -> tuple[str, int]:
    """Which of the measured numbers ranks the command's jobs, and the sign that puts the best first."""
    scores = COMMANDS[command].scores.items()
    matches = [(key, sign) for pattern, sign in scores for key in fnmatch.filter(measured, pattern)]
    return (matches or list(scores))[0]


def report_sweep(command: str, jobs: list[Job], folder: Path) -> None:
    numbers = {job.number: job.numbers() for job in sorted(jobs, key=lambda job: job.number)}
    measured = list(dict.fromkeys(key for each in numbers.values() for key in each))
    score, sign = ranking_key(command, measured)
    jobs = sorted(jobs, key=lambda job: (sign * numbers[job.number].get(score, sign * math.inf), job.number))
    swept = _varying([job.settings() for job in jobs])
    rows: list[dict[str, Any]] = [
        {
            "rank": rank if score in numbers[job.number] else None,
            "job": job.number,
            "settings": {key: job.settings().get(key) for key in swept},
            "score": numbers[job.number].get(score),
            "result": numbers[job.number],
            "exit_code": job.exit_code,
            "error": job.error,
            "folder": job.folder,
        }
        for rank, job in enumerate(jobs, 1)
    ]
    report = Report(folder, f"mlgrad {command}", "")
    report.add_csv("sweep", [_columns(row, measured, ("exit_code", "error", "folder")) for row in rows])
    _draw(folder / "sweep.png", rows, score, f"mlgrad {command}")
    write_text(folder / "result.json", json.dumps({"ranked_by": score, "jobs": rows}, indent=2) + "\n")

    shown = list(dict.fromkeys([score, *_varying([each for each in numbers.values() if each])]))[:TABLE_NUMBERS]
    lines = [_columns(row, shown) | ({} if row["exit_code"] == 0 else {"rank": "failed"}) for row in rows]
    report.add_table(Table(f"Ranked by {score}", list(lines[0]), [list(map(_short, line.values())) for line in lines]))
    for job in jobs:
        if job.exit_code != 0:
            print(f"Job {job.number} failed: {job.error}")
    print(f"Results are in {folder}")


def _columns(row: dict[str, Any], numbers: list[str], last: tuple[str, ...] = ()) -> dict[str, Any]:
    results = {key: row["result"].get(key) for key in numbers}
    return {"rank": row["rank"], "job": row["job"]} | row["settings"] | results | {key: row[key] for key in last}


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

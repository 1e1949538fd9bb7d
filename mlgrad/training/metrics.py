"""The logger behind metrics.csv."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger

from mlgrad.output.csv_file import write_csv

COUNTS = {"epoch", "skipped"}


class MetricsFile(Logger):
    """Unlike Lightning's CSVLogger it is rewritten whole, so a kill cannot break it and a resumed run carries it on."""

    def __init__(self, folder: Path, update: Callable[[], int]) -> None:
        super().__init__()
        self.folder, self.update = folder, update
        self.rows: list[dict[str, float]] = []

    @property
    def name(self) -> str:
        return ""

    @property
    def version(self) -> str:
        return ""

    @property
    def save_dir(self) -> str:
        return str(self.folder)

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        """The weights and the checkpoint hold them."""

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        row = {key: float(value) for key, value in metrics.items() if not math.isnan(value)}
        self.rows.append({"update": self.update(), **row} | {key: int(row[key]) for key in row.keys() & COUNTS})

    def write(self) -> None:
        write_csv(self.folder / "metrics.csv", self.rows)

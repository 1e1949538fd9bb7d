"""The progress bar of data generation and training."""

from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn


def progress_bar() -> Progress:
    """A bar with the time taken and the time left, drawn only on a terminal."""
    console = Console(stderr=True)
    columns = (*Progress.get_default_columns(), TimeElapsedColumn())
    return Progress(*columns, console=console, refresh_per_second=2, transient=True, disable=not console.is_terminal)

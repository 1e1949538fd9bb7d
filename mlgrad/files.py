"""Where cached files live, and how to write a file that a kill cannot leave broken."""

import hashlib
import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def cache_dir() -> Path:
    """The folder for what can be computed again: data sets and references."""
    return Path(os.environ.get("MLGRAD_CACHE") or "outputs/cache").absolute()


def digest(*plain_data: object) -> str:
    return hashlib.sha256(json.dumps(plain_data).encode()).hexdigest()[:20]


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Yield a scratch name beside `path`, and move it there once the block has ended without an error."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)

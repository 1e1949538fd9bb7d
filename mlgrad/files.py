"""Where cached files live, how to write a file that a kill cannot leave broken, and how to decode text."""

import hashlib
import json
import os
import re
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

# Each by its byte-order mark, or else by the zero bytes of its first two characters.
_WIDE_ENCODINGS = {
    "utf-32-le": re.compile(rb"\xff\xfe\0\0|([^\0]\0\0\0){2}"),
    "utf-32-be": re.compile(rb"\0\0\xfe\xff|(\0\0\0[^\0]){2}"),
    "utf-16-le": re.compile(rb"\xff\xfe|([^\0]\0){2}"),
    "utf-16-be": re.compile(rb"\xfe\xff|(\0[^\0]){2}"),
}


def cache_dir() -> Path:
    """The folder for what can be computed again: data sets and references."""
    return Path(os.environ.get("MLGRAD_CACHE") or "outputs/cache").absolute()


def digest(*plain_data: object) -> str:
    return hashlib.sha256(json.dumps(plain_data).encode()).hexdigest()[:20]


def plain_text(data: bytes) -> bytes:
    """A text file's bytes with UTF-8 for UTF-16 or UTF-32, no byte-order mark, and LF line ends."""
    if wide := next((name for name, start in _WIDE_ENCODINGS.items() if start.match(data)), None):
        data = data.decode(wide, "replace").encode()
    data = data.replace("\ufeff".encode(), b"").removesuffix(b"\x1a")  # joined files have marks inside, too
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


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


def cached_arrays(path: Path) -> dict[str, np.ndarray] | None:
    """None if the file is missing or damaged."""
    with suppress(OSError, ValueError, EOFError, zipfile.BadZipFile), path.open("rb") as file, np.load(file) as stored:
        return dict(stored)
    return None


def save_arrays(path: Path, arrays: dict[str, Any]) -> None:
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **arrays)

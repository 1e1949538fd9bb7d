"""Quietening loggers for a while."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def log_level(level: int, *names: str) -> Iterator[None]:
    earlier = {logger: logger.level for logger in map(logging.getLogger, names)}
    try:
        for logger in earlier:
            logger.setLevel(level)
        yield
    finally:
        for logger, own in earlier.items():
            logger.setLevel(own)

"""Quietening loggers for a while, and saying what a long wait is for."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

PATIENCE = 2.0  # seconds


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


@contextmanager
def announced_if_slow(logger: logging.Logger, message: str) -> Iterator[None]:
    """Log the message if the block is still running after `PATIENCE`."""
    timer = threading.Timer(PATIENCE, logger.info, ["%s", message])
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()

"""Ctrl-C and SIGTERM: holding them back until the work is saved, and ending in good order."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

TERMINATED = 128 + signal.SIGTERM  # the exit code, as a shell gives it


class Terminated(SystemExit):
    """To SIGTERM what KeyboardInterrupt is to Ctrl-C."""

    def __init__(self, code: int = TERMINATED) -> None:
        super().__init__(code)

    def __str__(self) -> str:
        return "terminated by SIGTERM"


@contextmanager
def sigterm_raises() -> Iterator[None]:
    """Turn SIGTERM into `Terminated`, so that every `finally` runs. A handler that the caller has set stays."""

    def terminate(*_: object) -> None:
        # Schedulers often signal both the process and its group. The second must not cut the tidying short.
        if not isinstance(sys.exception(), Terminated):
            raise Terminated

    if not _on_main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextmanager
def deferred_signals(notice: str = "") -> Iterator[list[int]]:
    """Hold back Ctrl-C and SIGTERM until the block has ended, and list them meanwhile. A second Ctrl-C acts at once."""
    caught: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM) if _on_main_thread() else ()
    handlers = {int(number): signal.getsignal(number) for number in numbers}
    handlers = {number: handler for number, handler in handlers.items() if handler not in (None, signal.SIG_IGN)}

    def hold(number: int, _: object) -> None:
        if number == signal.SIGINT:
            signal.signal(number, handlers[number])
        if notice and not caught:
            with suppress(OSError):  # not print, which may be what the signal interrupted
                os.write(2, f"{notice}\n".encode())
        if number not in caught:
            caught.append(number)

    for number in handlers:
        signal.signal(number, hold)
    try:
        yield caught
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    for number in caught:
        signal.raise_signal(number)


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()

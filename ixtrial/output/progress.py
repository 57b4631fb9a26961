"""One line on a terminal, saying what is being waited for. It uses no escape codes, so any console can show it."""

from __future__ import annotations

import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ixtrial.output.terminal import harmless

# Work that is over sooner would only make the line flicker.
QUIET_SECONDS = 0.2


@contextmanager
def working(task: str | Callable[[], str]) -> Iterator[None]:
    """A `task` that is a function is asked again each time that the line is shown."""
    stream = sys.stderr
    if stream is None or not stream.isatty():
        yield
        return
    started, done = time.monotonic(), threading.Event()

    def show() -> None:
        width = 0
        while not done.wait(QUIET_SECONDS):
            line = f"{harmless(task if isinstance(task, str) else task())} ... {time.monotonic() - started:.0f} s"
            line = line[: shutil.get_terminal_size().columns - 1]
            width = max(width, len(line))
            print(f"\r{line:{width}}", end="", file=stream, flush=True)
        if width:
            print(f"\r{' ' * width}\r", end="", file=stream, flush=True)

    ticker = threading.Thread(target=show, daemon=True)
    ticker.start()
    try:
        yield
    finally:
        done.set()
        ticker.join()

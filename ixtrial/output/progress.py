"""One line on a terminal, saying what is being waited for. It uses no escape codes, so any console can show it."""

from __future__ import annotations

import shutil
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from ixtrial.output.terminal import harmless

# Work that is over sooner would only make the line flicker.
QUIET_SECONDS = 0.2


@contextmanager
def working(task: str) -> Iterator[None]:
    stream = sys.stderr
    if stream is None or not stream.isatty():
        yield
        return
    started, done = time.monotonic(), threading.Event()

    def show() -> None:
        line = ""
        while not done.wait(QUIET_SECONDS):
            line = f"{harmless(task)} ... {time.monotonic() - started:.0f} s"[: shutil.get_terminal_size().columns - 1]
            print(f"\r{line}", end="", file=stream, flush=True)
        if line:
            print(f"\r{' ' * len(line)}\r", end="", file=stream, flush=True)

    ticker = threading.Thread(target=show, daemon=True)
    ticker.start()
    try:
        yield
    finally:
        done.set()
        ticker.join()

"""Standard error: text that is safe to print, and a line of progress that needs no escape codes."""

from __future__ import annotations

import re
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
# Work that is over sooner would only make the line flicker.
QUIET_SECONDS = 0.2

_tasks: ContextVar[list[str | Callable[[], str]] | None] = ContextVar("tasks", default=None)


def harmless(text: str) -> str:
    """Control characters written out, so that a label cannot drive the terminal."""
    return CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def tell(message: str) -> None:
    """To standard error, so that standard output holds the result alone."""
    print(harmless(message), file=sys.stderr, flush=True)


@contextmanager
def working(task: str | Callable[[], str]) -> Iterator[None]:
    """A `task` that is a function is asked again each time that the line is shown. Nested tasks share one line."""
    stream = sys.stderr
    if stream is None or not stream.isatty():
        yield
        return
    if outer := _tasks.get():
        outer.append(task)
        try:
            yield
        finally:
            outer.pop()
        return
    tasks = [task]
    token = _tasks.set(tasks)
    started, done = time.monotonic(), threading.Event()

    def show() -> None:
        width = 0
        while not done.wait(QUIET_SECONDS):
            doing = ": ".join(each if isinstance(each, str) else each() for each in tasks.copy())
            line = f"{harmless(doing)} ... {time.monotonic() - started:.0f} s"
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
        _tasks.reset(token)
        done.set()
        ticker.join()

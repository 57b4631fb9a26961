"""The command's exit status, which a reader who stops early, as `head` does, must not change."""

import io
import sys
from enum import IntEnum
from typing import Any


class Status(IntEnum):
    DONE = 0
    DISAGREED = 1
    BAD_INPUT = 2
    NOT_CHECKED = 3


class _Pipe(io.FileIO):
    def write(self, content: Any) -> int:
        try:
            return super().write(content)
        except BrokenPipeError:
            return len(content)


def ignore_closed_pipes() -> None:
    """Typer would exit with status 1, which says that the engines disagree or that evidence has changed."""
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is not None and stream is getattr(sys, f"__{name}__") and not stream.isatty():
            pipe = io.BufferedWriter(_Pipe(stream.fileno(), "w", closefd=False))
            setattr(sys, name, io.TextIOWrapper(pipe, stream.encoding, stream.errors, line_buffering=True))

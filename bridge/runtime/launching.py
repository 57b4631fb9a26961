"""Start child processes so that none outlives Python, although a background thread may be starting R as it exits."""

import subprocess
import threading
from contextlib import suppress

# A killed R leaves its temporary folder behind, so one that is nearly done may finish.
_GRACE_SECONDS = 0.3

lock = threading.RLock()
"""Held while a child is started and recorded."""
_running: set[subprocess.Popen] = set()


def output_of(command: list[str], given: bytes, seconds: float) -> bytes:
    """Returns what a brief command prints. Raises OSError or TimeoutExpired."""
    with lock:
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
        _running.add(process)
    with process:
        try:
            return process.communicate(given, seconds)[0]
        finally:
            process.kill()
            _running.discard(process)


def close() -> None:
    """End the brief commands, and let no other thread start a child again. Returns nothing."""
    lock.acquire()
    for process in list(_running):
        with suppress(subprocess.TimeoutExpired):
            process.wait(_GRACE_SECONDS)
        process.kill()

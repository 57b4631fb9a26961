"""One process that runs R: start it, talk to it within a time limit, and end it."""

import contextlib
import io
import math
import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from typing import Any, cast

import r_scripts
from bridge.errors import RUnavailable
from bridge.runtime.installation import Installation, worker_environment

DEFAULT_SECONDS = 1800.0


class TimeLimitError(RUnavailable):
    """A call outlasted its time limit, or IXTRIAL_R_TIMEOUT is no time limit."""


def time_limit() -> float:
    """Returns the seconds that one call may take."""
    text = os.environ.get("IXTRIAL_R_TIMEOUT") or str(DEFAULT_SECONDS)
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not seconds > 0:
        raise TimeLimitError(f"IXTRIAL_R_TIMEOUT must be a positive number of seconds, not {text!r}")
    return min(seconds, threading.TIMEOUT_MAX)


class Worker:
    def __init__(self, r: Installation) -> None:
        self.models: set[str] = set()
        self.versions: dict[str, str] = {}
        self.folder = tempfile.mkdtemp(prefix="ixtrial-r-")
        self.log = Path(self.folder, "console.txt")
        program = Path(__file__).resolve().with_name("embedded.py")
        # locate.R is a program of its own. The others only define things.
        files = [r_scripts.path(name) for name in r_scripts.names_in(".") if name != "runtime/locate"]
        with self.log.open("wb") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-P", program, self.folder, *files],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                # Unbuffered pipes have no lock and no pending bytes for a forked child to inherit.
                bufsize=0,
                cwd=self.folder,
                env=worker_environment(r, self.folder),
                # A terminal's Ctrl-C goes to Python alone, which then decides R's fate.
                start_new_session=True,
            )
        self.requests = cast(io.FileIO, self.process.stdin)
        self.replies = cast(io.FileIO, self.process.stdout)

    @property
    def alive(self) -> bool:
        """Returns whether the process can still take a request."""
        return not self.requests.closed and self.process.poll() is None

    def exchange(self, request: dict[str, Any], seconds: float) -> dict[str, Any]:
        """Returns the reply to a request. Any interruption ends the process, whose late reply would be misread."""
        expired = threading.Event()

        def expire() -> None:
            expired.set()
            self._kill()

        alarm = threading.Timer(seconds, expire)
        alarm.daemon = True
        try:
            alarm.start()
            unsent = memoryview(pickle.dumps(request))
            while unsent:
                unsent = unsent[self.requests.write(unsent) :]
            with open(self.replies.fileno(), "rb", closefd=False) as replies:
                return pickle.load(replies)
        except (OSError, EOFError, pickle.UnpicklingError):
            last_words = self._last_words()
            self.stop()
            if expired.is_set():
                raise TimeLimitError(
                    f"R was stopped at the time limit of {seconds:g} seconds; IXTRIAL_R_TIMEOUT sets it"
                ) from None
            raise RUnavailable(f"R crashed (exit status {self.process.returncode}){last_words}") from None
        except BaseException:
            self.stop()
            raise
        finally:
            alarm.cancel()

    def stop(self) -> None:
        """End the process and remove its folder. Returns nothing."""
        self._kill()
        self.process.wait()
        self.requests.close()
        self.replies.close()
        shutil.rmtree(self.folder, ignore_errors=True)

    def disown(self) -> None:
        """In a forked child, let go of the parent's worker. Returns nothing.

        The worker must see its pipe close when the parent dies.
        """
        self.requests.close()
        self.replies.close()
        self.process.returncode = 0

    def _kill(self) -> None:
        if self.process.poll() is None:
            with contextlib.suppress(OSError):
                if sys.platform == "win32":
                    self.process.kill()
                else:
                    os.killpg(self.process.pid, signal.SIGKILL)

    def _last_words(self) -> str:
        with contextlib.suppress(OSError):
            if words := " ".join(self.log.read_text(encoding="utf-8", errors="replace").split()):
                return f": {words[-600:]}"
        return ""

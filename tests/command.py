"""Run `ixtrial` as a user does. Both functions give the exit status and the output, as `subprocess.run` does."""

import contextlib
import io
import os
import subprocess
import sys
import warnings
from unittest import mock

from ixtrial.cli import main

# Python shows these to developers only.
HIDDEN_WARNINGS = DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning


def ixtrial_command(*arguments, input="", cwd="."):
    """Call the command's `main` in this process, which spares the start of Python and of R."""
    argv = ["ixtrial", *map(str, arguments)]
    stdin, stdout, stderr = _stream(input), _stream(), _stream(errors="backslashreplace")
    with (
        mock.patch.multiple(sys, argv=argv, stdin=stdin, stdout=stdout, stderr=stderr),
        # Otherwise usage messages would name the program after `python -m pytest`.
        mock.patch.object(sys.modules["__main__"], "__package__", None),
        mock.patch.dict(os.environ),
        contextlib.chdir(cwd),
        _warnings_on_stderr(),
    ):
        status = _exit_status()
    return subprocess.CompletedProcess(argv, status, _written_to(stdout), _written_to(stderr))


def ixtrial_process(*arguments, without_r=False, environment=None, **options):
    """Start a new Python, to test what belongs to a process: its environment, its limits, or all that it prints."""
    variables = os.environ | (environment or {})
    if without_r:
        variables = {name: value for name, value in variables.items() if name != "R_HOME"} | {"PATH": "/nowhere"}
    command = [sys.executable, "-m", "ixtrial", *map(str, arguments)]
    return subprocess.run(command, env=variables, capture_output=True, encoding="utf-8", check=False, **options)


def _exit_status():
    try:
        main()
    except SystemExit as stop:
        return int(stop.code or 0)
    return 0


def _stream(text="", errors="strict"):
    """Like a pipe, it has bytes beneath it, which the command uses for data and for CSV."""
    return io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8", errors, write_through=True)


def _written_to(stream):
    stream.seek(0)
    return stream.read()


@contextlib.contextmanager
def _warnings_on_stderr():
    """pytest would collect them, and a test that expects a quiet command would not see them."""

    def show(message, category, filename, lineno, file=None, line=None):
        if not issubclass(category, HIDDEN_WARNINGS):
            sys.stderr.write(warnings.formatwarning(message, category, filename, lineno, line))

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield

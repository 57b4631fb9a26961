"""Binary formats are read in a process of their own, with a cap on its memory.

Their readers are compiled code. A damaged file can crash one, and a small file can ask for any amount of memory: a
workbook with one cell in its far corner is laid out in full.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

from ixtrial import limits
from ixtrial.data.reading.sheet import Sheet
from ixtrial.errors import InputError

Read = TypeVar("Read", Sheet, dict[str, Sheet])


def in_isolation(kind: str, reader: Callable[..., Read], *arguments: Any) -> Read:
    # -P and the explicit path keep files in the working folder from standing in for modules.
    search_path = os.pathsep.join(folder for folder in sys.path if folder)
    environment = os.environ | {"PYTHONPATH": search_path, "OPENBLAS_NUM_THREADS": "1"}
    try:
        child = subprocess.run(
            [sys.executable, "-P", "-m", __name__],
            input=pickle.dumps((kind, reader, arguments)),
            capture_output=True,
            env=environment,
            timeout=limits.READING_SECONDS,
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise InputError(f"Reading the file as {kind} took over the limit of {limits.READING_SECONDS} s.") from None
    if child.returncode:
        raise InputError(
            f"The file cannot be read as {kind}: it is damaged, or it expands past the limit of "
            f"{limits.READING_BYTES // 10**6:,} MB of memory. In a workbook, a stray cell far from the table does that."
        )
    answer = pickle.loads(child.stdout)
    if isinstance(answer, InputError):
        raise answer
    return answer


def _serve() -> None:
    kind, reader, arguments = pickle.load(sys.stdin.buffer)
    output, sys.stdout = sys.stdout.buffer, sys.stderr
    if sys.platform == "linux":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
        already_capped = 0 <= soft < limits.READING_BYTES
        if not already_capped:
            resource.setrlimit(resource.RLIMIT_DATA, (limits.READING_BYTES, hard))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    warnings.simplefilter("ignore")
    try:
        answer = reader(*arguments)
    except InputError as error:
        answer = error
    except MemoryError:
        sys.exit(1)
    except ImportError as error:
        answer = InputError(f"The file looks like {kind}, but the library that reads those does not load: {error}.")
    except Exception:
        # What a library says of its own insides is no help to somebody who has only the file.
        answer = InputError(
            f"The file looks like {kind}, but cannot be read: it is damaged, cut short, protected by a password or of "
            "a version that is not known. Save it again, or export it as CSV."
        )
    pickle.dump(answer, output)
    output.flush()


if __name__ == "__main__":
    _serve()

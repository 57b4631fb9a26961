"""`recheck`: one way in for verification folders and for randomisation lists."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from ixtrial.errors import InputError
from ixtrial.output.files import RECORD_SUFFIX, PathLike
from ixtrial.randomisation.randomise import record_path
from ixtrial.rechecking.outcome import Recheck
from ixtrial.rechecking.randomisation_list import recheck_list
from ixtrial.rechecking.verification_folder import recheck_folder


def recheck(path: PathLike, data: Any = None, *, record: PathLike | None = None) -> Recheck:
    """Whether a verification folder (with its original `data`, if to hand) or a list (by its `record`) is intact."""
    path = Path(path)
    if not path.exists():
        raise InputError(f"There is no file or folder {path}.")
    if path.name.endswith(RECORD_SUFFIX):
        raise InputError("That is a record. Name the list itself, and its record will be found beside it.")
    if (record if path.is_dir() else data) is not None:
        raise InputError("--data goes with a verification folder, and --record with a randomisation list.")
    return recheck_folder(path, data) if path.is_dir() else recheck_list(path, Path(record or record_path(path)))

"""The tables that `against` names: files, folders, data frames, and the members of transport files."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ixtrial.data.reading.source import Source, read_every
from ixtrial.errors import InputError, listed

# In a folder, SAS's programs, logs and listings lie beside its data sets.
TABLE_SUFFIXES = (".csv", ".tsv", ".sas7bdat", ".xpt", ".xport", ".v8xpt", ".xlsx", ".xls")


@dataclass(eq=False)
class GivenFiles:
    # Each with whether it was named itself, and so must be understood.
    tables: list[tuple[Source, bool]] = field(default_factory=list)
    passed_over: list[str] = field(default_factory=list)

    @property
    def origin(self) -> str:
        return "; ".join(f"{source.name}, SHA-256 {source.sha256}" for source, _ in self.tables)


def read_files(against: Any) -> GivenFiles:
    files = GivenFiles()
    for given in against if isinstance(against, list | tuple) else [against]:
        is_path = isinstance(given, str | os.PathLike)
        if is_path and not os.path.exists(given):  # noqa: PTH110 - pathlib raises on a name that is too long
            raise InputError(_no_such(str(given)))
        if is_path and Path(given).is_dir():
            _add_folder(files, Path(given))
        else:
            files.tables.extend(_tables(given, is_named=True))
    if not files.tables:
        raise InputError("against is an empty list: give r, statsmodels, or one or more files of results.")
    return files


def _no_such(name: str) -> str:
    if name.lower() in ("r", "statsmodels"):
        return f"--against {name} cannot be given with other sources. Run verify once for each."
    return f"--against takes r, statsmodels, or files or folders of results; {name!r} is none."


def _add_folder(files: GivenFiles, folder: Path) -> None:
    try:
        paths = sorted(path for path in folder.iterdir() if not path.name.startswith((".", "~$")))
    except OSError as error:
        raise InputError(f"Cannot read the folder {str(folder)!r}: {error.strerror}.") from None
    tables = [path for path in paths if path.suffix.lower() in TABLE_SUFFIXES and path.is_file()]
    if not tables:
        raise InputError(f"The folder {str(folder)!r} has no file that ends in {listed(TABLE_SUFFIXES, most=9)}.")
    for path in tables:
        files.tables.extend(_tables(path, is_named=False))
    files.passed_over.extend(path.name for path in paths if path not in tables)


def _tables(given: Any, is_named: bool) -> Iterator[tuple[Source, bool]]:
    try:
        sources = read_every(given)
    except InputError as error:
        if isinstance(given, str | os.PathLike):
            raise InputError(f"{Path(given).name}: {error}") from None
        raise
    return ((source, is_named and len(sources) == 1) for source in sources)

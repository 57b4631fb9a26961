"""`randomise`, what it returns, and the record from which a list can be made again."""

from __future__ import annotations

import hashlib
import json
import secrets
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import pandas as pd

from ixtrial import __version__
from ixtrial.errors import InputError, counted
from ixtrial.output.document import Bullets, Document, Facts, Lead, Section
from ixtrial.output.files import RECORD_SUFFIX, PathLike, check_free, write_file, write_folder
from ixtrial.output.records import as_json, plain, timestamp
from ixtrial.output.result import Result
from ixtrial.output.spreadsheet import as_csv
from ixtrial.planning.design import Design, checked_design
from ixtrial.planning.levels import Levels, size
from ixtrial.randomisation import redcap
from ixtrial.randomisation.permutation import ALGORITHM, named, randomised_design

FORMAT = "ixtrial randomisation record"
FORMAT_VERSION = 1
SHORT_SEED = 16


def randomise(design: Design, seed: str | int | None = None) -> Randomisation:
    """A list with one permutation of the intervention-therapist combinations for each centre and batch (section 3).

    With no seed, 128 bits are drawn from the operating system.
    """
    if seed is not None and (not isinstance(seed, str | Integral) or not str(seed).strip()):
        raise InputError("The seed must be some text or a whole number. Leave it out to have one drawn.")
    return Randomisation(checked_design(design), secrets.token_hex(16) if seed is None else str(seed))


def record_path(list_path: PathLike) -> Path:
    return Path(list_path).with_suffix(RECORD_SUFFIX)


def read_record(path: PathLike) -> tuple[Randomisation, str]:
    """The list made again from its record, and the checksum that was recorded."""
    try:
        record = json.loads(Path(path).read_bytes())
        if record["format"] != FORMAT:
            raise ValueError
        if record["format_version"] > FORMAT_VERSION or record["algorithm"] != ALGORITHM:
            raise InputError(f"{path} has format version {record['format_version']}, so it needs a newer ixtrial.")
        return randomise(Design(**record["design"]), str(record["seed"])), record["sha256"]
    except OSError as error:
        raise InputError(f"Cannot read the record {path}: {error.strerror}.") from None
    except InputError:
        raise
    except (ValueError, LookupError, TypeError):
        raise InputError(f"{path} is not a randomisation record, or it is damaged.") from None


class Randomisation(Result):
    """Printing it, and `to_dict`, give away neither `table` nor `seed`."""

    def __init__(self, design: Design, seed: str) -> None:
        try:
            self._codes = randomised_design(design, seed)
            self.table: pd.DataFrame = named(design, self._codes)
            self._content = as_csv(self.table).encode()
        except UnicodeEncodeError:
            raise InputError("The seed or a name is not valid Unicode text; check the terminal's encoding.") from None
        self.design, self.seed = design, seed
        self.sha256: str = hashlib.sha256(self._content).hexdigest()
        self.notes: list[str] = []
        if len(seed) < SHORT_SEED:
            self.notes.append(
                "The seed is short enough to guess, which would reveal the list. Leave it out to have one drawn."
            )

    @classmethod
    def from_record(cls, path: PathLike, batches: int | Sequence[str] | None = None) -> Randomisation:
        """The recorded list, or with `batches` a longer one that leaves the earlier batches as they were."""
        recorded, checksum = read_record(path)
        if recorded.sha256 != checksum:
            raise InputError(f"The record {path} has been changed: its seed and design do not give its checksum.")
        if batches is None:
            return recorded
        design = replace(recorded.design, batches=batches)
        before = recorded.design.batches
        if not _begins_with(design.batches, before):
            raise InputError(f"The batches must begin with the {size(before)} that were recorded, named as they were.")
        return cls(design, recorded.seed)

    def save(self, path: PathLike, record: PathLike | None = None) -> Path:
        """Write the list and its record, readable by their owner alone, and give the record's path.

        Neither file is ever replaced.
        """
        record = Path(record or record_path(path))
        check_new(path, record)
        content = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "algorithm": ALGORITHM,
            "design": self.design.to_dict(),
            "seed": self.seed,
            "sha256": self.sha256,
            "created": timestamp(),
            "ixtrial": __version__,
        }
        # The record goes first: a list without one could never be checked.
        write_file(record, as_json(content) + "\n", private=True)
        try:
            write_file(path, self._content, private=True)
        except BaseException:
            record.unlink()
            raise
        return record

    def save_redcap(self, folder: PathLike) -> Path:
        """Write REDCap's allocation table, a codebook and a data dictionary into a new, private folder.

        Gives the folder's path.
        """
        return write_folder(folder, redcap.redcap_files(self.design, self._codes), False, redcap.FILES, private=True)

    def to_dict(self) -> dict[str, Any]:
        """The design, the number of patients, the algorithm, the list's checksum and the notes, as plain data."""
        summary = {"patients": len(self.table), "algorithm": ALGORITHM, "sha256": self.sha256, "notes": self.notes}
        return plain({"design": self.design.to_dict(), **summary})

    def _document(self) -> Document:
        block = int(self.table["position"].max())
        lead = f"Randomised {len(self.table):,} patients, in {counted(len(self.table) // block, 'block')} of {block:,}."
        facts = Facts([("Design", str(self.design)), ("SHA-256", self.sha256)])
        return Document("Randomisation", [Section("", [Lead(lead), facts, Bullets(self.notes)])])


def _begins_with(batches: Levels, earlier: Levels) -> bool:
    """Numbered batches must stay numbered, and named ones keep their names."""
    if isinstance(earlier, int):
        return isinstance(batches, int) and batches >= earlier
    return not isinstance(batches, int) and batches[: len(earlier)] == earlier


def check_new(path: PathLike, record: PathLike) -> None:
    if Path(path).resolve() == Path(record).resolve():
        raise InputError("The list and its record need different names.")
    if Path(path).suffix.lower() in (".xlsx", ".xls", ".ods", ".pdf"):
        raise InputError("A list is a CSV file, so its name should end in .csv.")
    for target in (path, record):
        if Path(target).is_file():
            raise InputError(f"{target} already exists. A list or a record is never replaced: choose another name.")
        check_free(target)

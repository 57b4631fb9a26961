"""The record from which a list can be made again. docs/formats.md describes it."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path

from ixtrial import __version__
from ixtrial.designs.design import Design, format_version
from ixtrial.errors import InputError
from ixtrial.output.files import LEDGER_SUFFIX, RECORD_SUFFIX, PathLike
from ixtrial.output.records import as_json, timestamp
from ixtrial.output.spreadsheet import as_csv
from ixtrial.randomisation.coding import Coding, continued, first_coding, is_coding
from ixtrial.randomisation.permutation import ALGORITHM, named, randomised_design

FORMAT = "ixtrial randomisation record"
FORMAT_VERSION = 2


@dataclass(frozen=True, repr=False)
class Record:
    path: Path
    design: Design
    seed: str
    sha256: str
    ledger: str | None = None  # the one that it carries on, relative to its own folder
    ledger_started: bool = False  # whether that existed when the record was written
    redcap: Coding | None = None  # only if the lists before it left other codes than its design alone would give

    @property
    def coding(self) -> Coding:
        return continued(self.redcap, self.design) if self.redcap else first_coding(self.design)

    def is_intact(self) -> bool:
        content = as_csv(named(self.design, randomised_design(self.design, self.seed))).encode()
        return hashlib.sha256(content).hexdigest() == self.sha256

    def as_text(self) -> str:
        content = {
            "format": FORMAT,
            "format_version": 2 if self.ledger else format_version(self.design),
            "algorithm": ALGORITHM,
            "design": self.design.to_dict(),
            "seed": self.seed,
            "sha256": self.sha256,
            "created": timestamp(),
            "ixtrial": __version__,
        }
        if self.ledger:
            content |= {"ledger": self.ledger, "ledger_started": self.ledger_started}
        if self.redcap:
            content["redcap"] = self.redcap
        return as_json(content) + "\n"


def record_path(list_path: PathLike) -> Path:
    return Path(list_path).with_suffix(RECORD_SUFFIX)


def beside(record: Path, suffix: str) -> Path:
    """The file with the record's name and another ending."""
    stem = record.name.removesuffix(RECORD_SUFFIX) if record.name.endswith(RECORD_SUFFIX) else record.stem
    return record.with_name(stem + suffix)


def read_record(path: PathLike) -> Record:
    try:
        content = json.loads(Path(path).read_bytes())
        if content["format"] != FORMAT:
            raise ValueError
        if content["format_version"] > FORMAT_VERSION or content["algorithm"] != ALGORITHM:
            raise InputError(f"{path} has format version {content['format_version']}, so it needs a newer ixtrial.")
        seed, ledger = str(content["seed"]), content.get("ledger")
        if not seed.encode().strip() or not (ledger is None or ledger.endswith(LEDGER_SUFFIX)):
            raise ValueError
        if (redcap := content.get("redcap")) is not None and not is_coding(redcap):
            raise ValueError
        started = bool(content.get("ledger_started"))
        return Record(Path(path), Design(**content["design"]), seed, content["sha256"], ledger, started, redcap)
    except OSError as error:
        raise InputError(f"Cannot read the record {path}: {error.strerror}.") from None
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError):
        advice = f" The list's record is {record_path(path)}." if record_path(path).is_file() else ""
        raise InputError(f"{path} is not a randomisation record, or it is damaged.{advice}") from None


def intact_record(path: PathLike) -> Record:
    record = read_record(path)
    if not record.is_intact():
        raise InputError(f"The record {path} has been changed: its seed and design do not give its checksum.")
    return record

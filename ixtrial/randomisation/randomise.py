"""`randomise`, and the list that it returns."""

from __future__ import annotations

import hashlib
import secrets
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from numbers import Integral
from pathlib import Path
from typing import Any

import pandas as pd

from ixtrial.designs.design import Design, checked_design
from ixtrial.designs.outline import labels, size
from ixtrial.designs.roster import therapist_names
from ixtrial.errors import InputError, counted, listed, quoted
from ixtrial.output.document import Bullets, Document, Facts, Lead, Section
from ixtrial.output.files import PathLike, check_free, write_file, write_folder
from ixtrial.output.records import plain
from ixtrial.output.result import Result
from ixtrial.output.spreadsheet import as_csv
from ixtrial.randomisation import redcap
from ixtrial.randomisation.coding import first_coding
from ixtrial.randomisation.extension import Extension
from ixtrial.randomisation.permutation import ALGORITHM, named, randomised_design
from ixtrial.randomisation.record import Record, intact_record, record_path
from ixtrial.spelling import identifier_key

SHORT_SEED = 16


def randomise(design: Design, seed: str | int | None = None) -> Randomisation:
    """A list with one permutation of the intervention-therapist combinations for each centre and batch (section 3).

    With no seed, 128 bits are drawn from the operating system.
    """
    if seed is not None and (not isinstance(seed, str | Integral) or not str(seed).strip()):
        raise InputError("The seed must be some text or a whole number. Leave it out to have one drawn.")
    return Randomisation(checked_design(design), secrets.token_hex(16) if seed is None else str(seed))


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
        self._extension: Extension | None = None
        self.notes: list[str] = list(_two_spellings(design))
        if len(seed) < SHORT_SEED:
            self.notes.append(
                "The seed is short enough to guess, which would reveal the list. Leave it out to have one drawn."
            )

    @classmethod
    def from_record(
        cls,
        path: PathLike,
        batches: int | Sequence[str] | None = None,
        *,
        design: Design | None = None,
        from_batch: int | str | None = None,
    ) -> Randomisation:
        """The recorded list, or one that carries on from it with the same seed and, once saved, the same ledger.

        Args:
            path: The record.
            batches: All the batches, the recorded ones first. Further ones have the caseloads of the last.
            design: The whole trial's design, with a changed roster.
            from_batch: The first batch that may differ from the record. By default no recorded batch may. A block in
                which the ledger has an allocation never may.
        """
        extension = Extension.of(intact_record(path), design, batches, from_batch)
        result = cls(extension.design, extension.earlier.seed)
        result._extension = extension
        if extension.replaced:
            blocks = listed((f"({block})" for block in extension.replaced), most=4)
            result.notes.append(
                f"This list differs from the earlier one in {counted(len(extension.replaced), 'block')}: {blocks}. "
                "Withdraw every copy of the earlier list, and those blocks' rows in any REDCap table."
            )
        return result

    def save(self, path: PathLike, record: PathLike | None = None) -> Path:
        """Write the list and its record, readable by their owner alone, and give the record's path.

        Neither file is ever replaced. If the list carries on from another, the trial's ledger follows it from now on.
        """
        record = Path(record or record_path(path))
        check_new(path, record)
        own = Record(record, self.design, self.seed, self.sha256)
        written = []
        try:
            with self._extension.saving(own) if self._extension else nullcontext(own) as final:
                # The record goes first: a list without one could never be checked.
                written.append(write_file(record, final.as_text(), private=True))
                written.append(write_file(path, self._content, private=True))
        except BaseException:
            for file in written:
                file.unlink()
            raise
        return record

    def save_redcap(self, folder: PathLike) -> Path:
        """Write REDCap's allocation table, a codebook and a data dictionary into a new, private folder.

        If the list carries on from another, every earlier code is kept, the table has only the new rows, and the
        folder also lists the rows to withdraw and the steps to take. Gives the folder's path.
        """
        return write_folder(folder, redcap_upload(self).files, False, (), private=True)

    def to_dict(self) -> dict[str, Any]:
        """The design, the number of patients, the algorithm, the list's checksum and the notes, as plain data."""
        summary = {"patients": len(self.table), "algorithm": ALGORITHM, "sha256": self.sha256, "notes": self.notes}
        return plain({"design": self.design.to_dict(), **summary})

    def _document(self) -> Document:
        blocks = self._codes.value_counts(["C", "B"])
        least, most = blocks.min(), blocks.max()
        sizes = f"{most:,}" if least == most else f"{least:,} to {most:,}"
        lead = f"Randomised {len(self.table):,} patients, in {counted(len(blocks), 'block')} of {sizes}."
        if empty := size(self.design.centres) * size(self.design.batches) - len(blocks):
            lead += f" {counted(empty, 'other block has', 'other blocks have')} no patients."
        facts = Facts([("Design", str(self.design)), ("SHA-256", self.sha256)])
        return Document("Randomisation", [Section("", [Lead(lead), facts, Bullets(self.notes)])])


def _two_spellings(design: Design) -> Iterator[str]:
    """The design lists both, so they are taken as two. A record that has such a pair must also still open."""
    roles = {"centres": labels(design.centres), "batches": labels(design.batches)}
    if design.therapists is not False:
        roles["therapists"] = therapist_names(design)
    roles |= {
        "interventions" if name == "I" else f"levels of {name}": labels(own) for name, own in design.factors.items()
    }
    for role, names in roles.items():
        first: dict[str, str] = {}
        for name in names:
            if (twin := first.setdefault(identifier_key(name), name)) != name:
                yield (
                    f"The {role} {quoted(twin)} and {quoted(name)} differ only in spelling, and are taken as two. If "
                    "they are one, correct the design. If not, rename one, since a spreadsheet may merge them."
                )


def redcap_upload(made: Randomisation) -> redcap.Upload:
    extension = made._extension  # noqa: SLF001
    return redcap.upload(made.table, extension.coding if extension else first_coding(made.design), extension)


def check_new(path: PathLike, record: PathLike) -> None:
    if Path(path).resolve() == Path(record).resolve():
        raise InputError("The list and its record need different names.")
    if Path(path).suffix.lower() in (".xlsx", ".xls", ".ods", ".pdf"):
        raise InputError("A list is a CSV file, so its name should end in .csv.")
    for target in (path, record):
        if Path(target).is_file():
            raise InputError(f"{target} already exists. A list or a record is never replaced: choose another name.")
        check_free(target)

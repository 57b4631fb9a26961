"""One patient's allocation."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ixtrial.errors import listed
from ixtrial.output.document import Bullets, Document, Facts, Lead, Section
from ixtrial.output.result import Result

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False)
class Allocation(Result):
    """What `allocate` returns. Labels are as the list has them: names, or numbers for levels that have none.

    Attributes:
        patient: The patient's ID.
        intervention: With several factors, their levels joined by colons.
        therapist: None if the arm has none.
        centre: The patient's centre.
        batch: The patient's batch.
        unavailable: Who was declared unavailable when the allocation was made.
        time: When it was made, in UTC.
        repeat: Whether it had been made before this call.
        entry: Its number in the ledger.
        digest: That entry's digest, which also vouches for every earlier entry.
        ledger: The ledger's path.
        notes: What the caller should know.
    """

    patient: str
    intervention: str | int
    therapist: str | int | None
    centre: str | int
    batch: str | int
    unavailable: list[str]
    time: str
    repeat: bool
    entry: int
    digest: str
    ledger: Path
    notes: list[str]

    def to_dict(self) -> dict[str, Any]:
        """Every attribute, as plain data."""
        return asdict(self) | {"ledger": str(self.ledger)}

    def _main_table(self) -> pd.DataFrame:
        return super()._main_table().drop(columns="notes").assign(unavailable=", ".join(self.unavailable))

    def _document(self) -> Document:
        answer = f"Patient {self.patient}: {_spoken('intervention', self.intervention)}"
        if self.therapist is not None:
            answer += f", with {_spoken('therapist', self.therapist)}"
        leads = [Lead(f"{answer}.")]
        if self.repeat:
            leads.append(Lead("This is a repeat: the patient had been allocated already.", "warning"))
        facts = [("Centre", str(self.centre)), ("Batch", str(self.batch))]
        if self.unavailable:
            facts.append(("Unavailable", listed(self.unavailable, most=len(self.unavailable))))
        facts += [("Allocated", self.time), ("Entry", f"{self.entry} in {self.ledger}"), ("Digest", self.digest)]
        return Document("Allocation", [Section("", [*leads, Facts(facts), Bullets(self.notes)])])


def _spoken(role: str, label: str | int) -> str:
    return f"{role} {label}" if str(label).isdecimal() else str(label)

"""The outcome of rechecking something that was saved."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from ixtrial.output.document import Bullets, Document, Facts, Lead, Section
from ixtrial.output.result import Result


@dataclass(frozen=True, repr=False)
class Recheck(Result):
    """`intact` is true if nothing has changed; otherwise `problems` says what has."""

    _finding: str
    problems: list[str]
    checked: list[str]
    not_checked: list[str]
    sha256: str  # of a folder's SHA256SUMS, or of a list as recorded
    verdict: str | None = None  # a verification's

    @property
    def intact(self) -> bool:
        """True if no problem was found."""
        return not self.problems

    def to_dict(self) -> dict[str, Any]:
        """`intact` and every public field, as plain data."""
        return {"intact": self.intact} | {name: value for name, value in asdict(self).items() if name != "_finding"}

    def _document(self) -> Document:
        lead = Lead(f"INTACT: {self._finding}.", "good") if self.intact else Lead("CHANGED since it was saved.", "bad")
        sections = [
            Section("", [lead, Bullets(self.problems), Facts([("SHA-256", self.sha256)])]),
            Section("Checked", [Bullets(self.checked)]),
        ]
        if self.not_checked:
            sections.append(Section("Not checked", [Bullets(self.not_checked)]))
        return Document("Recheck", sections)

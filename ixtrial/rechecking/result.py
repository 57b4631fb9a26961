"""What `recheck` returns."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import Any

from ixtrial.errors import listed
from ixtrial.output.document import Block, Bullets, Document, Facts, Lead, Section, Table
from ixtrial.output.result import Result


@dataclass(frozen=True, repr=False)
class Recheck(Result):
    """`intact` is true if nothing has changed; otherwise `problems` says what has."""

    _account: str
    problems: list[str]
    checked: list[str]
    not_checked: list[str]
    sha256: str  # of a folder's SHA256SUMS, or of a list as recorded
    verdict: str | None = None  # a verification's, or the worst of a run's
    ledger: dict[str, Any] | None = None  # if one replays: its path, entries, last digest and guessing

    @property
    def intact(self) -> bool:
        """True if no problem was found."""
        return not self.problems

    def to_dict(self) -> dict[str, Any]:
        """`intact` and every public field, as plain data."""
        return {"intact": self.intact} | {name: value for name, value in asdict(self).items() if name != "_account"}

    def _document(self) -> Document:
        lead = Lead(f"INTACT: {self._account}.", "good") if self.intact else Lead("CHANGED since it was saved.", "bad")
        facts = [("SHA-256", self.sha256)]
        if self.ledger and self.ledger["digest"]:
            facts.append(("Ledger digest", self.ledger["digest"]))
        sections = [Section("", [lead, Bullets(self.problems), Facts(facts)])]
        if self.ledger and self.ledger["guessing"]:
            sections.append(Section("Guessing", _guessing(self.ledger["guessing"], self.ledger["entries"])))
        sections.append(Section("Checked", [Bullets(self.checked)]))
        if self.not_checked:
            sections.append(Section("Not checked", [Bullets(self.not_checked)]))
        return Document("Recheck", sections)


def _guessing(figures: dict[str, Any], entries: int) -> list[Block]:
    rows = [
        ["As declared", f"{figures['mean_chance']:.3f}", f"{figures['certain']:,}"],
        ["Everyone", f"{figures['mean_chance_with_everyone']:.3f}", f"{figures['certain_with_everyone']:,}"],
    ]
    blocks: list[Block] = [
        "The chance of guessing each patient's intervention, for somebody who knew the design and the block's earlier "
        f"allocations. Somebody was unavailable for {figures['with_somebody_unavailable']:,} of {entries:,}.",
        Table(["Available", "Mean chance", "Certain"], rows, [False, True, True]),
    ]
    if made_certain := figures["made_certain"]:
        which = "entry" if len(made_certain) == 1 else "entries"
        blocks.append(f"Certain only because of who was declared unavailable: {which} {listed(made_certain, most=20)}.")
    return blocks


def concluded(result: Recheck, account: str, **found: Any) -> Recheck:
    """With `account` added to what it will say if all is intact."""
    return replace(result, _account="; ".join(filter(None, [result._account, account])), **found)  # noqa: SLF001

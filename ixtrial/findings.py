"""What was noticed about a trial or its fit, short of a reason to refuse it."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum


class Weight(Enum):
    """How far a finding bears on the answer. It alone decides where an output puts the finding."""

    CHANGES_THE_ANSWER = "alarm"
    MAY_CHANGE_IT = "caution"
    FOR_THE_RECORD = "note"


@dataclass(frozen=True)
class Finding:
    code: str  # names the kind of finding, for code that must tell one from another
    weight: Weight
    text: str


def alarm(code: str, text: str) -> Finding:
    return Finding(code, Weight.CHANGES_THE_ANSWER, text)


def caution(code: str, text: str) -> Finding:
    return Finding(code, Weight.MAY_CHANGE_IT, text)


def note(code: str, text: str) -> Finding:
    return Finding(code, Weight.FOR_THE_RECORD, text)


def texts(findings: Iterable[Finding], weight: Weight) -> list[str]:
    return [finding.text for finding in findings if finding.weight is weight]


def doubts_in(findings: Iterable[Finding]) -> list[str]:
    """All that a reader must see beside the answer, the weightiest first."""
    findings = list(findings)
    return [*texts(findings, Weight.CHANGES_THE_ANSWER), *texts(findings, Weight.MAY_CHANGE_IT)]


def notes_in(findings: Iterable[Finding]) -> list[str]:
    return texts(findings, Weight.FOR_THE_RECORD)

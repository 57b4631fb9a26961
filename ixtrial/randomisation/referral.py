"""What somebody asks `allocate` for, checked against the design."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral

from ixtrial.designs.design import Design
from ixtrial.designs.outline import Levels, labels, positions, size, tidy
from ixtrial.designs.roster import Roster
from ixtrial.errors import InputError, listed, quoted
from ixtrial.randomisation.blocks import Place

LONGEST_ID = 200


@dataclass(frozen=True)
class Referral:
    patient: str
    place: Place
    unavailable: list[str]  # as the design spells and orders them

    @classmethod
    def of(cls, design: Design, patient: object, centre: object, batch: object, unavailable: object) -> Referral:
        place = _number(centre, design.centres, "centre", "centres"), _number(batch, design.batches, "batch", "batches")
        return cls(_patient(patient), place, _unavailable(design, place[0], unavailable))


def _patient(given: object) -> str:
    if isinstance(given, bool) or not isinstance(given, str | Integral):
        raise InputError(f"The patient's ID must be some text or a whole number; {quoted(given)} is not.")
    patient = tidy(given)
    if not patient:
        raise InputError("The patient's ID is empty.")
    if any(unicodedata.category(letter) in ("Cc", "Cf", "Cs", "Zl", "Zp") for letter in patient):
        raise InputError(f"The patient's ID {quoted(patient)} holds an invisible or invalid character.")
    if len(patient) > LONGEST_ID:
        raise InputError(f"The patient's ID is longer than {LONGEST_ID} characters.")
    return patient


def _number(given: object, levels: Levels, one: str, several: str) -> int:
    if given is not None:
        return positions([given], labels(levels), several, f"--{one}")[0] + 1
    if size(levels) > 1:
        known = listed(map(quoted, labels(levels)), most=8)
        raise InputError(f"Say which {one} the patient is in, with --{one}: the {several} are {known}.")
    return 1


def _unavailable(design: Design, centre: int, given: object) -> list[str]:
    if given is None:
        return []
    texts = [tidy(item) for item in (given if isinstance(given, Iterable) and not isinstance(given, str) else [given])]
    if texts and design.therapists is False:
        raise InputError("The design has no therapists, so none can be unavailable.")
    roster = Roster.of(design)
    # A name may itself hold a comma.
    names = [name for text in texts for name in ([text] if text in roster.names else text.split(","))]
    team = [name for name, own in zip(roster.names, roster.centre, strict=True) if own == centre - 1]
    what = "therapists"
    if size(design.centres) > 1:
        # Numbers run on from centre to centre, so another centre's therapist is probably a mistake for one of these.
        what += f" of centre {quoted(labels(design.centres)[centre - 1])}"
    return [team[at] for at in sorted(set(positions(names, team, what, "--unavailable")))]

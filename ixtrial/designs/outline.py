"""The sizes and names that are given for a trial. Its roster follows from these, and a `Design` needs both."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Literal

from ixtrial.errors import InputError, listed, quoted
from ixtrial.spelling import bare

Levels = int | Sequence[str]


@dataclass(frozen=True)
class Outline:
    """`Design` describes the fields, and checks them."""

    interventions: Levels | Mapping[str, Levels] = 2
    therapists: Levels | Mapping[str, Levels] | Literal[False] = 0
    replicates: int = 1
    batches: Levels = 1
    centres: Levels = 1
    nested: bool = False
    untreated: Sequence[str] = ()
    ratio: float | None = None
    caseloads: Mapping[str, int | Sequence[int]] | None = None
    first_batch: Mapping[str, int | str] | None = None
    last_batch: Mapping[str, int | str] | None = None
    delivers: Mapping[str, int | str] | None = None

    @property
    def factors(self) -> dict[str, Levels]:
        """The intervention factors, by the names that they have in terms: a lone one is I."""
        return dict(self.interventions) if isinstance(self.interventions, Mapping) else {"I": self.interventions}

    @property
    def treatments(self) -> int:
        """The number of interventions, counting each combination of several factors as one."""
        return math.prod(map(size, self.factors.values()))

    @property
    def sizes(self) -> dict[str, int]:
        """The numbers of therapists (in each centre, or in the largest), replicates, batches and centres."""
        centres = size(self.centres)
        if isinstance(self.therapists, Mapping):
            therapists = max(map(size, self.therapists.values()))
        else:
            therapists = int(self.therapists) if isinstance(self.therapists, int) else len(self.therapists) // centres
        return {
            "therapists": therapists,
            "replicates": self.replicates,
            "batches": size(self.batches),
            "centres": centres,
        }


def size(levels: Levels) -> int:
    return levels if isinstance(levels, int) else len(levels)


def labels(levels: Levels) -> list[str]:
    """Levels without names are numbered from 1."""
    return [str(at + 1) for at in range(levels)] if isinstance(levels, int) else list(levels)


def tidy(name: object) -> str:
    return unicodedata.normalize("NFC", str(name)).strip()


def checked_count(what: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"The number of {what} must be a whole number, at least {least}; {quoted(value)} is not.")
    return int(value)


def checked_levels(what: str, value: object, least: int) -> Levels:
    if isinstance(value, str | Mapping | set) or not isinstance(value, Iterable):
        return checked_count(what, value, least)
    names = tuple(map(tidy, value))
    checked_count(what, len(names), least)
    seen: dict[str, str] = {}
    for name in names:
        # The reader refuses such names, so a list with them could not be analysed.
        key = bare(name)
        if not key:
            raise InputError(f"One of the names of the {what} is empty.")
        if key in seen:
            raise InputError(f"The {what} have a duplicate name: {quoted(seen[key])} and {quoted(name)}.")
        seen[key] = name
    return names


def positions(names: Iterable[object], known: Sequence[str], what: str, where: str) -> list[int]:
    """Of each name among the `known` ones, which are the design's `what`. `where` says where the names were given."""
    places = {bare(name): at for at, name in enumerate(known)}
    found = []
    for name in names:
        if (key := bare(tidy(name))) not in places:
            raise InputError(
                f"{quoted(name)}, in {where}, is not one of the {what}: those are {listed(map(quoted, known), most=8)}."
            )
        found.append(places[key])
    return found

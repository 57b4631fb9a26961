"""The sizes and names of a planned trial, and the TOML file that holds them."""

from __future__ import annotations

import math
import tomllib
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral
from pathlib import Path
from typing import Any

from ixtrial import limits
from ixtrial.errors import InputError, counted, listed, quoted
from ixtrial.output.files import PathLike
from ixtrial.reading.encodings import Decoder, as_text
from ixtrial.spelling import bare

FORMAT_VERSION = 1
RESERVED = {"centre", "batch", "position", "therapist", "t", "b", "c", "y", "residual", "mean"}

Levels = int | Sequence[str]


@dataclass(frozen=True)
class Design:
    """Each size is a count or a list of names.

    `interventions` may map the names of several factors to their levels. `therapists` is the number in each centre,
    their names centre by centre, or a mapping from each centre to its therapists. `replicates` is the number of
    patients given each intervention-therapist combination in each batch. If `nested`, each therapist delivers one
    intervention only: a centre's therapists are split evenly among the interventions, in order.
    """

    interventions: Levels | Mapping[str, Levels] = 2
    therapists: Levels | Mapping[str, Sequence[str]] = 0
    replicates: int = 1
    batches: Levels = 1
    centres: Levels = 1
    nested: bool = False

    def __post_init__(self) -> None:
        def settle(name: str, value: object) -> None:
            object.__setattr__(self, name, value)

        if isinstance(self.interventions, Mapping):
            settle("interventions", _factors(self.interventions))
        else:
            settle("interventions", _levels("interventions", self.interventions, least=2))
        settle("replicates", checked_count("replicates", self.replicates, least=1))
        settle("batches", _levels("batches", self.batches, least=1))
        settle("centres", _levels("centres", self.centres, least=1))
        if isinstance(self.therapists, Mapping):
            centres, therapists = _by_centre(self.therapists, self.centres)
            settle("centres", centres)
            settle("therapists", therapists)
        settle("therapists", _levels("therapists", self.therapists, least=1))
        if not isinstance(self.nested, bool):
            raise InputError(f"nested must be true or false, not {quoted(self.nested)}.")
        self._check_sizes()

    def _check_sizes(self) -> None:
        sizes = self.sizes
        if isinstance(self.therapists, tuple) and len(self.therapists) % sizes["centres"]:
            raise InputError(
                f"{len(self.therapists)} therapists cannot be shared evenly by {sizes['centres']} centres."
            )
        if self.nested and sizes["therapists"] % self.treatments:
            raise InputError(
                f"{sizes['therapists']} therapists cannot be shared evenly by {self.treatments} interventions."
            )
        fewest_therapists = 2 * self.treatments if self.nested else 2
        if sizes["therapists"] * sizes["centres"] < fewest_therapists:
            raise InputError("Each intervention needs at least 2 therapists, or its effect cannot be told from theirs.")
        limits.check("patients", self.patients, limits.PLANNED_PATIENTS)

    @classmethod
    def from_file(cls, path: PathLike) -> Design:
        """The design that a TOML file describes."""
        return cls(**read_design_file(path))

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
        """The numbers of therapists (in each centre), replicates, batches and centres."""
        centres = size(self.centres)
        therapists = self.therapists if isinstance(self.therapists, int) else len(self.therapists) // centres
        return {
            "therapists": therapists,
            "replicates": self.replicates,
            "batches": size(self.batches),
            "centres": centres,
        }

    @property
    def patients(self) -> int:
        """The number of patients in the whole trial."""
        return math.prod(self.sizes.values()) * (1 if self.nested else self.treatments)

    def to_dict(self) -> dict[str, Any]:
        """The arguments that make this design again, as `Design(**arguments)`."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __str__(self) -> str:
        sizes = self.sizes
        each = " in each centre" if sizes["centres"] > 1 else ""
        parts = [
            " x ".join(str(size(levels)) for levels in self.factors.values()) + " interventions",
            counted(sizes["therapists"], "therapist") + each,
            counted(sizes["replicates"], "replicate"),
        ]
        if sizes["batches"] > 1:
            parts.append(counted(sizes["batches"], "batch"))
        if sizes["centres"] > 1:
            parts.append(counted(sizes["centres"], "centre"))
        nesting = ", therapists nested in interventions" if self.nested else ""
        return f"{self.patients:,} patients: {listed(parts)}{nesting}"


def size(levels: Levels) -> int:
    return levels if isinstance(levels, int) else len(levels)


def checked_design(design: object) -> Design:
    if not isinstance(design, Design):
        raise InputError(f"The design must be an ixtrial.Design, not {type(design).__name__}.")
    return design


def read_design_file(path: PathLike) -> dict[str, Any]:
    try:
        limits.check("bytes in the design file", Path(path).stat().st_size, limits.DESIGN_FILE_BYTES)
        content = Path(path).read_bytes()
        text = as_text(content, decoder := Decoder(content, None))
        if decoder.is_flawed:
            raise InputError(f"The design file {path} is {decoder.encoding} text but for a stray byte. Save it again.")
        given = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except OSError as error:
        raise InputError(f"Cannot read the design file {path}: {error.strerror}.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"The design file {path} is not valid TOML: {error}.") from None
    if (version := given.pop("format_version", 1)) != FORMAT_VERSION:
        raise InputError(f"The design file has format version {version}, so it needs a newer ixtrial.")
    if "centers" in given and "centres" not in given:
        given["centres"] = given.pop("centers")
    known = [field.name for field in fields(Design)]
    if unknown := [key for key in given if key not in known]:
        raise InputError(f"The design file has the unknown key {quoted(unknown[0])}; the keys are {listed(known)}.")
    return given


def checked_count(what: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"The number of {what} must be a whole number, at least {least}; {quoted(value)} is not.")
    return int(value)


def _levels(what: str, value: object, least: int) -> Levels:
    if isinstance(value, str | Mapping | set) or not isinstance(value, Iterable):
        return checked_count(what, value, least)
    names = tuple(unicodedata.normalize("NFC", str(name)).strip() for name in value)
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


def _factors(given: Mapping[str, Levels]) -> dict[str, Levels]:
    limits.check("intervention factors", len(given), limits.INTERVENTION_FACTORS)
    _levels("intervention factors", list(given), least=1)
    for name in map(str, given):
        if name.casefold() in RESERVED or ":" in name:
            raise InputError(f"An intervention factor cannot be called {quoted(name)}: choose another name.")
    return {str(name): _levels(f"levels of {name}", levels, least=2) for name, levels in given.items()}


def _by_centre(given: Mapping[str, Sequence[str]], centres: Levels) -> tuple[Levels, list[str]]:
    named = _levels("centres", list(given), least=1)
    if centres not in (1, len(given), named):
        raise InputError("The centres that the therapists are listed under are not those given as centres.")
    teams = [_levels(f"therapists in {centre}", team, least=1) for centre, team in given.items()]
    if any(isinstance(team, int) for team in teams):
        raise InputError("List each centre's therapists by name, or give one number for every centre.")
    if len(set(map(size, teams))) > 1:
        counts = listed(f"{size(team)} in {centre}" for centre, team in zip(given, teams, strict=True))
        raise InputError(f"The design needs the same number of therapists in each centre, not {counts}.")
    return named, [name for team in given.values() for name in team]

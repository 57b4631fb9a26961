"""A planned trial: an outline that has been checked against the roster that follows from it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from itertools import product
from numbers import Real
from typing import Any

from ixtrial import limits
from ixtrial.data.reading.toml import read_toml
from ixtrial.designs.outline import Levels, Outline, checked_count, checked_levels, labels, positions, size, tidy
from ixtrial.designs.roster import Roster, arm_names, has_therapist, team_sizes, treated_arms, untreated_patients
from ixtrial.errors import InputError, counted, listed, quoted
from ixtrial.output.files import PathLike
from ixtrial.output.records import plain

RESERVED = {"centre", "batch", "position", "therapist", "t", "b", "c", "y", "residual", "mean"}
BY_THERAPIST = ("caseloads", "first_batch", "last_batch", "delivers")
FILE_FORMAT_VERSION = 2
# What a design of format version 1 lacks.
SINCE_VERSION_2 = ("untreated", "ratio", *BY_THERAPIST)


@dataclass(frozen=True)
class Design(Outline):
    """A planned trial. Each size is a count or a list of names.

    Attributes:
        interventions: The interventions, or a mapping from the names of several factors to their levels.
        therapists: The number in each centre; their names, centre by centre; a mapping from each centre to its number
            or its names; or False for a trial with no therapists.
        replicates: The patients given each intervention-therapist combination in each batch.
        batches: The periods of recruitment.
        centres: The centres, each with therapists of its own.
        nested: Whether each therapist delivers one intervention only. A centre's therapists are then split evenly
            among the interventions, in order.
        untreated: The arms that have no therapist.
        ratio: The patients in each of those, for each one in an arm that has therapists; 1 if it is not given.
        caseloads: By therapist, the patients in every batch, or in each. It overrides `replicates`.
        first_batch: By therapist, for those who join later.
        last_batch: By therapist, for those who leave.
        delivers: By therapist, their intervention in a nested design. The others are split evenly.
    """

    def __post_init__(self) -> None:
        def settle(name: str, value: object) -> None:
            object.__setattr__(self, name, value)

        if isinstance(self.interventions, Mapping):
            settle("interventions", _factors(self.interventions))
        else:
            settle("interventions", checked_levels("interventions", self.interventions, least=2))
        settle("replicates", checked_count("replicates", self.replicates, least=1))
        settle("batches", checked_levels("batches", self.batches, least=1))
        centres, therapists = _teams(self.therapists, checked_levels("centres", self.centres, least=1))
        settle("centres", centres)
        settle("therapists", therapists)
        if not isinstance(self.nested, bool):
            raise InputError(f"nested must be true or false, not {quoted(self.nested)}.")
        settle("untreated", _untreated(self))
        settle("ratio", _ratio(self))
        for name in BY_THERAPIST:
            settle(name, _table(name, getattr(self, name)))
        _check_therapists(self)
        limits.check("patients", self.patients, limits.PLANNED_PATIENTS)

    @classmethod
    def from_file(cls, path: PathLike) -> Design:
        """The design that a TOML file describes."""
        return cls(**read_design_file(path))

    @property
    def patients(self) -> int:
        """The number of patients in the whole trial."""
        if has_roster(self):
            roster = Roster.of(self)
            return int(roster.caseloads.sum() + len(self.untreated) * roster.untreated.sum())
        sizes = self.sizes
        treated = max(sizes["therapists"], 1) * self.replicates * (1 if self.nested else treated_arms(self))
        return (treated + len(self.untreated) * untreated_patients(self, treated)) * sizes["batches"] * sizes["centres"]

    def to_dict(self) -> dict[str, Any]:
        """The arguments that make this design again, as `Design(**arguments)`."""
        return {name: getattr(self, name) for name in KEYS if name not in SINCE_VERSION_2 or getattr(self, name)}

    def __str__(self) -> str:
        sizes = self.sizes
        parts = [" x ".join(str(size(levels)) for levels in self.factors.values()) + " interventions"]
        if self.therapists is False:
            parts.append("no therapists")
        elif isinstance(self.therapists, Mapping):
            parts.append(counted(sum(team_sizes(self)), "therapist"))
        else:
            parts.append(
                counted(sizes["therapists"], "therapist") + (" in each centre" if sizes["centres"] > 1 else "")
            )
        if self.caseloads or self.first_batch or self.last_batch:
            caseloads = Roster.of(self).caseloads
            least, most = caseloads.min(), caseloads.max()
            parts.append(
                f"{least} to {most} patients each a batch" if least < most else f"{most} patients each a batch"
            )
        else:
            parts.append(counted(sizes["replicates"], "replicate"))
        if sizes["batches"] > 1:
            parts.append(counted(sizes["batches"], "batch"))
        if sizes["centres"] > 1:
            parts.append(counted(sizes["centres"], "centre"))
        text = f"{self.patients:,} patients: {listed(parts)}"
        if self.nested:
            text += ", therapists nested in interventions"
        if self.untreated:
            arms = listed(name if not name.isdecimal() else f"intervention {name}" for name in self.untreated)
            text += f"; no therapist in {arms}, at a ratio of {self.ratio or 1:g}"
        return text


KEYS = [field.name for field in fields(Design)]


def read_design_file(path: PathLike) -> dict[str, Any]:
    """docs/planning.md describes its keys."""
    given, _ = read_toml(path, "design file", FILE_FORMAT_VERSION)
    if "centers" in given and "centres" not in given:
        given["centres"] = given.pop("centers")
    if unknown := [key for key in given if key not in KEYS]:
        raise InputError(
            f"The design file has the unknown key {quoted(unknown[0])}; the keys are {listed(KEYS, most=20)}."
        )
    for name, table in given.items():
        # A list there could be a factor's levels or a centre's therapists, whatever its name.
        entries = table.items() if isinstance(table, dict) and name != "interventions" else ()
        if strays := [key for key, value in entries if key in KEYS and not isinstance(value, list)]:
            raise InputError(
                f"In the design file, {strays[0]} stands below [{name}], so TOML takes it as part of that table. "
                "Move it above the first table."
            )
    return given


def has_roster(design: Design) -> bool:
    """Whether it says anything of single therapists or centres, so that its four sizes do not describe it."""
    return isinstance(design.therapists, Mapping) or any(getattr(design, name) for name in BY_THERAPIST)


def is_even(design: Design) -> bool:
    return not has_roster(design) or Roster.of(design).is_even


def format_version(design: Design) -> int:
    """The earliest that can hold it."""
    return 2 if has_roster(design) or design.untreated or design.therapists is False else 1


def checked_design(design: object) -> Design:
    if not isinstance(design, Design):
        raise InputError(f"The design must be an ixtrial.Design, not {type(design).__name__}.")
    # Such a design can be made, since `power` may be about to solve for its size.
    if design.patients <= design.treatments:
        raise InputError("With one patient in each arm nothing can be tested: give more replicates.")
    return design


def with_batches(design: Design, batches: Levels) -> Design:
    """Further batches have the caseloads of the last."""
    count = size(checked_levels("batches", batches, least=1))
    caseloads = {
        name: [*own, *[own[-1]] * (count - len(own))][:count] if isinstance(own, Sequence) else own
        for name, own in (design.caseloads or {}).items()
    }
    return replace(design, batches=batches, caseloads=caseloads)


def _factors(given: Mapping[str, Levels]) -> dict[str, Levels]:
    limits.check("intervention factors", len(given), limits.INTERVENTION_FACTORS)
    checked_levels("intervention factors", list(given), least=1)
    for name in map(str, given):
        if name.casefold() in RESERVED or ":" in name:
            raise InputError(f"An intervention factor cannot be called {quoted(name)}: choose another name.")
    return {str(name): checked_levels(f"levels of {name}", levels, least=2) for name, levels in given.items()}


def _teams(given: Any, centres: Levels) -> tuple[Levels, Any]:
    """The centres and the therapists. Those stay a mapping only if the teams differ in size."""
    if given is False or (isinstance(given, str) and given.casefold() == "none"):
        return centres, False
    if not isinstance(given, Mapping):
        therapists = checked_levels("therapists", given, least=1)
        if not isinstance(therapists, int) and len(therapists) % size(centres):
            raise InputError(
                f"{len(therapists)} therapists cannot be shared evenly by {size(centres)} centres. In a design file, "
                "the table [therapists] can list each centre's own."
            )
        return centres, therapists
    named = checked_levels("centres", list(given), least=1)
    if centres not in (1, len(given), named):
        raise InputError("The centres that the therapists are listed under are not those given as centres.")
    teams = {tidy(centre): checked_levels(f"therapists in {centre}", team, least=1) for centre, team in given.items()}
    are_counts = [isinstance(team, int) for team in teams.values()]
    if any(are_counts) != all(are_counts):
        raise InputError("List every centre's therapists by name, or give a number for every centre.")
    together = next(iter(teams.values()))
    if not any(are_counts):
        together = checked_levels("therapists", [name for team in given.values() for name in team], least=1)
    return named, together if len(set(map(size, teams.values()))) == 1 else teams


def _untreated(design: Design) -> tuple[str, ...]:
    given: Any = design.untreated
    if given is None:
        return ()
    names = list(given) if isinstance(given, list | tuple) else [given]
    if not names:
        return ()
    limits.check("interventions", design.treatments, limits.LEVELS["intervention"])
    arms = arm_names(design)
    places = set()
    for name in names:
        # One factor's level stands for every combination that has it.
        having = [at for at, levels in enumerate(product(*map(labels, design.factors.values()))) if str(name) in levels]
        is_one_factors = sum(str(name) in labels(levels) for levels in design.factors.values()) == 1
        places.update(having if is_one_factors else positions([name], arms, "interventions", "untreated"))
    if design.therapists is False or len(places) == len(arms):
        raise InputError("If no arm has a therapist, give the therapists as none, and leave out untreated.")
    if "treated" in design.factors:
        raise InputError("With an untreated arm, an intervention factor cannot be called 'treated'.")
    return tuple(arms[at] for at in sorted(places))


def _ratio(design: Design) -> float | None:
    ratio: Any = design.ratio
    if ratio is None:
        return None
    if not design.untreated:
        raise InputError("The ratio is that of an arm with no therapist to the others: name that arm as untreated.")
    if isinstance(ratio, bool) or not isinstance(ratio, Real) or not 0.01 <= float(ratio) <= 200:
        raise InputError(f"The ratio must be a number from 0.01 to 200; {quoted(ratio)} is not.")
    return float(ratio)


def _table(name: str, given: object) -> dict[str, Any] | None:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{name} must be a table, with a therapist's name as each key.")
    return plain(given) or None


def _check_therapists(design: Design) -> None:
    if design.delivers and not design.nested:
        raise InputError("delivers is for a nested design: give nested = true as well.")
    if design.therapists is False:
        if design.nested:
            raise InputError("A design with no therapists cannot have them nested in interventions.")
        return
    arms, each = treated_arms(design), design.sizes["therapists"]
    if has_roster(design):
        fewest = Roster.of(design).delivers.sum(axis=0)[has_therapist(design)].min()
    elif design.nested and each % arms:
        raise InputError(f"{each} therapists cannot be shared evenly by {arms} interventions.")
    else:
        fewest = each * size(design.centres) // (arms if design.nested else 1)
    if fewest < 2:
        raise InputError("Each intervention needs at least 2 therapists, or its effect cannot be told from theirs.")

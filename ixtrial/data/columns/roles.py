"""Which column plays which part."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

from ixtrial import limits
from ixtrial.errors import InputError, listed, quoted
from ixtrial.settings import Settings

# "Treat" is absent on purpose: in the paper's data it is the intervention-therapist combination.
USUAL_NAMES = {
    "outcome": "y outcome response score endpoint",
    "intervention": "i intervention arm treatment trt therapy procedure treatmentarm treatmentgroup",
    "therapist": "t therapist surgeon clinician counsellor counselor provider practitioner",
    "batch": "b batch block period wave",
    "centre": "c centre center site hospital clinic",
    "patient": "patient participant subject record id pid usubjid subjid",
}
JOINED = re.compile(r"(.+)[._][xy]")
SUFFIXES = ("", "id", "no", "number", "code", "name")
MOST_LISTED = 60
# The roles of the columns that a family reads with the outcome. Each is a field of `Roles` and of `Settings`.
BESIDE_THE_OUTCOME = ("trials", "exposure")


@dataclass(frozen=True)
class Roles:
    outcome: str
    interventions: tuple[str, ...]
    therapist: str | None
    batch: str | None = None
    centre: str | None = None
    patient: str | None = None
    covariates: tuple[str, ...] = ()
    fixed: tuple[str, ...] = ()  # the centre or batch, where it is a fixed effect
    treated: str | None = None  # a column of ours, 1 for a patient who has a therapist, where some arm has none
    visit: str | None = None
    baseline: str | None = None  # the one of the covariates that has its own slope at each visit
    trials: str | None = None  # the totals that a binary outcome's events are out of
    exposure: str | None = None  # the time at risk of a count
    subgroup: str | None = None  # it may be a covariate, or a fixed centre or batch, as well

    def pairs(self) -> list[tuple[str, str]]:
        """(role, column), with the design's factors in the order in which terms join them."""
        pairs = [
            ("outcome", self.outcome),
            *((role, getattr(self, role)) for role in BESIDE_THE_OUTCOME),
            *(("intervention", name) for name in self.interventions),
            ("centre", self.centre),
            ("therapist", self.therapist),
            ("batch", self.batch),
            *(("covariate", name) for name in self.covariates),
            ("subgroup", self.only_a_subgroup),
            ("visit", self.visit),
            ("patient", self.patient),
        ]
        return [(role, column) for role, column in pairs if column is not None]

    @property
    def outcome_columns(self) -> list[str]:
        return [column for role, column in self.pairs() if role in ("outcome", *BESIDE_THE_OUTCOME)]

    @property
    def out_of(self) -> str | None:
        """The column of totals or of exposure, if a row's outcome is out of one. A row may then be many patients."""
        return self.trials or self.exposure

    @property
    def only_a_subgroup(self) -> str | None:
        """Such a column may have gaps, which cost the main analysis no patient."""
        return None if self.subgroup in (*self.covariates, *self.fixed) else self.subgroup

    @property
    def before_treatment(self) -> tuple[str, ...]:
        return (*self.covariates, *filter(None, [self.only_a_subgroup]))

    @property
    def factors(self) -> list[str]:
        return [column for role, column in self.pairs() if role in ("intervention", "centre", "therapist", "batch")]

    @property
    def names_patients(self) -> bool:
        """Whether a column is known to identify patients. One called `id` or `record` may only number the rows."""
        return self.patient is not None and _key(self.patient) not in ("id", "record")

    @property
    def is_tallied(self) -> bool:
        """Whether a row is a group of patients, and not one patient's events out of several chances."""
        return self.trials is not None and not self.names_patients

    def __str__(self) -> str:
        pairs = (("baseline" if column == self.baseline else role, column) for role, column in self.pairs())
        return ", ".join(f"{role} = {column}{' (fixed)' if column in self.fixed else ''}" for role, column in pairs)


class UnnamedRoles(InputError):
    """`found` has the column of each role that has one, and `taken` every column that is in use."""

    def __init__(self, missing: list[str], found: dict[str, str], taken: set[str]) -> None:
        super().__init__(f"No column looks like the {listed(missing)}.")
        self.missing, self.found, self.taken = missing, found, taken


def assign_roles(headers: Sequence[str], settings: Settings) -> Roles:
    """Roles that the user names come first; the rest are recognised among the columns left over."""
    interventions = [find_column(headers, name, "intervention") for name in settings.intervention]
    covariates = [find_column(headers, name, "covariate") for name in settings.covariates]
    covariates += [
        column for name in settings.categorical if (column := find_column(headers, name, "covariate")) not in covariates
    ]
    named: dict[str, Any] = {
        role: find_column(headers, name, role)
        for role in ("visit", "baseline", *BESIDE_THE_OUTCOME, "subgroup")
        if (name := getattr(settings, role)) is not None
    }
    if "baseline" in named and named["baseline"] not in covariates:
        covariates.append(named["baseline"])
    chosen: dict[str, str | None] = {"intervention": interventions[0]} if interventions else {}
    for role in ("outcome", "therapist", "batch", "centre", "patient"):
        given = getattr(settings, role)
        if _says_none(given, headers):
            chosen[role] = None
        elif given is not None:
            chosen[role] = find_column(headers, str(given), role)
    taken = {*chosen.values(), *interventions, *covariates, *map(named.get, ("visit", *BESIDE_THE_OUTCOME))}
    for role in USUAL_NAMES:
        if role not in chosen:
            chosen[role] = _recognise([header for header in headers if header not in taken], role)

    found = {role: column for role, column in chosen.items() if column is not None}
    missing = [role for role in ("outcome", "intervention") if role not in found]
    if "therapist" not in found and not _says_none(settings.therapist, headers):
        missing.append("therapist")
    if missing:
        raise UnnamedRoles(missing, found, {*found.values(), *filter(None, taken)})
    roles = Roles(
        found["outcome"],
        tuple(interventions) or (found["intervention"],),
        chosen["therapist"],
        chosen["batch"],
        chosen["centre"],
        chosen["patient"],
        tuple(covariates),
        _fixed_columns(settings.fixed, chosen["centre"], chosen["batch"]),
        **named,
    )
    for role in ("centre", "batch"):
        if chosen[role] and roles.only_a_subgroup == chosen[role]:
            raise InputError(f"For the effect within each {role}, it must be a fixed factor: give --fixed {role} too.")
    limits.check("intervention factors", len(interventions), limits.INTERVENTION_FACTORS)
    seen: dict[str, str] = {}
    for role, column in roles.pairs():
        if column in seen:
            raise InputError(f"The column {quoted(column)} is given as both the {seen[column]} and the {role}.")
        seen[column] = role
    if "Residual" in (*roles.factors, roles.visit):
        raise InputError("A factor cannot be called 'Residual', which names the last row of each table. Rename it.")
    return roles


def patient_column(headers: Sequence[str], settings: Settings) -> str | None:
    """For an analysis that has no other roles."""
    if settings.patient is None:
        return _recognise(headers, "patient")
    return None if _says_none(settings.patient, headers) else find_column(headers, str(settings.patient), "patient")


def _says_none(given: object, headers: Sequence[str]) -> bool:
    return given is False or given == "" or (given == "none" and given not in headers)


def _fixed_columns(given: Sequence[str], centre: str | None, batch: str | None) -> tuple[str, ...]:
    """From the names of the roles, or of their columns."""
    by_name = {_key(column): column for column in (centre, batch) if column}
    by_role = {"centre": centre, "center": centre, "batch": batch}
    columns = []
    for name in map(_key, given):
        column = by_role.get(name) or by_name.get(name)
        if column is None and name in by_role:
            raise InputError(f"--fixed {name} needs a {name} column, and there is none: name it with --{name}.")
        if column is None:
            raise InputError(
                f"--fixed takes centre or batch, not {quoted(name)}. For another factor, use --categorical."
            )
        columns.append(column)
    return tuple(column for column in (centre, batch) if column and column in columns)


def find_column(headers: Sequence[str], name: str, role: str = "formula") -> str:
    """The header that is `name`, or failing that the one that is `name` but for case, spaces and underscores."""
    matches = headers_like(headers, name)
    if len(matches) > 1:
        raise InputError(f"{quoted(name)} could be column {' or '.join(map(quoted, matches))}: give it exactly.")
    if not matches or not matches[0]:
        raise InputError(f"There is no column {quoted(name)} for the {role}. {columns_are(headers)}")
    return matches[0]


def headers_like(headers: Sequence[str], name: str) -> list[str]:
    return [name] if name and name in headers else list(dict.fromkeys(h for h in headers if _key(h) == _key(name)))


def _recognise(headers: Sequence[str], role: str) -> str | None:
    usual = {name + suffix for name in USUAL_NAMES[role].split() for suffix in SUFFIXES if len(name) > 1 or not suffix}
    matches = [header for header in dict.fromkeys(headers) if _key(header) in usual]
    # A join of two tables that both have the column leaves two of it, and neither under its own name.
    joined = [header for header in headers if (twin := JOINED.fullmatch(header)) and _key(twin[1]) in usual]
    if len(matches) > 1 or (len(joined) > 1 and not matches):
        either = " or ".join(map(quoted, matches or joined))
        raise InputError(f"The {role} could be column {either}: choose with --{role}.{on_redcap(headers)}")
    return matches[0] if matches else None


def on_redcap(headers: Sequence[str]) -> str:
    if not headers_like(headers, "allocation"):
        return ""
    return " For a REDCap export, give the export as it is, with the list's codebook.csv as --codebook."


def _key(header: str) -> str:
    return re.sub(r"[\s_.\-\u200b]", "", unicodedata.normalize("NFKC", header).casefold())


def columns_are(headers: Sequence[str]) -> str:
    return f"The columns are {listed(map(quoted, filter(None, headers)), most=MOST_LISTED)}."


def unused_name(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_"
    return name

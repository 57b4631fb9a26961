"""A model as a value: its fixed terms, its random terms and its residual structure."""

from __future__ import annotations

from dataclasses import dataclass

from ixtrial.data.columns.roles import Roles
from ixtrial.findings import Finding

# The columns that a term joins.
Term = tuple[str, ...]


@dataclass(frozen=True)
class RandomTerm:
    """An independent effect for each level of `group`."""

    group: Term
    among: str | None = None  # a 0/1 column, if the term applies only to some patients

    @property
    def name(self) -> str:
        return ":".join(self.group)


@dataclass(frozen=True)
class Residual:
    """A variance for each level of `by`, or one for all patients if that is empty. With a `structure`, a matrix."""

    by: Term = ()
    structure: str | None = None  # of the covariances between a patient's visits

    @property
    def is_one_variance(self) -> bool:
        return not self.by and self.structure is None


@dataclass(frozen=True)
class Dispersion:
    is_allowed_for: bool
    term: str | None = None  # the random term with an effect for each row, if that is the means
    rival: Model | None = None  # the model that was not chosen, if the data chose
    can_be_seen: bool = True


@dataclass(frozen=True)
class Model:
    roles: Roles
    fixed: tuple[Term, ...]  # the interventions' effects first
    random: tuple[RandomTerm, ...]
    residual: Residual = Residual()
    overdispersed: bool = False  # whether counts are negative binomial
    dispersion: Dispersion | None = None  # where rows can vary more than their family allows
    nested: bool = False  # each therapist delivers one intervention only
    strata: tuple[Term, ...] = ()  # of the analysis of variance, in the order that R's Error() needs, if it has one
    notes: tuple[Finding, ...] = ()  # why terms were left out
    subgroup: str | None = None  # a factor that is crossed with the interventions

    @property
    def effects(self) -> tuple[Term, ...]:
        """The fixed terms that the trial is about: the interventions, and their interactions with each other."""
        return tuple(term for term in self.fixed if set(term) <= set(self.roles.interventions))

    @property
    def groups(self) -> tuple[Term, ...]:
        return tuple(term.group for term in self.random)

    @property
    def therapist_terms(self) -> list[str]:
        return [term.name for term in self.random if self.roles.therapist in term.group]

    @property
    def random_roles(self) -> list[str]:
        columns = {"therapist": self.roles.therapist, "centre": self.roles.centre, "batch": self.roles.batch}
        return [role for role, column in columns.items() if any(column in group for group in self.groups)]

    @property
    def intraclass_by(self) -> Term:
        """The factors between whose levels the intraclass correlation can differ."""
        arms = self.roles.interventions if self.residual.by or self.roles.treated else ()
        return (*arms, self.roles.visit) if self.roles.visit else arms

    @property
    def contrasts(self) -> dict[str, str]:
        return dict.fromkeys(self.roles.interventions, "sum")

    @property
    def name(self) -> str:
        words = ["multicentre"] if self.roles.centre else []
        if self.roles.batch:
            words.append("randomised block")
        words = words or ["completely randomised"]
        if self.roles.therapist is None:
            kind = "design with no therapists"
        elif self.roles.treated:
            kind = "partially nested design"
        else:
            kind = "design with therapists nested in interventions" if self.nested else "factorial design"
        if self.roles.visit:
            kind += " and repeated visits" if " with " in kind else " with repeated visits"
        return " ".join([*words, kind])

"""A model as a value: its fixed terms, random terms, residual structure and family."""

from __future__ import annotations

from dataclasses import dataclass

from ixtrial.data.columns.roles import Roles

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
class Model:
    roles: Roles
    fixed: tuple[Term, ...]  # the interventions' effects first
    random: tuple[RandomTerm, ...]
    residual: Residual = Residual()
    family: str = "continuous"  # or "binary" or "count"
    overdispersed: bool = False  # whether counts are negative binomial
    nested: bool = False  # each therapist delivers one intervention only
    strata: tuple[Term, ...] = ()  # of the analysis of variance, in the order that R's Error() needs, if it has one
    notes: tuple[str, ...] = ()  # why terms were left out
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

"""The first step of an analysis: the checked trial, its family, and the models that its design dictates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ixtrial.analysis.balance import Balance, check_balance
from ixtrial.data.columns.codebook import read_source
from ixtrial.data.columns.roles import Roles
from ixtrial.data.patients.checks import check_trial
from ixtrial.data.patients.trial import Trial, arms_of
from ixtrial.data.visits.repeated import check_repeated
from ixtrial.engines.comparison.allowances import Units
from ixtrial.engines.formulas import regression_formula, residual_text
from ixtrial.errors import InputError, listed, quoted
from ixtrial.families import FAMILIES, declared_family, read_outcome
from ixtrial.families.family import Family
from ixtrial.families.wording import NO_MODEL_SUITS
from ixtrial.findings import Finding, note
from ixtrial.model.choice import dictated_model
from ixtrial.model.contrasts import Weights, choose_contrasts
from ixtrial.model.interaction import interaction_model, subgroup_model
from ixtrial.model.model import Model
from ixtrial.settings import Settings
from pure.entrances.formulas import Matrices, VisitMatrixError

# With visits, a blocked design's dozen refits would take thirty times as long as its fit.
MOST_TERMS_REFITTED = 8
# Entries. With fewer, a fit takes so little time that a refusal can wait for it.
LARGE_MATRIX = 1_000_000
# A ratio of 20. A larger margin was surely meant in percentage points.
LARGEST_LOG_MARGIN = 3
HOW_TO_SIMPLIFY = "The options are --covariance, --equal-variances and, for fewer visits, --where or --visits."


@dataclass(frozen=True, eq=False)
class Prepared:
    settings: Settings
    trial: Trial
    family: Family
    ddf: str
    model: Model
    interaction: Model | None  # with the intervention's effect free to differ between fixed centres or batches
    subgroup: Model | None  # or between subgroups
    matrices: Matrices
    balance: Balance
    contrasts: dict[str, Weights]
    findings: list[Finding]

    @property
    def units(self) -> Units:
        """The scale of the model's estimates. That of a link has none."""
        if self.family.kind(self.model).is_linear:
            return Units(float(self.trial.rows[self.trial.roles.outcome].std()))
        return Units(1.0, of_a_link=True)


def prepare(data: Any, settings: Settings) -> Prepared:
    settings.refuse_unused()
    declared_family(settings)
    check = check_repeated if settings.has_visits else check_trial
    trial = check(read_source(data, settings), settings, read_outcome)
    family = FAMILIES[trial.outcome.family]
    findings = [*trial.findings, *family.check(trial, settings)]

    levels = {name: trial.levels(name) for name in trial.roles.interventions}
    _require_every_combination(trial, levels)
    if settings.adjust == "dunnett":
        _require_controls(levels, trial.controls)
    margin_notes = _check_margin(settings, levels, trial.controls, family)
    ddf = family.df_method(settings)
    contrasts = choose_contrasts(levels, trial.levels_as_read, settings.contrasts)

    model = dictated_model(trial.patients, trial.roles, family, settings.unequal_variances, settings.structure)
    if model.residual.by:
        _refuse_arms_without_spread(trial)
    balance = check_balance(trial.patients, model)
    matrices = matrices_of(model, trial, family)
    _refuse_confounding(matrices, trial.roles)
    trial, model = family.completed(trial, model, len(matrices.names), settings)
    interaction, untested = interaction_model(trial.patients, model, family, len(matrices.names))
    subgroup = subgroup_model(trial.patients, trial.rows, model)
    if len(trial.rows) * len(matrices.names) > LARGE_MATRIX:
        # A further model that is past an engine's limit would be refused only after the main one had been fitted.
        for further in filter(None, (interaction, subgroup)):
            matrices_of(further, trial, family)

    findings += [*model.notes, *balance.notes, *untested, *margin_notes]
    if not is_refitted(model):
        findings.append(
            note(
                "no-ranova",
                f"With visits and more than {MOST_TERMS_REFITTED} random terms, the variances' likelihood-ratio tests "
                "are slow, and are left out. In Python, result.regression.ranova() gives them.",
            )
        )
    return Prepared(settings, trial, family, ddf, model, interaction, subgroup, matrices, balance, contrasts, findings)


def _require_every_combination(trial: Trial, levels: dict[str, list[str]]) -> None:
    if len(trial.patients[list(levels)].drop_duplicates()) < np.prod([len(labels) for labels in levels.values()]):
        raise InputError(
            f"Some combinations of {' and '.join(levels)} have no patients, so their main effects cannot be estimated. "
            "Analyse the combinations as one intervention column."
        )


def _check_margin(
    settings: Settings, levels: dict[str, list[str]], controls: list[str], family: Family
) -> list[Finding]:
    """With a note on each factor to which it is not applied."""
    if not settings.margin:
        return []
    if not controls:
        arms = listed((quoted(label) for labels in levels.values() for label in labels), most=12)
        raise InputError(f"A margin is a difference from the control. Name that with --control: one of {arms}.")
    if family.scale.is_ratio and abs(settings.margin) > LARGEST_LOG_MARGIN:
        raise InputError(
            f"For a {family.name} outcome the margin is the logarithm of a ratio, such as -0.5 for a ratio of 0.61. "
            f"{settings.margin:g} is too large to be one."
        )
    if settings.adjust == "holm" and any(len(labels) > 2 for labels in levels.values()):
        raise InputError("Holm's method gives no intervals to hold against a margin. Give --adjust dunnett.")
    return [
        note("margin-not-applied", f"The margin is not applied to {name}, which has no --control.")
        for name, labels in levels.items()
        if labels[-1] not in controls
    ]


def _require_controls(levels: dict[str, list[str]], controls: list[str]) -> None:
    for name, labels in levels.items():
        if len(labels) > 2 and labels[-1] not in controls:
            raise InputError(
                f"Dunnett's method compares each level of {quoted(name)} with a control. Name it with --control: one "
                f"of {listed(map(quoted, labels), most=12)}."
            )


def _refuse_arms_without_spread(trial: Trial) -> None:
    """The engines refuse these too, but know nothing of rows or options."""
    outcome = trial.roles.outcome
    for arm, outcomes in trial.rows[outcome].groupby(arms_of(trial.rows, trial.roles), observed=True):
        rows = trial.arms.index[trial.arms == arm]
        cause = "so it cannot have a residual variance of its own"
        if len(rows) == 1:
            raise InputError(
                f"The arm {quoted(arm)} has only one patient (see row {rows[0]}), {cause}. Check that its label is not "
                "mistyped, or give --equal-variances."
            )
        if outcomes.nunique() == 1:
            raise InputError(f"The arm {quoted(arm)} has the same {outcome} in every row, {cause}. {NO_MODEL_SUITS}")


def is_refitted(model: Model) -> bool:
    return model.roles.visit is None or len(model.random) <= MOST_TERMS_REFITTED


def matrices_of(model: Model, trial: Trial, family: Family) -> Matrices:
    formula = regression_formula(model)
    if model.residual.structure is None:
        return Matrices(formula, trial.rows, model.contrasts, family=family.distribution)
    try:
        return Matrices(formula, trial.rows, model.contrasts, residual=residual_text(model))
    except VisitMatrixError as error:
        raise InputError(f"{error} {HOW_TO_SIMPLIFY}") from None


def _refuse_confounding(matrices: Matrices, roles: Roles) -> None:
    if all(map(matrices.can_compare, roles.interventions)):
        return
    if fixed := [name for name in matrices.aliased_terms if name in roles.fixed]:
        raise InputError(
            f"The interventions are not compared within {listed(map(quoted, fixed))}, so as a fixed effect it is "
            "confounded with them. Leave out --fixed."
        )
    raise InputError(
        f"The covariate {listed(map(quoted, matrices.aliased_terms))} is confounded with the intervention, so their "
        "effects cannot be told apart. Leave it out: a covariate should be measured before randomisation."
    )

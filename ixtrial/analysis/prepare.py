"""The analysis plan: a checked trial, its model, and every table to ask of an engine."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ixtrial.analysis.balance import Balance, check_balance
from ixtrial.analysis.dispersion import Dispersion, with_dispersion
from ixtrial.arrays import Floats
from ixtrial.data.columns.codebook import read_source
from ixtrial.data.columns.roles import Roles
from ixtrial.data.patients.events import separated_levels
from ixtrial.data.patients.trial import Trial, arms_of, check_trial
from ixtrial.data.visits.repeated import check_repeated
from ixtrial.engines.formulas import regression_formula, residual_text
from ixtrial.engines.kinds import AOV, MULTISTRATUM, regression_kind
from ixtrial.engines.kinds.glm import FAMILIES
from ixtrial.engines.request import Call, Request, Wanted
from ixtrial.errors import InputError, listed, quoted
from ixtrial.model.choice import dictated_model
from ixtrial.model.contrasts import Weights, choose_contrasts, coefficient_rows, on_effects
from ixtrial.model.interaction import interaction_model
from ixtrial.model.model import Model, Term
from ixtrial.model.subgroup import subgroup_model
from ixtrial.settings import Settings
from pure import ModelError
from pure.entrances.formulas import Matrices

# With visits, a blocked design's dozen refits would take thirty times as long as its fit.
MOST_TERMS_REFITTED = 8
# A ratio of 20. A larger margin was surely meant in percentage points.
LARGEST_LOG_MARGIN = 3
HOW_TO_SIMPLIFY = "The options are --covariance, --equal-variances and, for fewer visits, --where or --visits."


@dataclass(frozen=True, eq=False)
class Plan:
    settings: Settings
    trial: Trial
    model: Model
    interaction: Model | None  # with the intervention's effect free to differ between fixed centres or batches
    subgroup: Model | None  # or between subgroups
    matrices: Matrices
    balance: Balance
    contrasts: dict[str, Weights]
    dispersion: Dispersion | None  # for counts, and for events out of totals
    notes: list[str]

    @property
    def ddf(self) -> str:
        return self.settings.df_method(self.model.family)

    @property
    def has_events(self) -> bool:
        return self.model.family != "continuous"

    @property
    def wanted(self) -> Wanted:
        roles, settings = self.model.roles, self.settings
        arms, whole_terms = list(roles.interventions), bool(roles.treated)
        at = {str(roles.visit): self.trial.visits.primary} if self.trial.visits else {}
        controls = {arm: self.trial.levels(arm)[-1] for arm in arms if settings.adjust == "dunnett"}
        return Wanted(arms, settings.level, self.ddf, self.contrasts, whole_terms, settings.adjust, at, controls)

    @property
    def standardiser(self) -> str | None:
        """The arm whose SD standardises the differences; None for the SD pooled over arms.

        Where the arms' variances differ, a pooled one would depend on how many patients each was given.
        """
        arms, untreated = list(self.trial.arms.cat.categories), list(self.trial.untreated)
        controls = [arm for arm in arms if arm in self.trial.controls] or untreated
        return controls[0] if self.model.residual.by and len(controls) == 1 else None

    def regression_requests(self) -> list[Request]:
        model, level, ddf = self.model, self.settings.level, self.ddf
        kind, arms = regression_kind(model), ":".join(model.roles.interventions)
        call = kind.call(model)
        requests = kind.requests(call, self.wanted)
        if not _is_refitted(model):
            requests = [request for request in requests if request.table != "ranova"]
        for name, weights in self.contrasts.items():
            rows = dict(zip(weights, self._coefficient_rows((name,), on_effects(list(weights.values()))), strict=True))
            requests.append(call.request("contrasts", "contest", L=rows, joint=False, level=level, ddf=ddf))
        if self.has_events:
            return requests
        denominator = (
            {"within": arms} if self.standardiser is None else {"within": arms, "reference": self.standardiser}
        )
        for name in model.roles.interventions:
            arguments: dict[str, Any] = {"term": name, **denominator, "level": level, "ddf": ddf, **self.wanted.place}
            requests.append(call.request("standardised", "standardised", **arguments))
        if model.therapist_terms:
            by: dict[str, Any] = {"by": ":".join(self.intraclass_by)} if self.intraclass_by else {}
            requests.append(call.request("intraclass", "intraclass", groups=model.therapist_terms, level=level, **by))
        return [*requests, *self._visit_requests(call)]

    @property
    def intraclass_by(self) -> Term:
        """The factors between whose levels the intraclass correlation can differ."""
        roles = self.model.roles
        arms = roles.interventions if self.model.residual.by or roles.treated else ()
        return (*arms, roles.visit) if roles.visit else arms

    def _visit_requests(self, call: Call) -> list[Request]:
        roles, wanted = self.model.roles, self.wanted
        if roles.visit is None:
            return []
        requests = []
        tests: dict[str, Any] = {"level": wanted.level, "ddf": wanted.ddf}
        for name in roles.interventions:
            each = {"term": name, "by": [roles.visit], **tests}
            requests += [
                call.request("visit_means", "ls_means", ("term", "by"), **each),
                *wanted.with_adjusted(
                    call.request("visit_pairwise", "ls_means", ("term", "by"), pairwise=True, **each)
                ),
                *wanted.with_adjusted(call.request("average_pairwise", "ls_means", term=name, pairwise=True, **tests)),
            ]
        for effect in self.model.effects:
            rows = self._coefficient_rows(effect, np.eye(self.matrices.terms.count(":".join(effect))))
            requests.append(call.request("primary_tests", "contest", L=rows, joint=True, ddf=wanted.ddf))
        return [*requests, call.request("covariances", "correlations", ("group", "term", "other"))]

    def interaction_requests(self) -> list[Request]:
        if self.interaction is None:
            return []
        call = regression_kind(self.interaction).call(self.interaction)
        return [call.request("interactions", "anova", ddf=self.ddf)]

    def subgroup_requests(self) -> list[Request]:
        if (model := self.subgroup) is None:
            return []
        call, name, visits = regression_kind(model).call(model), str(model.subgroup), self.trial.visits
        tests = [call.request("subgroup_tests", "anova", ddf=self.ddf)]
        if visits:
            terms, tests = _matrices(model, self.trial).terms, []
            is_primary = [label == visits.primary for label in visits.labels]
            for term in ((*effect, name) for effect in model.effects):
                rows = coefficient_rows(terms, term, np.eye(terms.count(":".join(term))), model.roles.visit, is_primary)
                tests.append(call.request("subgroup_tests", "contest", L=rows.tolist(), joint=True, ddf=self.ddf))
        each: dict[str, Any] = {"pairwise": True, "by": [name], "level": self.settings.level, "ddf": self.ddf}
        within = [
            call.request("subgroups", "ls_means", ("term", "by"), term=factor, **each, **self.wanted.place)
            for factor in model.roles.interventions
        ]
        return [*tests, *within]

    def dispersion_requests(self) -> list[Request]:
        if self.dispersion is None or self.dispersion.rival is None:
            return []
        rival = self.dispersion.rival
        return [regression_kind(rival).call(rival).request("dispersion_test", "criterion")]

    def strata_requests(self) -> list[Request]:
        if self.balance.structure is None:
            return []
        return MULTISTRATUM.requests(MULTISTRATUM.call(self.model), self.wanted)

    def aov_requests(self) -> list[Request]:
        if not self.model.strata:
            return []
        # R has tables of means only for an orthogonal design.
        wanted = self.wanted if self.balance.structure else replace(self.wanted, factors=[])
        return AOV.requests(AOV.call(self.model), wanted)

    def requests(self) -> list[Request]:
        return [
            *self.regression_requests(),
            *self.interaction_requests(),
            *self.subgroup_requests(),
            *self.dispersion_requests(),
            *self.strata_requests(),
            *self.aov_requests(),
        ]

    def _coefficient_rows(self, effect: Term, weights: Floats) -> list[list[float]]:
        visits = self.trial.visits
        is_primary = [label == visits.primary for label in visits.labels] if visits else []
        return coefficient_rows(self.matrices.terms, effect, weights, self.model.roles.visit, is_primary).tolist()


def make_plan(data: Any, settings: Settings) -> Plan:
    check = check_repeated if settings.has_visits else check_trial
    trial = check(read_source(data, settings), settings)
    arms = trial.roles.interventions
    levels = {name: trial.levels(name) for name in arms}
    if len(trial.patients[list(arms)].drop_duplicates()) < np.prod([len(labels) for labels in levels.values()]):
        raise InputError(
            f"Some combinations of {' and '.join(arms)} have no patients, so their main effects cannot be estimated. "
            "Analyse the combinations as one intervention column."
        )
    if settings.adjust == "dunnett":
        _require_controls(levels, trial.controls)
    family = trial.outcome.family
    margin_notes = _check_margin(settings, levels, trial.controls, family)
    settings.df_method(family)
    model = dictated_model(trial.patients, trial.roles, settings.unequal_variances, settings.structure, family)
    if model.residual.by:
        _refuse_arms_without_spread(trial)
    contrasts = choose_contrasts(levels, trial.levels_as_read, settings.contrasts)
    balance = check_balance(trial.patients, model)
    matrices = _matrices(model, trial)
    _refuse_confounding(matrices, trial.roles)
    trial, model, dispersion = with_dispersion(trial, model, len(matrices.names), settings.overdispersion)
    interaction, untested = interaction_model(trial.patients, model, len(matrices.names))
    subgroup = subgroup_model(trial.patients, trial.rows, model)
    notes = [*trial.notes, *model.notes, *balance.notes, *separated_levels(trial), *untested, *margin_notes]
    if not _is_refitted(model):
        notes.append(
            f"With visits and more than {MOST_TERMS_REFITTED} random terms, the variances' likelihood-ratio tests are "
            "slow, and are left out. In Python, result.regression.ranova() gives them."
        )
    return Plan(settings, trial, model, interaction, subgroup, matrices, balance, contrasts, dispersion, notes)


def _check_margin(settings: Settings, levels: dict[str, list[str]], controls: list[str], family: str) -> list[str]:
    """With a note on each factor to which it is not applied."""
    if not settings.margin:
        return []
    if not controls:
        arms = listed((quoted(label) for labels in levels.values() for label in labels), most=12)
        raise InputError(f"A margin is a difference from the control. Name that with --control: one of {arms}.")
    if family != "continuous" and abs(settings.margin) > LARGEST_LOG_MARGIN:
        raise InputError(
            f"For a {family} outcome the margin is the logarithm of a ratio, such as -0.5 for a ratio of 0.61. "
            f"{settings.margin:g} is too large to be one."
        )
    if settings.adjust == "holm" and any(len(labels) > 2 for labels in levels.values()):
        raise InputError("Holm's method gives no intervals to hold against a margin. Give --adjust dunnett.")
    return [
        f"The margin is not applied to {name}, which has no --control."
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
        if len(rows) == 1:
            cause, check = f"only one patient (see row {rows[0]})", "that its label is not mistyped"
        elif outcomes.nunique() == 1:
            cause, check = f"the same {outcome} in every row", "that column"
        else:
            continue
        raise InputError(
            f"The arm {quoted(arm)} has {cause}, so it cannot have a residual variance of its own. Check {check}, or "
            "give --equal-variances."
        )


def _is_refitted(model: Model) -> bool:
    return model.roles.visit is None or len(model.random) <= MOST_TERMS_REFITTED


def _matrices(model: Model, trial: Trial) -> Matrices:
    formula = regression_formula(model)
    if model.residual.structure is None:
        return Matrices(formula, trial.rows, model.contrasts, family=FAMILIES.get(model.family))
    try:
        return Matrices(formula, trial.rows, model.contrasts, residual=residual_text(model))
    except ModelError as error:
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

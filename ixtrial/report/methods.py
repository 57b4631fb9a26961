"""A methods paragraph for a paper. It says only what the data show, so nothing of how patients were allocated."""

from __future__ import annotations

import math
from collections.abc import Iterator

from ixtrial import __version__
from ixtrial.analysis.prepare import Plan
from ixtrial.analysis.wording import arm_name
from ixtrial.data.patients.caseloads import caseloads
from ixtrial.errors import counted, listed
from ixtrial.model.model import Model, Term
from ixtrial.output import numbers
from ixtrial.report.event_findings import EventFindings
from ixtrial.report.leads import Findings
from ixtrial.settings import STRUCTURES


def methods(findings: Findings, backend: str) -> str:
    plan = findings.plan
    opening = f"The trial was analysed as a {plan.model.name}, with {findings.sizes}."
    if isinstance(findings, EventFindings):
        parts = [_therapists(plan), _event_model(findings), _tests(findings), _rows(plan)]
    else:
        parts = [_therapists(plan), _model(findings), _tests(findings), _summaries(findings), _rows(plan)]
    return " ".join([opening, *(sentence for part in parts for sentence in part), _software(backend)])


def _therapists(plan: Plan) -> Iterator[str]:
    if plan.trial.roles.therapist is None:
        return
    trial = plan.trial
    if not trial.untreated:
        source = "Walwyn, Bailey, Singh, Corrigan and Gilmour (arXiv:2601.16318)"
        yield f"{_who_delivered_what(plan, 'interventions')}, and the analysis follows {source}."
        return
    untreated = listed((arm_name(plan, arm) for arm in trial.untreated), most=50)
    yield f"Patients in {untreated} had no therapist."
    if plan.model.therapist_terms:
        yield "Therapists' effects applied only to the other patients."
    if trial.arms.nunique() - len(trial.untreated) > 1:
        yield f"{_who_delivered_what(plan, 'the other arms')}."


def _who_delivered_what(plan: Plan, arms: str) -> str:
    """Therapists are said to be crossed only if every one of them was."""
    teams = {arm: set(patients.index) for arm, patients in caseloads(plan.trial).items()}
    everyone, throughout = set.union(*teams.values()), set.intersection(*teams.values())
    each = listed((f"{len(team):,} delivered {arm_name(plan, arm)}" for arm, team in teams.items()), most=50)
    if throughout == everyone:
        return f"Therapists were crossed with {arms}"
    if plan.model.nested:
        return f"Each therapist delivered one intervention ({each})"
    several = sum(sum(therapist in team for team in teams.values()) > 1 for therapist in everyone)
    return f"Of the {len(everyone):,} therapists, {each}; {several:,} delivered more than one intervention"


def _model(findings: Findings) -> Iterator[str]:
    model = findings.plan.model
    fitted = "linear mixed model" if model.random else "linear model"
    fitted += " fitted by least squares" if findings.is_least_squares else " fitted by restricted maximum likelihood"
    yield f"The outcome, {model.roles.outcome}, was modelled by a {fitted}, with {_effects(model)}."
    if structure := model.residual.structure:
        matrix = "a covariance matrix for each arm" if model.residual.by else "one covariance matrix"
        yield f"The residuals of a patient's visits had {matrix} ({STRUCTURES[structure]})."
        yield f"The primary comparison was the difference{findings.when}."
    elif model.residual.by:
        yield "Each arm had its own residual variance."


def _event_model(findings: EventFindings) -> Iterator[str]:
    model = findings.plan.model
    method = "maximum likelihood with Laplace's approximation" if model.random else "maximum likelihood"
    fitted = f"{findings.model_name} fitted by {method}"
    yield f"The events ({findings.event}) were modelled by a {fitted}, with {_effects(model)}."
    yield from filter(None, [findings.dispersion_in_words, findings.conditioning])
    yield (
        f"Each arm's {findings.mean} was the model's average over {findings.averaged_over}, with every patient given "
        "that arm. Intervals for these, and for their difference and ratio, are by the delta method."
    )


def _effects(model: Model) -> str:
    fixed = f"fixed effects for {_in_words(model, model.fixed)}"
    return f"{fixed}, and independent random effects for {_in_words(model, model.groups)}" if model.random else fixed


def _in_words(model: Model, terms: tuple[Term, ...]) -> str:
    """By the columns' roles, but for covariates and for one of several interventions."""
    roles = model.roles
    named = {*roles.before_treatment, *(roles.interventions if len(roles.interventions) > 1 else ())}
    words = {column: column if column in named else role for role, column in roles.pairs()}
    return listed((" × ".join(words.get(column, column) for column in term) for term in terms), most=50)


def _tests(findings: Findings) -> Iterator[str]:
    plan, settings = findings.plan, findings.plan.settings
    df = "the residual" if findings.is_least_squares else findings.df_method
    level = numbers.percent(settings.level)
    if plan.has_events:
        fewest = findings.tables["pairwise"]["df"].min()
        on_t = "t, on the degrees of freedom of the coarsest random term that bears on each comparison"
        reference = on_t if fewest < math.inf else "the normal distribution"
        yield f"Tests and {level} confidence intervals are Wald's, two-sided, and referred to {reference}."
    else:
        yield f"Tests and {level} confidence intervals are two-sided and use {df} degrees of freedom."
    if method := findings.adjustment:
        yield _adjustment(plan, method)
    if plan.balance.structure:
        yield (
            "As the design was orthogonal, each term was also tested in a multistratum analysis of variance, against "
            "the mean square, or combination of mean squares, that its expected mean square dictates."
        )
    if plan.interaction:
        terms = _in_words(plan.model, plan.interaction.fixed[len(plan.model.fixed) :])
        yield f"A second model added {terms}, to test whether the intervention's effect differed."
    if margin := settings.margin:
        scale = {"binary": " (a log odds ratio)", "count": " (a log rate ratio)"}.get(plan.model.family, "")
        side = "above" if margin < 0 else "below"
        yield (
            f"Non-inferiority was concluded if the interval for the difference from the control lay wholly {side} "
            f"the margin of {margin:g}{scale}."
        )
    if model := plan.subgroup:
        added = (*model.fixed[len(plan.model.fixed) :], *model.groups[len(plan.model.random) :])
        yield (
            f"For subgroups of {model.subgroup}, a further model added {_in_words(model, added)}. The effects within "
            "subgroups were not adjusted for multiplicity."
        )
    if zeros := sum(findings.tables["variance_components"]["at_boundary"]):
        yield f"The fit estimated {counted(zeros, 'variance component')} as zero."


def _adjustment(plan: Plan, method: str) -> str:
    what = {
        "holm": "Pairwise p-values, but not intervals, were adjusted by Holm's method",
        "bonferroni": "Pairwise p-values and intervals were adjusted by Bonferroni's method",
        "tukey": "Pairwise p-values and intervals were adjusted by the Tukey-Kramer method",
        "dunnett": "Comparisons with the control, and their intervals, were adjusted by Dunnett's method",
    }[method]
    if len(plan.trial.roles.interventions) > 1:
        what += ", for each intervention factor separately"
    return f"{what}; the averaged measures were not." if plan.has_events else f"{what}."


def _summaries(findings: Findings) -> Iterator[str]:
    yield f"Differences were standardised by {findings.denominator}."
    if not findings.tables["intraclass"].empty:
        yield (
            "The intraclass correlation is the therapists' share of their own and the residual variance, with an F "
            "interval on Satterthwaite's degrees of freedom."
        )


def _rows(plan: Plan) -> Iterator[str]:
    selection = plan.trial.selection
    if selection.conditions:
        lacking = (
            f"; {counted(selection.patients_set_aside, 'patient')} had none" if selection.patients_set_aside else ""
        )
        yield f"Only rows where {selection.in_words} were used{lacking}."
    left_out = len(plan.trial.allocated) - len(plan.trial.patients)
    if plan.trial.visits:
        yield (
            "Patients who missed some visits were included, and nothing was imputed. The analysis assumes that "
            "outcomes were missing at random: that, given a patient's arm, covariates and observed outcomes, whether "
            "one was missing did not depend on its value."
        )
        if left_out:
            yield f"It left out {counted(left_out, 'patient')} who lacked an allocation, a covariate or every outcome."
    elif left_out:
        unit = "row" if plan.trial.roles.is_tallied else "patient"
        yield (
            f"The analysis left out {counted(left_out, unit)} with missing data, and so assumes that these were "
            "missing at random."
        )


def _software(backend: str) -> str:
    if backend != "r":
        return f"Computations used ixtrial {__version__}."
    import bridge

    versions = bridge.health().versions
    engine = f"R {versions['R']}, lme4 {versions['lme4']} and lmerTest {versions['lmerTest']}"
    return f"Computations used ixtrial {__version__} with {engine}."

"""A methods paragraph for a paper. It says only what the data show, so nothing of how patients were allocated."""

from __future__ import annotations

from collections.abc import Iterator

from ixtrial import __version__
from ixtrial.analysis.summarise import Summary
from ixtrial.data.patients.trial import Trial
from ixtrial.errors import counted, listed
from ixtrial.model.model import Model, Term
from ixtrial.report.names import sizes


def methods(summary: Summary) -> str:
    trial, model, wording = summary.trial, summary.model, summary.wording
    sentences = [
        f"The trial was analysed as a {model.name}, with {sizes(trial)}.",
        *_therapists(trial, model),
        *wording.modelling(_effects(model)),
        *([f"The primary comparison was the difference{trial.when}."] if trial.visits else []),
        wording.testing(),
        *_further_tests(summary),
        *wording.summaries(),
        *_rows(trial),
        _software(summary.backend),
    ]
    return " ".join(sentences)


def _therapists(trial: Trial, model: Model) -> Iterator[str]:
    if trial.roles.therapist is None:
        return
    if not trial.untreated:
        source = "Walwyn, Bailey, Singh, Corrigan and Gilmour (arXiv:2601.16318)"
        yield f"{_who_delivered_what(trial, model, 'interventions')}, and the analysis follows {source}."
        return
    untreated = listed((trial.arm_name(arm) for arm in trial.untreated), most=50)
    yield f"Patients in {untreated} had no therapist."
    if model.therapist_terms:
        yield "Therapists' effects applied only to the other patients."
    if trial.arms.nunique() - len(trial.untreated) > 1:
        yield f"{_who_delivered_what(trial, model, 'the other arms')}."


def _who_delivered_what(trial: Trial, model: Model, arms: str) -> str:
    """Therapists are said to be crossed only if every one of them was."""
    teams = {arm: set(patients.index) for arm, patients in trial.caseloads.items()}
    everyone, throughout = set.union(*teams.values()), set.intersection(*teams.values())
    each = listed((f"{len(team):,} delivered {trial.arm_name(arm)}" for arm, team in teams.items()), most=50)
    if throughout == everyone:
        return f"Therapists were crossed with {arms}"
    if model.nested:
        return f"Each therapist delivered one intervention ({each})"
    several = sum(sum(therapist in team for team in teams.values()) > 1 for therapist in everyone)
    return f"Of the {len(everyone):,} therapists, {each}; {several:,} delivered more than one intervention"


def _effects(model: Model) -> str:
    fixed = f"fixed effects for {_in_words(model, model.fixed)}"
    return f"{fixed}, and independent random effects for {_in_words(model, model.groups)}" if model.random else fixed


def _in_words(model: Model, terms: tuple[Term, ...]) -> str:
    """By the columns' roles, but for covariates and for one of several interventions."""
    roles = model.roles
    named = {*roles.before_treatment, *(roles.interventions if len(roles.interventions) > 1 else ())}
    words = {column: column if column in named else role for role, column in roles.pairs()}
    return listed((" × ".join(words.get(column, column) for column in term) for term in terms), most=50)


def _further_tests(summary: Summary) -> Iterator[str]:
    prepared, scale = summary.prepared, summary.scale
    if method := summary.adjustment:
        yield _adjustment(summary, method)
    if prepared.balance.structure:
        yield (
            "As the design was orthogonal, each term was also tested in a multistratum analysis of variance, against "
            "the mean square, or combination of mean squares, that its expected mean square dictates."
        )
    if prepared.interaction:
        terms = _in_words(prepared.model, prepared.interaction.fixed[len(prepared.model.fixed) :])
        yield f"A second model added {terms}, to test whether the intervention's effect differed."
    if margin := prepared.settings.margin:
        units = f" (a log {scale.effect})" if scale.is_ratio else ""
        side = "above" if margin < 0 else "below"
        yield (
            f"Non-inferiority was concluded if the interval for the difference from the control lay wholly {side} "
            f"the margin of {margin:g}{units}."
        )
    if model := prepared.subgroup:
        added = (*model.fixed[len(prepared.model.fixed) :], *model.groups[len(prepared.model.random) :])
        yield (
            f"For subgroups of {model.subgroup}, a further model added {_in_words(model, added)}. The effects within "
            "subgroups were not adjusted for multiplicity."
        )
    if zeros := sum(summary.tables["variance_components"]["at_boundary"]):
        yield f"The fit estimated {counted(zeros, 'variance component')} as zero."


def _adjustment(summary: Summary, method: str) -> str:
    what = {
        "holm": "Pairwise p-values, but not intervals, were adjusted by Holm's method",
        "bonferroni": "Pairwise p-values and intervals were adjusted by Bonferroni's method",
        "tukey": "Pairwise p-values and intervals were adjusted by the Tukey-Kramer method",
        "dunnett": "Comparisons with the control, and their intervals, were adjusted by Dunnett's method",
    }[method]
    if len(summary.trial.roles.interventions) > 1:
        what += ", for each intervention factor separately"
    return f"{what}." if summary.tables["marginal_means"].empty else f"{what}; the averaged measures were not."


def _rows(trial: Trial) -> Iterator[str]:
    selection = trial.selection
    if selection.conditions:
        lacking = (
            f"; {counted(selection.patients_set_aside, 'patient')} had none" if selection.patients_set_aside else ""
        )
        yield f"Only rows where {selection.in_words} were used{lacking}."
    left_out = len(trial.allocated) - len(trial.patients)
    if trial.visits:
        yield (
            "Patients who missed some visits were included, and nothing was imputed. The analysis assumes that "
            "outcomes were missing at random: that, given a patient's arm, covariates and observed outcomes, whether "
            "one was missing did not depend on its value."
        )
        if left_out:
            yield f"It left out {counted(left_out, 'patient')} who lacked an allocation, a covariate or every outcome."
    elif left_out:
        unit = "row" if trial.roles.is_tallied else "patient"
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

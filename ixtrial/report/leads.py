"""An analysis in sentences: the answer first, and then what bears on it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from ixtrial.analysis.prepare import Prepared
from ixtrial.analysis.summarise import Summary
from ixtrial.analysis.tables import effect_tests
from ixtrial.errors import listed, quoted
from ixtrial.findings import Finding, Weight, texts
from ixtrial.output import numbers
from ixtrial.output.document import Lead
from ixtrial.report.layout import f_test, interval_name
from ixtrial.report.names import pair_names
from ixtrial.report.non_inferiority import conclusions
from ixtrial.report.subgroups import subgroup_leads

MOST_COMPARISONS = 6


def leads(summary: Summary) -> list[Lead]:
    return [*with_doubts(answer(summary), summary.findings), *map(Lead, partial_nesting(summary.prepared))]


def with_doubts(answer: Iterable[Lead], findings: Sequence[Finding]) -> list[Lead]:
    """What changes an answer comes before it, and what may change it comes after."""
    return [
        *(Lead(text, "bad") for text in texts(findings, Weight.CHANGES_THE_ANSWER)),
        *answer,
        *(Lead(text, "warning") for text in texts(findings, Weight.MAY_CHANGE_IT)),
    ]


def answer(summary: Summary) -> list[Lead]:
    wording = summary.wording
    return [
        *map(Lead, wording.observations()),
        *map(Lead, _comparisons(summary)),
        *map(Lead, not_adjusted(summary)),
        *map(Lead, _joint_tests(summary)),
        *(Lead(text, "warning") for text in _the_anovas_answer(summary)),
        *map(Lead, wording.explanations()),
        *conclusions(summary),
        *subgroup_leads(summary),
    ]


def _comparisons(summary: Summary) -> Iterator[str]:
    trial, wording = summary.trial, summary.wording
    tests, effects = (summary.tables[name].to_dict("records") for name in ("pairwise", summary.scale.table))
    if len(tests) > MOST_COMPARISONS:
        return
    names = pair_names(trial, summary.scale.sign)
    for at in summary.reported():
        opening = f"{wording.effect}{trial.when}, {names[at]}:"
        if math.isnan(tests[at]["estimate"]):
            yield f"{opening} no estimate, because of separation."
        else:
            yield f"{opening} {_result(summary, effects[at], tests[at])} ({wording.basis(tests[at]['df'])})."
            yield from wording.beside(at)


def not_adjusted(summary: Summary) -> Iterator[str]:
    trial = summary.trial
    if summary.adjustment is None and len(trial.pairs) > len(trial.roles.interventions):
        yield (
            f"The {len(trial.pairs)} comparisons are unadjusted: their intervals and p-values do not allow for there "
            "being several. To allow for it, give --adjust."
        )


def _result(summary: Summary, effect: Mapping[Any, Any], test: Mapping[Any, Any]) -> str:
    scale, p = summary.scale, numbers.p_phrase(summary.p_value(test))
    if summary.adjustment:
        p = f"{summary.adjustment.capitalize()}-adjusted {p}"
    interval = scale.interval(*summary.limits(effect), effect["std_error"])
    return f"{scale.figure(effect['estimate'], effect['std_error'])}, {interval_name(summary)} {interval}, {p}"


def _joint_tests(summary: Summary) -> Iterator[str]:
    """Those that say more than the one difference does."""
    arms = summary.trial.roles.interventions
    for row in effect_tests(summary.prepared, summary.tables).dropna(subset="statistic").to_dict("records"):
        if row["num_df"] > 1 or row["term"] not in arms:
            what = "Any difference between levels of" if row["term"] in arms else "Interaction"
            yield f"{what} {row['term']}{summary.trial.when}: {f_test(row)} ({summary.wording.joint_basis})."


def _the_anovas_answer(summary: Summary) -> Iterator[str]:
    if not summary.methods_differ:
        return
    row, *others = summary.tables["anova_pairwise"].to_dict("records")
    if not row["df"] > 0:
        yield "The ANOVA gives no test, because its error mean square is not positive."
        return
    answer = "other intervals, shown below"
    if not others:
        answer = f"{_result(summary, row, row)} ({numbers.degrees(row['df'])} df)"
    yield f"The ANOVA gives {answer}. The two differ because REML puts a variance at zero."


def partial_nesting(prepared: Prepared) -> list[str]:
    """The statement that some arm has no therapist, with what was read and what follows; nothing if all have."""
    trial, model = prepared.trial, prepared.model
    if not trial.untreated:
        return []
    untreated = listed(map(trial.arm_name, trial.untreated), most=12)
    treated = listed((trial.arm_name(arm) for arm in trial.arms.cat.categories if arm not in trial.untreated), most=12)
    labels = dict.fromkeys(label for held in trial.untreated.values() for label in held)
    cells = f"holds only {listed(map(quoted, labels))}" if labels else "is empty"
    if labels and not all(trial.untreated.values()):
        cells = f"is empty or {cells}"
    follows = f"Therapists' effects apply to {treated} alone"
    if not model.therapist_terms:
        follows = f"Therapists' effects in {treated} cannot be told from their patients'"
    if prepared.family.has_residual:
        what = "covariance matrix" if model.residual.structure else "variance"
        follows += (
            f", and each arm has its own residual {what}" if model.residual.by else f", and the arms share one {what}"
        )
    return [f"No therapist in {untreated}: column {trial.roles.therapist} {cells} there. {follows}."]

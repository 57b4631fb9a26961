"""What `analyse` prints that comes from code the engines share, and so that no comparison of them can check."""

from __future__ import annotations

from ixtrial.analysis.prepare import Plan
from ixtrial.engines.kinds import regression_kind


def made_once(plan: Plan) -> list[str]:
    counts = "patients, levels and rows left out"
    if plan.trial.roles.therapist:
        counts += ", and the therapists' caseloads"
    if plan.trial.visits:
        counts += "; the patients seen at each visit, and the patterns of dropout"
    if plan.has_events:
        counts += "; the events and totals in each arm"
    entries = [f"Counted once, from the rows that both sides are given: {counts}."]
    if plan.trial.visits:
        entries.append(
            "Given to both sides: the order of the visits, and the weights of the F tests at the primary one."
        )
    if plan.contrasts:
        entries.append("Given to both sides: the weights of the contrasts.")
    if plan.dispersion_requests():
        entries.append(
            "Decided once, from pure's two criteria: whether to allow for overdispersion. Both criteria are among the "
            "engines' values, and the test is worked out once from them."
        )
    if plan.settings.margin:
        entries.append("Worked out once, from the engines' values: the test and the conclusion against the margin.")
    if plan.subgroup and plan.has_events:
        entries.append("Worked out once, from the engines' logarithms: the ratios within subgroups.")
    if plan.model.family == "binary":
        entries.append("Worked out once, from the engines' values: risk differences in percentage points.")
    if not plan.has_events:
        derived = "the criterion under treatment coding"
        if regression_kind(plan.model).is_iterative:
            derived += ", and each variance's share of the total"
        entries.append(f"Worked out once, from the engines' values: {derived}.")
    if plan.balance.structure:
        entries.append(
            "Worked out once, from the design: the expected mean squares, and the df of the mean and the total. The "
            "error terms that follow from them are among the engines' values."
        )
    return [*entries, "Figures quoted in notes and cautions, and the report's plots and diagram."]

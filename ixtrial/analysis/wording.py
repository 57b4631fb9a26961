"""What `analyse` and `verify` both say about a plan."""

from __future__ import annotations

from ixtrial.analysis.prepare import Plan
from ixtrial.errors import listed, quoted


def untreated_arms(plan: Plan) -> list[str]:
    """The statement that a trial is partially nested, with what was read and what follows; nothing if it is not."""
    trial = plan.trial
    if not trial.untreated:
        return []
    treated = [arm for arm in trial.arms.cat.categories if arm not in trial.untreated]
    labels = dict.fromkeys(label for held in trial.untreated.values() for label in held)
    cells = f"holds only {listed(map(quoted, labels))}" if labels else "is empty"
    if labels and not all(trial.untreated.values()):
        cells = f"is empty or {cells}"
    what = "covariance matrix" if trial.visits else "variance"
    variances = f"each arm has its own residual {what}" if plan.model.residual.by else f"the arms share one {what}"
    effects = f"Therapists' effects apply to {_named(plan, treated)} alone"
    if not plan.model.therapist_terms:
        effects = f"Therapists' effects in {_named(plan, treated)} cannot be told from their patients'"
    untreated = _named(plan, list(trial.untreated))
    follows = effects if plan.has_events else f"{effects}, and {variances}"
    return [f"No therapist in {untreated}: column {trial.roles.therapist} {cells} there. {follows}."]


def arm_name(plan: Plan, arm: str) -> str:
    """With the name of its column, if the label is only a code or there are several columns."""
    columns = plan.trial.roles.interventions
    return arm if len(columns) == 1 and arm[0].isalpha() else f"{':'.join(columns)} {arm}"


def visit_name(plan: Plan, visit: str) -> str:
    """With the name of its column, if the label is only a number."""
    return visit if any(map(str.isalpha, visit)) else f"{plan.trial.roles.visit} {visit}"


def _named(plan: Plan, arms: list[str]) -> str:
    return listed((arm_name(plan, arm) for arm in arms), most=12)

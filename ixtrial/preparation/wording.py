"""What `analyse` and `verify` both say about a plan."""

from __future__ import annotations

from ixtrial.errors import listed, quoted
from ixtrial.preparation.plan import Plan
from ixtrial.trial.untreated import means_nobody


def untreated_arms(plan: Plan) -> list[str]:
    """The statement that a trial is partially nested, with what was read and what follows; nothing if it is not."""
    trial = plan.trial
    if not trial.untreated:
        return []
    treated = [arm for arm in trial.arms.cat.categories if arm not in trial.untreated]
    labels = dict.fromkeys(label for held in trial.untreated.values() for label in held)
    cells = f"holds only {listed(map(quoted, labels))}" if labels else "is empty"
    variances = "each arm has its own residual variance" if plan.model.residual.by else "the arms share one variance"
    statement = (
        f"No therapist in {_named(plan, list(trial.untreated))}: column {trial.roles.therapist} {cells} there. "
        f"Therapists' effects apply to {_named(plan, treated)} alone, and {variances}."
    )
    if names := [label for label in labels if not means_nobody(label) and label not in ("0", *trial.untreated)]:
        statement += f" If {listed(map(quoted, names))} is a person, give --not-missing {names[0]}."
    return [statement]


def arm_name(plan: Plan, arm: str) -> str:
    """With the name of its column, if the label is only a code or there are several columns."""
    columns = plan.trial.roles.interventions
    return arm if len(columns) == 1 and arm[0].isalpha() else f"{':'.join(columns)} {arm}"


def _named(plan: Plan, arms: list[str]) -> str:
    return listed((arm_name(plan, arm) for arm in arms), most=12)

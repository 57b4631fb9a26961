"""The rows that lack a value: which they are, and an account of them."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd

from ixtrial.data.columns.roles import Roles
from ixtrial.errors import InputError, counted, listed, quoted
from ixtrial.findings import Finding, caution, note

# More than this share of an arm with no therapist's name is not a few gaps in the record.
MANY = 0.5
# Past this share, the few who have one are the likelier mistake, and would stand for the whole arm.
NEARLY_ALL = 0.8


def complete_rows(
    table: pd.DataFrame, interventions: tuple[str, ...] = (), absent: pd.DataFrame | None = None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows with every value, and for each of the others the first thing that it lacks.

    `absent` marks the missing values, where not every empty cell is one.
    """
    absent = table.isna() if absent is None else absent
    lacking = absent.any(axis=1)
    arms = table.loc[lacking, list(interventions)].astype(object).fillna("unknown")
    left_out = pd.DataFrame(
        {
            "row": table.index[lacking],
            "reason": [f"no {table.columns[at]}" for at in absent[lacking].to_numpy().argmax(axis=1)],
            "intervention": [", ".join(labels) for labels in arms.to_numpy()],
        }
    )
    complete = table[~lacking].copy()
    for name in complete.select_dtypes("category"):
        complete[name] = complete[name].cat.remove_unused_categories()
    return complete, left_out


def account_for(left_out: pd.DataFrame, rows: int, noun: str = "row") -> list[Finding]:
    if left_out.empty:
        return []
    reasons = [
        f"{len(group)} with {reason} ("
        + ", ".join(f"{count} from intervention {arm}" for arm, count in group.groupby("intervention").size().items())
        + ")"
        for reason, group in left_out.groupby("reason", sort=False)
    ]
    return [note("left-out", f"Left out {counted(len(left_out), noun)} of {rows:,}: {'; '.join(reasons)}.")]


def refuse_lost_arms(table: pd.DataFrame, absent: pd.DataFrame, roles: Roles) -> None:
    """Without one of its arms a trial is another trial, so the user must be the one to leave it out."""
    for name in roles.interventions:
        for label, gaps in absent.groupby(table[name], observed=True):
            if gaps.any(axis=1).all():
                lacks = listed(f"{count:,} with no {column}" for column, count in gaps.sum().items() if count)
                raise InputError(
                    f"Intervention {quoted(label)} has no complete row: of its {len(gaps):,}, {lacks}. "
                    + _ways_on(name, table[name].nunique(), str(gaps.sum().idxmax()), roles)
                )


def _ways_on(intervention: str, arms: int, lacking: str, roles: Roles) -> str:
    ways = [f"Fill in {lacking} for that arm"]
    if lacking in roles.covariates:
        ways.append("leave that covariate out")
    elif lacking in (roles.centre, roles.batch):
        ways.append(f"give --{'centre' if lacking == roles.centre else 'batch'} none")
    if arms > 2:
        ways.append(f"analyse the other arms alone with --where {intervention}=LABEL for each")
    return ", or ".join(ways) + "."


def blank_therapist_cautions(absent: pd.DataFrame, arms: pd.Series, roles: Roles) -> Iterator[Finding]:
    observed = ~absent[roles.outcome]
    for arm, blank in absent.loc[observed, roles.therapist].groupby(arms, observed=True):
        if blank.mean() <= MANY or blank.all():
            continue
        text = (
            f"In {arm}, {blank.sum():,} of {len(blank):,} patients have no therapist, but the others have one (row "
            f"{listed(blank.index[~blank])}). If this arm has no therapists, empty those cells too."
        )
        if blank.mean() > NEARLY_ALL:
            raise InputError(f"{text} If it has, fill in the rest.")
        yield caution("many-without-therapist", f"{text} As it is, those without one were left out.")

"""Arms with no therapist, such as a waiting list or usual care, however the data write that down."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ixtrial.data.columns.labels import means_missing, read_labels, written_labels
from ixtrial.data.columns.roles import Roles, unused_name
from ixtrial.data.patients.identity import restarts
from ixtrial.data.reading.sheet import Sheet
from ixtrial.errors import InputError, listed, quoted
from ixtrial.findings import Finding
from ixtrial.settings import Settings
from ixtrial.spelling import bare

NOBODY = re.compile(
    r"(?:none|nobody|nil|n/a|no[ _-]?(?:therapist|surgeon)|not[ _]applicable)(?:[ ,:;(-].*)?", re.IGNORECASE
)
# Other labels that are seldom a person's, when one of them fills an arm.
CODES = re.compile(r"0+|-[0-9]+|[89]{2,}|tau|uc|wlc?|(?:wait(?:ing)?-?list|usualcare|control|untreated|placebo).*")


@dataclass(frozen=True, eq=False)
class Therapists:
    labels: pd.Series  # missing in the arms that have no therapist
    untreated: dict[str, list[str]]  # each such arm, with what its cells hold other than blanks


def read_therapists(
    sheet: Sheet,
    name: str,
    arms: pd.Series,
    centres: pd.Series | None,
    settings: Settings,
    notes: list[Finding],
    observed: pd.Series,
) -> Therapists:
    """An arm has no therapist if its cells are missing or hold one label of its own, while another arm has several."""
    written = _labels_by_arm(written_labels(sheet, name), arms)
    # A word that stands for nobody throughout an arm does so wherever it appears.
    words = []
    for labels in written.values():
        nobody = [label for label in labels if means_nobody(label) and label not in settings.not_missing]
        if set(labels) <= {*nobody, "0"}:
            words += nobody
    therapists = read_labels(sheet, name, replace(settings, missing=(*settings.missing, *words)), notes, observed)
    held = _labels_by_arm(therapists, arms)
    teams = {label for labels in held.values() if len(labels) > 1 for label in labels}
    if not teams:
        _refuse_blank_arms(name, held)
        return Therapists(therapists, {})
    for arm, labels in held.items():
        if labels == ["0"] and "0" in teams and "0" not in settings.not_missing:
            _refuse_ambiguous_zero(name, arm, therapists.index[(therapists == "0") & (arms != arm)])
    people = {*teams, *settings.not_missing, *_numbers_in_each_centre(therapists, teams, centres)}
    untreated = {arm: written[arm] for arm, labels in held.items() if people.isdisjoint(labels)}
    return Therapists(therapists.mask(arms.isin(list(untreated))).cat.remove_unused_categories(), untreated)


def _numbers_in_each_centre(therapists: pd.Series, teams: set[str], centres: pd.Series | None) -> list[str]:
    """Where numbering starts again in each centre, an arm's one number can be a different person in each."""
    in_teams = therapists.isin(list(teams))
    if centres is None or not restarts(therapists[in_teams], centres[in_teams]):
        return []
    labels = [label for label in therapists.cat.categories if label.isdecimal()]
    following = max((int(label) for label in labels if label in teams), default=0) + 1
    return [label for label in labels if 0 < int(label) <= following]


def with_placeholders(patients: pd.DataFrame, roles: Roles) -> tuple[pd.DataFrame, Roles]:
    """With a 0/1 column that says who has a therapist, and a therapist's label for those who have none.

    The label only keeps their rows complete: the 0 takes away its effect. It differs from centre to centre, so that
    therapists stay nested in centres.
    """
    assert roles.therapist
    therapists = patients[roles.therapist]
    treated, labels = unused_name("treated", [column for _, column in roles.pairs()]), list(therapists.cat.categories)
    nobody = "(none)"
    while any(label.endswith(nobody) for label in labels):
        nobody = f"({nobody})"
    placeholders = pd.Series(nobody, patients.index)
    if roles.centre:
        placeholders = patients[roles.centre].astype(str) + f"/{nobody}"
    labels += sorted(set(placeholders[therapists.isna()]))
    filled = pd.Categorical(np.where(therapists.isna(), placeholders, therapists), pd.Index(labels, dtype=object))
    patients = patients.copy()
    patients[roles.therapist], patients[treated] = filled, therapists.notna().astype(float)
    return patients, replace(roles, treated=treated)


def means_nobody(label: str) -> bool:
    return means_missing(label) or bool(NOBODY.fullmatch(label))


def is_a_code(label: str) -> bool:
    return means_nobody(label) or bool(CODES.fullmatch(bare(label)))


def _labels_by_arm(labels: pd.Series, arms: pd.Series) -> dict[str, list[str]]:
    distinct = labels.groupby(arms, observed=True).unique()
    return {str(arm): [label for label in own if not pd.isna(label) and label] for arm, own in distinct.items()}


def _refuse_blank_arms(name: str, held: dict[str, list[str]]) -> None:
    if blank := [arm for arm, labels in held.items() if not labels]:
        raise InputError(
            f"Column {quoted(name)} gives no therapist for {listed(map(quoted, blank))}, and no intervention has more "
            "than one, so therapists' effects cannot be estimated. To analyse without them, give --therapist none."
        )


def _refuse_ambiguous_zero(name: str, arm: str, rows: pd.Index) -> None:
    raise InputError(
        f"Column {quoted(name)} has '0' for every patient of {quoted(arm)}, and for some in an arm that has therapists "
        f"(row {listed(rows)}). If 0 means no therapist, leave the cell empty in those rows. If it is a therapist, "
        "give --not-missing 0."
    )

"""Whether a label that recurs is the same person: therapists across centres, and patients across rows."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

import pandas as pd

from ixtrial.data.clues.likely import as_typed
from ixtrial.data.clues.visit_signs import are_alike, how_to_choose_a_visit, stays_with
from ixtrial.data.columns.labels import present_labels, read_labels, written_labels
from ixtrial.data.columns.roles import Roles
from ixtrial.data.columns.spellings import identifier_keys, refuse_split_patients
from ixtrial.data.reading.sheet import Sheet
from ixtrial.errors import InputError, listed, quoted
from ixtrial.findings import Finding, caution, note
from ixtrial.settings import Settings

NUMBERING = re.compile(r".*[0-9].*|(?:.*[\s_-])?[A-Za-z]")


def restarts(labels: pd.Series, groups: pd.Series) -> bool:
    """Whether numbering starts again in each group: some label is in all, and most of each one's recur."""
    pairs = pd.DataFrame({"label": labels, "group": groups}).drop_duplicates()
    spread = pairs.groupby("label", observed=True)["group"].transform("size")
    recurring = (spread > 1).groupby(pairs["group"], observed=True).mean()
    # The largest group may run on past the others' numbers, and dropouts may leave a number out of a few.
    nearly_all = spread.max() >= 0.8 * len(recurring)
    return bool(len(recurring) > 1 and nearly_all and (recurring <= 0.5).sum() <= 1)


def refuse_two_spellings(name: str, identifiers: pd.Series, groupings: Iterable[pd.Series]) -> None:
    """Two centres that each number their own patients need not pad the numbers alike."""
    keys, known = identifier_keys(identifiers), identifiers.notna()
    if keys.nunique() < identifiers.nunique():
        filled = [groups for groups in groupings if groups[known].notna().all()]
        refuse_split_patients(name, identifiers, [groups for groups in filled if restarts(keys[known], groups[known])])


def identify_therapists(patients: pd.DataFrame, roles: Roles, reading: str | None, notes: list[Finding]) -> pd.Series:
    """Therapist labels under which one label is one person."""
    therapists = patients[roles.therapist]
    if roles.centre is None:
        return therapists
    centres = patients[roles.centre]
    spread = centres.groupby(therapists, observed=True).nunique()
    shared = spread.index[spread > 1]
    if not len(shared):
        return therapists
    if reading == "same":
        text = f"Therapist {listed(map(quoted, shared))} is taken to be one person working in several centres."
        notes.append(note("therapist-in-several-centres", text))
        return therapists
    if reading is None and not (restarts(therapists, centres) and all(map(NUMBERING.fullmatch, shared))):
        rows = centres[therapists == shared[0]].drop_duplicates()
        places = listed(f"{quoted(centre)} (row {row})" for row, centre in rows.items())
        raise InputError(
            f"Column {quoted(roles.therapist)} has therapist {listed(map(quoted, shared))} in more than one centre; "
            f"{quoted(shared[0])} is in {places}. Give --shared-therapists same if each is one person, or "
            "--shared-therapists different if they only share a label."
        )
    text = (
        "Therapist labels recur in different centres, so therapists are read as nested in centres: therapist "
        f"{quoted(shared[0])} is a different person in each."
    )
    if reading is None:
        advice = "If so, say it with --shared-therapists different; if not, give --shared-therapists same."
        notes.append(caution("therapists-nested-in-centres", f"{text} {advice}"))
    else:
        notes.append(note("therapists-nested-in-centres", text))
    return _numbered_within(therapists, centres)


def _numbered_within(labels: pd.Series, groups: pd.Series) -> pd.Series:
    """Gives "North/1" for number 1 in North."""
    known = labels.notna() & groups.notna()
    codes, pairs = pd.MultiIndex.from_arrays([groups.cat.codes[known], labels.cat.codes[known]]).factorize(sort=True)
    names = [
        "/".join(label.replace("/", "//") for label in (groups.cat.categories[group], labels.cat.categories[own]))
        for group, own in pairs
    ]
    return pd.Series(pd.Categorical.from_codes(codes, names), labels.index[known]).reindex(labels.index)


def patients_across_visits(
    sheet: Sheet, roles: Roles, settings: Settings, visits: pd.Series, notes: list[Finding]
) -> pd.Series:
    """Labels under which one label is one patient. `visits` is missing in the rows that have no outcome."""
    name = str(roles.patient)
    patients = read_labels(sheet, name, settings, [])
    refuse_two_spellings(
        name, patients, (present_labels(sheet, each, settings) for each in filter(None, [roles.centre]))
    )
    if (nameless := patients.isna() & visits.notna()).any():
        remedy, label = "Give the patient in every row.", written_labels(sheet, name)[nameless].iloc[0]
        if label in settings.missing:
            remedy = f"To declare {label} missing in another column alone, give --missing COLUMN={label}."
        raise InputError(f"Row {listed(patients.index[nameless])} has an outcome but no {name}. {remedy}")

    def repeats(labels: pd.Series) -> pd.Series:
        return pd.DataFrame({"patient": labels, "visit": visits}).duplicated(keep=False) & visits.notna()

    for column in filter(None, (roles.centre, roles.batch)):
        groups = read_labels(sheet, column, settings, [])
        if not repeats(patients).any() or groups[patients.notna()].isna().any():
            continue
        within = _numbered_within(patients, groups)
        if restarts(patients.dropna(), groups[patients.notna()]) and repeats(within).sum() < repeats(patients).sum():
            if column == roles.batch:
                columns = filter(None, (roles.centre, roles.therapist))
                traits = pd.DataFrame({each: present_labels(sheet, each, settings) for each in columns}, patients.index)
                _refuse_cohort(patients[~within.duplicated()], traits, roles)
                notes.append(_numbered_in_each_batch(roles))
            else:
                text = f"The numbers in column {name} start again in each {column}, so they are different patients."
                notes.append(note("patients-numbered-again", text))
            patients = within
    if (repeated := repeats(patients)).any():
        row = repeated.idxmax()
        rows = patients.index[repeated & (patients == patients[row]) & (visits == visits[row])]
        raise InputError(
            f"Patient {quoted(patients[row])} has more than one outcome at {roles.visit} {quoted(visits[row])}, in "
            f"rows {listed(rows)}. Keep one row for each patient and visit, with --where if the file holds several "
            "outcomes; or, if these are different people, give each a label of their own."
        )
    return patients


def check_repeated_patients(
    sheet: Sheet, identifiers: pd.Series, patients: pd.DataFrame, roles: Roles
) -> Iterator[Finding]:
    """Each patient has one row. Numbering may start again in each centre or batch, as a list's positions do."""
    refuse_two_spellings(str(roles.patient), identifiers, (patients[name] for name in filter(None, [roles.centre])))
    # The therapist is not asked for, since an arm may have none.
    required = [name for name in roles.factors if name != roles.therapist]
    patients = patients.loc[identifiers.notna() & patients[required].notna().all(axis=1)]
    identifiers = identifiers[patients.index]
    repeated = identifiers.duplicated(keep=False)
    if not repeated.any():
        return
    centre, batch = ([column] if column else [] for column in (roles.centre, roles.batch))
    # The same number always with the same therapist and intervention is one patient, measured again.
    treatments = patients[[name for name in roles.factors if name != roles.batch]].assign(**{" patient": identifiers})
    numbered_within: list[str] = []
    if len(treatments.drop_duplicates()) > identifiers.nunique():
        for columns in filter(None, (centre, batch, centre + batch)):
            groups = patients.groupby(columns, observed=True).ngroup()
            within = pd.DataFrame({"patient": identifiers, "group": groups}).duplicated(keep=False)
            if restarts(identifiers, groups) and within.sum() < repeated.sum():
                repeated, numbered_within = within, columns
    if repeated.any():
        first = identifiers[repeated].iloc[0]
        advice = how_to_choose_a_visit(sheet, identifiers, roles, str(roles.patient))
        raise InputError(
            f"Column {quoted(roles.patient)} repeats patient {quoted(first)}, in rows "
            f"{listed(identifiers.index[repeated & (identifiers == first)])}. "
            f"{advice} If this column does not identify patients, give --patient none."
        )
    if roles.batch in numbered_within:
        if roles.centre in numbered_within:
            identifiers = _numbered_within(identifiers, patients[roles.centre])
        # A centre's own numbers stay with it, whoever bears them.
        traits = [name for name in (roles.centre, roles.therapist, *roles.covariates) if name]
        traits = [name for name in traits if name not in numbered_within]
        cells = patients.groupby(roles.factors, observed=True, dropna=False).ngroup()
        outcomes = patients[roles.outcome].dropna()
        deviations = outcomes - outcomes.groupby(cells).transform("mean")
        _refuse_cohort(identifiers, patients[traits], roles, deviations)
        yield _numbered_in_each_batch(roles)


def _refuse_cohort(
    identifiers: pd.Series, traits: pd.DataFrame, roles: Roles, outcomes: pd.Series | None = None
) -> None:
    """The same people in several batches, as in a stepped wedge, show by what stays with each number."""
    signs = [f"the same {name}" for name in traits if stays_with(identifiers, traits[name][identifiers.index])]
    if outcomes is not None:
        sets = identifiers.cat.codes[outcomes.index]
        if are_alike(outcomes, sets, pd.Series(0, outcomes.index)):
            signs.append("similar outcomes")
    if signs:
        first = identifiers[identifiers.duplicated()].dropna().iloc[0]
        raise InputError(
            f"Patient {quoted(first)} is in more than one {roles.batch}, in rows "
            f"{listed(identifiers.index[identifiers == first])}. Rows that share a {roles.patient} have "
            f"{listed(signs)}, so these seem to be {identifiers.nunique():,} people and not {identifiers.count():,}. "
            f"The model has no term for a patient who is in several batches. {_one_batch(roles)} If they are different "
            "people, give each a label of their own."
        )


def _numbered_in_each_batch(roles: Roles) -> Finding:
    return caution(
        "patients-numbered-again",
        f"The numbers in column {roles.patient} start again in each {roles.batch}, and were taken for different "
        f"patients. If they are the same people, the interval and p are not to be trusted. {_one_batch(roles)}",
    )


def _one_batch(roles: Roles) -> str:
    return f"To count each person once, choose one {roles.batch} with {as_typed('where', f'{roles.batch}=VALUE')}."

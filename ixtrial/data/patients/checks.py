"""From a sheet to a `Trial`: the checks that every trial gets, whatever its outcome."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd

from ixtrial import limits
from ixtrial.data.clues.overlooked import (
    baseline_visit_caution,
    overlooked_baseline,
    overlooked_control,
    overlooked_roles,
    unapplied_codes,
)
from ixtrial.data.clues.suspicions import suspicions
from ixtrial.data.clues.unnamed_roles import read_roles
from ixtrial.data.clues.visit_signs import refuse_visits_without_allocation, visits_caution
from ixtrial.data.columns.covariates import is_a_measurement
from ixtrial.data.columns.labels import label_meant, present_labels, read_labels
from ixtrial.data.columns.numbers import read_numbers
from ixtrial.data.columns.roles import Roles, find_column
from ixtrial.data.columns.totals_row import refuse_totals
from ixtrial.data.patients.identity import check_repeated_patients, identify_therapists
from ixtrial.data.patients.left_out import account_for, blank_therapist_cautions, complete_rows, refuse_lost_arms
from ixtrial.data.patients.losses import unequal_losses
from ixtrial.data.patients.selection import Selection, select
from ixtrial.data.patients.trial import Outcome, OutcomeReader, Trial, arms_of
from ixtrial.data.patients.untreated import is_a_code, read_therapists, with_placeholders
from ixtrial.data.reading.sheet import Sheet
from ixtrial.data.reading.source import Source
from ixtrial.errors import InputError, listed, quoted
from ixtrial.findings import Finding, caution, note
from ixtrial.settings import Settings

# These say which row is which, and are no values of a patient.
IDENTIFYING = "patient", "visit"


def check_trial(source: Source, settings: Settings, read_outcome: OutcomeReader) -> Trial:
    """For a trial with one outcome for each patient."""
    roles = read_roles(source.sheet, settings)
    selection = select(
        source.sheet,
        settings,
        roles.patient,
        roles.before_treatment,
        roles.factors,
        roles.interventions,
        outcomes=[roles.outcome],
    )
    trial = check_patients(source, selection, roles, settings, *read_outcome(selection.sheet, roles, settings))
    return replace(trial, findings=[*trial.findings, *unequal_losses(trial, settings)])


def check_patients(
    source: Source,
    selection: Selection,
    roles: Roles,
    settings: Settings,
    outcome: Outcome,
    table: pd.DataFrame,
    repeated: pd.Series | None = None,
) -> Trial:
    """`selection` has a row for each patient, and `table` their outcome. If they have several, `repeated` holds all."""
    headers = list(source.sheet.cells.columns)
    _refuse_unselected_arms(source.sheet, selection, roles, settings)
    sheet = selection.sheet
    findings = [*sheet.notes, *selection.notes, *overlooked_roles(headers, roles, settings)]
    findings += unapplied_codes(source.sheet, settings, [column for _, column in roles.pairs()])
    findings += overlooked_baseline(source.sheet, selection.conditions, roles, settings)
    untreated = _add_columns(table, sheet, roles, _with_known_therapists(source.sheet, roles, settings), findings)
    refuse_visits_without_allocation(sheet, table, roles)
    refuse_totals(sheet, roles.outcome, roles.factors, table[roles.outcome])

    arms, absent = arms_of(table, roles), table.isna()
    if roles.only_a_subgroup:
        absent[roles.only_a_subgroup] = False
    if roles.therapist:
        absent[roles.therapist] &= ~arms.isin(list(untreated))
        findings += blank_therapist_cautions(absent, arms, roles)
    patients, left_out = complete_rows(table, roles.interventions, absent)
    if patients.empty:
        raise InputError(_why_no_rows(absent, roles, settings))
    refuse_lost_arms(table, absent, roles)
    roles = _without_constant_roles(patients, roles, selection, findings)
    patients = patients[[column for role, column in roles.pairs() if role not in IDENTIFYING]].copy()
    if roles.therapist:
        treated = patients[patients[roles.therapist].notna()]
        patients[roles.therapist] = identify_therapists(treated, roles, settings.shared_therapists, findings)
    _check_levels(patients, roles)
    if roles.patient:
        findings += check_repeated_patients(sheet, read_labels(sheet, roles.patient, settings, []), table, roles)

    levels = {name: list(patients[name].cat.categories) for name in roles.interventions}
    controls = _put_controls_last(patients, levels, sheet, settings)
    findings += overlooked_control(levels, settings)
    findings += account_for(left_out, len(table), "row" if repeated is None else "patient")
    outcomes = patients[roles.outcome] if repeated is None else repeated
    findings += suspicions(source.sheet, table, patients, outcomes, roles, settings)
    findings += filter(None, [visits_caution(sheet, patients, roles)])
    findings += baseline_visit_caution(source.sheet, selection.conditions, roles, settings)
    if untreated:
        patients, roles = with_placeholders(patients, roles)
    return Trial(
        source, selection, roles, patients, patients, arms, left_out, levels, controls, untreated, findings, outcome
    )


def _add_columns(
    table: pd.DataFrame, sheet: Sheet, roles: Roles, settings: Settings, notes: list[Finding]
) -> dict[str, list[str]]:
    """Puts the factors and covariates beside the outcome, for every row. Gives the arms with no therapist."""
    observed, untreated = table[roles.outcome].notna(), {}
    for name in roles.factors:
        if name == roles.therapist:
            centres = table[roles.centre] if roles.centre else None
            therapists = read_therapists(sheet, name, arms_of(table, roles), centres, settings, notes, observed)
            table[name], untreated = therapists.labels, therapists.untreated
        else:
            table[name] = read_labels(sheet, name, settings, notes, observed)
    categorical = [find_column(list(sheet.cells.columns), name) for name in settings.categorical]
    for name in roles.covariates:
        numeric = name not in categorical and is_a_measurement(sheet, name, settings)
        table[name] = read_numbers(sheet, name, settings) if numeric else read_labels(sheet, name, settings, notes)
        if name == roles.subgroup and table[name].nunique() == 2:
            # Two numbers make the same model as two labels.
            table[name] = read_labels(sheet, name, settings, [])
    if roles.only_a_subgroup:
        table[roles.only_a_subgroup] = read_labels(sheet, roles.only_a_subgroup, settings, notes)
    return untreated


def _with_known_therapists(sheet: Sheet, roles: Roles, settings: Settings) -> Settings:
    """A selection may leave an arm one therapist, whom the rows set aside show to be a person."""
    if not settings.where or roles.therapist is None:
        return settings
    arms = [present_labels(sheet, name, settings) for name in roles.interventions]
    teams = present_labels(sheet, roles.therapist, settings).groupby(arms).unique()
    named = [[label for label in team if isinstance(label, str) and not is_a_code(label)] for team in teams]
    return replace(
        settings, not_missing=(*settings.not_missing, *(label for team in named if len(team) > 1 for label in team))
    )


def _why_no_rows(absent: pd.DataFrame, roles: Roles, settings: Settings) -> str:
    emptiest = absent.sum().idxmax()
    cause = f"No row can be analysed: column {quoted(emptiest)} has no value in a complete row."
    if settings.where and roles.patient is None and emptiest != roles.outcome:
        cause += " If each patient has it in another row, name the column that identifies patients with --patient."
    return cause


def _refuse_unselected_arms(sheet: Sheet, selection: Selection, roles: Roles, settings: Settings) -> None:
    if not selection.conditions or set(roles.interventions) & set(selection.conditions):
        return
    for name in roles.interventions:
        every, kept = (read_labels(rows, name, settings, []).cat.categories for rows in (sheet, selection.sheet))
        if len(kept) and (lost := [label for label in every if label not in kept]):
            raise InputError(
                f"Intervention {listed(map(quoted, lost))} has no row where {selection.in_words}. To analyse the "
                f"others without it, add --where {name}=LABEL for each of them."
            )


def _without_constant_roles(patients: pd.DataFrame, roles: Roles, selection: Selection, notes: list[Finding]) -> Roles:
    for role, column in roles.pairs():
        # The family judges the outcome.
        if role in IDENTIFYING or column in roles.outcome_columns or patients[column].nunique() > 1:
            continue
        if column == roles.subgroup:
            raise InputError(f"The patients analysed have fewer than two values of the subgroup {quoted(column)}.")
        value = patients[column].dropna().iloc[0]
        if role in ("intervention", "therapist"):
            cause = f"Column {quoted(column)} has only one {role}, {quoted(value)}; at least two are needed."
            raise InputError(
                f"{cause} To analyse without them, give --therapist none." if role == "therapist" else cause
            )
        text = f"The {role} column {column} has only one level, so it drops out of the model."
        if role == "covariate" and len(selection.conditions.get(column, ())) != 1:
            text += " The result is not adjusted for it: check that column, or leave the covariate out."
            notes.append(caution("constant-role", text))
        else:
            notes.append(note("constant-role", text))
        roles = replace(
            roles,
            batch=None if role == "batch" else roles.batch,
            centre=None if role == "centre" else roles.centre,
            covariates=tuple(name for name in roles.covariates if name != column),
            baseline=None if column == roles.baseline else roles.baseline,
            fixed=tuple(name for name in roles.fixed if name != column),
        )
    return roles


def _check_levels(patients: pd.DataFrame, roles: Roles) -> None:
    for role, column in roles.pairs():
        if role in limits.LEVELS and isinstance(patients[column].dtype, pd.CategoricalDtype):
            levels, hint = len(patients[column].cat.categories), "Is it a patient identifier?"
            if role == "therapist":
                hint += " If an arm has no therapists, leave its cells empty."
            limits.check(f"levels in the {role} column {quoted(column)}", levels, limits.LEVELS[role], hint)
            # A row of events and totals may hold all of a therapist's patients.
            if 2 * levels > len(patients) and not roles.out_of:
                raise InputError(
                    f"The {role} column {quoted(column)} has {levels:,} levels for {len(patients):,} patients, which "
                    f"is fewer than two patients a level. {hint}"
                )


def _put_controls_last(
    patients: pd.DataFrame, levels: dict[str, list[str]], sheet: Sheet, settings: Settings
) -> list[str]:
    """Gives their labels. A difference is an earlier level minus a later one, so each is then "minus the control"."""
    controls: list[str] = []
    chosen: dict[str, str] = {}
    for given in settings.control:
        meant = {name: given for name in levels if given in levels[name]} or {
            name: label
            for name in levels
            if (label := label_meant(given, levels[name], sheet.value_labels.get(name, {}))) is not None
        }
        if not meant:
            known = listed((quoted(label) for labels in levels.values() for label in labels), most=12)
            raise InputError(f"The control {quoted(given)} is not one of the interventions, which are {known}.")
        for name, control in meant.items():
            if (earlier := chosen.setdefault(name, control)) != control:
                raise InputError(
                    f"{name} can have one control, and both {quoted(earlier)} and {quoted(control)} are given."
                )
            order = [*(label for label in levels[name] if label != control), control]
            patients[name] = patients[name].cat.reorder_categories(order)
        controls += meant.values()
    return controls

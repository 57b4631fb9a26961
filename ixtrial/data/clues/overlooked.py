"""What the data hold and the analysis was not told of. Each message names the option that would use it."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import pandas as pd

from ixtrial.data.clues.likely import as_typed, baseline_advice, baseline_columns, control_advice, named_like
from ixtrial.data.columns.labels import present_labels
from ixtrial.data.columns.roles import USUAL_NAMES, Roles, columns_are
from ixtrial.data.columns.visit_order import baseline_visit, is_before_treatment
from ixtrial.data.reading.sheet import Sheet
from ixtrial.errors import quoted
from ixtrial.findings import Finding, caution, note
from ixtrial.settings import Settings
from ixtrial.spelling import bare

# The share of rows that may repeat a patient's visit, as unscheduled ones do.
REPEATED = 0.05

# For each column that selects rows, the labels kept.
Conditions = dict[str, list[str]]


def overlooked_roles(headers: Sequence[str], roles: Roles, settings: Settings) -> Iterator[Finding]:
    """Leaving out the batch or the centre changes the test, so a column that may be one is pointed out."""
    used = {column for _, column in roles.pairs()}
    unused = [header for header in headers if header not in used]
    for role in ("batch", "centre"):
        words = [word for word in USUAL_NAMES[role].split() if len(word) > 1]
        likely = [header for header in unused if re.search(f"(?:^|[^a-z])(?:{'|'.join(words)})", header.casefold())]
        likely += named_like(role, unused)
        if likely and getattr(roles, role) is None and getattr(settings, role) is None:
            yield note(
                "role-overlooked",
                f"The analysis has no {role}. If column {quoted(likely[0])} holds it, name it with "
                f"{as_typed(role, likely[0])}, and add --fixed {role} if its effect is to be fixed and not random.",
            )


def overlooked_baseline(sheet: Sheet, conditions: Conditions, roles: Roles, settings: Settings) -> Iterator[Finding]:
    """`sheet` has every row, and not only those selected."""
    if roles.baseline:
        return
    others = [column for role, column in roles.pairs() if role != "covariate"]
    columns = baseline_columns(sheet, roles.outcome, [*others, *conditions])
    if used := [name for name in columns if name in roles.covariates]:
        if settings.has_visits:
            yield note(
                "baseline-as-covariate",
                f"The covariate {used[0]} has one slope for all visits. If it is the outcome before treatment, a "
                f"slope for each visit is usual: give {as_typed('baseline', used[0])} in place of --covariate.",
            )
    elif columns:
        yield note(
            "baseline-overlooked",
            f"The analysis is not adjusted for a baseline. {baseline_advice(columns, settings.has_visits)}",
        )
    elif not roles.covariates:
        for name, kept, labels in visits_chosen(sheet, conditions, roles, settings):
            if (first := baseline_visit(labels)) and first not in kept:
                yield note(
                    "baseline-overlooked",
                    f"The analysis is not adjusted for a baseline. If {name} {first} is before treatment, add "
                    f"{as_typed('visit', name)} {as_typed('baseline', first)}.",
                )


def baseline_visit_caution(sheet: Sheet, conditions: Conditions, roles: Roles, settings: Settings) -> Iterator[Finding]:
    if settings.has_visits:
        return
    for name, kept, labels in visits_chosen(sheet, conditions, roles, settings):
        is_early = is_before_treatment(kept[0]) or kept[0] == baseline_visit(labels)
        if len(kept) == 1 and is_early and _is_measured_again(sheet, roles, settings):
            yield caution(
                "baseline-as-outcome",
                f"The outcome at {name} {kept[0]} was analysed as a result of treatment. If it was measured before "
                f"treatment, choose a later visit with {as_typed('where', f'{name}=VALUE')}.",
            )


def _is_measured_again(sheet: Sheet, roles: Roles, settings: Settings) -> bool:
    """An outcome that is the same in all of each patient's rows describes the patient, and any row will do."""
    patients, outcomes = (present_labels(sheet, str(name), settings) for name in (roles.patient, roles.outcome))
    return bool((outcomes.groupby(patients).nunique() > 1).any())


def unapplied_codes(sheet: Sheet, settings: Settings, new_names: Sequence[str] = ()) -> Iterator[Finding]:
    """A code for one column does nothing if that column is misspelt. But a label may itself hold an equals sign.

    `new_names` are those that the analysis gave, as to the outcome of wide data.
    """
    columns = {bare(name) for name in (*sheet.cells.columns, *new_names)}
    labels = {label for named in sheet.value_labels.values() for label in named.values()}
    for code in settings.missing:
        name = code.rpartition("=")[0]
        if name and bare(name) not in columns and code not in labels and not sheet.cells.isin([code]).any(axis=None):
            yield caution(
                "code-not-applied",
                f"There is no column {quoted(name)}, so {as_typed('missing', code)} was not applied. "
                + columns_are(list(sheet.cells.columns)),
            )


def overlooked_control(levels: dict[str, list[str]], settings: Settings) -> Iterator[Finding]:
    # A contrast's weights follow the order of the levels, which naming a control would change.
    if not settings.control and not settings.contrasts:
        for advice in filter(None, map(control_advice, levels.values())):
            yield note("control-overlooked", advice)


def visits_chosen(
    sheet: Sheet, conditions: Conditions, roles: Roles, settings: Settings
) -> Iterator[tuple[str, list[str], list[str]]]:
    """Each column of the selection that tells a patient's rows apart, its labels kept, and those with an outcome."""
    if not conditions or roles.patient is None or roles.outcome not in sheet.cells:
        return
    patients = present_labels(sheet, roles.patient, settings)
    measured = present_labels(sheet, roles.outcome, settings).notna() & patients.notna()
    for name, kept in conditions.items():
        rows = pd.DataFrame({"patient": patients, "visit": present_labels(sheet, name, settings)})[measured].dropna()
        is_a_visit = name not in roles.factors and rows.duplicated().mean() < REPEATED
        if is_a_visit and rows["patient"].duplicated().any():
            yield name, kept, list(rows["visit"].unique())

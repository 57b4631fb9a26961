"""The job for a formula of the user's own, in place of a trial's roles."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ixtrial.data.clues.overlooked import unapplied_codes
from ixtrial.data.clues.suspicions import column_doubts
from ixtrial.data.columns.codebook import read_source
from ixtrial.data.columns.covariates import is_a_measurement, read_truths
from ixtrial.data.columns.labels import read_labels
from ixtrial.data.columns.numbers import looks_numeric, read_numbers
from ixtrial.data.columns.roles import find_column, patient_column
from ixtrial.data.columns.spellings import refuse_split_visits
from ixtrial.data.columns.totals_row import refuse_totals
from ixtrial.data.columns.visit_order import Basis, Listing
from ixtrial.data.patients.left_out import complete_rows
from ixtrial.data.patients.selection import Selection, select
from ixtrial.data.reading.sheet import Sheet
from ixtrial.engines.comparison.allowances import Units
from ixtrial.engines.kinds import AOV, Kind
from ixtrial.engines.request import Call, Request, Wanted
from ixtrial.errors import InputError, listed, quoted
from ixtrial.families import DEFAULT, declared_family
from ixtrial.families.family import Family
from ixtrial.findings import Finding, caution
from ixtrial.model.contrasts import plain_coding
from ixtrial.settings import FORMULA, RANDOM_TERMS, REGRESSION, Settings
from ixtrial.verification.job import Job
from pure.entrances.formulas import FormulaValues, Matrices, Parts, formula_parts, formula_variables


def formula_job(data: Any, text: str, settings: Settings) -> Job:
    """`settings.contrasts` is the coding of the factors."""
    settings.refuse_unused()
    family = declared_family(settings) or DEFAULT
    family.refuse_other_options(settings)
    formula = formula_parts(text, settings.residual)
    kind, needed, ddf = family.for_a_formula(settings, bool(formula.groups))
    settings.refuse_unless(kind is not AOV, REGRESSION)
    settings.refuse_unless(formula.groups, RANDOM_TERMS)
    _refuse_idle_options(formula, settings)
    options = settings.asked_for(FORMULA)

    source = read_source(data, settings)
    selection = _selection(source.sheet, formula, settings)
    notes = [*source.sheet.notes, *selection.notes, *unapplied_codes(source.sheet, settings)]
    numbers = [name for name in (settings.weights, settings.offset) if name]
    every_row = _columns(selection.sheet, formula, family, settings, numbers, notes)
    if formula.visit and formula.needs_order:
        _put_visits_in_order(every_row, selection.sheet, formula.visit, notes)
    complete, left_out = complete_rows(every_row)
    rows = every_row if formula.learns else complete
    contrasts = {
        name: choice
        if isinstance(choice, str)
        else plain_coding(choice, list(complete[name].cat.categories) if name in rows.select_dtypes("category") else [])
        for name, choice in (settings.contrasts or {}).items()
    }
    variables = formula_variables(text, rows, contrasts)
    call = Call(kind.function, text, {"contrasts": contrasts, **needed, **options})
    requests, not_verified = _requests(kind, call, variables, settings, ddf), []
    if kind is not AOV and not variables.has_means:
        not_verified.append("Least-squares means: there are none, since a computed factor shares a column.")
    description = {
        kind.function: text,
        "Factors": listed(rows.select_dtypes("category"), most=50) or "none",
        "Numbers": listed(rows.select_dtypes("number"), most=50),
        "Contrasts": "; ".join(f"{name}: {choice}" for name, choice in contrasts.items()) or "R's default (treatment)",
        **{name.capitalize(): options[name] for name in ("weights", "offset", "residual", "link") if options.get(name)},
    }
    if "nagq" in options:
        description["Quadrature"] = f"{options['nagq']} points"
    if kind is not AOV:
        description["Tests"] = f"{family.tests_in_words(requests[0], ddf)}, confidence level {settings.level:g}"
    loadings = {}
    if formula.groups:
        matrices = Matrices(text, rows, contrasts, settings.offset, None, needed.get("family"), settings.weights)
        loadings = matrices.loadings()
    spread = float(variables.response.std(ddof=1)) if kind.is_linear else 1.0
    units = Units(spread, loadings, of_a_link=not kind.is_linear)
    return Job(source, rows, left_out, requests, units, description, notes, selection, not_verified)


def _refuse_idle_options(formula: Parts, settings: Settings) -> None:
    if settings.event is not None and formula.lone_response is None:
        raise InputError("--event is for an outcome that is one column. This formula says itself what the event is.")
    if idle := [name for name in settings.categorical if name not in (*formula.predictors, *formula.groups)]:
        raise InputError(f"--categorical names {quoted(idle[0])}, which is not on the right of the formula.")
    if idle := [name for name in settings.contrasts or () if name in formula.groups and name not in formula.predictors]:
        raise InputError(f"--contrast codes a fixed factor, and {quoted(idle[0])} is only a grouping factor.")


def _put_visits_in_order(rows: pd.DataFrame, sheet: Sheet, name: str, notes: list[Finding]) -> None:
    """Labels are read in alphabetical order, which the engines would take for an order that the user had stated."""
    header = find_column(list(sheet.cells.columns), name)
    is_stated = header in sheet.value_labels or sheet.column(header).dtype == "category"
    if is_stated or rows[name].dtype != "category" or sheet.column(header).dtype.kind in "iufmM":
        return
    labels = list(rows[name].cat.categories)
    order = Listing(labels, Basis.NONE).order(labels)
    rows[name] = rows[name].cat.reorder_categories(order.labels)
    if order.is_a_guess and len(labels) > 2:
        text = (
            f"The visits are taken in the order {', '.join(order.labels)}, which decides their correlations. If that "
            f"is not their order in time, number them in column {name}."
        )
        notes.append(caution("visit-order", text))


def _requests(kind: Kind, call: Call, variables: FormulaValues, settings: Settings, ddf: str) -> list[Request]:
    factors, level = list(variables.main_effects), settings.level
    controls = _controls(variables.main_effects, settings)
    if kind is AOV:
        return kind.requests(call, Wanted([], level, ddf))
    if settings.adjust and not factors:
        raise InputError("--adjust is for the differences between a factor's means, and this formula has none.")
    interactions = [term for term in variables.factor_terms if term not in factors]
    return [
        *kind.requests(call, Wanted(factors, level, ddf, adjust=settings.adjust, controls=controls)),
        *(call.request("means", "ls_means", term=term, level=level, ddf=ddf) for term in interactions),
        *(call.request(f"anova_type_{number}", "anova", type=number, ddf=ddf) for number in (1, 2)),
        call.request("covariances", "correlations", ("group", "term", "other")),
    ]


def _controls(levels: Mapping[str, list[str]], settings: Settings) -> dict[str, str]:
    for given in settings.control:
        if not any(given in labels for labels in levels.values()):
            raise InputError(f"The control {quoted(given)} is not a level of any of the formula's fixed factors.")
    for name, labels in levels.items():
        if len(both := [given for given in dict.fromkeys(settings.control) if given in labels]) > 1:
            raise InputError(f"{name} can have one control, and {listed(map(quoted, both))} are given.")
    return {name: given for given in settings.control for name, labels in levels.items() if given in labels}


def _selection(sheet: Sheet, formula: Parts, settings: Settings) -> Selection:
    """With no roles to go by, a column is filled in only if it never changes for a patient, as a covariate is."""
    headers = list(sheet.cells.columns)
    named = dict.fromkeys(name for name in (*formula.predictors, *formula.groups) if name not in formula.response)
    patient = patient_column(headers, settings) if settings.where else None
    outcomes = [find_column(headers, name) for name in formula.response] if settings.where else []
    return select(sheet, settings, patient, [find_column(headers, name) for name in named], outcomes=outcomes)


def _columns(
    sheet: Sheet, formula: Parts, family: Family, settings: Settings, numbers: list[str], notes: list[Finding]
) -> pd.DataFrame:
    """Each column that the formula names, as numbers or labels by the engines' own rule."""
    headers = list(sheet.cells.columns)
    numbers, groups = [*formula.response, *numbers], formula.groups
    valued = set(formula.valued).difference(settings.categorical, settings.contrasts or (), formula.strata)
    columns: dict[str, pd.Series] = {}
    for name in dict.fromkeys([*numbers, *formula.predictors, *groups]):
        header = find_column(headers, name)
        is_lone, may_be_true = name == formula.lone_response, name in (*formula.response, *formula.only_computed)
        if is_lone and (coded := family.read_response(sheet, header, settings, notes)) is not None:
            columns[name] = coded
        elif may_be_true and (truths := read_truths(sheet, header, settings)) is not None:
            columns[name] = truths
        elif name in formula.compared and not looks_numeric(sheet, header, settings):
            columns[name] = read_labels(sheet, header, settings, notes)
        elif name in numbers or (name in valued and is_a_measurement(sheet, header, settings)):
            columns[name] = read_numbers(sheet, header, settings)
        else:
            observed = columns[numbers[0]].notna() if name in groups else None
            columns[name] = read_labels(sheet, header, settings, notes, observed)
        notes += column_doubts(sheet, header, columns[name].dropna() if name in groups else columns[name], settings)
    if formula.visit and (visits := columns[formula.visit]).dtype == "category":
        # The last name in a residual structure is the patient's.
        refuse_split_visits(formula.visit, visits, list(visits.dropna().unique()), columns[groups[-1]])
    if not numbers:
        raise InputError("The left side of the formula names no column.")
    if columns[numbers[0]].dtype != "category":
        refuse_totals(sheet, numbers[0], [find_column(headers, name) for name in groups], columns[numbers[0]])
    return pd.DataFrame(columns)

"""The job for a formula of the user's own, in place of a trial's roles."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ixtrial.data.columns.codebook import read_source
from ixtrial.data.columns.covariates import is_a_measurement, read_truths
from ixtrial.data.columns.labels import read_labels
from ixtrial.data.columns.numbers import looks_numeric, read_numbers
from ixtrial.data.columns.roles import find_column, patient_column
from ixtrial.data.columns.totals_row import refuse_totals
from ixtrial.data.patients.left_out import complete_rows
from ixtrial.data.patients.outcome import is_binary_text, read_events
from ixtrial.data.patients.selection import Selection, select
from ixtrial.data.reading.sheet import Sheet
from ixtrial.engines.comparison.allowances import Units
from ixtrial.engines.kinds import AOV, GLM, GLMER, LMER
from ixtrial.engines.kinds.glm import FAMILIES, OVERDISPERSED
from ixtrial.engines.request import Call, Wanted
from ixtrial.errors import InputError, listed, quoted
from ixtrial.model.contrasts import plain_coding
from ixtrial.settings import Settings
from ixtrial.verification.job import Job, tests_in_words
from pure.entrances.formulas import Matrices, Parts, formula_parts, formula_variables


def formula_job(data: Any, text: str, settings: Settings, options: Mapping[str, Any]) -> Job:
    """`options` are the engines' own, such as weights; `settings.contrasts` is the coding of the factors."""
    roles = "outcome", "intervention", "therapist", "batch", "centre", "covariates", "visit", "visits", "baseline"
    for name in (*roles, "fixed", "trials", "exposure"):
        if getattr(settings, name):
            raise InputError(f"With a formula there is no use for --{name}: the formula says what each column does.")
    if settings.margin or settings.subgroup:
        raise InputError("--margin and --subgroup are for a trial's own model, and not for --formula.")
    if settings.unequal_variances is not None:
        raise InputError("With a formula, ask for unequal variances with --residual, as in --residual 'by(arm)'.")
    if settings.overdispersion and settings.family != "count":
        raise InputError(
            "With a formula, --overdispersion is for counts. Otherwise add a term with a level for each row."
        )
    family = OVERDISPERSED if settings.overdispersion else FAMILIES.get(settings.family or "")
    if misplaced := set(options) & ({"reml", "residual"} if family else {"link", "nagq"}):
        outcome = "a continuous outcome" if family else "--family binary or count"
        raise InputError(f"{listed(sorted(misplaced))} can be given only with {outcome}.")
    # With a formula, events get lme4's own tests unless others are asked for.
    ddf = (
        "asymptotic" if family and settings.ddf == Settings.ddf else settings.df_method(settings.family or "continuous")
    )
    formula, source = formula_parts(text, options.get("residual")), read_source(data, settings)
    selection = _selection(source.sheet, formula, settings)
    notes = [*source.sheet.notes, *selection.notes]
    numbers = [options[name] for name in ("weights", "offset") if options.get(name)]
    every_row = _columns(selection.sheet, formula, settings, numbers, notes)
    complete, left_out = complete_rows(every_row)
    rows = every_row if formula.learns else complete
    contrasts = {
        name: choice
        if isinstance(choice, str)
        else plain_coding(choice, list(complete[name].cat.categories) if name in rows.select_dtypes("category") else [])
        for name, choice in (settings.contrasts or {}).items()
    }
    variables, not_verified = formula_variables(text, rows, contrasts), []
    terms, factors = variables.factor_terms, list(variables.main_effects)
    controls = _controls(variables.main_effects, settings)

    is_regression = bool(formula.groups or family)
    if is_regression:
        if not variables.has_means:
            not_verified.append("Least-squares means: there are none, since a computed factor shares a column.")
        kind = (GLMER if formula.groups else GLM) if family else LMER
        if "nagq" in options and not formula.groups:
            raise InputError("nagq can be given only for a formula with random terms.")
        given = {"contrasts": contrasts, **({"family": family} if family else {}), **options}
        call, level = Call(kind.function, text, given), settings.level
        requests = [
            *kind.requests(call, Wanted(factors, level, ddf, adjust=settings.adjust, controls=controls)),
            *(
                call.request("means", "ls_means", term=term, level=level, ddf=ddf)
                for term in terms
                if term not in factors
            ),
            *(call.request(f"anova_type_{number}", "anova", type=number, ddf=ddf) for number in (1, 2)),
            call.request("covariances", "correlations", ("group", "term", "other")),
        ]
    elif options:
        raise InputError(f"{listed(options)} can be given only for a formula with random terms.")
    else:
        requests = AOV.requests(
            Call(AOV.function, text, {"contrasts": contrasts}), Wanted([], settings.level, settings.ddf)
        )
    description = {
        requests[0].function: text,
        "Factors": listed(rows.select_dtypes("category"), most=50) or "none",
        "Numbers": listed(rows.select_dtypes("number"), most=50),
        "Contrasts": "; ".join(f"{name}: {choice}" for name, choice in contrasts.items()) or "R's default (treatment)",
        **{name.capitalize(): options[name] for name in ("weights", "offset", "residual", "link") if options.get(name)},
    }
    if "nagq" in options:
        description["Quadrature"] = f"{options['nagq']} points"
    if is_regression:
        description["Tests"] = f"{tests_in_words(requests[0], ddf)}, confidence level {settings.level:g}"
    loadings = {}
    if formula.groups:
        loadings = Matrices(
            text, rows, contrasts, options.get("offset"), None, family, options.get("weights")
        ).loadings()
    units = Units(1.0 if family else float(variables.response.std(ddof=1)), loadings, of_a_link=bool(family))
    return Job(source, rows, left_out, requests, units, description, notes, selection, not_verified)


def _controls(levels: Mapping[str, list[str]], settings: Settings) -> dict[str, str]:
    if settings.control and settings.adjust != "dunnett":
        raise InputError("With a formula there is no use for --control, except with --adjust dunnett.")
    for given in settings.control:
        if not any(given in labels for labels in levels.values()):
            raise InputError(f"The control {quoted(given)} is not a level of any of the formula's fixed factors.")
    return {name: given for given in settings.control for name, labels in levels.items() if given in labels}


def _selection(sheet: Sheet, formula: Parts, settings: Settings) -> Selection:
    """With no roles to go by, a column is filled in only if it never changes for a patient, as a covariate is."""
    headers = list(sheet.cells.columns)
    named = dict.fromkeys(name for name in (*formula.predictors, *formula.groups) if name not in formula.response)
    patient = patient_column(headers, settings) if settings.where else None
    return select(sheet, settings, patient, [find_column(headers, name) for name in named])


def _has_labels(sheet: Sheet, name: str, settings: Settings) -> bool:
    """Numbers may be proportions, which go to the engines as they are."""
    return settings.event is not None or not looks_numeric(sheet, name, settings)


def _columns(sheet: Sheet, formula: Parts, settings: Settings, numbers: list[str], notes: list[str]) -> pd.DataFrame:
    """Each column that the formula names, as numbers or labels by the engines' own rule."""
    headers = list(sheet.cells.columns)
    numbers, groups = [*formula.response, *numbers], formula.groups
    valued = set(formula.valued).difference(settings.categorical, settings.contrasts or (), formula.strata)
    columns: dict[str, pd.Series] = {}
    for name in dict.fromkeys([*numbers, *formula.predictors, *groups]):
        header = find_column(headers, name)
        if name == formula.lone_response and settings.family == "binary" and _has_labels(sheet, header, settings):
            outcome, columns[name] = read_events(sheet, header, settings)
            notes.append(f"The event is {name} = {quoted(outcome.event)}, and not {quoted(outcome.other)}.")
        elif name in formula.response and (truths := read_truths(sheet, header, settings)) is not None:
            columns[name] = truths
            if name == formula.lone_response and not settings.family:
                notes.append(f"In {name}, true counts as 1 and false as 0. For a logistic model, give --family binary.")
        elif name == formula.lone_response and not settings.family and is_binary_text(sheet, header, settings):
            raise InputError(
                f"The outcome {quoted(header)} has two labels. For a logistic model, give --family binary."
            )
        elif name in formula.only_computed and (truths := read_truths(sheet, header, settings)) is not None:
            columns[name] = truths
        elif name in formula.compared and not looks_numeric(sheet, header, settings):
            columns[name] = read_labels(sheet, header, settings, notes)
        elif name in numbers or (name in valued and is_a_measurement(sheet, header, settings)):
            columns[name] = read_numbers(sheet, header, settings)
        else:
            observed = columns[numbers[0]].notna() if name in groups else None
            columns[name] = read_labels(sheet, header, settings, notes, observed)
    if not numbers:
        raise InputError("The left side of the formula names no column.")
    if columns[numbers[0]].dtype != "category":
        refuse_totals(sheet, numbers[0], [find_column(headers, name) for name in groups], columns[numbers[0]])
    return pd.DataFrame(columns)

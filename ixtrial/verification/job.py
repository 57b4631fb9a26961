"""What is to be verified: the analysed rows, and the tables to ask of each engine."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ixtrial.comparison.allowances import Units
from ixtrial.engines.formulas import aov_formula, regression_formula, residual_text
from ixtrial.engines.kinds import AOV, LMER
from ixtrial.engines.request import Call, Request, Wanted
from ixtrial.engines.runner import is_iterative
from ixtrial.errors import InputError, listed
from ixtrial.model.contrasts import plain_coding
from ixtrial.preparation.plan import Plan, make_plan
from ixtrial.reading.sheet import Sheet
from ixtrial.reading.source import Source
from ixtrial.trial.codebook import read_source
from ixtrial.trial.covariates import is_a_measurement, read_truths
from ixtrial.trial.labels import read_labels
from ixtrial.trial.left_out import complete_rows
from ixtrial.trial.numbers import read_numbers
from ixtrial.trial.roles import find_column, patient_column
from ixtrial.trial.selection import Selection, select
from ixtrial.trial.settings import DF_METHODS, Settings
from ixtrial.trial.totals_row import refuse_totals
from ixtrial.verification.made_once import made_once
from pure.entrances.formulas import Matrices, Parts, formula_parts, formula_variables


@dataclass(frozen=True, eq=False)
class Job:
    source: Source
    data: pd.DataFrame
    left_out: pd.DataFrame
    requests: list[Request]
    units: Units
    description: dict[str, str]
    notes: list[str]
    selection: Selection
    not_verified: list[str]  # whichever the second source is
    plan: Plan | None = None  # None for a formula of the user's own

    def request(self, table: str) -> Request | None:
        return next((request for request in self.requests if request.table == table), None)


def trial_job(data: Any, settings: Settings) -> Job:
    plan = make_plan(data, settings)
    trial, model = plan.trial, plan.model
    coding = [f"{name}: sum to zero over {', '.join(trial.levels(name))}" for name in model.contrasts]
    weights = [
        f"{name} = ({', '.join(f'{weight:.6g}' for weight in row)})"
        for contrasts in plan.contrasts.values()
        for name, row in contrasts.items()
    ]
    regression = plan.regression_requests()[0]
    description = {"Design": model.name.capitalize(), "Roles": str(trial.roles)}
    if model.strata:
        description["aov"] = aov_formula(model)
    description[regression.function] = regression.formula
    if residual := residual_text(model):
        description["Residual"] = residual
    if trial.visits:
        description["Visits"] = f"{', '.join(trial.visits.labels)}; the primary visit is {trial.visits.primary}"
    if plan.interaction:
        description["Interactions"] = regression_formula(plan.interaction)
    tests = f"REML, {DF_METHODS[settings.ddf]} df" if is_iterative(regression) else "Least squares"
    description |= {"Contrasts": "; ".join(coding + weights), "Tests": f"{tests}, confidence level {settings.level:g}"}
    rows, units = (trial.rows, trial.left_out), Units(trial.outcome_sd)
    return Job(
        trial.source, *rows, plan.requests(), units, description, plan.notes, trial.selection, made_once(plan), plan
    )


def formula_job(data: Any, text: str, settings: Settings, options: Mapping[str, Any]) -> Job:
    """`options` are `lmer`'s reml, weights, offset and residual; `settings.contrasts` is the coding of the factors."""
    roles = "outcome", "intervention", "therapist", "batch", "centre", "covariates", "visit", "visits", "baseline"
    for name in (*roles, "control", "fixed"):
        if getattr(settings, name):
            raise InputError(f"With a formula there is no use for --{name}: the formula says what each column does.")
    if settings.unequal_variances is not None:
        raise InputError("With a formula, ask for unequal variances with --residual, as in --residual 'by(arm)'.")
    formula, source = formula_parts(text, options.get("residual")), read_source(data, settings)
    selection = _selection(source.sheet, formula, settings)
    notes = [*source.sheet.notes, *selection.notes]
    numbers = [options[name] for name in ("weights", "offset") if options.get(name)]
    rows, left_out = complete_rows(_columns(selection.sheet, formula, settings, numbers, notes))
    contrasts = {
        name: choice
        if isinstance(choice, str)
        else plain_coding(choice, list(rows[name].cat.categories) if name in rows.select_dtypes("category") else [])
        for name, choice in (settings.contrasts or {}).items()
    }
    variables, not_verified = formula_variables(text, rows, contrasts), []
    terms, factors = variables.factor_terms, variables.main_effects

    if formula.groups:
        if terms and not variables.has_means:
            not_verified.append("Least-squares means: there are none, since a column is both a factor and a number.")
            terms, factors = [], []
        call, level, ddf = Call(LMER.function, text, {"contrasts": contrasts, **options}), settings.level, settings.ddf
        requests = [
            *LMER.requests(call, Wanted(factors, level, ddf, adjust=settings.adjust)),
            *(
                call.request("means", "ls_means", term=term, level=level, ddf=ddf)
                for term in terms
                if term not in factors
            ),
            *(call.request(f"anova_type_{kind}", "anova", type=kind, ddf=ddf) for kind in (1, 2)),
            call.request("covariances", "correlations", ("group", "term", "other")),
        ]
    elif options:
        raise InputError(f"{listed(options)} can be given only for a formula with random terms.")
    else:
        requests = AOV.requests(
            Call(AOV.function, text, {"contrasts": contrasts}), Wanted([], settings.level, settings.ddf)
        )
    method = f"{'REML' if options.get('reml', True) else 'ML'}, {DF_METHODS[settings.ddf]} df"
    description = {
        requests[0].function: text,
        "Factors": listed(rows.select_dtypes("category"), most=50) or "none",
        "Numbers": listed(rows.select_dtypes("number"), most=50),
        "Contrasts": "; ".join(f"{name}: {choice}" for name, choice in contrasts.items()) or "R's default (treatment)",
        **{name.capitalize(): options[name] for name in ("weights", "offset", "residual") if options.get(name)},
        **({"Tests": f"{method}, confidence level {settings.level:g}"} if formula.groups else {}),
    }
    loadings = Matrices(text, rows, contrasts, options.get("offset")).loadings() if formula.groups else {}
    units = Units(float(variables.response.std(ddof=1)), loadings)
    return Job(source, rows, left_out, requests, units, description, notes, selection, not_verified)


def _selection(sheet: Sheet, formula: Parts, settings: Settings) -> Selection:
    """With no roles to go by, a column is filled in only if it never changes for a patient, as a covariate is."""
    headers = list(sheet.cells.columns)
    named = dict.fromkeys(name for name in (*formula.predictors, *formula.groups) if name not in formula.response)
    patient = patient_column(headers, settings) if settings.where else None
    return select(sheet, settings, patient, [find_column(headers, name) for name in named])


def _columns(sheet: Sheet, formula: Parts, settings: Settings, numbers: list[str], notes: list[str]) -> pd.DataFrame:
    """Each column that the formula names, as numbers or labels by the engines' own rule."""
    headers = list(sheet.cells.columns)
    numbers, groups = [*formula.response, *numbers], formula.groups
    valued = set(formula.valued).difference(settings.categorical, settings.contrasts or (), formula.strata)
    columns: dict[str, pd.Series] = {}
    for name in dict.fromkeys([*numbers, *formula.predictors, *groups]):
        header = find_column(headers, name)
        if name in formula.only_computed and (truths := read_truths(sheet, header, settings)) is not None:
            columns[name] = truths
        elif name in numbers or (name in valued and is_a_measurement(sheet, header, settings)):
            columns[name] = read_numbers(sheet, header, settings)
        else:
            observed = columns[numbers[0]].notna() if name in groups else None
            columns[name] = read_labels(sheet, header, settings, notes, observed)
    if not numbers:
        raise InputError("The left side of the formula names no column.")
    refuse_totals(sheet, numbers[0], [find_column(headers, name) for name in groups], columns[numbers[0]])
    return pd.DataFrame(columns)

"""What can be analysed as it stands, but may well be a mistake, and so gets a note."""

from __future__ import annotations

import re
from collections.abc import Iterator

import pandas as pd

from ixtrial.data.columns.roles import Roles
from ixtrial.data.reading.sheet import Sheet
from ixtrial.errors import listed, quoted
from ixtrial.settings import Settings
from ixtrial.unsupported import ORDINAL, TIME_TO_EVENT, WITH_VISITS

USUAL_CODES = (-9999, -999, -99, -9, 99, 999, 9999)
DURATION = re.compile(r"time|surv|(?:^|[^a-z])(?:days|weeks|months|years|tte|os|pfs|aval)(?:$|[^a-z])", re.IGNORECASE)
CENSORING = re.compile(r"cens|cnsr|^(?:status|event|died|dead|death)$", re.IGNORECASE)
UNKNOWN = re.compile(r"-9+|9{3,}|unknown|not known|not recorded", re.IGNORECASE)


def suspicions(patients: pd.DataFrame, outcomes: pd.Series, roles: Roles, settings: Settings) -> Iterator[str]:
    yield from _codes(outcomes.to_frame(roles.outcome))
    yield from _codes(patients.drop(columns=roles.outcome))
    yield from _slips(patients, roles)
    for name in roles.covariates:
        labels = list(patients[name].cat.categories) if patients[name].dtype == "category" else []
        if len(labels) > 6 and not settings.categorical and all(label[0].isdigit() for label in labels):
            yield (
                f"The covariate {name} holds text such as {quoted(labels[0])}, so it is categorical, with "
                f"{len(labels)} levels. If it is a measurement, remove the units."
            )


def outcome_cautions(sheet: Sheet, outcomes: pd.Series, roles: Roles, settings: Settings) -> Iterator[str]:
    """For an outcome that is analysed as a measurement only because nothing else was said."""
    if settings.family:
        return
    if outcomes.nunique() == 2:
        remedy = WITH_VISITS if settings.has_visits else "For a logistic model, give --family binary."
        yield (
            f"The outcome {roles.outcome} takes only two values, but the model is for a continuous outcome. {remedy} "
            "To keep this model, give --family continuous."
        )
    elif (named := sheet.value_labels.get(roles.outcome, {})) and outcomes.isin(list(named)).all():
        codes = listed(f"{code:g} = {quoted(named[code])}" for code in sorted(outcomes.unique()))
        yield (
            f"Every value of the outcome {roles.outcome} is a labelled code ({codes}), and the codes were analysed as "
            f"measurements. If one means missing, declare it with --missing. {ORDINAL} To keep this model, give "
            "--family continuous."
        )
    elif DURATION.search(roles.outcome) and outcomes.min() >= 0:
        for name, column in sheet.other_columns([column for _, column in roles.pairs()]):
            if CENSORING.search(name) and column.nunique() == 2:
                yield (
                    f"The outcome {roles.outcome} was analysed as a measurement, which is wrong if column {name} says "
                    f"that some times are censored. {TIME_TO_EVENT} If none is, give --family continuous."
                )
                return


def _codes(patients: pd.DataFrame) -> Iterator[str]:
    for name, values in patients.select_dtypes("number").items():
        rest = values[~values.isin(USUAL_CODES)]
        for code in set(values[values.isin(USUAL_CODES)]):
            if len(rest) > 1 and abs(code - rest.mean()) > 5 * rest.std():
                yield (
                    f"Column {name} has {code:g} in row {listed(values.index[values == code])}, far from its other "
                    f"values. It was analysed as a number; if it means missing, give --missing {code:g}."
                )
    for name, values in patients.select_dtypes("category").items():
        for label in filter(UNKNOWN.fullmatch, values.cat.categories if values.cat.categories.size < 500 else ()):
            yield f"{quoted(label)} in column {name} is analysed as a level. If it means missing, give it as --missing."


def _slips(patients: pd.DataFrame, roles: Roles) -> Iterator[str]:
    """A mistyped label makes a level of its own, with a patient or two."""
    for name in roles.factors:
        sizes = patients[name].value_counts()
        if len(rare := sizes.index[(sizes <= 2) & (6 * sizes <= sizes.median())]):
            first = patients.index[patients[name] == rare[0]][0]
            yield (
                f"Column {name} has {listed(map(quoted, rare))} for only one or two patients (see row {first}), where "
                f"{sizes.median():g} is usual. Each is analysed as a level of its own: check that it is not mistyped."
            )

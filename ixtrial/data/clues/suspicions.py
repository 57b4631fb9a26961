"""What can be analysed as it stands, but may well be a mistake, and so gets a note."""

from __future__ import annotations

import re
from collections.abc import Iterator

import pandas as pd

from ixtrial.data.columns.roles import Roles
from ixtrial.errors import listed, quoted
from ixtrial.findings import Finding, note
from ixtrial.settings import Settings

USUAL_CODES = (-9999, -999, -99, -9, 99, 999, 9999)
UNKNOWN = re.compile(r"-9+|9{3,}|unknown|not known|not recorded", re.IGNORECASE)


def suspicions(patients: pd.DataFrame, outcomes: pd.Series, roles: Roles, settings: Settings) -> Iterator[Finding]:
    yield from _codes(outcomes.to_frame(roles.outcome))
    yield from _codes(patients.drop(columns=roles.outcome))
    yield from _slips(patients, roles)
    for name in roles.covariates:
        labels = list(patients[name].cat.categories) if patients[name].dtype == "category" else []
        if len(labels) > 6 and not settings.categorical and all(label[0].isdigit() for label in labels):
            yield (
                note(
                    "covariate-with-units",
                    f"The covariate {name} holds text such as {quoted(labels[0])}, so it is categorical, with "
                    f"{len(labels)} levels. If it is a measurement, remove the units.",
                )
            )


def _codes(patients: pd.DataFrame) -> Iterator[Finding]:
    for name, values in patients.select_dtypes("number").items():
        rest = values[~values.isin(USUAL_CODES)]
        for code in set(values[values.isin(USUAL_CODES)]):
            if len(rest) > 1 and abs(code - rest.mean()) > 5 * rest.std():
                yield (
                    note(
                        "missing-code",
                        f"Column {name} has {code:g} in row {listed(values.index[values == code])}, far from its other "
                        f"values. It was analysed as a number; if it means missing, give --missing {code:g}.",
                    )
                )
    for name, values in patients.select_dtypes("category").items():
        for label in filter(UNKNOWN.fullmatch, values.cat.categories if values.cat.categories.size < 500 else ()):
            yield note(
                "missing-label",
                f"{quoted(label)} in column {name} is analysed as a level. If it means missing, give it as --missing.",
            )


def _slips(patients: pd.DataFrame, roles: Roles) -> Iterator[Finding]:
    """A mistyped label makes a level of its own, with a patient or two."""
    for name in roles.factors:
        sizes = patients[name].value_counts()
        if len(rare := sizes.index[(sizes <= 2) & (6 * sizes <= sizes.median())]):
            first = patients.index[patients[name] == rare[0]][0]
            yield (
                note(
                    "rare-label",
                    f"Column {name} has {listed(map(quoted, rare))} for only one or two patients (see row {first}), "
                    f"where {sizes.median():g} is usual. Each is analysed as a level of its own: check that it is not "
                    "mistyped.",
                )
            )

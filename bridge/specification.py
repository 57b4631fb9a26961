"""Everything that R needs to fit a model, as plain values. r_scripts/model.R reads it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bridge import columns
from bridge.arguments import vectors
from bridge.errors import ModelError
from bridge.formula import check_formula, safe_name
from bridge.kinds import Kind
from bridge.options import Contrasts

_CODINGS = ("treatment", "sum", "helmert", "poly")


@dataclass(frozen=True)
class Specification:
    formula: str
    """As the user wrote it."""
    plain: dict[str, Any]
    """What R receives. It holds its own copy of the data, so a refit is the same fit."""
    roles: dict[str, set[str]]
    """The formula's roles for each column, and also weights and offset. R's columns start with these."""
    index: pd.Index
    """Of the rows used."""
    notes: tuple[str, ...]


def specify(kind: Kind, formula: str, data: pd.DataFrame, **given: Any) -> Specification:
    """Returns the checked model with its complete rows. `given` are the options of the kind's function."""
    options = kind.check_options(**given)
    checked = check_formula(formula, kind.grammar, options.waives)
    roles = checked.roles
    plain: dict[str, Any] = {"engine": kind.name, "formula": checked.safe, **options.settings}
    for role, name in options.columns.items():
        roles.setdefault(name, set()).add(role)
        plain[role] = safe_name(list(roles).index(name))

    codings = _codings(options.contrasts, data)
    used = columns.select(data, roles)
    residual = columns.select(data, options.residual)
    complete = columns.complete_rows([*used.values(), *residual.values()], len(data))
    if not complete.any():
        raise ModelError("no row has a value in every column of the model")
    plain["columns"] = tuple(
        _column(name, values[complete], roles[name], codings.get(name)) for name, values in used.items()
    )
    if residual:
        # These are columns of their own, so that a number can be a factor here and a covariate in the formula.
        plain["residual"] = [safe_name(len(used) + place) for place in range(len(residual))]
        plain["columns"] += tuple(_column(name, values[complete], {"group"}, None) for name, values in residual.items())
    notes = tuple(
        f"The contrasts for {name!r} were ignored: it is not in the model." for name in codings if name not in roles
    )
    return Specification(formula, plain, roles, data.index[complete], notes)


def _codings(contrasts: Contrasts, data: pd.DataFrame) -> dict[str, Any]:
    if contrasts is None:
        return {}
    if not isinstance(contrasts, Mapping):
        raise ModelError("contrasts must map column names to contrasts")
    columns.select(data, contrasts)
    codings: dict[str, Any] = {}
    for name, contrast in contrasts.items():
        if not isinstance(contrast, str):
            codings[name] = vectors(contrast, f"the contrasts for {name!r}", by_column=True)
        elif contrast in _CODINGS:
            codings[name] = contrast
        else:
            raise ModelError(f"unknown contrast {contrast!r} for {name!r}; use {', '.join(_CODINGS)} or weights")
    return codings


def _column(name: str, values: pd.Series, roles: set[str], contrast: Any) -> dict[str, Any]:
    column: dict[str, Any] = {"name": columns.checked_text(name)}
    is_factor = contrast is not None or "stratum" in roles or roles == {"group"} or columns.holds_labels(values)
    if not is_factor or roles & {"response", "weights", "offset"}:
        column["values"] = columns.numbers(name, values)
        if "weights" in roles and min(column["values"]) <= 0:
            raise ModelError(f"the weights in column {name!r} must be positive")
        return column
    column["values"], column["levels"] = columns.factor(values)
    if len(column["levels"]) == 1:
        raise ModelError(f"column {name!r} has only one level, {column['levels'][0]!r}, in the rows used")
    if contrast is not None:
        column["contrast"] = contrast
    return column

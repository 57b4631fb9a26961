"""Everything that R needs to fit a model, as plain values. r_scripts/model.R reads it."""

from array import array
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bridge import columns
from bridge.errors import ModelError
from bridge.formula import Need, Use, check_formula, safe_name
from bridge.frames import Frame
from bridge.kinds import Kind
from bridge.options import Contrasts
from bridge.visits import visit_order
from bridge.weights import vectors

_CODINGS = ("treatment", "sum", "helmert", "poly")


@dataclass(frozen=True)
class Variable:
    """One of R's columns. A column of the data gives two if it is a number in one place and a label in another."""

    column: str
    title: str
    is_factor: bool


@dataclass(frozen=True)
class Specification:
    formula: str
    """As the user wrote it."""
    plain: dict[str, Any]
    """What R receives. It holds its own copy of the data, so a refit is the same fit."""
    uses: dict[Variable, list[Use]]
    """In the order of R's columns."""
    complete: np.ndarray
    """A mask of the rows used."""
    index: pd.Index
    """Of the rows used."""
    notes: tuple[str, ...]


def specify(kind: Kind, formula: str, data: Any, **given: Any) -> Specification:
    """Returns the checked model with its complete rows. `given` are the options of the kind's function."""
    options = kind.check_options(**given)
    checked = check_formula(formula, kind.grammar, options.waives)
    extras = [Use(name, role, Need.NUMBERS) for role, name in options.columns.items()]
    errors = options.residual
    residual = {name: Use(name, "residual", Need.LABELS) for name in (*errors.by, *errors.visit, *errors.patient)}
    every_use = [*checked.uses, *extras, *residual.values()]

    frame = Frame(data)
    used = frame.select(dict.fromkeys(use.column for use in every_use))
    codings = _codings(options.contrasts)
    ignored = [name for name in codings if name not in (use.title for use in checked.uses if use.role != "response")]
    frame.select(ignored)
    complete = columns.complete_rows(used.values(), len(frame.index))
    if not complete.any():
        raise ModelError("no row has a value in every column of the model")

    kinds = {name: columns.kind_of(values) for name, values in used.items()}
    declared = {*codings, *(use.title for use in every_use if use.role == "stratum")}.difference(ignored)
    variables = {use: _variable(use, kinds[use.column], use.column in declared) for use in every_use}
    uses: dict[Variable, list[Use]] = {}
    for use, variable in variables.items():
        uses.setdefault(variable, []).append(use)
    names = {use: safe_name(list(uses).index(variable)) for use, variable in variables.items()}

    plain: dict[str, Any] = {"engine": kind.name, "formula": checked.safe(names), **options.settings}
    plain |= {use.role: names[use] for use in extras}
    if errors.by:
        plain["residual"] = [names[residual[name]] for name in errors.by]
    plain["columns"] = tuple(
        _column(variable, places, used[variable.column], complete, codings.get(variable.title))
        for variable, places in uses.items()
    )
    if errors.structure:
        (visit,) = errors.visit
        levels = plain["columns"][list(uses).index(variables[residual[visit]])]["levels"]
        plain["visits"] = {
            "structure": errors.structure,
            "visit": names[residual[visit]],
            "order": visit_order(visit, used[visit], levels, errors.structure),
            "patient": [names[residual[name]] for name in errors.patient],
        }
    notes = [f"The contrasts for {name!r} were ignored: it is not in the model." for name in ignored]
    for name in dict.fromkeys(use.column for use in every_use if use.need is Need.ANYTHING):
        if kinds[name] == columns.TEXT_AND_CODES and name not in declared:
            notes.append(f"Column {name!r} mixes text and numbers, so it is a factor.")
    return Specification(formula, plain, uses, complete, frame.index[complete], tuple(notes))


def _variable(use: Use, kind: str, is_declared: bool) -> Variable:
    """`is_declared` says that contrasts or Error() make the column a factor, whatever it holds."""
    if use.need in (Need.ANYTHING, Need.LABELS):
        return Variable(use.column, use.title, use.need is Need.LABELS or is_declared or kind in columns.LABELS)
    if use.in_factor or (is_declared and kind != columns.BOOLEANS):
        raise ModelError(f"{use.title!r} is a factor, so it cannot stand where a number is needed")
    return Variable(use.column, use.title, is_factor=False)


def _codings(contrasts: Contrasts) -> dict[str, Any]:
    if contrasts is None:
        return {}
    if not isinstance(contrasts, Mapping):
        raise ModelError("contrasts must map column names to contrasts")
    codings: dict[str, Any] = {}
    for name, contrast in contrasts.items():
        if not isinstance(contrast, str):
            codings[str(name)] = vectors(contrast, f"the contrasts for {name!r}", by_column=True)
        elif contrast.removeprefix("contr.") in _CODINGS:
            codings[str(name)] = contrast.removeprefix("contr.")
        else:
            raise ModelError(f"unknown contrast {contrast!r} for {name!r}; use {', '.join(_CODINGS)} or weights")
    return codings


def _column(
    variable: Variable, uses: list[Use], values: pd.Series, complete: np.ndarray, contrast: Any
) -> dict[str, Any]:
    name = variable.column
    column: dict[str, Any] = {"name": columns.checked_text(variable.title)}
    if variable.title != name:
        column["source"] = name
    if not variable.is_factor:
        column["values"] = as_numbers(variable, uses, values, complete)
        if any(use.role == "weights" for use in uses) and min(column["values"]) <= 0:
            raise ModelError(f"the weights in column {name!r} must be positive")
        return column
    column["values"], column["levels"] = columns.factor(name, values[complete])
    if len(column["levels"]) == 1 and any(use.role in ("fixed", "slope") for use in uses):
        raise ModelError(f"column {name!r} has only one level, {column['levels'][0]!r}, in the rows used")
    if contrast is not None:
        column["contrast"] = contrast
    return column


def as_numbers(variable: Variable, uses: list[Use], values: pd.Series, rows: np.ndarray) -> array:
    """Returns these rows as doubles. All its rows decide what a column holds, whatever another column lacks."""
    columns.require_numbers(variable.column, values, all(use.need is Need.OPERANDS for use in uses))
    return columns.numbers(variable.column, values[rows])

"""Everything that R needs to fit a model, as plain values. r_scripts/runtime/model.R reads it."""

from array import array
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bridge import columns
from bridge.columns import Frame
from bridge.errors import ModelError
from bridge.fits.inputs.kinds import Kind
from bridge.fits.inputs.options import Contrasts, Options
from bridge.fits.inputs.vectors import vectors
from bridge.formula.expression_reader import CODINGS
from bridge.formula.expressions import Column, columns_in, title
from bridge.formula.grammar import Formula, check_formula
from bridge.formula.residual import order_notes, visit_order
from bridge.formula.uses import Computed, Need, Use, Variable
from bridge.formula.variables import Variables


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


def specify(kind: Kind, formula: str, data: Any, options: Options) -> Specification:
    """Returns the checked model with its complete rows."""
    checked = check_formula(formula, kind.grammar, options.waives)
    errors = options.residual
    in_formula = [name for each in checked.appearances for name in columns_in(each.node)]
    frame = Frame(data)
    used = frame.select(
        dict.fromkeys([*in_formula, *options.columns.values(), *errors.by, *errors.visit, *errors.patient])
    )
    complete = columns.complete_rows(used.values(), len(frame.index))
    if not complete.any():
        raise ModelError("no row has a value in every column of the model")

    contents = {name: columns.content_of(values) for name, values in used.items()}
    codings = _codings(options.contrasts)
    ignored = _absent(codings, checked, contents, kind.grammar.takes_events)
    frame.select(ignored)
    codings = {name: coding for name, coding in codings.items() if name not in ignored}
    strata = [each.node for each in checked.appearances if each.role == "stratum"]
    declared = {*codings, *(node.name for node in strata if isinstance(node, Column))}
    variables = Variables(contents, declared, kind.grammar.takes_events)

    plain: dict[str, Any] = {"kind": kind.name, "formula": variables.safe_formula(checked), **options.settings}
    plain |= {role: variables.column(Use(name, role, Need.NUMBERS)) for role, name in options.columns.items()}
    plain |= _residual(options, variables, used, complete)
    plain["columns"] = tuple(
        _column(variable, uses, used[variable.column], complete) | _coding(variable, variables, codings)
        for variable, uses in variables.uses.items()
    )
    if variables.computed:
        plain["computed"] = tuple(
            each.plain() | {"roles": sorted(roles)} | _coding(each, variables, codings)
            for each, roles in variables.computed.items()
        )
    notes = [f"The contrasts for {name!r} were ignored: it is not in the model." for name in ignored]
    for name in dict.fromkeys(use.column for use in variables.every_use if use.need is Need.ANYTHING):
        if contents[name] == columns.TEXT_AND_CODES and name not in declared:
            notes.append(f"Column {name!r} mixes text and numbers, so it is a factor.")
    if errors.structure:
        (visit,) = errors.visit
        _, levels = columns.factor(visit, used[visit][complete])
        notes += order_notes(visit, used[visit], levels, errors.structure)
    return Specification(formula, plain, variables.uses, complete, frame.index[complete], tuple(notes))


def _absent(codings: dict[str, Any], checked: Formula, contents: dict[str, str], takes_events: bool) -> list[str]:
    """Returns the names in `codings` that are neither a variable on the right, nor a column taken as it is there."""
    variables = Variables(contents, set(codings), takes_events)
    right = [each for each in checked.appearances if each.role not in ("response", "count")]
    for each in right:
        variables.safe_name(each)
    present = {title(each.node) for each in right}
    present |= {use.column for use in variables.every_use if use.need is not Need.LABELS}
    return [name for name in codings if name not in present]


def _residual(
    options: Options, variables: Variables, used: dict[str, pd.Series], complete: np.ndarray
) -> dict[str, Any]:
    def safe(names: tuple[str, ...]) -> list[str]:
        return [variables.column(Use(name, "residual", Need.LABELS)) for name in names]

    errors = options.residual
    plain: dict[str, Any] = {"residual": safe(errors.by)} if errors.by else {}
    if errors.structure:
        (visit,) = errors.visit
        _, levels = columns.factor(visit, used[visit][complete])
        plain["visits"] = {
            "structure": errors.structure,
            "visit": safe(errors.visit)[0],
            "order": visit_order(visit, used[visit], levels, errors.structure),
            "patient": safe(errors.patient),
        }
    return plain


def _coding(variable: Variable | Computed, variables: Variables, codings: dict[str, Any]) -> dict[str, Any]:
    """As in R, the contrasts argument codes only the fixed terms, and C() codes random slopes too."""
    roles = variables.roles_of(variable)
    plain = {}
    if variable.coding and "slope" in roles:
        plain["slope_contrast"] = variable.coding
    if variable.coding and "fixed" in roles:
        plain["contrast"] = variable.coding
    if variable.title in codings and variable.is_factor:
        plain["contrast"] = codings[variable.title]
    elif variable.title in codings and isinstance(variable, Computed) and "fixed" in roles:
        raise ModelError(f"{variable.title} is not a factor, so it takes no contrasts")
    return plain


def _codings(contrasts: Contrasts) -> dict[str, Any]:
    if contrasts is None:
        return {}
    if not isinstance(contrasts, Mapping):
        raise ModelError("contrasts must map column names to contrasts")
    codings: dict[str, Any] = {}
    for name, contrast in contrasts.items():
        if not isinstance(contrast, str):
            codings[str(name)] = vectors(contrast, f"the contrasts for {name!r}", by_column=True)
        elif contrast.removeprefix("contr.") in CODINGS:
            codings[str(name)] = contrast.removeprefix("contr.")
        else:
            raise ModelError(f"unknown contrast {contrast!r} for {name!r}; use {', '.join(CODINGS)} or weights")
    return codings


def _column(variable: Variable, uses: list[Use], values: pd.Series, complete: np.ndarray) -> dict[str, Any]:
    name = variable.column
    column: dict[str, Any] = {"name": columns.checked_text(variable.title)}
    if variable.title != name:
        column["source"] = name
    if variable.is_factor:
        column["values"], column["levels"] = columns.factor(name, values[complete])
        if len(column["levels"]) == 1 and any(use.role in ("fixed", "slope") and not use.is_input for use in uses):
            raise ModelError(f"column {name!r} has only one level, {column['levels'][0]!r}, in the rows used")
    else:
        column["values"] = as_numbers(variable, uses, values, complete)
        if any(use.role == "weights" for use in uses) and min(column["values"]) <= 0:
            raise ModelError(f"the weights in column {name!r} must be positive")
    if any(use.is_input for use in uses) and not complete.all():
        column |= _left_out(name, values[~complete], column.get("levels"))
    return column


def _left_out(name: str, values: pd.Series, levels: list[str] | None) -> dict[str, Any]:
    """Returns a column's values in the incomplete rows, from which functions such as scale() learn too."""
    numbers = np.full(len(values), np.nan)
    has_value = columns.present(values)
    if levels is None:
        numbers[has_value] = values[has_value].to_numpy(dtype=np.float64)
        return {"left_out": columns.doubles(numbers)}
    numbers[has_value], every_level = columns.factor(name, values[has_value], levels)
    return {"left_out": columns.doubles(numbers), "other_levels": every_level[len(levels) :]}


def as_numbers(variable: Variable, uses: list[Use], values: pd.Series, rows: np.ndarray) -> array:
    """Returns these rows as doubles. All its rows decide what a column holds, whatever another column lacks."""
    columns.require_numbers(variable.column, values, all(use.need is Need.OPERANDS for use in uses))
    return columns.numbers(variable.column, values[rows])

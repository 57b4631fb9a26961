"""Write one R script that reproduces R's side without Python."""

import inspect
from array import array
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Protocol

import pandas as pd

import r_scripts
from bridge.columns import Frame, checked_text
from bridge.errors import ModelError
from bridge.fits.generalised import glm, glmer
from bridge.fits.inputs.kinds import KINDS, sources
from bridge.fits.inputs.specification import specify
from bridge.fits.linear import lm, lmer
from bridge.fits.strata import aov, multistratum

# A request means what the same call would, so its parameters and their defaults are read from these and their fits.
_FUNCTIONS = {function.__name__: function for function in (aov, multistratum, lm, lmer, glm, glmer)}
_WIDTH = 100
_ESCAPES = {'"': '\\"', "\\": "\\\\", "\n": "\\n", "\r": "\\r", "\t": "\\t"}
_PREAMBLE = """\
# Reproduces the R side of an ixtrial analysis. It needs R and lmerTest.
#
#   Rscript this-script.R [results.csv]
#
# The paper's calls come first. The models and tables of this analysis are at the end.

# A .Rprofile may have defined names that would mask R's own.
rm(list = ls(all.names = TRUE))
"""


class Request(Protocol):
    """One table of one model."""

    @property
    def table(self) -> str:
        """Returns the table's name in the results file."""

    @property
    def function(self) -> str:
        """Returns the kind of model, such as lmer."""

    @property
    def formula(self) -> str:
        """Returns the model's formula."""

    @property
    def options(self) -> Mapping[str, Any]:
        """Returns the function's other arguments."""

    @property
    def method(self) -> str:
        """Returns the table method, such as anova."""

    @property
    def arguments(self) -> Mapping[str, Any]:
        """Returns the method's arguments."""

    @property
    def keys(self) -> Sequence[str]:
        """Returns the columns that name a row."""


def script(
    requests: Iterable[Request],
    data: pd.DataFrame,
    data_file: str = "data.csv",
    results_file: str = "r-results.csv",
) -> str:
    """Returns an R script that reads `data_file` beside it and writes the requested tables to `results_file`."""
    models: list[dict[str, Any]] = []
    tables: list[dict[str, Any]] = []
    for request in requests:
        arguments = _arguments(request)
        model = _model(request, data)
        if model not in models:
            models.append(model)
        tables.append(
            {
                "table": request.table,
                "model": models.index(model) + 1,
                "method": request.method,
                "arguments": arguments,
                "keys": ["term"] if request.method == "criterion" else list(request.keys),
            }
        )
        # A request may also have `columns`: the only ones wanted, each with the name that it is to have.
        if wanted := getattr(request, "columns", None):
            tables[-1] |= {"only": list(wanted), "called": list(wanted.values())}
    names = [*sources(*(KINDS[model["kind"]] for model in models)), "runtime/standalone"]
    driver = (
        "# In each formula, v1_ is the first of that model's columns, v2_ the second, and so on.\n"
        f"specifications <- {literal(tuple(models))}\n\n"
        f"requests <- {literal(tuple(tables))}\n\n"
        f"reproduce(specifications, requests, {literal(str(data_file))}, {literal(str(results_file))})\n"
    )
    sections = {f"{name}.R": r_scripts.path(name).read_text(encoding="utf-8") for name in names}
    sections["This analysis"] = driver
    return "\n".join([_PREAMBLE, *(f"# ---- {title} ----\n\n{code}" for title, code in sections.items())])


def _arguments(request: Request) -> dict[str, Any]:
    if request.function not in KINDS or request.method not in KINDS[request.function].tables:
        raise ModelError(f"a script cannot make the table {request.method!r} of {request.function!r}")
    fit_class = inspect.get_annotations(_FUNCTIONS[request.function], eval_str=True)["return"]
    # The criterion is an attribute of a fit, and a script predicts only the rows used.
    method = (lambda: None) if request.method == "criterion" else getattr(fit_class, request.method)
    try:
        given = _signature(method, without=("self", "data", "allow_new_levels")).bind(**request.arguments)
    except TypeError as error:
        raise ModelError(f"{request.method}: {error}") from None
    given.apply_defaults()
    return getattr(KINDS[request.function].checks, request.method)(**given.arguments) if given.arguments else {}


def _signature(function: Callable[..., Any], without: tuple[str, ...]) -> inspect.Signature:
    parameters = inspect.signature(function).parameters.values()
    return inspect.Signature([parameter for parameter in parameters if parameter.name not in without])


def _model(request: Request, data: pd.DataFrame) -> dict[str, Any]:
    kind = KINDS[request.function]
    signature = _signature(_FUNCTIONS[kind.name], without=("formula", "data"))
    if unknown := sorted(set(request.options) - set(signature.parameters)):
        raise ModelError(f"{kind.name} has no option {unknown[0]!r}")
    given = signature.bind(**request.options)
    given.apply_defaults()
    plain = specify(kind, request.formula, data, kind.check_options(**given.arguments)).plain
    return {"title": request.formula, **plain, "columns": tuple(_described(each, data) for each in plain["columns"])}


def _described(column: dict[str, Any], data: pd.DataFrame) -> dict[str, Any]:
    """Returns a column without its values, which the script reads from the data file."""
    name = column.get("source", column["name"])
    has_empty_label = "" in (*column.get("levels", ()), *column.get("other_levels", ()))
    if has_empty_label and Frame(data).select([name])[name].isna().any():
        raise ModelError(f"column {name!r} has both missing values and an empty label, which a CSV file confuses")
    return {key: item for key, item in column.items() if key not in ("values", "left_out")}


def literal(value: Any, indent: str = "") -> str:
    """Returns R code for a plain value. It is ASCII, so that it parses alike in every locale."""
    if isinstance(value, str):
        return '"' + "".join(map(_escaped, checked_text(value))) + '"'
    if isinstance(value, bool):
        return "TRUE" if value else "FALSE"
    if isinstance(value, int | float):
        return repr(value).removesuffix(".0")
    inner = indent + "  "
    if isinstance(value, dict):
        items = [f"{name} = {literal(item, inner)}" for name, item in value.items()]
    else:
        items = [literal(item, inner) for item in value]
    is_vector = isinstance(value, list | array)
    if is_vector and not items:
        return "character()"
    opening = "c(" if is_vector else "list("
    line = f"{opening}{', '.join(items)})"
    if len(inner + line) <= _WIDTH and "\n" not in line:
        return line
    body = f",\n{inner}".join(_filled(items, _WIDTH - len(inner)) if is_vector else items)
    return f"{opening}\n{inner}{body}\n{indent})"


def _filled(items: list[str], width: int) -> list[str]:
    lines = items[:1]
    for item in items[1:]:
        if len(lines[-1]) + len(item) + 3 <= width:
            lines[-1] += f", {item}"
        else:
            lines.append(item)
    return lines


def _escaped(character: str) -> str:
    if character in _ESCAPES:
        return _ESCAPES[character]
    if " " <= character <= "~":
        return character
    return f"\\u{ord(character):04x}" if ord(character) <= 0xFFFF else f"\\U{ord(character):08x}"

"""Further tables to verify, each written as a call of the fit's method. The text is read as data, and is never run."""

from __future__ import annotations

import ast
import inspect
import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from ixtrial.engines.request import Call
from ixtrial.engines.runner import Runner
from ixtrial.errors import InputError, listed, quoted
from ixtrial.verification.job import Job

# Each method, and the columns that name its rows.
METHODS = {
    **dict.fromkeys(("ls_means", "trends", "contest", "confint", "icc", "r2"), ("term",)),
    "coef": ("group", "level", "term"),
    "predict": ("row",),
    "refit": ("run", "term"),
}
MAX_LENGTH = 10_000
MOST_REFITS = 20
WORDS = {"TRUE": True, "FALSE": False}


def with_further(job: Job, also: str | Sequence[str], pure: Runner) -> Job:
    texts = list(dict.fromkeys(str(text).strip() for text in ([also] if isinstance(also, str) else also)))
    if not texts:
        return job
    main = job.request("coefficients")
    if main is None:
        raise InputError("--also is for a regression, and this formula is analysed by aov.")
    fit, call = pure.fit(main), Call(main.function, main.formula, main.options)
    requests = []
    for text in texts:
        method, positional, named = _read(text)
        if method not in METHODS or not hasattr(fit, method):
            known = listed((name for name in METHODS if hasattr(fit, name)), most=len(METHODS))
            raise InputError(f"--also {quoted(text)}: for this model, the choices are {known}.")
        try:
            arguments = _arguments(fit, method, positional, named, main.arguments)
        except TypeError as error:
            raise InputError(f"--also {quoted(text)}: {error}.") from None
        keys = (*METHODS[method], "by") if arguments.get("by") is not None else METHODS[method]
        requests.append(call.request(text if positional or named else method, method, keys, **arguments))
    return replace(job, requests=[*job.requests, *requests])


def _read(text: str) -> tuple[str, list[Any], dict[str, Any]]:
    try:
        tree = ast.parse(text, mode="eval").body if len(text) <= MAX_LENGTH else None
        if isinstance(tree, ast.Name):
            return tree.id, [], {}
        if isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name):
            named = {str(keyword.arg): _constant(keyword.value) for keyword in tree.keywords}
            return tree.func.id, [_constant(argument) for argument in tree.args], named
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        pass
    raise InputError(
        f'--also takes a method and plain values, as in confint or "trends(arm, time)"; not {quoted(text)}.'
    )


class _BareNames(ast.NodeTransformer):
    def visit_Name(self, node: ast.Name) -> ast.Constant:
        return ast.Constant(WORDS.get(node.id, node.id))


def _constant(node: ast.expr) -> Any:
    """As a verification folder will store it."""
    return json.loads(json.dumps(ast.literal_eval(_BareNames().visit(node)), allow_nan=False))


def _arguments(
    fit: Any, method: str, positional: list[Any], named: dict[str, Any], usual: dict[str, Any]
) -> dict[str, Any]:
    if method == "refit":
        return {"outcomes": _outcomes(fit, *positional, **named).to_numpy(float).tolist()}
    signature = inspect.signature(getattr(fit, method))
    given = signature.bind(*positional, **named).arguments
    if given.keys() & {"data", "allow_new_levels", "interval"}:
        raise InputError("--also predict is for the rows that were analysed, with their confidence intervals.")
    defaults = {name: value for name, value in usual.items() if name in signature.parameters}
    return defaults | given | ({"interval": "confidence"} if method == "predict" else {})


def _outcomes(fit: Any, runs: int = 3, seed: int = 1) -> pd.DataFrame:
    """Both engines are given the same ones."""
    if runs not in range(1, MOST_REFITS + 1):
        raise InputError(f"--also refit takes from 1 to {MOST_REFITS} runs.")
    return fit.simulate(runs, seed)

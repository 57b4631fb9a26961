"""A model in R's formula syntax."""

from __future__ import annotations

import re

from ixtrial.model.model import Model, RandomTerm, Term
from ixtrial.model.strata import is_papers_block_design

R_WORDS = re.compile(r"if|else|repeat|while|function|for|in|next|break|TRUE|FALSE|NULL|Inf|NaN|NA(?:_\w+)?")


def backticked(name: str) -> str:
    if re.fullmatch(r"[A-Za-z][A-Za-z0-9._]*", name) and not R_WORDS.fullmatch(name):
        return name
    return "`" + re.sub(r"([`\\])", r"\\\1", name) + "`"


def regression_formula(model: Model) -> str:
    crossed = set(_crossed(model))
    others = [_joined(term) for term in model.fixed if not set(term) <= crossed]
    offset = [f"offset(log({backticked(model.roles.exposure)}))"] if model.roles.exposure else []
    return " + ".join([_outcome_and_effects(model), *others, *offset, *map(_random, model.random)])


def residual_text(model: Model) -> str | None:
    """The engines' `residual` argument."""
    residual, roles = model.residual, model.roles
    if residual.structure is None:
        return f"by({_joined(residual.by)})" if residual.by else None
    groups = f"{_joined(residual.by)}/" if residual.by else ""
    return f"{residual.structure}({backticked(str(roles.visit))} | {groups}{backticked(str(roles.patient))})"


def aov_formula(model: Model) -> str:
    if is_papers_block_design(model.roles, model.groups):
        error = "*".join(map(backticked, model.roles.factors))
    else:
        error = " + ".join(map(_joined, model.strata))
    return f"{_outcome_and_effects(model)} + Error({error})"


def _outcome_and_effects(model: Model) -> str:
    outcome = backticked(model.roles.outcome)
    if model.roles.trials:
        outcome = f"cbind({outcome}, {backticked(model.roles.trials)} - {outcome})"
    return f"{outcome} ~ {' * '.join(map(backticked, _crossed(model)))}"


def _crossed(model: Model) -> Term:
    """The factors whose every interaction is a fixed term."""
    roles = model.roles
    return (*roles.interventions, *filter(None, [model.subgroup, roles.visit]))


def _random(term: RandomTerm) -> str:
    return f"(0 + {backticked(term.among)}|{_joined(term.group)})" if term.among else f"(1|{_joined(term.group)})"


def _joined(term: Term) -> str:
    return ":".join(map(backticked, term))

"""A model in R's formula syntax."""

from __future__ import annotations

import re

from ixtrial.model.model import Model, Term
from ixtrial.model.strata import is_papers_block_design

R_WORDS = re.compile(r"if|else|repeat|while|function|for|in|next|break|TRUE|FALSE|NULL|Inf|NaN|NA(?:_\w+)?")


def backticked(name: str) -> str:
    if re.fullmatch(r"[A-Za-z][A-Za-z0-9._]*", name) and not R_WORDS.fullmatch(name):
        return name
    return "`" + re.sub(r"([`\\])", r"\\\1", name) + "`"


def regression_formula(model: Model) -> str:
    others = [_joined(term) for term in model.fixed if term not in model.effects]
    random = [f"(1|{_joined(term.group)})" for term in model.random]
    return " + ".join([_outcome_and_effects(model), *others, *random])


def aov_formula(model: Model) -> str:
    if is_papers_block_design(model.roles, model.groups):
        error = "*".join(map(backticked, model.roles.factors))
    else:
        error = " + ".join(map(_joined, model.strata))
    return f"{_outcome_and_effects(model)} + Error({error})"


def _outcome_and_effects(model: Model) -> str:
    return f"{backticked(model.roles.outcome)} ~ {' * '.join(map(backticked, model.roles.interventions))}"


def _joined(term: Term) -> str:
    return ":".join(map(backticked, term))

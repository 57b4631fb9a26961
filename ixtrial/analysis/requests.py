"""Every table that a prepared analysis asks of an engine."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ixtrial.analysis.prepare import Prepared, is_refitted, matrices_of
from ixtrial.arrays import Floats
from ixtrial.engines.kinds import AOV, MULTISTRATUM
from ixtrial.engines.request import Call, Request, Wanted
from ixtrial.model.contrasts import coefficient_rows, on_effects
from ixtrial.model.model import Term


def analysis_requests(prepared: Prepared) -> list[Request]:
    """The first is of the main model."""
    family, model = prepared.family, prepared.model
    requests = regression_requests(prepared)
    if prepared.interaction:
        requests.append(family.call(prepared.interaction).request("interactions", "anova", ddf=prepared.ddf))
    requests += subgroup_requests(prepared)
    if model.dispersion and model.dispersion.rival:
        requests.append(family.call(model.dispersion.rival).request("dispersion_test", "criterion"))
    if prepared.balance.structure:
        requests += MULTISTRATUM.requests(MULTISTRATUM.call(model), _wanted(prepared))
    return requests


def every_request(prepared: Prepared) -> list[Request]:
    """With R's `aov`, which `verify` compares and `analyse` does not print."""
    requests, wanted = analysis_requests(prepared), _wanted(prepared)
    if not prepared.model.strata:
        return requests
    if not prepared.balance.structure:
        # R has tables of means only for an orthogonal design.
        wanted = replace(wanted, factors=[])
    return [*requests, *AOV.requests(AOV.call(prepared.model), wanted)]


def regression_requests(prepared: Prepared) -> list[Request]:
    family, model, wanted = prepared.family, prepared.model, _wanted(prepared)
    call = family.call(model)
    requests = family.kind(model).requests(call, wanted)
    if not is_refitted(model):
        requests = [request for request in requests if request.table != "ranova"]
    for name, weights in prepared.contrasts.items():
        rows = _hypothesis(prepared, prepared.matrices.terms, (name,), on_effects(list(weights.values())))
        named = dict(zip(weights, rows, strict=True))
        requests.append(call.request("contrasts", "contest", L=named, joint=False, level=wanted.level, ddf=wanted.ddf))
    requests += family.requests(prepared.trial, model, wanted)
    if prepared.trial.visits:
        requests += _visit_requests(prepared, call, wanted)
    return requests


def subgroup_requests(prepared: Prepared) -> list[Request]:
    if (model := prepared.subgroup) is None:
        return []
    call, name, wanted = prepared.family.call(model), str(model.subgroup), _wanted(prepared)
    if prepared.trial.visits:
        terms = matrices_of(model, prepared.trial, prepared.family).terms
        tests = [_joint_test(prepared, call, "subgroup_tests", terms, (*effect, name)) for effect in model.effects]
    else:
        tests = [call.request("subgroup_tests", "anova", ddf=wanted.ddf)]
    each: dict[str, Any] = {"pairwise": True, "by": [name], "level": wanted.level, "ddf": wanted.ddf, **wanted.place}
    within = [call.request("subgroups", "ls_means", ("term", "by"), term=factor, **each) for factor in wanted.factors]
    return [*tests, *within]


def _visit_requests(prepared: Prepared, call: Call, wanted: Wanted) -> Iterator[Request]:
    tests: dict[str, Any] = {"level": wanted.level, "ddf": wanted.ddf}
    for name in wanted.factors:
        each = {"term": name, "by": [prepared.trial.roles.visit], **tests}
        yield call.request("visit_means", "ls_means", ("term", "by"), **each)
        yield from wanted.with_adjusted(
            call.request("visit_pairwise", "ls_means", ("term", "by"), pairwise=True, **each)
        )
        yield from wanted.with_adjusted(call.request("average_pairwise", "ls_means", term=name, pairwise=True, **tests))
    for effect in prepared.model.effects:
        yield _joint_test(prepared, call, "primary_tests", prepared.matrices.terms, effect)
    if prepared.model.residual.structure:
        yield call.request("covariances", "correlations", ("group", "term", "other"))


def _wanted(prepared: Prepared) -> Wanted:
    trial, settings = prepared.trial, prepared.settings
    arms = list(trial.roles.interventions)
    return Wanted(
        arms,
        settings.level,
        prepared.ddf,
        prepared.contrasts,
        whole_terms=bool(trial.roles.treated),
        adjust=settings.adjust,
        at={str(trial.roles.visit): trial.visits.primary} if trial.visits else {},
        controls={arm: trial.levels(arm)[-1] for arm in arms if settings.adjust == "dunnett"},
    )


def _joint_test(prepared: Prepared, call: Call, table: str, terms: list[str], effect: Term) -> Request:
    rows = _hypothesis(prepared, terms, effect, np.eye(terms.count(":".join(effect))))
    return call.request(table, "contest", L=rows, joint=True, ddf=prepared.ddf)


def _hypothesis(prepared: Prepared, terms: list[str], effect: Term, weights: Floats) -> list[list[float]]:
    """At the primary visit, if there are several."""
    trial = prepared.trial
    return coefficient_rows(terms, effect, weights, trial.roles.visit, trial.visits.is_primary).tolist()

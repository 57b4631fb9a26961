"""The model for repeated visits, from the model that the design dictates for one."""

from __future__ import annotations

from dataclasses import replace

from ixtrial.model.model import Model, Residual


def with_visits(model: Model, structure: str) -> Model:
    """The intervention's effect, the baseline's slope and every random effect may differ from visit to visit.

    Therapists whose effects change over the visits, in a model that holds them constant, give too small an SE.
    """
    roles = model.roles
    if roles.visit is None:
        return model
    visit, others = roles.visit, [term for term in model.fixed if term not in model.effects]
    slopes = [(visit, roles.baseline)] if roles.baseline else []
    return replace(
        model,
        fixed=(*model.effects, (visit,), *((*effect, visit) for effect in model.effects), *others, *slopes),
        random=(*model.random, *(replace(term, group=(*term.group, visit)) for term in model.random)),
        residual=Residual(model.residual.by, structure),
        strata=(),
    )

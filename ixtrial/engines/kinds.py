"""The engines' functions: for each, how a model is written for it and which tables it is asked for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ixtrial.engines.formulas import aov_formula, regression_formula, residual_text
from ixtrial.engines.request import Call, Request, Wanted
from ixtrial.model.model import Model

NEGATIVE_BINOMIAL = "negative-binomial"


@dataclass(frozen=True)
class Kind:
    function: str  # its name in both engines
    requests: Callable[[Call, Wanted], list[Request]]
    formula: Callable[[Model], str] = regression_formula
    is_iterative: bool = False  # so that R can fit it by its default optimiser or by the tight one
    is_linear: bool = True  # so that its estimates are in the outcome's own units, and not those of a link
    is_the_papers: bool = True  # whether the paper has a call for it, which is then R's default

    def call(self, model: Model, **options: Any) -> Call:
        options["contrasts"] = model.contrasts
        if residual := residual_text(model):
            options["residual"] = residual
        return Call(self.function, self.formula(model), options)


def _aov(call: Call, wanted: Wanted) -> list[Request]:
    return [
        call.request("aov", "table", ("stratum", "source")),
        call.request("aov_coefficients", "coefficients", ("stratum", "term")),
        *(call.request(f"aov_means[{name}]", "means", ("level",), term=name) for name in wanted.factors),
    ]


def _multistratum(call: Call, wanted: Wanted) -> list[Request]:
    pairwise = [call.request("anova_pairwise", "differences", term=name, level=wanted.level) for name in wanted.factors]
    return [
        call.request("tests", "tests"),
        call.request("anova_variance_components", "variance_components", ("group",)),
        *(request for differences in pairwise for request in wanted.with_adjusted(differences)),
        *(
            call.request("anova_contrasts", "contrasts", term=name, weights=weights, level=wanted.level)
            for name, weights in wanted.contrasts.items()
        ),
    ]


def _fixed_effects(call: Call, wanted: Wanted) -> list[Request]:
    level, ddf = wanted.level, wanted.ddf
    means = {"level": level, "ddf": ddf, **wanted.place}
    pairwise = [call.request("pairwise", "ls_means", term=name, pairwise=True, **means) for name in wanted.factors]
    return [
        call.request("criterion", "criterion"),
        call.request("coefficients", "coefficients", level=level, ddf=ddf),
        call.request("variance_components", "variance_components", ("group", "term")),
        call.request("anova", "anova", ddf=ddf),
        *(call.request("means", "ls_means", term=name, **means) for name in wanted.factors),
        *(request for differences in pairwise for request in wanted.with_adjusted(differences)),
    ]


def _lmer(call: Call, wanted: Wanted) -> list[Request]:
    whole: dict[str, Any] = {"reduce_terms": False} if wanted.whole_terms else {}
    return [*_fixed_effects(call, wanted), call.request("ranova", "ranova", **whole), _random_effects(call)]


def _glm(call: Call, wanted: Wanted) -> list[Request]:
    requests, has_ratios = _fixed_effects(call, wanted), call.options.get("link") != "probit"
    if call.options["family"] == NEGATIVE_BINOMIAL:
        requests.append(call.request("dispersion", "dispersion"))
    for name in wanted.factors:
        each: dict[str, Any] = {"term": name, "level": wanted.level, "ddf": wanted.ddf}
        if has_ratios:
            requests += wanted.with_adjusted(call.request("ratios", "ls_means", pairwise=True, type="response", **each))
        requests += [
            call.request("marginal_means", "marginal_means", **each),
            call.request("marginal_differences", "marginal_means", contrast="difference", **each),
            call.request("marginal_ratios", "marginal_means", contrast="ratio", **each),
        ]
    return requests


def _glmer(call: Call, wanted: Wanted) -> list[Request]:
    return [*_glm(call, wanted), _random_effects(call)]


def _random_effects(call: Call) -> Request:
    return call.request("random_effects", "random_effects", ("group", "level", "term"))


AOV = Kind("aov", _aov, aov_formula)
# The tests that the paper makes by hand from the mean squares.
MULTISTRATUM = Kind("multistratum", _multistratum)
LM = Kind("lm", _fixed_effects)
LMER = Kind("lmer", _lmer, is_iterative=True)
GLM = Kind("glm", _glm, is_linear=False)
GLMER = Kind("glmer", _glmer, is_iterative=True, is_linear=False, is_the_papers=False)

KINDS = {kind.function: kind for kind in (AOV, MULTISTRATUM, LM, LMER, GLM, GLMER)}

"""The linear mixed model."""

from ixtrial.engines.formulas import regression_formula
from ixtrial.engines.kinds.kind import Kind, coding_only
from ixtrial.engines.request import Call, Request, Wanted


def _requests(call: Call, wanted: Wanted) -> list[Request]:
    level, ddf = wanted.level, wanted.ddf
    return [
        call.request("criterion", "criterion"),
        call.request("coefficients", "coefficients", level=level, ddf=ddf),
        call.request("variance_components", "variance_components", ("group", "term")),
        call.request("anova", "anova", ddf=ddf),
        *(call.request("means", "ls_means", term=name, level=level, ddf=ddf) for name in wanted.factors),
        *(
            call.request("pairwise", "ls_means", term=name, pairwise=True, level=level, ddf=ddf)
            for name in wanted.factors
        ),
        call.request("ranova", "ranova"),
        call.request("random_effects", "random_effects", ("group", "level", "term")),
    ]


LMER = Kind("lmer", regression_formula, coding_only, _requests, is_iterative=True)

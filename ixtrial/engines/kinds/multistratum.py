"""The tests that the paper makes by hand from the mean squares."""

from ixtrial.engines.formulas import regression_formula
from ixtrial.engines.kinds.kind import Kind, coding_only
from ixtrial.engines.request import Call, Request, Wanted


def _requests(call: Call, wanted: Wanted) -> list[Request]:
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


MULTISTRATUM = Kind("multistratum", regression_formula, coding_only, _requests)

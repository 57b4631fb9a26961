"""R's `aov`, with the strata of the design."""

from ixtrial.engines.formulas import aov_formula
from ixtrial.engines.kinds.kind import Kind, coding_only
from ixtrial.engines.request import Call, Request, Wanted


def _requests(call: Call, wanted: Wanted) -> list[Request]:
    return [
        call.request("aov", "table", ("stratum", "source")),
        call.request("aov_coefficients", "coefficients", ("stratum", "term")),
        *(call.request(f"aov_means[{name}]", "means", ("level",), term=name) for name in wanted.factors),
    ]


AOV = Kind("aov", aov_formula, coding_only, _requests)

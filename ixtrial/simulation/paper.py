"""The paper's own study: the examples of Figure 2 and Table 2, and the figures printed in Table 3."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from ixtrial.designs.design import Design
from ixtrial.errors import InputError


class Example(NamedTuple):
    design: Design
    difference: float
    variances: dict[str, float]


EXAMPLES = {
    "a": Example(Design(2, 16, 10), 0.63, {"T": 0.1, "I:T": 0.15, "Residual": 0.75}),
    "b": Example(
        Design(2, 16, 2, 5),
        0.36,
        dict.fromkeys(["T", "B", "T:B", "I:B", "I:T:B"], 0.1) | {"I:T": 0.15, "Residual": 0.35},
    ),
    "c": Example(
        Design(2, 8, 2, 5, 6),
        0.36,
        dict.fromkeys(["T", "I:T", "B", "I:B", "C", "I:C"], 0.1)
        | dict.fromkeys(["T:B", "I:T:B", "C:B", "I:C:B"], 0.05)
        | {"Residual": 0.2},
    ),
}
DELTAS = (0.0, 0.2)

# Each column of Table 3 as the summary names it, with the decimals to which it is printed.
COLUMNS = {
    "estimate": 3,
    "std_error": 3,
    "paper_var_therapist": 2,
    "paper_var_interaction": 2,
    "type1": 2,
    "type2": 2,
    "paper_boundary": 2,
}
# By method, delta3 and delta2. These are shown beside the results, and never enter them.
TABLE_3 = {
    (1, 0.0, 0.0): (0.315, 0.083, 0.08, 0.14, 0.05, 0.06, 0.14),
    (1, 0.0, 0.2): (0.314, 0.101, 1.05, 0.12, 0.05, 0.18, 0.09),
    (1, 0.2, 0.0): (0.315, 0.194, 1.10, 1.00, 0.05, 0.66, 0.09),
    (1, 0.2, 0.2): (0.315, 0.208, 0.95, 1.08, 0.05, 0.72, 0.17),
    (2, 0.0, 0.0): (0.315, 0.083, 0.08, 0.13, 0.05, 0.06, 0.15),
    (2, 0.0, 0.2): (0.314, 0.101, 1.04, 0.12, 0.05, 0.18, 0.09),
    (3, 0.0, 0.0): (0.313, 0.082, 0.08, 0.13, 0.05, 0.06, 0.14),
    (3, 0.0, 0.2): (0.315, 0.100, 1.05, 0.12, 0.05, 0.17, 0.09),
    (4, 0.0, 0.0): (0.315, 0.082, 0.08, 0.13, 0.05, 0.06, 0.14),
    (4, 0.0, 0.2): (0.313, 0.112, 0.07, 0.10, 0.05, 0.25, 0.40),
    (5, 0.0, 0.0): (0.315, 0.082, 0.08, 0.13, 0.05, 0.06, 0.14),
    (5, 0.0, 0.2): (0.315, 0.111, 0.07, 0.10, 0.05, 0.36, 0.39),
    (5, 0.2, 0.0): (0.312, 0.112, 0.08, 0.10, 0.27, 0.35, 0.37),
    (5, 0.2, 0.2): (0.316, 0.137, 0.07, 0.09, 0.20, 0.43, 0.57),
}
# docs/simulation.md explains each.
NOT_REPLICATED = {
    ((1, 0.2, 0.0), "paper_var_therapist"),
    ((1, 0.2, 0.0), "paper_boundary"),
    ((1, 0.2, 0.2), "paper_boundary"),
    ((5, 0.0, 0.2), "type2"),
}


def example(name: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """The design, difference and variances of an example, none of which may be among those `given`."""
    if name not in EXAMPLES:
        raise InputError(f"The paper's examples are a, b and c; {name!r} is not one.")
    if any(given[setting] is not None for setting in ("design", "difference", "variances", "sd", "shares")):
        raise InputError("The paper's example sets the design, the difference and the variances: leave them out.")
    return EXAMPLES[name]._asdict()

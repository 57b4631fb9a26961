"""The `residual` argument: `by(arm)`, or a structure for each patient's visits, as in `ar1(visit | arm/patient)`."""

from __future__ import annotations

import re
from dataclasses import dataclass

from pure.errors import FormulaError
from pure.formula.syntax import parse
from pure.formula.terms import Term, interaction
from pure.formula.tree import Node
from pure.reml.visit_covariance import STRUCTURES


@dataclass(frozen=True)
class ResidualTerm:
    by: Term = ()  # whose combinations each have variances of their own
    structure: str | None = None
    visit: Term = ()  # one column
    patient: Term = ()

    @property
    def variables(self) -> list[Node]:
        return [*self.by, *self.visit, *self.patient]


def read_residual(text: str | None) -> ResidualTerm:
    if text is None:
        return ResidualTerm()
    call = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text, re.DOTALL) if isinstance(text, str) else None
    try:
        term = _term(call[1], parse(call[2]).unwrapped()) if call else None
    except FormulaError:
        term = None
    if term is None or any(variable.kind != "column" for variable in term.variables):
        raise FormulaError(
            "residual takes by(column) or by(a:b), for a variance in each level; or us(visit | patient) or "
            f"us(visit | group/patient), where us may be any of {', '.join(STRUCTURES)}; not {text!r}."
        )
    return term


def _term(name: str, inside: Node) -> ResidualTerm | None:
    if name == "by":
        return ResidualTerm(interaction(inside))
    if name not in STRUCTURES or inside.kind != "|":
        return None
    visit, patient = (operand.unwrapped() for operand in inside.operands)
    if patient.kind == "/":
        return ResidualTerm(interaction(patient.operands[0]), name, (visit,), interaction(patient.operands[1]))
    return ResidualTerm((), name, (visit,), interaction(patient))

"""What `power`, `simulate` and `simulate_trial` are told about a trial, checked and made into scenarios."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from scipy import special

from ixtrial.designs.design import checked_design
from ixtrial.designs.shape import Shape
from ixtrial.designs.systematic import fixed_blocks
from ixtrial.designs.variances import RESIDUAL, fraction, number, read_logit_variances, read_variances
from ixtrial.errors import InputError, quoted
from ixtrial.families import family_named
from ixtrial.families.unsupported import WITH_VISITS
from ixtrial.options import check_probability
from ixtrial.simulation.scenario import IN_A_SERVICE, METHODS, UNCONCEALED, Scenario
from ixtrial.simulation.service import AT_RANDOM, Service
from ixtrial.simulation.visits import Course


def read_scenario(
    design: Any,
    difference: Any,
    variances: Any,
    *,
    sd: Any,
    shares: Any,
    dropout: Any,
    family: Any,
    risk: Any,
    baseline: Any,
    visits: Any,
    correlation: Any,
    at: Any = None,
    fixed: Any = (),
    unequal_variances: Any = None,
    margin: Any = None,
) -> Scenario:
    design = checked_design(design)
    risk, difference = _risk_and_difference(family, risk, difference)
    if margin is not None and not number("The margin", margin):
        raise InputError("The margin cannot be 0: its sign says which direction is worse.")
    if difference is None and margin is None:
        raise InputError("Give the true difference between two intervention means; it may be 0.")
    course = None
    if visits is not None:
        course = Course.of(visits, at, difference, correlation)
        difference = course.differences[course.primary] if course.differences else difference
    elif correlation is not None or at is not None:
        raise InputError("A correlation and a primary visit are for a trial with visits: give visits too.")
    if baseline is not None and not abs(number("The baseline's correlation", baseline)) < 1:
        raise InputError(f"The baseline's correlation must lie between -1 and 1; {baseline:g} does not.")
    if unequal_variances not in (None, True, False):
        raise InputError(f"unequal_variances must be True or False, not {unequal_variances!r}.")
    blocks = fixed_blocks(fixed)
    if variances is None and shares is None and not Shape.of(design, blocks, pooled=False).model.random:
        # The residual is then all that varies.
        shares = {}
    scenario = Scenario(
        design,
        number("The difference", 0 if difference is None else difference),
        (read_variances if risk is None else read_logit_variances)(design, variances, sd, shares),
        dropout=fraction("The dropout", dropout),
        risk=risk,
        baseline=None if baseline is None else float(baseline),
        visits=course,
        fixed=blocks or None,
        unequal_variances=unequal_variances,
        margin=None if margin is None else float(margin),
    )
    _refuse_conflicts(scenario)
    return scenario


def scenario_grid(
    scenario: Scenario,
    methods: Sequence[Any] | None,
    deltas3: Sequence[Any],
    deltas2: Sequence[Any],
    *,
    availability: Any,
    filled: Any,
    prognosis: Any,
) -> list[Scenario]:
    """Every combination, but for delta3 in a method where it cannot act, so long as that method has another."""
    has_service = any(option is not None for option in (availability, filled, prognosis))
    if methods is None:
        methods = [AT_RANDOM if has_service else 4]
    service = None
    if any(method in IN_A_SERVICE for method in methods):
        service = Service.of(scenario.design, availability, filled, prognosis)
    elif has_service:
        raise InputError("The availability, the share filled and the prognosis are for methods 6, 7 and 8.")
    delta3_can_be_zero = not all(deltas3)

    def is_left_out(method: Any, delta3: Any) -> bool:
        return bool(delta3) and method not in UNCONCEALED and delta3_can_be_zero

    return [
        replace(
            scenario,
            method=int(method) if method in METHODS else method,
            delta2=number("delta2", delta2),
            delta3=number("delta3", delta3),
            service=service if method in IN_A_SERVICE else None,
        )
        for method, delta3, delta2 in product(methods, deltas3, deltas2)
        if not is_left_out(method, delta3)
    ]


def _risk_and_difference(family: Any, risk: Any, difference: Any) -> tuple[float | None, Any]:
    family = None if family is None else family_named(family).name
    if family == "count":
        raise InputError("Power and simulation are for a continuous or a binary outcome, and not for counts.")
    if family == "continuous" and risk is not None:
        raise InputError("A risk is for a binary outcome.")
    if family == "binary" and risk is None:
        raise InputError("For a binary outcome, give the risk in the second intervention, as --risk 0.3 does.")
    if risk is None:
        return None, difference
    risks = np.ravel(np.array(risk, object)).tolist()
    for each in risks:
        check_probability("The risk", each, example=0.3)
    if len(risks) == 1:
        return risks[0], difference
    if len(risks) != 2 or difference is not None:
        raise InputError("Give the risks in the first two interventions; or the second's, and the log odds ratio.")
    return risks[1], float(special.logit(risks[0]) - special.logit(risks[1]))


def _refuse_conflicts(scenario: Scenario) -> None:
    variances, roles = scenario.variances, scenario.roles
    if scenario.risk is not None:
        if scenario.visits:
            raise InputError(WITH_VISITS)
        if scenario.baseline is not None:
            raise InputError("A baseline's correlation is for a continuous outcome. Plan a binary one without it.")
        if scenario.unequal_variances:
            raise InputError("A binary outcome has no residual variance, so there is no use for --unequal-variances.")
    if variances.passing and not scenario.visits:
        raise InputError("A variance such as T:visit is for a trial with visits: give visits too.")
    if clashes := [name for name in (*roles.covariates, roles.visit, roles.patient) if name in roles.interventions]:
        raise InputError(f"In this trial an intervention factor cannot be called {quoted(clashes[0])}.")
    if (
        scenario.baseline
        and min(variances.residuals(scenario.design)) <= scenario.baseline**2 * variances.lasting[RESIDUAL]
    ):
        raise InputError("The baseline would explain more than the whole of one arm's residual variance.")

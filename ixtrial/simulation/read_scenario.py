"""What `power`, `simulate` and `simulate_trial` are told about a trial, checked and made into scenarios."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

from ixtrial.designs.design import checked_design
from ixtrial.designs.shape import Shape
from ixtrial.designs.systematic import fixed_blocks
from ixtrial.designs.variances import RESIDUAL, read_variances
from ixtrial.errors import InputError, quoted
from ixtrial.families import FAMILIES, supposed_family
from ixtrial.families.family import Family
from ixtrial.families.truth import Truth
from ixtrial.options import number
from ixtrial.scenario_settings import BY_FAMILY, SERVICE, VISITS, ScenarioSettings
from ixtrial.simulation.scenario import IN_A_SERVICE, METHODS, UNCONCEALED, Scenario
from ixtrial.simulation.service import AT_RANDOM, Service
from ixtrial.simulation.visits import Course

NO_DIFFERENCE = "Give the true difference between two intervention means; it may be 0."


def read_scenario(design: Any, settings: ScenarioSettings, lacking: str | None = NO_DIFFERENCE) -> Scenario:
    """`lacking` is what to say if nothing gives the difference. With None, that is 0."""
    design, family = checked_design(design), supposed_family(settings)
    truth, difference = _read_truth(family, settings)
    if difference is None and settings.margin is None and lacking:
        raise InputError(lacking)
    settings.refuse_unless(settings.visits is not None, VISITS)
    course = None
    if settings.visits is not None:
        course = Course.of(settings.visits, settings.at, difference, settings.correlation)
        difference = course.differences[course.primary] if course.differences else difference
    blocks, shares = fixed_blocks(settings.fixed), settings.shares
    if settings.variances is None and shares is None and not Shape.of(design, blocks, pooled=False).model.random:
        # The residual is then all that varies.
        shares = {}
    scenario = Scenario(
        design,
        number("The difference", 0 if difference is None else difference),
        read_variances(design, family, settings.variances, settings.sd, shares),
        family,
        dropout=settings.dropout,
        truth=truth,
        baseline=settings.baseline,
        visits=course,
        fixed=blocks or None,
        unequal_variances=settings.unequal_variances,
        margin=settings.margin,
    )
    _refuse_conflicts(scenario)
    return scenario


def scenario_grid(
    scenario: Scenario,
    settings: ScenarioSettings,
    methods: Sequence[Any] | None,
    deltas3: Sequence[Any],
    deltas2: Sequence[Any],
) -> list[Scenario]:
    """Every combination, but for delta3 in a method where it cannot act, so long as that method has another."""
    if methods is None:
        methods = [AT_RANDOM if settings.asked_for(SERVICE) else 4]
    has_service = any(method in IN_A_SERVICE for method in methods)
    settings.refuse_unless(has_service, SERVICE)
    service = Service.of(scenario.design, settings) if has_service else None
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


def _read_truth(family: Family, settings: ScenarioSettings) -> tuple[Truth, Any]:
    if family.truth is None:
        known = " or a ".join(name for name, each in FAMILIES.items() if each.truth)
        raise InputError(f"Power and simulation are for a {known} outcome, and not for a {family.name} outcome.")
    for mode in BY_FAMILY:
        settings.refuse_unless(mode in family.truth.modes, mode, because=f"This is a {family.name} outcome, and")
    return family.truth.read(settings)


def _refuse_conflicts(scenario: Scenario) -> None:
    variances, roles = scenario.variances, scenario.roles
    if variances.passing and not scenario.visits:
        raise InputError("A variance such as T:visit is for a trial with visits: give visits too.")
    if clashes := [name for name in (*roles.covariates, roles.visit, roles.patient) if name in roles.interventions]:
        raise InputError(f"In this trial an intervention factor cannot be called {quoted(clashes[0])}.")
    if (
        scenario.baseline
        and min(variances.residuals(scenario.design)) <= scenario.baseline**2 * variances.lasting[RESIDUAL]
    ):
        raise InputError("The baseline would explain more than the whole of one arm's residual variance.")

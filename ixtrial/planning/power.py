"""`power`: check what was asked, solve for what was left open, and compute the result."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from ixtrial.errors import InputError, listed
from ixtrial.output import numbers
from ixtrial.planning import search
from ixtrial.planning.design import Design, checked_design
from ixtrial.planning.noncentral import Assumptions
from ixtrial.planning.power_result import Power
from ixtrial.planning.shape import Shape
from ixtrial.planning.variances import by_component, fraction, number, read_variances
from ixtrial.trial.settings import check_probability

SOLVABLE = (*search.SIZES, "difference", "cost")


def power(
    design: Design,
    difference: float | None = None,
    variances: Any = None,
    *,
    sd: float | None = None,
    shares: Mapping[str, float] | None = None,
    alpha: float = 0.05,
    dropout: float = 0.0,
    term: str | None = None,
    solve: str | None = None,
    target: float = 0.8,
    costs: Mapping[str, float] | None = None,
) -> Power:
    """A `Power`: that of the intervention's F test when two means lie `difference` apart.

    `variances` maps terms such as "I:T" to variances, or is an earlier `analyse` result; `sd` with `shares` will do
    instead. `solve` names what to choose so as to reach `target`: "therapists", "replicates", "batches", "centres",
    "difference", or "cost" (the default if there are `costs`). With several intervention factors, `term` says which
    effect to plan for.
    """
    check_probability("alpha", alpha, example=0.05)
    check_probability("The target power", target, example=0.8)
    prices = None if costs is None else search.checked_costs(costs)
    by_default = "cost" if prices else None
    solve = str(solve).lower().replace("centers", "centres") if solve else by_default
    if solve not in (None, *SOLVABLE):
        raise InputError(f"Cannot solve for {solve!r}; the choices are {listed(SOLVABLE)}.")
    if solve and target <= alpha:
        raise InputError(f"The target power, {target:g}, must be above alpha, {alpha:g}.")
    if solve == "cost" and not prices:
        raise InputError("To find the cheapest design, give the cost of a patient, a therapist and a centre.")
    # A difference of 0 has a power, but no design can bring that to the target.
    lacks_difference = not difference if solve else difference is None
    if lacks_difference and solve != "difference":
        raise InputError("Give the difference between two intervention means that the trial should detect.")
    effects = {":".join(effect): effect for effect in Shape.of(checked_design(design)).model.effects}
    if term is not None and term not in effects:
        raise InputError(f"{term!r} is not an intervention effect; this design has {listed(effects, most=7)}.")
    assumptions = Assumptions(
        design,
        read_variances(design, variances, sd, shares),
        effects[term or next(iter(effects))],
        number("The difference", difference or 0),
        alpha,
        fraction("The dropout", dropout),
    )
    if solve == "difference":
        assumptions = replace(assumptions, difference=search.detectable_difference(assumptions, target))
    elif solve == "cost" and prices:
        assumptions = replace(assumptions, design=search.cheapest(assumptions, prices, target))
    elif solve:
        assumptions = replace(assumptions, design=search.smallest(assumptions, solve, target))
    return _power_under(assumptions, solve, target, prices)


def _power_under(assumptions: Assumptions, solve: str | None, target: float, costs: dict[str, float] | None) -> Power:
    design, test = assumptions.design, assumptions.test()
    achieved, pairwise_power = float(test.power), float(assumptions.test(pairwise=True).power)
    ceiling = max(achieved, search.ceiling(assumptions, "replicates"))
    shape = Shape.of(design)
    structure, components = shape.structure(), by_component(shape, assumptions.variances)
    component_names = [structure.names[at] for at in structure.components]
    table = _tests_of_effects(assumptions, shape)
    return Power(
        design=design,
        difference=assumptions.difference,
        power=achieved,
        den_df=float(test.den_df),
        pairwise_power=pairwise_power,
        ceiling=ceiling,
        ceiling_with_more_therapists=max(ceiling, search.ceiling(assumptions, "replicates", "therapists")),
        cost=float(search.cost(design, costs)) if costs else None,
        crossed=_crossed(assumptions, target if solve else achieved) if design.nested else None,
        variances=dict(zip(component_names, components.values.tolist(), strict=True)),
        table=table,
        notes=components.notes + _cautions(assumptions, table, pairwise_power),
        _assumptions=assumptions,
        _solve=solve,
        _target=target,
    )


def _tests_of_effects(assumptions: Assumptions, shape: Shape) -> pd.DataFrame:
    """A row for each intervention effect, taking each in turn to have the difference."""
    structure, rows = shape.structure(), []
    for at, term in zip(structure.fixed, shape.model.effects, strict=True):
        test = replace(assumptions, term=term).test()
        figures = {name: float(value) for name, value in test._asdict().items()}
        rows.append({"term": structure.names[at], "error": structure.describe(structure.error_term(at)), **figures})
    return pd.DataFrame(rows)


def _crossed(assumptions: Assumptions, target: float) -> Design | None:
    """The least design with the same therapists, each delivering every intervention, that reaches `target`."""
    crossed = replace(assumptions, design=replace(assumptions.design, nested=False))
    try:
        return search.smallest(crossed, "replicates", target)
    except InputError:
        return None


def _cautions(assumptions: Assumptions, table: pd.DataFrame, pairwise_power: float) -> list[str]:
    notes = []
    test = table.set_index("term").loc[":".join(assumptions.term)]
    if test["num_df"] > 1:
        notes.append(
            "The power is that of the F test, with the other interventions midway between the two. For the test "
            f"of those two alone it is {pairwise_power:.3f}."
        )
    if len(table) > 1:
        notes.append("For an interaction, the difference is a difference of differences.")
    if assumptions.dropout:
        notes.append(
            f"The allowance for {numbers.percent(assumptions.dropout)} dropout is approximate: it thins every cell "
            "alike. Check it with ixtrial simulate."
        )
    return notes

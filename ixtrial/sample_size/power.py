"""`power`: check what was asked, solve for what was left open, and compute the result."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from ixtrial.designs.design import Design, checked_design, has_roster, is_even
from ixtrial.designs.shape import Shape
from ixtrial.designs.variances import by_component
from ixtrial.errors import InputError, listed
from ixtrial.options import check_probability
from ixtrial.output.progress import working
from ixtrial.sample_size import cheapest, comparisons, search
from ixtrial.sample_size.assumptions import Assumptions
from ixtrial.sample_size.estimate import Estimator, has_mean_squares
from ixtrial.sample_size.noncentral import formula
from ixtrial.sample_size.power_result import Power
from ixtrial.sample_size.sentences import ANALYSES, cautions
from ixtrial.sample_size.sizes import SIZES, obstacle, resized
from ixtrial.simulation.generalised import BINARY_ANALYSES
from ixtrial.simulation.read_scenario import read_scenario
from ixtrial.simulation.scenario import NO_STRATA, Scenario
from ixtrial.simulation.simulation_result import variance_notes

SOLVABLE = (*SIZES, "difference", "ratio", "cost")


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
    analysis: str = "reml",
    family: str | None = None,
    risk: float | Sequence[float] | None = None,
    baseline: float | None = None,
    visits: int | Sequence[str | float] | None = None,
    at: str | float | None = None,
    correlation: Any = None,
    fixed: str | Sequence[str] = (),
    unequal_variances: bool | None = None,
    margin: float | None = None,
) -> Power:
    """The power of the analysis that will be reported, or the size that reaches a target.

    Args:
        design: The planned trial.
        difference: The first intervention's mean less the second's; for a binary outcome, the log odds ratio.
        variances: By term, as {"T": 0.1, "I:T": 0.15, "Residual": 0.75}, or an earlier `analyse` result.
            "Residual:ARM" is one arm's own, and "I:T:visit" is drawn again at each visit.
        sd: The outcome's total SD, which with `shares` will do in place of `variances`.
        shares: Each term's share of the total variance.
        alpha: The two-sided significance level.
        dropout: The share of patients who have no outcome; with visits, none at the last.
        term: The effect to plan for, if there are several intervention factors.
        solve: What to choose so as to reach `target`: "therapists", "replicates", "batches", "centres", "difference",
            "ratio" (an untreated arm's best, with the therapists that it needs) or "cost".
        target: The power to reach.
        costs: Of a "patient", "therapist", "centre" and "batch". With them, `solve` is "cost" by default.
        analysis: "reml" (with Satterthwaite's df), "kenward-roger" or "anova". A binary outcome has "laplace" (the test
            that `analyse` makes, and the default) or "z-test".
        family: "continuous" or "binary". A `risk` implies binary.
        risk: The second intervention's, with every random effect at zero; or the first two's, in place of `difference`.
        baseline: The correlation of a baseline covariate with the residual; with visits, at the first.
        visits: How many there are after the baseline, or their labels.
        at: The primary visit; the last by default.
        correlation: Of a patient's residuals at neighbouring visits (0.5 by default), falling off as its powers do; or
            their whole matrix.
        fixed: "centre", "batch" or both, if the analysis will take them as fixed.
        unequal_variances: Whether the analysis gives each arm its own residual variance. By default it does if an arm
            has no therapist, or was given a variance of its own.
        margin: For non-inferiority, the worst acceptable difference, with its sign. `difference` is then 0 by default.

    Returns:
        The power, with the design or difference that was solved for, and everything that was assumed.
    """
    check_probability("alpha", alpha, example=0.05)
    check_probability("The target power", target, example=0.8)
    prices = None if costs is None else cheapest.checked_costs(costs)
    solve = _what_to_solve(checked_design(design), solve, prices)
    if solve and target <= alpha:
        raise InputError(f"The target power, {target:g}, must be above alpha, {alpha:g}.")
    is_implied = margin is not None or (isinstance(risk, Sequence) and len(risk) == 2)
    if difference is None and not is_implied:
        if solve != "difference":
            raise InputError("Give the difference between two intervention means that the trial should detect.")
        difference = 0
    scenario = read_scenario(
        design,
        difference,
        variances,
        sd=sd,
        shares=shares,
        dropout=dropout,
        family=family,
        risk=risk,
        baseline=baseline,
        visits=visits,
        at=at,
        correlation=correlation,
        fixed=fixed,
        unequal_variances=unequal_variances,
        margin=margin,
    )
    scenario = _with_term(scenario, term)
    assumptions = Assumptions(scenario, alpha, _analysis(scenario, analysis), pairwise=bool(margin))
    if solve not in (None, "difference") and assumptions.distance <= 0:
        side = "on the good side of the margin" if margin else "that is not 0"
        raise InputError(f"No design can reach the target: give a difference {side}.")
    estimator = Estimator(is_searching=bool(solve))
    with working(estimator.progress):
        return _result(estimator, _solved(estimator, assumptions, solve, target, prices), solve, target, prices)


def _what_to_solve(design: Design, solve: str | None, prices: dict[str, float] | None) -> str | None:
    by_default = "cost" if prices and not has_roster(design) else None
    solve = str(solve).lower().replace("centers", "centres") if solve else by_default
    if solve not in (None, *SOLVABLE):
        raise InputError(f"Cannot solve for {solve!r}; the choices are {listed(SOLVABLE, most=7)}.")
    if solve == "cost" and not prices:
        raise InputError("To find the cheapest design, give the cost of a patient, a therapist and a centre.")
    if solve == "ratio" and not design.untreated:
        raise InputError("The ratio is that of an arm with no therapist to the others: name that arm as untreated.")
    size = {"cost": "centres", "ratio": "therapists"}.get(str(solve), solve)
    if size and (cause := obstacle(design, size)):
        raise InputError(f"Cannot solve for {solve}: {cause}.")
    return solve


def _with_term(scenario: Scenario, term: str | None) -> Scenario:
    effects = {":".join(effect): effect for effect in scenario.shape.model.effects}
    if term is not None and term not in effects:
        raise InputError(f"{term!r} is not an intervention effect; this design has {listed(effects, most=7)}.")
    scenario = replace(scenario, term=effects[term or next(iter(effects))])
    if scenario.margin and len(scenario.effect) > 1:
        raise InputError("A margin is for a difference between two interventions, and not for an interaction.")
    return scenario


def _analysis(scenario: Scenario, given: str) -> str:
    known = [name for name in ANALYSES if (name in BINARY_ANALYSES) == (scenario.risk is not None)]
    # The default stands for the test that `analyse` makes, whatever the outcome.
    name = known[0] if str(given).lower() in ("reml", "satterthwaite") else str(given).lower()
    if name not in known:
        raise InputError(f"The analysis must be {' or '.join(known)}, not {given!r}.")
    if name == "anova" and not (scenario.has_strata and has_mean_squares(scenario)):
        raise InputError(NO_STRATA)
    return name


def _solved(
    estimator: Estimator, assumptions: Assumptions, solve: str | None, target: float, costs: dict[str, float] | None
) -> search.Found:
    if solve is None:
        return search.Found(assumptions, estimator.estimate(assumptions))
    if solve == "difference":
        return search.detectable_difference(estimator, assumptions, target)
    if solve == "cost" and costs:
        return cheapest.cheapest(estimator, assumptions, costs, target)
    if solve == "ratio":
        if (ratio := comparisons.best_ratio(assumptions, costs)) is None:
            raise InputError("The ratio matters only if the untreated arm is one of the first two, which are compared.")
        assumptions = assumptions.changed(design=resized(assumptions.design, ratio=max(round(ratio, 2), 0.01)))
    return search.smallest(estimator, assumptions, "therapists" if solve == "ratio" else solve, target)


def _result(
    estimator: Estimator, found: search.Found, solve: str | None, target: float, costs: dict[str, float] | None
) -> Power:
    (assumptions, estimate), design = found, found.assumptions.design
    scenario, test = assumptions.scenario, formula(assumptions)
    pairwise = (
        estimator.estimate(replace(assumptions, pairwise=True), precision=comparisons.ASIDE)
        if test.num_df > 1
        else estimate
    )
    ceiling = max(estimate.power, search.ceiling(assumptions, "replicates"))
    with_therapists = ceiling
    if design.therapists is not False:
        with_therapists = search.ceiling(assumptions, "replicates", "therapists")
    crossing = comparisons.crossing(estimator, assumptions, target if solve else estimate.power)
    table = _tests_of_effects(estimator, found)
    sample = estimator.sample(assumptions) if estimate.simulated else None
    untested, type1 = sample.untested() if sample else 0, estimator.type1(assumptions, estimate)
    unevenness = comparisons.unevenness(estimator, found)
    return Power(
        design=design,
        difference=scenario.difference,
        power=estimate.power,
        analysis=assumptions.analysis,
        formula_power=estimate.formula,
        mcse=estimate.simulated.mcse if estimate.simulated and estimate.is_simulated else None,
        type1=type1.power if type1 else None,
        den_df=float(test.den_df),
        pairwise_power=pairwise.power,
        ceiling=ceiling,
        ceiling_with_more_therapists=max(ceiling, with_therapists),
        cost=cheapest.cost(design, costs) if costs else None,
        crossed=crossing.as_given if crossing else None,
        best_ratio=comparisons.best_ratio(assumptions, costs),
        efficiency=unevenness.efficiency if unevenness else None,
        variances=_variances(scenario),
        table=table,
        notes=variance_notes(scenario) + cautions(assumptions, table, pairwise.power),
        _found=found,
        _estimator=estimator,
        _crossing=crossing,
        _unevenness=unevenness,
        _type1=type1,
        _untested=untested,
        _solve=solve,
        _target=target,
    )


def _variances(scenario: Scenario) -> dict[str, float]:
    """As the analysis will see them."""
    shape, variances = Shape.of(scenario.design, scenario.fixed or ()), scenario.variances
    if scenario.risk is not None or not scenario.goes_by_cells:
        return variances.named()
    names = [*map(":".join, shape.model.groups), "Residual"]
    lasting = dict(zip(names, by_component(shape, variances.lasting).values.tolist(), strict=True))
    return lasting | replace(variances, lasting={}).named()


def _tests_of_effects(estimator: Estimator, found: search.Found) -> pd.DataFrame:
    """A row for each intervention effect, taking each in turn to have the difference."""
    scenario, rows = found.assumptions.scenario, []
    shape = Shape.of(scenario.design, scenario.fixed or ())
    structure = shape.miniature
    for term in shape.model.effects:
        if scenario.margin and len(term) > 1:
            continue
        each = found.assumptions.changed(term=term)
        figures = {name: float(value) for name, value in formula(each)._asdict().items()}
        if term == scenario.effect:
            figures["power"] = found.estimate.power
        elif has_mean_squares(scenario):
            figures["power"] = estimator.estimate(each).power
        error = structure.describe(structure.error_term(structure.names.index(":".join(term))))
        has_error_term = is_even(scenario.design) and not scenario.design.untreated
        rows.append({"term": ":".join(term), "error": error if has_error_term else None, **figures})
    return pd.DataFrame(rows)

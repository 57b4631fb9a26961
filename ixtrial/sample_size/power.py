"""`power`: check what was asked, solve for what was left open, and compute the result."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ixtrial.designs.design import Design, checked_design, has_roster
from ixtrial.errors import InputError, listed
from ixtrial.options import check_probability
from ixtrial.output.terminal import working
from ixtrial.sample_size import cheapest, comparisons, search
from ixtrial.sample_size.assumptions import Assumptions
from ixtrial.sample_size.estimate import Estimator, has_mean_squares
from ixtrial.sample_size.power_result import Power
from ixtrial.sample_size.sizes import SIZES, obstacle, resized
from ixtrial.scenario_settings import ScenarioSettings
from ixtrial.simulation.read_scenario import read_scenario
from ixtrial.simulation.scenario import NO_STRATA, Scenario

SOLVABLE = (*SIZES, "difference", "ratio", "cost")
NO_DIFFERENCE = "Give the difference between two intervention means that the trial should detect."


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
        variances: A mapping, as {"T": 0.1, "I:T": 0.15, "Residual": 0.75}, or an earlier `analyse` result.
        term: The effect whose power is wanted, if there are several intervention factors.
        solve: What to choose so as to reach `target`: "therapists", "replicates", "batches", "centres", "difference",
            "ratio" (an untreated arm's best, with the therapists that it needs) or "cost".
        target: The power to reach.
        costs: Of a "patient", "therapist", "centre" and "batch". With them, `solve` is "cost" by default.
        analysis: "reml" (with Satterthwaite's df), "kenward-roger" or "anova". A binary outcome has "laplace" (the test
            that `analyse` makes, and the default) or "z-test".

    Returns:
        The power, with the design or difference that was solved for, and everything that was assumed.
    """
    settings = ScenarioSettings.among(locals())
    alpha = settings.alpha
    check_probability("The target power", target, example=0.8)
    prices = None if costs is None else cheapest.checked_costs(costs)
    design = checked_design(_starting_point(design, solve or ("cost" if prices else None)))
    solve = _what_to_solve(design, solve, prices)
    if solve and target <= alpha:
        raise InputError(f"The target power, {target:g}, must be above alpha, {alpha:g}.")
    scenario = _with_term(read_scenario(design, settings, None if solve == "difference" else NO_DIFFERENCE), term)
    assumptions = Assumptions(scenario, alpha, _analysis(scenario, analysis), pairwise=bool(margin))
    if solve not in (None, "difference") and assumptions.distance <= 0:
        side = "on the good side of the margin" if margin else "that is not 0"
        raise InputError(f"No design can reach the target: give a difference {side}.")
    estimator = Estimator(is_searching=bool(solve))
    with working(estimator.progress):
        return Power(estimator, _solved(estimator, assumptions, solve, target, prices), solve, target, prices)


power.__doc__ = f"{power.__doc__}\n{ScenarioSettings.described('power')}"


def _starting_point(design: Design, solve: str | None) -> Design:
    """A size that is to be solved for need not be given, though one patient in each arm is no trial to start from."""
    size = {"cost": "replicates", "centers": "centres"}.get(str(solve).lower(), str(solve).lower())
    if isinstance(design, Design) and design.patients <= design.treatments and size in SIZES:
        # Nor has it any therapists to solve for, which is refused in its own words.
        return resized(design, **{"replicates" if obstacle(design, size) else size: 2})
    return design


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
    known = [name for name, procedure in scenario.truth.analyses.items() if not procedure.is_foil]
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

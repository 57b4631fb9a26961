"""The least size or difference that reaches a target power, and the ceiling where none does.

The formula proposes each design to try, corrected by how far out it was for the last one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from ixtrial.errors import InputError, listed
from ixtrial.sample_size.assumptions import Assumptions
from ixtrial.sample_size.estimate import Estimate, Estimator, has_mean_squares, is_exact, sampler
from ixtrial.sample_size.mean_squares import MeanSquares
from ixtrial.sample_size.noncentral import even_formula, formula
from ixtrial.sample_size.sample import Effort
from ixtrial.sample_size.sizes import choices, present_sizes, resized, with_room

# After so many proposals, the search halves what is left, or doubles if it has no upper end.
GUIDED_STEPS = 3
DIFFERENCE_STEPS = 12
# A trial so many times as large stands for one of any size.
COUNTLESS = 10_000


class Found(NamedTuple):
    assumptions: Assumptions
    estimate: Estimate


def probit(power: float | np.ndarray) -> np.ndarray:
    return special.ndtri(np.clip(power, 1e-4, 1 - 1e-4))


def formulas_ceiling(assumptions: Assumptions, *names: str) -> float:
    """The most power to be had by increasing these sizes without limit."""
    assumptions = with_room(assumptions, *names)
    # Power need not rise all the way, since the df can fall as the error shrinks.
    grids = np.meshgrid(*(assumptions.scenario.shape.sizes[name] * 1.5 ** np.arange(45) for name in names))
    return float(even_formula(assumptions, **dict(zip(names, grids, strict=True))).power.max())


def ceiling(assumptions: Assumptions, *names: str) -> float:
    """The formula's, unless the mean squares of a vast trial show that to be poor."""
    most = formulas_ceiling(assumptions, *names)
    if most > 0.999 or not sampler(assumptions.scenario).has_stand_in or is_exact(assumptions):
        return most
    assumptions = with_room(assumptions, *names)
    vast = {name: assumptions.scenario.shape.sizes[name] * round(COUNTLESS ** (1 / len(names))) for name in names}
    return Estimate(most, MeanSquares(assumptions, **vast).power(assumptions.distance, Effort(precision=0.005))).power


def smallest(estimator: Estimator, assumptions: Assumptions, name: str, target: float, precision: float = 0) -> Found:
    assumptions = with_room(assumptions, name)
    counts = choices(assumptions.design, name)
    guide = probit(even_formula(assumptions, **{name: counts}).power)

    def sized(at: int) -> Assumptions:
        return assumptions.changed(design=resized(assumptions.design, **{name: counts[at]}))

    # The greatest choice that is known to fall short, and the least that is known to do.
    short, enough, steps, most = -1, len(counts), 0, 0.0
    correction = _first_correction(assumptions, name, counts, guide, target)
    while enough - short > 1:
        proposed = short + 1 + np.flatnonzero(guide[short + 1 : enough] + correction >= probit(target))
        if enough < len(counts):
            at = (short + enough) // 2 if steps > GUIDED_STEPS else int(proposed[0]) if len(proposed) else enough - 1
        elif len(proposed):
            at = min(max(int(proposed[0]), 2 * short if steps > GUIDED_STEPS else 0), len(counts) - 1)
        elif not steps:
            # The formula sees no way, but may be wrong: try where it has nearly all that it can have.
            at = min(int(np.argmax(guide >= guide.max() - 0.25)), 10)
        elif (most := most or ceiling(assumptions, name)) >= target:
            at = min(2 * short + 2, len(counts) - 1)
        else:
            break
        estimate, steps = estimator.estimate(sized(at), target, precision), steps + 1
        correction = float(probit(estimate.power) - guide[at])
        short, enough = (short, at) if estimate.power >= target else (at, enough)
    if enough < len(counts):
        return Found(sized(enough), estimator.estimate(sized(enough), precision=precision))
    if (most := most or ceiling(assumptions, name)) >= target:
        raise InputError(f"A power of {target:g} needs more than the limit of {counts[-1]:,} {name}.")
    raise InputError(
        f"A power of {target:g} cannot be reached with any number of {name}: the ceiling is {most:.3f}. "
        f"{what_to_increase(assumptions, target, besides=name)}"
    )


def _first_correction(
    assumptions: Assumptions, name: str, counts: np.ndarray, guide: np.ndarray, target: float
) -> float:
    """Patients are slow to simulate, so the mean squares of an even trial first show about where to look."""
    correction = 0.0
    if not sampler(assumptions.scenario).has_stand_in or has_mean_squares(assumptions.scenario):
        return correction
    for _ in range(GUIDED_STEPS):
        at = int(np.argmax(guide + correction >= min(probit(target), guide.max() + correction - 0.25)))
        sample = MeanSquares(assumptions, **{name: counts[at]})
        correction = float(probit(sample.power(assumptions.distance, Effort(precision=0.01)).power) - guide[at])
    return correction


def what_to_increase(assumptions: Assumptions, target: float, besides: str = "replicates") -> str:
    present = present_sizes(assumptions.design)
    if enough := [name for name in present if name != besides and formulas_ceiling(assumptions, name) >= target]:
        return f"Increase the number of {' or of '.join(enough)}."
    units = [name for name in present if name != "replicates"]
    if len(units) < 2:
        return "Add centres." if assumptions.design.therapists is False else "Add therapists."
    return f"Increase the numbers of {listed(units[-2:])} together."


def detectable_difference(estimator: Estimator, assumptions: Assumptions, target: float) -> Found:
    undetectable = f"No difference can be detected with a power of {target:g} by so small a trial."
    scenario, scale = assumptions.scenario, assumptions.scenario.family.scale
    if not scale.is_ratio:
        # A rise and a fall are then equally easy to detect.
        assumptions = assumptions.changed(difference=0.0)
    elif not scenario.margin and scenario.difference >= 0:
        undetectable += f" That is for a rise in the {scale.mean}: for a fall, give --difference -1 as well."

    def shortfall(distance: float) -> float:
        return float(formula(assumptions.at_distance(distance)).power) - target

    # A ratio's power falls again at the extremes, as when a risk nears 0 or 1, so the first crossing is sought.
    std_error = float(formula(assumptions.at_distance(0)).std_error)
    grid = np.linspace(0.25, 8, 32) if scale.is_ratio else std_error * np.geomspace(1, 1e3, 19)
    upper = next((distance for distance in grid if shortfall(distance) >= 0), None)
    if upper is None:
        raise InputError(undetectable)
    found = assumptions.at_distance(optimize.brentq(shortfall, 0, upper, xtol=1e-12 * std_error))
    estimate = estimator.estimate(found)
    if not estimate.is_simulated:
        return Found(found, estimate)
    # On the probit scale, power rises nearly in proportion to the distance.
    null = probit(assumptions.alpha / 2)
    for _ in range(DIFFERENCE_STEPS):
        assert estimate.simulated
        power, mcse, _ = estimate.simulated
        if abs(power - target) < (3e-4 if sampler(scenario).serves_every_difference else mcse):
            break
        factor = (probit(target) - null) / max(float(probit(power) - null), 0.1)
        found = found.at_distance(found.distance * float(np.clip(factor, 0.25, 2)))
        estimate = estimator.estimate(found)
    if estimate.power < target - 0.02:
        raise InputError(undetectable)
    return Found(found, estimate)

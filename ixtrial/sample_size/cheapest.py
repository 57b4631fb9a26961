"""What a design costs, and the cheapest that reaches a target power."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np
from scipy import special

from ixtrial import limits
from ixtrial.designs.design import Design
from ixtrial.designs.roster import team_sizes, treated_arms
from ixtrial.errors import InputError, listed
from ixtrial.options import number
from ixtrial.sample_size.assumptions import Assumptions
from ixtrial.sample_size.estimate import Estimator, has_mean_squares
from ixtrial.sample_size.noncentral import even_formula
from ixtrial.sample_size.search import Found, ceiling, probit
from ixtrial.sample_size.sizes import LARGEST, SIZES, choices, current, resized, with_room

COSTS = ("patient", "therapist", "centre", "batch")
MOST_DESIGNS = 5_000_000
CORRECTIONS, GROWTH = 6, 1.2
# How far the formula's error, as a probit, is allowed to differ between a design and its neighbour.
DOUBT = {True: 0.5, False: 0.08}

Costs = Mapping[str, float]


def checked_costs(costs: object) -> dict[str, float]:
    named = {str(k).replace("center", "centre"): v for k, v in costs.items()} if isinstance(costs, Mapping) else {}
    prices = {name: number(f"The cost of a {name}", price) for name, price in named.items()}
    usable = all(name in COSTS and price >= 0 for name, price in prices.items())
    if not usable or not prices.get("patient"):
        raise InputError(f"Costs are for a {listed(COSTS)}. None can be negative, and a patient's must be above zero.")
    return prices


def cost(design: Design, costs: Costs) -> float:
    therapists = 0 if design.therapists is False else sum(team_sizes(design))
    counts = design.patients, therapists, design.sizes["centres"], design.sizes["batches"]
    return float(sum(costs.get(name, 0) * count for name, count in zip(COSTS, counts, strict=True)))


def _costs(design: Design, costs: Costs, **changed: Any) -> np.ndarray:
    """Of an even design at many sizes, with no rounding of the untreated patients."""
    therapists, replicates, batches, centres, ratio = (
        changed.get(name, current(design, name)) for name in (*SIZES, "ratio")
    )
    in_an_arm = (
        np.maximum(therapists, 1) * replicates * batches * centres / (treated_arms(design) if design.nested else 1)
    )
    counts = in_an_arm * (treated_arms(design) + len(design.untreated) * ratio), therapists * centres, centres, batches
    return np.asarray(sum(costs.get(name, 0) * count for name, count in zip(COSTS, counts, strict=True)))


def cheapest(estimator: Estimator, assumptions: Assumptions, costs: Costs, target: float) -> Found:
    """The formula's cheapest, at a target corrected by simulation; then any cheaper neighbour that will do."""
    varied = _varied(assumptions.design, costs)
    assumptions = with_room(assumptions, *varied)
    aim, tried, best = target, list[Design](), None
    for _ in range(CORRECTIONS):
        if (design := _by_formula(assumptions, varied, costs, aim)) in tried:
            break
        estimate = estimator.estimate(assumptions.changed(design=design), target)
        if estimate.power >= target and (best is None or cost(design, costs) < cost(best, costs)):
            best = design
        aim = float(special.ndtr(probit(target) + probit(estimate.formula) - probit(estimate.power)))
        if estimate.power < target:
            aim = max(aim, estimate.formula + 0.002 * 2 ** len(tried))
        tried.append(design)
    best = best or _enlarged(estimator, assumptions.changed(design=tried[-1]), varied, target)
    while cheaper := next(
        _cheaper_neighbours(estimator, assumptions.changed(design=best), varied, costs, target), None
    ):
        best = cheaper
    return Found(found := assumptions.changed(design=best), estimator.estimate(found))


def _enlarged(estimator: Estimator, assumptions: Assumptions, varied: list[str], target: float) -> Design:
    """Where the formula leads to no design that will do, one is found by letting every size grow."""
    sizes = [name for name in varied if name != "ratio"]
    most = ceiling(assumptions, *sizes) if len(sizes) < len(SIZES) else 1
    design = assumptions.design
    while most >= target and all(design.sizes[name] < LARGEST / 2 for name in sizes):
        grown = {name: (counts := choices(design, name))[counts > GROWTH * design.sizes[name]][0] for name in sizes}
        design = resized(design, **grown)
        if estimator.estimate(assumptions.changed(design=design), target).power >= target:
            return design
    advice = "" if "batches" in varied else " Increase the number of batches, or give them a cost so that it can vary."
    raise InputError(f"No design reaches a power of {target:g}: the ceiling is {most:.3f}.{advice}")


def _varied(design: Design, costs: Costs) -> list[str]:
    is_varied = {
        "therapists": design.therapists is not False,
        "replicates": True,
        "batches": "batch" in costs,
        "centres": design.sizes["centres"] > 1,
        "ratio": bool(design.untreated) and design.ratio is None,
    }
    return [name for name in is_varied if is_varied[name]]


def _by_formula(assumptions: Assumptions, varied: list[str], costs: Costs, target: float) -> Design:
    """If the formula's ceiling is below the target, the cheapest that comes near that."""
    design = assumptions.design
    options = {name: choices(design, name) for name in varied}

    # A coarse grid finds a design that will do. Every design that costs no more is then tried, cheapest first.
    points = 16 if len(varied) < 5 else 8
    steps = (counts[np.unique(np.geomspace(1, len(counts), points).astype(int)) - 1] for counts in options.values())
    coarse = dict(zip(varied, np.meshgrid(*(each.astype(float) for each in steps)), strict=True))
    powers = even_formula(assumptions, **coarse).power
    target = target if powers.max() >= target else 0.9 * powers.max()
    budget = _costs(design, costs, **coarse)[powers >= target].min()

    designs = {name: counts[:1] for name, counts in options.items()}
    for name, counts in options.items():
        # Cost is linear in each size, so the number of its values within the budget has a closed form.
        least, next_up = (_costs(design, costs, **designs | {name: count}) for count in counts[:2])
        affordable = np.minimum((budget * (1 + 1e-12) - least) // (next_up - least) + 1, len(counts)).astype(int)
        affordable = np.atleast_1d(affordable)
        limits.check("designs to search", affordable.sum(), MOST_DESIGNS, "Solve for one size at a time.")
        designs = {other: np.repeat(values, affordable) for other, values in designs.items()}
        designs[name] = np.concatenate([counts[:count] for count in affordable])
    order = np.argsort(_costs(design, costs, **designs), kind="stable")
    for part in np.array_split(order, len(order) // 20_000 + 1):
        chunk = {name: values[part] for name, values in designs.items()}
        if (reached := even_formula(assumptions, **chunk).power >= target).any():
            break
    return resized(design, **{name: values[reached][0] for name, values in chunk.items()})


def _cheaper_neighbours(
    estimator: Estimator, best: Assumptions, varied: list[str], costs: Costs, target: float
) -> Iterator[Design]:
    """Those that reach the target: within a step in each other size, with all the replicates that still cost less."""
    design, others = best.design, [name for name in varied if name != "replicates"]
    replicates, price, candidates = choices(design, "replicates"), cost(design, costs), []
    for sizes in product(*(_around(design, name) for name in others)):
        changed = dict(zip(others, sizes, strict=True))
        for count in replicates[_costs(design, costs, **changed, replicates=replicates) < price][::-1][:2]:
            if cost(candidate := resized(design, **changed, replicates=count), costs) < price:
                candidates.append((float(even_formula(best.changed(design=candidate)).power), candidate))
                break
    here = estimator.estimate(best, target)
    least = probit(target) + probit(here.formula) - probit(here.power) - DOUBT[has_mean_squares(best.scenario)]
    for power, candidate in sorted(candidates, key=lambda pair: -pair[0]):
        if probit(power) >= least and estimator.estimate(best.changed(design=candidate), target).power >= target:
            yield candidate


def _around(design: Design, name: str) -> np.ndarray:
    counts = choices(design, name)
    at = int(np.abs(counts - current(design, name)).argmin())
    # Near its best, the ratio makes little difference.
    return counts[at : at + 1] if name == "ratio" else counts[max(at - 1, 0) : at + 2]

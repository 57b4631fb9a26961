"""The smallest or cheapest design that reaches a target power, and the ceiling where none does."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import optimize

from ixtrial import limits
from ixtrial.errors import InputError, listed
from ixtrial.planning.design import Design
from ixtrial.planning.levels import size
from ixtrial.planning.noncentral import Assumptions
from ixtrial.planning.variances import number

SIZES = ("therapists", "replicates", "batches", "centres")
IN_EVERY_DESIGN = ("therapists", "replicates")
COSTS = ("patient", "therapist", "centre", "batch")
LARGEST = 2_000
MOST_DESIGNS = 5_000_000


def present_sizes(design: Design) -> list[str]:
    """Therapists and replicates, with batches and centres where the design has several."""
    return [name for name in SIZES if name in IN_EVERY_DESIGN or design.sizes[name] > 1]


def resized(design: Design, **sizes: int) -> Design:
    """Names are given up where they no longer fit."""
    changed = {name: int(count) for name, count in sizes.items() if count != design.sizes[name]}
    if "centres" in changed:
        changed.setdefault("therapists", design.sizes["therapists"])
    return replace(design, **changed)  # type: ignore[arg-type]


def with_room(assumptions: Assumptions, *names: str) -> Assumptions:
    """With at least two of each size that is to vary, so that the model has its terms."""
    design = assumptions.design
    sizes = {name: max(design.sizes[name], int(choices(design, name)[0])) for name in names}
    return replace(assumptions, design=resized(design, **sizes))


def choices(design: Design, name: str) -> np.ndarray:
    step = design.treatments if design.nested and name == "therapists" else 1
    return np.arange(1 if name == "replicates" else 2, LARGEST + 1) * step


def ceiling(assumptions: Assumptions, *names: str) -> float:
    """The most power to be had by increasing these sizes without limit."""
    assumptions = with_room(assumptions, *names)
    # Power need not rise all the way, since the df can fall as the error shrinks.
    grids = np.meshgrid(*(assumptions.design.sizes[name] * 1.5 ** np.arange(45) for name in names))
    return float(assumptions.power(**dict(zip(names, grids, strict=True))).max())


def smallest(assumptions: Assumptions, name: str, target: float) -> Design:
    assumptions = with_room(assumptions, name)
    counts = choices(assumptions.design, name)
    enough = counts[assumptions.power(**{name: counts}) >= target]
    if len(enough):
        return resized(assumptions.design, **{name: enough[0]})
    most = ceiling(assumptions, name)
    if most >= target:
        raise InputError(f"A power of {target:g} needs more than the limit of {counts[-1]:,} {name}.")
    raise InputError(
        f"A power of {target:g} cannot be reached with any number of {name}: the ceiling is {most:.3f}. "
        f"{what_to_increase(assumptions, target)}"
    )


def what_to_increase(assumptions: Assumptions, target: float) -> str:
    present = present_sizes(assumptions.design)
    if enough := [name for name in present if ceiling(assumptions, name) >= target]:
        return f"Increase the number of {' or of '.join(enough)}."
    units = [name for name in present if name != "replicates"]
    return f"Increase the numbers of {listed(units[-2:])} together."


def detectable_difference(assumptions: Assumptions, target: float) -> float:
    std_error = float(assumptions.test().std_error)

    def shortfall(multiple: float) -> float:
        return float(replace(assumptions, difference=multiple * std_error).power()) - target

    if shortfall(1e3) < 0:
        raise InputError(f"No difference can be detected with a power of {target:g} on so few df.")
    return optimize.brentq(shortfall, 0, 1e3, xtol=1e-12) * std_error


def checked_costs(costs: object) -> dict[str, float]:
    named = {str(k).replace("center", "centre"): v for k, v in costs.items()} if isinstance(costs, Mapping) else {}
    prices = {name: number(f"The cost of a {name}", price) for name, price in named.items()}
    usable = all(name in COSTS and price >= 0 for name, price in prices.items())
    if not usable or not prices.get("patient"):
        raise InputError(f"Costs are for a {listed(COSTS)}. None can be negative, and a patient's must be above zero.")
    return prices


def cost(design: Design, costs: Mapping[str, float], **changed: np.ndarray) -> np.ndarray:
    therapists, replicates, batches, centres = ((design.sizes | changed)[name] for name in SIZES)
    patients = therapists * replicates * batches * centres * (1 if design.nested else design.treatments)
    counts = dict(zip(COSTS, (patients, therapists * centres, centres, batches), strict=True))
    return np.asarray(sum(price * counts[name] for name, price in costs.items()))


def cheapest(assumptions: Assumptions, costs: Mapping[str, float], target: float) -> Design:
    """Varies therapists and replicates, centres if there are several, and batches if they have a cost."""
    varied = list(IN_EVERY_DESIGN)
    if "batch" in costs:
        varied.append("batches")
    if size(assumptions.design.centres) > 1:
        varied.append("centres")
    assumptions = with_room(assumptions, *varied)
    design = assumptions.design
    options = {name: choices(design, name) for name in varied}

    # A coarse grid finds a design that will do. Every design that costs no more is then tried, cheapest first.
    steps = np.unique(np.geomspace(1, LARGEST - 1, 16).astype(int)) - 1
    coarse = dict(zip(varied, np.meshgrid(*(counts[steps].astype(float) for counts in options.values())), strict=True))
    powers = assumptions.power(**coarse)
    if powers.max() < target:
        advice = ""
        if "batches" not in varied:
            advice = " Increase the number of batches, or give them a cost so that it can vary."
        raise InputError(f"No design reaches a power of {target:g}: the ceiling is {powers.max():.3f}.{advice}")
    budget = cost(design, costs, **coarse)[powers >= target].min()

    designs = {name: counts[:1] for name, counts in options.items()}
    for name, counts in options.items():
        # Cost is linear in each size, so the number of its values within the budget has a closed form.
        least, next_up = (cost(design, costs, **designs | {name: count}) for count in counts[:2])
        affordable = np.minimum((budget * (1 + 1e-12) - least) // (next_up - least) + 1, len(counts)).astype(int)
        limits.check("designs to search", affordable.sum(), MOST_DESIGNS, "Solve for one size at a time.")
        designs = {other: np.repeat(values, affordable) for other, values in designs.items()}
        designs[name] = np.concatenate([counts[:count] for count in affordable])
    order = np.argsort(cost(design, costs, **designs), kind="stable")
    chunks = (
        {name: values[part] for name, values in designs.items()}
        for part in np.array_split(order, len(order) // 20_000 + 1)
    )
    chunk, reached = next(
        (chunk, reached) for chunk in chunks if (reached := assumptions.power(**chunk) >= target).any()
    )
    return resized(design, **{name: values[reached][0] for name, values in chunk.items()})

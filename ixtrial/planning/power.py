"""`power` and what it returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from ixtrial.errors import InputError, listed
from ixtrial.model.strata_table import error_text
from ixtrial.output import numbers
from ixtrial.output.document import Bullets, Document, Facts, Lead, Section
from ixtrial.output.files import PathLike
from ixtrial.output.numbers import Numbers, table
from ixtrial.output.records import plain
from ixtrial.output.result import Result
from ixtrial.planning import search
from ixtrial.planning.design import Design, checked_design
from ixtrial.planning.noncentral import Assumptions
from ixtrial.planning.sampled import sampled_power
from ixtrial.planning.shape import Shape
from ixtrial.planning.variances import by_component, fraction, number, read_variances
from ixtrial.trial.settings import check_probability

SOLVABLE = (*search.SIZES, "difference", "cost")
# The gap between the formula and simulation that is worth a warning.
NOTABLE = 0.03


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
    """The power of the intervention's F test when two means lie `difference` apart.

    `variances` maps terms such as "I:T" to variances, or is an earlier `analyse` result; `sd` with `shares` will do
    instead. `solve` names what to choose so as to reach `target`: "therapists", "replicates", "batches", "centres",
    "difference", or "cost" (the default if there are `costs`). With several intervention factors, `term` says which
    effect to plan for.
    """
    check_probability("alpha", alpha, example=0.05)
    check_probability("The target power", target, example=0.8)
    prices = None if costs is None else search.checked_costs(costs)
    solve = str(solve).lower().replace("centers", "centres") if solve else "cost" if prices else None
    if solve not in (None, *SOLVABLE):
        raise InputError(f"Cannot solve for {solve!r}; the choices are {listed(SOLVABLE)}.")
    if solve and target <= alpha:
        raise InputError(f"The target power, {target:g}, must be above alpha, {alpha:g}.")
    if solve == "cost" and not prices:
        raise InputError("To find the cheapest design, give the cost of a patient, a therapist and a centre.")
    if solve != "difference" and (difference is None or (solve and not difference)):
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
    return Power(assumptions, solve, target, prices)


class Power(Result):
    """`design` and `difference` are as given, or as solved for. `table` has a row for each intervention effect."""

    def __init__(
        self, assumptions: Assumptions, solve: str | None, target: float, costs: dict[str, float] | None
    ) -> None:
        self._assumptions, self._solve, self._target = assumptions, solve, target
        self.design: Design = assumptions.design
        self.difference: float = assumptions.difference
        test = assumptions.test()
        self.power: float = float(test.power)
        self.den_df: float = float(test.den_df)
        self.pairwise_power: float = float(assumptions.test(pairwise=True).power)
        self.ceiling: float = max(self.power, search.ceiling(assumptions, "replicates"))
        self.ceiling_with_more_therapists: float = max(
            self.ceiling, search.ceiling(assumptions, "replicates", "therapists")
        )
        self.cost: float | None = float(search.cost(self.design, costs)) if costs else None
        self.crossed: Design | None = self._crossed() if self.design.nested else None

        shape = Shape.of(self.design)
        structure = shape.structure()
        values, self.notes = by_component(shape, assumptions.variances)
        self.variances = dict(zip([structure.names[at] for at in structure.components], values.tolist(), strict=True))
        self.table: pd.DataFrame = pd.DataFrame(
            {"term": structure.names[at], "error": structure.describe(structure.error_term(at))}
            | {name: float(value) for name, value in replace(assumptions, term=term).test()._asdict().items()}
            for at, term in zip(structure.fixed, shape.model.effects, strict=True)
        )
        self.notes += self._cautions()

    @cached_property
    def simulated_power(self) -> dict[str, float]:
        """Of the "anova" and "reml" tests as they would be run, to about 0.01."""
        return sampled_power(self._assumptions)

    def plot(self, path: PathLike, *, overwrite: bool = False) -> Path:
        """Save power against the difference and against each size, as SVG or PNG."""
        from ixtrial.planning.curves import power_curves

        return power_curves(self._assumptions, self._target).save(path, overwrite)

    def to_dict(self) -> dict[str, Any]:
        assumptions = self._assumptions
        return plain(
            {
                "power": self.power,
                "simulated_power": self.simulated_power,
                "pairwise_power": self.pairwise_power,
                "difference": self.difference,
                "term": ":".join(assumptions.term),
                "den_df": self.den_df,
                "alpha": assumptions.alpha,
                "dropout": assumptions.dropout,
                "solved_for": self._solve,
                "target": self._target,
                "design": self.design.to_dict(),
                "patients": self.design.patients,
                "cost": self.cost,
                "ceiling": self.ceiling,
                "ceiling_with_more_therapists": self.ceiling_with_more_therapists,
                "crossed_patients": self.crossed and self.crossed.patients,
                "variances": self.variances,
                "table": self.table,
                "notes": self.notes,
            }
        )

    def _crossed(self) -> Design | None:
        """The least design with the same therapists, each delivering every intervention, that has as much power."""
        crossed = replace(self._assumptions, design=replace(self.design, nested=False))
        try:
            return search.smallest(crossed, "replicates", self._target if self._solve else self.power)
        except InputError:
            return None

    def _cautions(self) -> list[str]:
        assumptions, notes = self._assumptions, []
        test = self.table.set_index("term").loc[":".join(assumptions.term)]
        if test["num_df"] > 1:
            notes.append(
                "The power is that of the F test, with the other interventions midway between the two. For the test "
                f"of those two alone it is {self.pairwise_power:.3f}."
            )
        if len(self.table) > 1:
            notes.append("For an interaction, the difference is a difference of differences.")
        if assumptions.dropout:
            notes.append(
                f"The allowance for {numbers.percent(assumptions.dropout)} dropout is approximate: it thins every cell "
                "alike. Check it with ixtrial simulate."
            )
        return notes

    def _leads(self) -> list[Lead]:
        sizes = self.design.sizes
        opening = {None: "", "difference": f"Detectable difference: {self.difference:.4g}. "}.get(self._solve)
        if self._solve == "cost":
            opening = f"Cheapest design: {self.cost:,.0f} for {self.design.patients:,} patients. "
        elif self._solve in sizes:
            each = " in each centre" * (self._solve == "therapists" and sizes["centres"] > 1)
            opening = f"{self._solve.capitalize()} needed{each}: {sizes[self._solve]}. "
        effect = f" in {':'.join(self._assumptions.term)}" * (len(self.table) > 1)
        leads = [
            Lead(
                f"{opening}Power is {self.power:.3f} to detect a difference of {self.difference:.4g}{effect}, at alpha "
                f"= {self._assumptions.alpha:g}, with {self.design.patients:,} patients."
            )
        ]
        if max(abs(simulated - self.power) for simulated in self.simulated_power.values()) > NOTABLE:
            anova, reml = self.simulated_power.values()
            leads.append(
                Lead(
                    f"That figure is approximate, and here it is poor. Simulated, the power is {anova:.2f} by ANOVA "
                    f"and {reml:.2f} by REML: plan on the one for the analysis that you will report.",
                    "warning",
                )
            )
        if self.ceiling < 0.99 and self.difference:
            text = f"Power has a ceiling of {self.ceiling:.3f}, however many patients these therapists treat"
            if self.ceiling_with_more_therapists < 0.99:
                text += f", and of {self.ceiling_with_more_therapists:.3f} however many therapists there are"
            goal = self._target if self.ceiling < self._target else (1 + self.ceiling_with_more_therapists) / 2
            advice = search.what_to_increase(self._assumptions, min(goal, 0.999))
            leads.append(Lead(f"{text}. To go higher: {advice[0].lower()}{advice[1:]}", "warning"))
        if self.design.nested:
            saved = self.design.patients - self.crossed.patients if self.crossed else 0
            outcome = (
                f"{self.crossed.patients:,} patients would do: {saved:,} fewer" if self.crossed and saved > 0 else ""
            )
            leads.append(
                Lead(f"If every therapist delivered every intervention, {outcome or 'no patients would be saved'}.")
            )
        return leads

    def _main_table(self) -> pd.DataFrame:
        return self.table

    def _document(self) -> Document:
        facts = [
            ("Design", str(self.design)),
            ("Variances", ", ".join(f"{name} = {value:.4g}" for name, value in self.variances.items())),
            ("Simulated", "power {anova:.2f} by ANOVA, {reml:.2f} by REML".format(**self.simulated_power)),
            *([("Cost", f"{self.cost:,.0f}")] if self.cost else []),
        ]
        columns = {
            "Effect": list(self.table["term"]),
            "Error term": [error_text(error) for error in self.table["error"]],
            "df": Numbers(map(numbers.degrees, self.table["num_df"])),
            "Error df": Numbers(map(numbers.degrees, self.table["den_df"])),
            "SE": Numbers(numbers.aligned(self.table["std_error"])),
            "Power": Numbers(numbers.fixed(value, 3) for value in self.table["power"]),
        }
        return Document("Power", [Section("", [*self._leads(), Facts(facts), table(columns), Bullets(self.notes)])])

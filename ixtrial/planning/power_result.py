"""What `power` returns, and how it is put into words."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from ixtrial.model.strata_table import error_text
from ixtrial.output import numbers
from ixtrial.output.document import Bullets, Document, Facts, Lead, Section
from ixtrial.output.files import PathLike
from ixtrial.output.numbers import Numbers, table
from ixtrial.output.records import plain
from ixtrial.output.result import Result
from ixtrial.planning import search
from ixtrial.planning.design import Design
from ixtrial.planning.noncentral import Assumptions
from ixtrial.planning.sampled import sampled_power

# The gap between the formula and simulation that is worth a warning.
NOTABLE = 0.03
# A ceiling below this is worth a warning.
LOW_CEILING = 0.99


@dataclass(eq=False, repr=False, kw_only=True)
class Power(Result):
    """`design` and `difference` are as given, or as solved for. `table` has a row for each intervention effect."""

    design: Design
    difference: float
    power: float
    den_df: float
    pairwise_power: float  # of the test of the two means alone
    ceiling: float  # the most power that more replicates can give
    ceiling_with_more_therapists: float
    cost: float | None
    crossed: Design | None  # for a nested design, the least crossed one that would do
    variances: dict[str, float]
    table: pd.DataFrame
    notes: list[str]
    _assumptions: Assumptions
    _solve: str | None
    _target: float

    @cached_property
    def simulated_power(self) -> dict[str, float]:
        """The power of the "anova" and "reml" tests as they would be run, to about 0.01. Sampled on first use."""
        return sampled_power(self._assumptions)

    def plot(self, path: PathLike, *, overwrite: bool = False) -> Path:
        """Save power against the difference and against each size, as SVG or PNG, and give the file's path."""
        from ixtrial.planning.curves import power_curves

        return power_curves(self._assumptions, self._target).save(path, overwrite)

    def to_dict(self) -> dict[str, Any]:
        """The results and what was assumed, as `--format json` prints them."""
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
                "crossed_patients": self.crossed.patients if self.crossed else None,
                "variances": self.variances,
                "table": self.table,
                "notes": self.notes,
            }
        )

    def _leads(self) -> list[Lead]:
        leads = [Lead(self._solution() + self._headline())]
        simulated = self.simulated_power
        if max(abs(power - self.power) for power in simulated.values()) > NOTABLE:
            leads.append(
                Lead(
                    "That figure is approximate, and here it is poor. "
                    f"Simulated, the power is {simulated['anova']:.2f} by ANOVA and {simulated['reml']:.2f} by REML: "
                    "plan on the one for the analysis that you will report.",
                    "warning",
                )
            )
        if self.ceiling < LOW_CEILING and self.difference != 0:
            leads.append(Lead(self._ceiling_warning(), "warning"))
        if self.design.nested:
            leads.append(Lead(f"If every therapist delivered every intervention, {self._saving()}."))
        return leads

    def _solution(self) -> str:
        """What was solved for, if anything, to go before the headline."""
        if self._solve is None:
            return ""
        if self._solve == "difference":
            return f"Detectable difference: {self.difference:.4g}. "
        if self._solve == "cost":
            return f"Cheapest design: {self.cost:,.0f} for {self.design.patients:,} patients. "
        sizes = self.design.sizes
        each = " in each centre" if self._solve == "therapists" and sizes["centres"] > 1 else ""
        return f"{self._solve.capitalize()} needed{each}: {sizes[self._solve]}. "

    def _headline(self) -> str:
        effect = f" in {':'.join(self._assumptions.term)}" if len(self.table) > 1 else ""
        return (
            f"Power is {self.power:.3f} to detect a difference of {self.difference:.4g}{effect}, "
            f"at alpha = {self._assumptions.alpha:g}, with {self.design.patients:,} patients."
        )

    def _ceiling_warning(self) -> str:
        text = f"Power has a ceiling of {self.ceiling:.3f}, however many patients these therapists treat"
        if self.ceiling_with_more_therapists < LOW_CEILING:
            text += f", and of {self.ceiling_with_more_therapists:.3f} however many therapists there are"
        goal = self._target if self.ceiling < self._target else (1 + self.ceiling_with_more_therapists) / 2
        advice = search.what_to_increase(self._assumptions, min(goal, 0.999))
        return f"{text}. To go higher: {advice[0].lower()}{advice[1:]}"

    def _saving(self) -> str:
        if self.crossed is None or self.crossed.patients >= self.design.patients:
            return "no patients would be saved"
        return f"{self.crossed.patients:,} patients would do: {self.design.patients - self.crossed.patients:,} fewer"

    def _main_table(self) -> pd.DataFrame:
        return self.table

    def _document(self) -> Document:
        facts = [
            ("Design", str(self.design)),
            ("Variances", ", ".join(f"{name} = {value:.4g}" for name, value in self.variances.items())),
            ("Simulated", "power {anova:.2f} by ANOVA, {reml:.2f} by REML".format(**self.simulated_power)),
        ]
        if self.cost:
            facts.append(("Cost", f"{self.cost:,.0f}"))
        columns = {
            "Effect": list(self.table["term"]),
            "Error term": [error_text(error) for error in self.table["error"]],
            "df": Numbers(map(numbers.degrees, self.table["num_df"])),
            "Error df": Numbers(map(numbers.degrees, self.table["den_df"])),
            "SE": Numbers(numbers.aligned(self.table["std_error"])),
            "Power": Numbers(numbers.fixed(value, 3) for value in self.table["power"]),
        }
        return Document("Power", [Section("", [*self._leads(), Facts(facts), table(columns), Bullets(self.notes)])])

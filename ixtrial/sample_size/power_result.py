"""What `power` returns, and how it is laid out."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from ixtrial.designs.design import Design, is_even
from ixtrial.designs.variances import by_component
from ixtrial.output import numbers
from ixtrial.output.document import Bullets, Document, Facts, Lead, Section
from ixtrial.output.files import PathLike
from ixtrial.output.numbers import Numbers, table
from ixtrial.output.records import plain
from ixtrial.output.result import Result
from ixtrial.output.terminal import working
from ixtrial.report.structure import error_text
from ixtrial.sample_size import comparisons, search, sentences
from ixtrial.sample_size.cheapest import Costs, cost
from ixtrial.sample_size.estimate import Estimator, has_mean_squares
from ixtrial.sample_size.noncentral import formula
from ixtrial.simulation.description import described, variance_notes
from ixtrial.simulation.scenario import Scenario

# The gap between two analyses' powers, or between the formula and simulation, that is worth a warning.
NOTABLE = 0.03
# A ceiling below this is worth a warning.
LOW_CEILING = 0.99
# And so is a Type I error that is this many times what it should be.
INFLATED = 1.25
# And a share of trials with no test that is above this.
OFTEN = 0.02


class Power(Result):
    """The power of a planned trial.

    Attributes:
        design: As given, or as solved for.
        difference: As given, or as solved for.
        power: That of `analysis`: the formula's where simulation bears that out, and otherwise the simulated one.
        analysis: The analysis whose power it is.
        formula_power: From the non-central F or t distribution.
        mcse: The Monte Carlo standard error of `power`, if it is simulated.
        type1: The simulated Type I error. A binary outcome has it only if its power is well above the formula's.
        den_df: The error df that the analysis will use or, where it estimates them, those at the assumed variances.
        pairwise_power: That of the test of the two means alone.
        ceiling: The most power that more replicates can give.
        ceiling_with_more_therapists: The most that more replicates and therapists can give.
        cost: If costs were given.
        crossed: For a nested design, the least crossed one that would do, if I:T has the variance that was given.
        best_ratio: For an untreated arm, the allocation ratio that gives the least variance for the patients or cost.
        efficiency: For an uneven design, the variance with even caseloads over the variance with these.
        variances: Those assumed.
        table: A row for each intervention effect.
        notes: On what had to be assumed.
    """

    def __init__(
        self, estimator: Estimator, found: search.Found, solve: str | None, target: float, costs: Costs | None
    ) -> None:
        # The estimator keeps its trials, so the order of these questions can change their Monte Carlo errors.
        assumptions, estimate = found
        self._estimator, self._found, self._assumptions = estimator, found, assumptions
        self._solve, self._target = solve, target
        self.design: Design = assumptions.design
        self.difference: float = assumptions.scenario.difference
        self.power: float = estimate.power
        self.analysis: str = assumptions.analysis
        self.formula_power: float = estimate.formula
        self.mcse: float | None = estimate.simulated.mcse if estimate.simulated and estimate.is_simulated else None
        self.cost: float | None = cost(self.design, costs) if costs else None
        self.variances: dict[str, float] = _variances(assumptions.scenario)

        test = formula(assumptions)
        self.den_df: float = float(test.den_df)
        self.pairwise_power: float = estimate.power
        if test.num_df > 1:
            pairwise = replace(assumptions, pairwise=True)
            self.pairwise_power = estimator.estimate(pairwise, precision=comparisons.ASIDE).power

        self.ceiling: float = max(estimate.power, search.ceiling(assumptions, "replicates"))
        self.ceiling_with_more_therapists: float = self.ceiling
        if self.design.therapists is not False:
            with_therapists = search.ceiling(assumptions, "replicates", "therapists")
            self.ceiling_with_more_therapists = max(self.ceiling, with_therapists)

        self._crossing = comparisons.crossing(estimator, assumptions, target if solve else estimate.power)
        self.crossed: Design | None = self._crossing.as_given if self._crossing else None
        self.table: pd.DataFrame = _tests_of_effects(estimator, found)
        self._untested = estimator.sample(assumptions).untested() if estimate.simulated else 0
        self._type1 = estimator.type1(assumptions, estimate)
        self.type1: float | None = self._type1.power if self._type1 else None
        self._unevenness = comparisons.unevenness(estimator, found)
        self.efficiency: float | None = self._unevenness.efficiency if self._unevenness else None
        self.best_ratio: float | None = comparisons.best_ratio(assumptions, costs)
        self.notes: list[str] = variance_notes(assumptions.scenario)
        self.notes += sentences.cautions(assumptions, self.table, self.pairwise_power)

    @cached_property
    def simulated_power(self) -> dict[str, float]:
        """By analysis: that of the chosen one, and for the paper's designs always those of "anova" and "reml"."""
        return self._estimator.by_analysis(self._assumptions)

    def plot(self, path: PathLike, *, overwrite: bool = False) -> Path:
        """Save power against the difference and against each size, as SVG or PNG, and give the file's path."""
        from ixtrial.sample_size.curves import power_curves

        with working(self._estimator.progress):
            return power_curves(self._estimator, self._found, self._target).save(path, overwrite)

    def to_dict(self) -> dict[str, Any]:
        """The results and what was assumed, as `--format json` prints them."""
        scenario, crossing = self._assumptions.scenario, self._crossing
        bounds = (crossing.at_best, crossing.at_worst) if crossing else ()
        return plain(
            {
                "power": self.power,
                "analysis": self.analysis,
                "mcse": self.mcse,
                "formula_power": self.formula_power,
                "simulated_power": self.simulated_power,
                "type1": self.type1,
                "pairwise_power": self.pairwise_power,
                "difference": self.difference,
                "margin": scenario.margin,
                "term": ":".join(scenario.effect),
                "den_df": self.den_df,
                "alpha": self._assumptions.alpha,
                "dropout": scenario.dropout,
                "solved_for": self._solve,
                "target": self._target,
                "design": self.design.to_dict(),
                "patients": self.design.patients,
                "cost": self.cost,
                "ceiling": self.ceiling,
                "ceiling_with_more_therapists": self.ceiling_with_more_therapists,
                "crossed_patients": self.crossed.patients if self.crossed else None,
                "crossed_patients_range": [design and design.patients for design in bounds] or None,
                "best_ratio": self.best_ratio,
                "efficiency": self.efficiency,
                "variances": self.variances,
                "assumptions": dict(self._assumed()),
                "table": self.table,
                "notes": self.notes,
            }
        )

    def _leads(self) -> list[Lead]:
        leads = [Lead(self._solution() + self._headline()), *(Lead(text, "warning") for text in self._warnings())]
        if self._crossing:
            leads.append(Lead(sentences.crossing_in_words(self.design, self._crossing)))
        if self._unevenness:
            leads.append(Lead(sentences.unevenness_in_words(self._unevenness)))
        if self.best_ratio and self._solve not in ("ratio", "cost"):
            outlay = "cost" if self.cost else "number of patients"
            leads.append(Lead(f"For a given {outlay}, the best ratio at these caseloads is {self.best_ratio:.2f}."))
        return leads

    def _warnings(self) -> list[str]:
        warnings, assumptions = [], self._assumptions
        if assumptions.scenario.has_strata and has_mean_squares(assumptions.scenario):
            simulated = self.simulated_power
            if max(abs(power - self.formula_power) for power in simulated.values()) > NOTABLE:
                warnings.append(
                    f"The formula gives {self.formula_power:.2f}, and here it is poor. Simulated, the power is "
                    f"{simulated['anova']:.2f} by ANOVA and {simulated['reml']:.2f} by REML, so report the analysis "
                    "that you plan for (--analysis)."
                )
        elif abs(self.power - self.formula_power) > NOTABLE:
            warnings.append(sentences.poor_formula(assumptions, self.formula_power, self.den_df))
        if self._untested > OFTEN:
            warnings.append(
                f"In {self._untested:.0%} of the simulated trials the analysis could not be fitted, or gave no test. "
                "They count as not significant."
            )
            if refusal := self._estimator.sample(assumptions).refusal:
                warnings[-1] += f" For one, the cause is this: {refusal}"
        if assumptions.distance < 0:
            warnings.append("The true difference is worse than the margin, so this is the chance of a false claim.")
        if self._type1 and self._type1.power - 2 * self._type1.mcse > INFLATED * assumptions.size:
            warnings.append(
                f"In so small a trial this test has a Type I error of {self.type1:.3f}, not {assumptions.size:g}, and "
                "owes some of its power to that. Plan a larger trial, or another analysis."
            )
        if self.ceiling < LOW_CEILING and assumptions.distance > 0:
            warnings.append(self._ceiling_warning())
        return warnings

    def _solution(self) -> str:
        """What was solved for, if anything, to go before the headline."""
        if self._solve is None:
            return ""
        if self._solve == "difference":
            name = "Worst true difference" if self._assumptions.scenario.margin else "Detectable difference"
            return f"{name}: {self.difference:.4g}. "
        if self._solve == "cost":
            return f"Cheapest design: {self.cost:,.0f} for {self.design.patients:,} patients. "
        name, ratio = (
            ("therapists", f"Best ratio: {self.design.ratio}. ") if self._solve == "ratio" else (self._solve, "")
        )
        each = " in each centre" if name == "therapists" and self.design.sizes["centres"] > 1 else ""
        return f"{ratio}{name.capitalize()} needed{each}: {self.design.sizes[name]}. "

    def _headline(self) -> str:
        scenario = self._assumptions.scenario
        noun = scenario.truth.effect
        aim = f"to detect a {noun} of {self.difference:.4g}"
        if scenario.margin:
            aim = f"to show non-inferiority within {scenario.margin:g}, if the true {noun} is {self.difference:.4g}"
        effect = f" in {':'.join(scenario.effect)}" if len(self.table) > 1 else ""
        return (
            f"Power is {self.power:.3f} {aim}{effect}, at alpha = {self._assumptions.alpha:g}, with "
            f"{self.design.patients:,} patients."
        )

    def _ceiling_warning(self) -> str:
        is_rough = not has_mean_squares(self._assumptions.scenario)
        ceiling, higher = (
            f"about {most:.2f}" if is_rough else f"{most:.3f}"
            for most in (self.ceiling, self.ceiling_with_more_therapists)
        )
        has_therapists = self.design.therapists is not False
        units = "therapists" if has_therapists else "centres and batches"
        text = f"Power has a ceiling of {ceiling}, however many patients these {units} treat"
        if self.ceiling == self.power:
            text = f"Power would not rise, however many patients these {units} treated"
        elif self.ceiling_with_more_therapists < LOW_CEILING and has_therapists:
            text += f", and of {higher} however many therapists there are"
        goal = self._target if self.ceiling < self._target else (1 + self.ceiling_with_more_therapists) / 2
        advice = search.what_to_increase(self._assumptions, min(goal, 0.999))
        return f"{text}. To go higher: {advice[0].lower()}{advice[1:]}"

    def _assumed(self) -> list[tuple[str, str]]:
        assumptions = self._assumptions
        return [
            ("Design", str(self.design)),
            ("Analysis", sentences.analysis_in_words(assumptions)),
            *described(assumptions.scenario),
            ("Also", sentences.standing_assumptions(assumptions)),
        ]

    def _main_table(self) -> pd.DataFrame:
        return self.table

    def _document(self) -> Document:
        facts = [("From", sentences.source_in_words(self._assumptions, self._found.estimate))]
        if self._type1:
            facts.append(("Type I error", f"{self.type1:.3f} (Monte Carlo SE {max(self._type1.mcse, 0.001):.3f})"))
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
        if not any(columns["Error term"]):
            del columns["Error term"]
        return Document(
            "Power",
            [
                Section("", [*self._leads(), Facts(facts), table(columns, "The df and SE are the formula's.")]),
                Section("Assumptions", [Facts(self._assumed()), Bullets(self.notes)]),
            ],
        )


def _variances(scenario: Scenario) -> dict[str, float]:
    """As the analysis will see them."""
    shape, variances = scenario.analysed_shape, scenario.variances
    if not (scenario.family.has_residual and scenario.goes_by_cells):
        return variances.named()
    names = [*map(":".join, shape.model.groups), "Residual"]
    lasting = dict(zip(names, by_component(shape, variances.lasting).values.tolist(), strict=True))
    return lasting | replace(variances, lasting={}).named()


def _tests_of_effects(estimator: Estimator, found: search.Found) -> pd.DataFrame:
    """A row for each intervention effect, taking each in turn to have the difference."""
    scenario, rows = found.assumptions.scenario, []
    shape = scenario.analysed_shape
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

"""An analysis in sentences: the answer first, and why two methods differ when they do."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ixtrial.analysis.prepare import Plan
from ixtrial.analysis.wording import arm_name, untreated_arms, visit_name
from ixtrial.engines.kinds import regression_kind
from ixtrial.errors import counted, listed
from ixtrial.output import numbers
from ixtrial.output.document import Lead
from ixtrial.settings import DF_METHODS

MOST_DIFFERENCES = 6
FEW_LEVELS = 4
DISPERSION_COLUMNS = ["term", "estimate", "statistic", "p_value", "allowed_for"]


@dataclass(frozen=True, eq=False)
class Findings:
    plan: Plan
    tables: Mapping[str, pd.DataFrame]
    converged: bool
    cautions: list[str]

    @property
    def is_least_squares(self) -> bool:
        return not regression_kind(self.plan.model).is_iterative

    @property
    def method(self) -> str:
        return "least squares" if self.is_least_squares else "REML"

    @property
    def shape(self) -> list[str]:
        return untreated_arms(self.plan)

    @property
    def scale(self) -> list[str]:
        """For a table that is read without the report, if it is not in the outcome's own units."""
        return []

    @property
    def when(self) -> str:
        """Gives " at month 12", or nothing if there is only one visit."""
        visits = self.plan.trial.visits
        return f" at {visit_name(self.plan, visits.primary)}" if visits else ""

    @property
    def effect_tests(self) -> pd.DataFrame:
        """An F test of each of the interventions' effects, at the primary visit if there are several."""
        terms = [":".join(term) for term in self.plan.model.effects]
        if self.plan.trial.visits:
            return self.tables["primary_tests"].assign(term=terms)
        return self.tables["anova"][self.tables["anova"]["term"].isin(terms)]

    @property
    def denominator(self) -> str | None:
        """Of the standardised differences."""
        outcome, arm = self.plan.trial.roles.outcome, self.plan.standardiser
        return f"the unadjusted SD of {outcome}{self.when} " + (
            "pooled within arms" if arm is None else f"in {arm_name(self.plan, arm)}"
        )

    @property
    def interactions(self) -> pd.DataFrame:
        """The tests of the intervention by fixed centre or batch, without the other terms of their model."""
        tests, plan = self.tables["interactions"], self.plan
        terms = set(plan.interaction.fixed) - set(plan.model.fixed) if plan.interaction else set()
        return tests[tests["term"].isin([":".join(term) for term in terms])].reset_index(drop=True)

    @property
    def df_method(self) -> str:
        return DF_METHODS[self.plan.ddf]

    @property
    def dispersion(self) -> pd.DataFrame:
        return pd.DataFrame(columns=DISPERSION_COLUMNS)

    @property
    def mean_names(self) -> list[str]:
        """A name for each row of `means`: the label, with its column's name if the label is only a code."""
        return [name for names in self._names_by_factor for name in names]

    @property
    def pair_names(self) -> list[str]:
        return self.names_of_pairs("-")

    @property
    def comparison_names(self) -> list[str]:
        """On the scale on which the answer is read: differences, or for events ratios."""
        return self.names_of_pairs("/" if self.plan.has_events else "-")

    def names_of_pairs(self, sign: str) -> list[str]:
        return [f"{one} {sign} {other}" for names in self._names_by_factor for one, other in combinations(names, 2)]

    @property
    def _names_by_factor(self) -> list[list[str]]:
        trial = self.plan.trial
        arms = trial.roles.interventions
        return [
            [f"{arm} {label}" if len(arms) > 1 or not label[0].isalpha() else label for label in trial.levels(arm)]
            for arm in arms
        ]

    @property
    def methods_differ(self) -> bool:
        """Whether the ANOVA gives the interventions another test than REML does."""
        anova, reml = (self.tables[name][["std_error", "df"]] for name in ("anova_pairwise", "pairwise"))
        return not anova.empty and not np.allclose(anova, reml, rtol=[1e-4, 2e-3], atol=0)

    def leads(self) -> list[Lead]:
        leads = [] if self.converged else [Lead("The REML fit did not converge: do not rely on these results.", "bad")]
        pairwise, roles = self.tables["pairwise"], self.plan.trial.roles
        if len(pairwise) <= MOST_DIFFERENCES:
            leads += [
                Lead(f"Difference in mean {roles.outcome}{self.when}, {name}: {self._estimate(row)} ({self._df(row)}).")
                for name, row in zip(self.pair_names, pairwise.to_dict("records"), strict=True)
                if self._is_in_the_family(row)
            ]
        leads += self._joint_tests("least squares" if self.is_least_squares else f"REML, {self.df_method} df")
        if self.methods_differ:
            (row, *others) = self.tables["anova_pairwise"].to_dict("records")
            answer = (
                "other intervals, shown below" if others else f"{self._estimate(row)} ({numbers.degrees(row['df'])} df)"
            )
            text = f"The ANOVA gives {answer}. The two differ because REML puts a variance at zero."
            if not row["df"] > 0:
                text = "The ANOVA gives no test, because its error mean square is not positive."
            leads.append(Lead(text, "warning"))
        return [*leads, *(Lead(caution, "warning") for caution in self.cautions), *map(Lead, self.shape)]

    def _joint_tests(self, method: str) -> Iterator[Lead]:
        """Those that say more than the one difference does."""
        arms = self.plan.trial.roles.interventions
        for row in self.effect_tests.dropna(subset="statistic").to_dict("records"):
            if row["num_df"] > 1 or row["term"] not in arms:
                what = "Any difference between levels of" if row["term"] in arms else "Interaction"
                yield Lead(
                    f"{what} {row['term']}{self.when}: F = {row['statistic']:.2f} on {row['num_df']:.0f} and "
                    f"{numbers.degrees(row['den_df'])} df, {numbers.p_phrase(row['p_value'])} ({method})."
                )

    def _estimate(self, row: Mapping[Any, Any]) -> str:
        decimals = numbers.decimals_for(row["std_error"])
        estimate = numbers.fixed(row["estimate"], decimals)
        name, low, high = self.interval(row)
        return f"{estimate}, {name} {numbers.interval(low, high, decimals)}, {self._p_phrase(row)}"

    @property
    def adjustment(self) -> str | None:
        """The method, if there is more than one difference for it to work on."""
        return self.plan.settings.adjust if len(self.tables["pairwise"]) > 1 else None

    def _is_in_the_family(self, row: Mapping[Any, Any]) -> bool:
        """Dunnett's has only the comparisons with the control."""
        endings = tuple(f" - {arm}{label}" for arm, label in self.plan.wanted.controls.items())
        return self.adjustment != "dunnett" or row["term"].endswith(endings)

    def interval(self, row: Mapping[Any, Any]) -> tuple[str, float, float]:
        level = numbers.percent(self.plan.settings.level)
        if self.adjustment and "simultaneous_low" in row:
            return f"simultaneous {level} CI", row["simultaneous_low"], row["simultaneous_high"]
        return f"{level} CI", row["conf_low"], row["conf_high"]

    def _p_phrase(self, row: Mapping[Any, Any]) -> str:
        if method := self.adjustment:
            return f"{method.capitalize()}-adjusted {numbers.p_phrase(row[f'p_{method}'])}"
        return numbers.p_phrase(row["p_value"])

    def _df(self, row: Mapping[Any, Any]) -> str:
        df = numbers.degrees(row["df"])
        return f"least squares, {df} df" if self.is_least_squares else f"REML, {df} {self.df_method} df"

    @property
    def sizes(self) -> str:
        trial = self.plan.trial
        roles = trial.roles
        arms = " x ".join(str(len(trial.levels(arm))) for arm in roles.interventions)
        columns = {"therapist": roles.therapist, "batch": roles.batch, "centre": roles.centre, "visit": roles.visit}
        units = [counted(len(trial.levels(column)), noun) for noun, column in columns.items() if column]
        patients = counted(int(trial.patients_in_rows.sum()), "patient")
        if roles.exposure and not roles.patient and not trial.patients.duplicated(roles.factors).any():
            # Each is a whole cell of the design, so how many patients it holds is not known.
            patients = counted(len(trial.patients), "row")
        elif trial.roles.is_tallied:
            patients += f" in {counted(len(trial.patients), 'row')}"
        return listed([patients, f"{arms} interventions", *units])


def boundary_notes(findings: Findings) -> list[str]:
    components = findings.tables["variance_components"]
    at_zero = components.loc[components["at_boundary"], "group"].tolist()
    if not at_zero:
        return []
    if findings.plan.has_events:
        return [f"The variance of {listed(at_zero, most=12)} is estimated as zero. The tests keep their df."]
    note = f"REML estimates the variance of {listed(at_zero, most=12)} as zero, a boundary estimate."
    anova = findings.tables["anova_variance_components"]
    if anova.empty:
        note += " The tests then take it as known to be zero, which can raise their df."
        return [" ".join([note, *_too_few_to_tell(findings.plan, at_zero)])]
    negative = [f"{group} ({variance:.3g})" for group, variance in anova.itertuples(index=False) if variance < 0]
    if negative:
        note += (
            f" The mean squares give a negative variance for {listed(negative, most=12)}, which REML does not allow."
        )
    if findings.methods_differ:
        return [
            f"{note} REML therefore pools strata, which changes the intervention's standard error and df; the ANOVA "
            "keeps the error term that the design dictates. Both are shown: report the one named in the analysis plan."
        ]
    return [f"{note} The two methods' variance components differ, but their test of the intervention is the same."]


def _too_few_to_tell(plan: Plan, at_zero: list[str]) -> Iterator[str]:
    """A zero from so few levels is no evidence of a zero, and it hides the few df that they would otherwise give."""
    roles, zeros = plan.trial.roles, [term.group for term in plan.model.random if term.name in at_zero]
    for role, column in (("centre", roles.centre), ("batch", roles.batch)):
        if column and (*roles.interventions, column) in zeros and len(plan.trial.levels(column)) <= FEW_LEVELS:
            units = counted(len(plan.trial.levels(column)), role)
            yield f"A variance cannot be estimated well from {units}: consider --fixed {role}."

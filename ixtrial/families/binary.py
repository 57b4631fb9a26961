"""An event that a patient has or has not, or events out of a total: a logistic mixed model."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from ixtrial.arrays import Booleans, Floats, Integers
from ixtrial.data.columns.covariates import is_binary_text
from ixtrial.data.columns.labels import label_meant, read_labels
from ixtrial.data.columns.numbers import looks_numeric, read_numbers
from ixtrial.data.columns.roles import Roles, headers_like, unused_name
from ixtrial.data.patients.trial import Outcome, Trial
from ixtrial.data.reading.sheet import Sheet
from ixtrial.engines.formulas import regression_formula
from ixtrial.errors import InputError, listed, quoted
from ixtrial.families.event_wording import EventWording
from ixtrial.families.events import Events, read_counts, refuse_rows
from ixtrial.families.scale import RatioScale
from ixtrial.families.truth import GeneralisedTruth, Procedure, Stack, StackFit, by_cell
from ixtrial.families.unsupported import ORDINAL, TIME_TO_EVENT
from ixtrial.findings import Finding, caution, note
from ixtrial.model.model import Model, RandomTerm
from ixtrial.options import Mode, check_probability
from ixtrial.output import numbers
from ixtrial.scenario_settings import RISK, ScenarioSettings
from ixtrial.settings import DISPERSION, EVENT, LINK, TOTALS, Settings
from pure.entrances.many_events import EventReplications

# Labels that say that the event did not happen, perhaps after a code, as in "2 - No" or "not recovered".
NEGATIVE = re.compile(
    r"0|-|(?:\d+[\s_.:=)-]+)?(?:(?:no|not|non|never|without)(?:[\s_-].*)?|n|f|false|none|absent|negative|unchecked)",
    re.IGNORECASE,
)
# A weight that keeps a uniform block's own coefficient finite, in a simulated trial.
TOKEN = 1e-6


class BinaryWording(EventWording):
    plain_distribution = "binomial"
    link = "logit"
    regression = "logistic"

    @property
    def event(self) -> str:
        outcome, roles = self.trial.outcome, self.trial.roles
        if roles.trials:
            return f"{roles.outcome}, out of {roles.trials}"
        return f"{roles.outcome} = {quoted(outcome.event)}, and not {quoted(outcome.other)}"

    def arm_observed(self, row: Mapping[Any, Any]) -> str:
        share = 100 * row["observed"]
        percentage = numbers.fixed(share, max(numbers.decimals_for(share, 2), 1))
        return f"{row['events']:,} of {numbers.amount(row['total'])} ({percentage}%)"

    def beside(self, comparison: int) -> Iterator[str]:
        row = self.tables["marginal_differences"].iloc[comparison]
        estimate, error, low, high = 100 * row[["estimate", "std_error", "conf_low", "conf_high"]]
        if math.isnan(estimate):
            return
        decimals = max(numbers.decimals_for(error, 2), 1)
        yield (
            f"Averaged over {self.averaged_over}, the risk difference is {numbers.fixed(estimate, decimals)} "
            f"percentage points, {self.level} CI {numbers.interval(low, high, decimals)}; the risk ratio is "
            f"{self.averaged_ratio(comparison)}."
        )

    def margin_meaning(self, margin: float) -> str:
        text, risk = super().margin_meaning(margin), self.tables["marginal_means"]["estimate"].iloc[-1]
        if len(self.trial.roles.interventions) == 1 and 0 < risk < 1:
            allowed = special.expit(special.logit(risk) + margin)
            text += f" At the control's risk of {risk:.1%}, it allows about {allowed:.1%}."
        return text


@dataclass(frozen=True)
class BinaryTruth(GeneralisedTruth):
    risk: float  # in the second intervention, with every random effect at zero

    implied_by = ("risk",)
    modes = (RISK,)
    analyses = MappingProxyType(
        {
            "laplace": Procedure("a logistic model, with a Wald test on the design's df", "design"),
            "z-test": Procedure("a logistic model, with a z test", "asymptotic"),
        }
    )
    effect = "log odds ratio"
    why_no_test = "A run has no test, and no estimate, if an arm has no events or nothing but events."
    latent_variance = np.pi**2 / 3

    @classmethod
    def read(cls, settings: ScenarioSettings) -> tuple[Self, Any]:
        if settings.risk is None:
            raise InputError("For a binary outcome, give the risk in the second intervention, as --risk 0.3 does.")
        risks = np.ravel(np.array(settings.risk, object)).tolist()
        for each in risks:
            check_probability("The risk", each, example=0.3)
        if len(risks) == 1:
            return cls(risks[0]), settings.difference
        if len(risks) != 2 or settings.difference is not None:
            raise InputError("Give the risks in the first two interventions; or the second's, and the log odds ratio.")
        return cls(risks[1]), float(special.logit(risks[0]) - special.logit(risks[1]))

    def residuals(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return rng.logistic(size=shape)

    def residuals_from(self, normals: Floats) -> Floats:
        return special.logit(special.ndtr(normals))

    def outcomes(self, latent: Floats, residuals: Floats, second: float) -> Booleans:
        """A latent outcome with a logistic residual passes a threshold with the logistic model's probability."""
        return latent > second - special.logit(self.risk)

    def labelled(self, outcomes: pd.Series) -> pd.Series:
        return outcomes.map({1: "yes", 0: "no"})

    def in_words(self, difference: float, first: str, second: str) -> str:
        risk = special.expit(special.logit(self.risk) + difference)
        return (
            f"binary, with a risk of {risk:.3g} in {first} and {self.risk:g} in {second} when every random effect is "
            "zero; differences and variances are of log odds"
        )

    def margin_in_words(self, margin: float) -> str:
        worst = special.expit(special.logit(self.risk) + margin)
        return f"; it is a log odds ratio, and allows a risk of {worst:.3f} against {self.risk:g}"

    def information(self, differences: Floats) -> Floats:
        log_odds = differences + special.logit(self.risk)
        return special.expit(log_odds) * special.expit(-log_odds)

    def fitter(self, model: Model, rows: pd.DataFrame, cells: Integers) -> EventReplications:
        # The outcome is a stand-in: only the layout is used.
        table = rows.assign(y=np.arange(len(rows)) % 2)
        return EventReplications(regression_formula(model), table, model.contrasts, cells)

    def fit(self, fitter: EventReplications, stack: Stack) -> StackFit:
        count = len(stack.arms.codes)
        sizes = by_cell(stack.cells, stack.observed, count)
        events = by_cell(stack.cells, stack.outcomes * stack.observed, count)
        # A fixed block with no events, or nothing but events, says nothing of the intervention.
        uniform = np.zeros(events.shape, bool)
        for blocks in stack.blocks:
            uniform |= (blocks.totals(events) * blocks.totals(sizes - events) == 0)[:, blocks.codes]
        events, sizes = events * ~uniform, sizes * ~uniform
        arm_events, arm_sizes = stack.arms.totals(events), stack.arms.totals(sizes)
        token = TOKEN * uniform * ((arm_events > 0) & (arm_events < arm_sizes)).all(axis=1, keepdims=True)
        # With no token, a trial whose arm is uniform in the other blocks shows as separated.
        weights = np.where(uniform & (token == 0), 1, sizes + token)
        return StackFit(*fitter.from_cells(events + token / 2, weights), sizes)


class Binary(Events):
    name = "binary"
    other_names = ("binomial", "logistic")
    implied_by = ("event", "trials")
    scale = RatioScale("odds ratio", "risk", "log odds", "OR")
    distribution = "binomial"
    wording = BinaryWording
    truth = BinaryTruth
    per_row = "proportion"

    def modes(self, settings: Settings) -> set[Mode]:
        modes = {LINK, TOTALS}
        if settings.trials is None:
            modes.add(EVENT)
        if settings.formula is None:
            modes.add(DISPERSION)
        return modes

    def recognises(self, sheet: Sheet, name: str, settings: Settings) -> bool:
        return is_binary_text(sheet, name, settings)

    def read(self, sheet: Sheet, roles: Roles, settings: Settings) -> tuple[Outcome, pd.DataFrame]:
        name = roles.outcome
        if roles.trials is None:
            outcome, events = _read_events(sheet, name, settings)
            return outcome, events.to_frame(name)
        events, totals = read_counts(sheet, name, settings), read_counts(sheet, roles.trials, settings)
        refuse_rows(events > totals, events, name, f"is more events than {quoted(roles.trials)} allows")
        # A row with a total of zero says nothing, and counts as lacking one.
        return Outcome(self.name), pd.DataFrame({name: events, roles.trials: totals.replace(0, np.nan)})

    def check(self, trial: Trial, settings: Settings) -> list[Finding]:
        findings, outcome = super().check(trial, settings), trial.outcome
        if self.informative(trial.patients, trial.roles, trial.roles.interventions).empty:
            raise InputError(
                "There is complete separation: in each arm, every patient had the event or none did. The odds ratio "
                "then has no finite estimate, and no Wald test or interval. Report the counts, with an exact test."
            )
        return [*findings, *_guessed_event(outcome)]

    def without_the_event(self, events: Any, totals: Any) -> Any:
        return totals - events

    def rows_can_vary(self, rows: pd.DataFrame, roles: Roles) -> bool:
        return roles.trials is not None and rows[roles.trials].max() > 1

    def widened(self, trial: Trial, model: Model) -> tuple[Trial, Model, str]:
        """By a normal random effect for each row."""
        name, labels = unused_name("observation", list(trial.rows)), trial.rows.index.astype(str)
        rows = trial.rows.assign(**{name: pd.Categorical.from_codes(np.arange(len(labels)), labels)})
        wider = replace(model, random=(*model.random, RandomTerm((name,))))
        return replace(trial, patients=rows, rows=rows), wider, name

    def made_once(self, model: Model) -> list[str]:
        points = "Worked out once, from the engines' values: risk differences in percentage points."
        return [*super().made_once(model), points]

    def read_response(self, sheet: Sheet, name: str, settings: Settings, notes: list[Finding]) -> pd.Series | None:
        if settings.event is None and looks_numeric(sheet, name, settings):
            # They may be proportions, which go to the engines as they are.
            return None
        outcome, events = _read_events(sheet, name, settings)
        notes.append(note("event", f"The event is {name} = {quoted(outcome.event)}, and not {quoted(outcome.other)}."))
        notes += _guessed_event(outcome)
        return events


def _guessed_event(outcome: Outcome) -> list[Finding]:
    if not outcome.is_guessed:
        return []
    guess = f"{quoted(outcome.event)} was taken as the event only because it is the later label."
    return [caution("event-guessed", f"{guess} For {quoted(outcome.other)}, give it as --event.")]


def _read_events(sheet: Sheet, name: str, settings: Settings) -> tuple[Outcome, pd.Series]:
    """1 for the event and 0 for the other label."""
    if looks_numeric(sheet, name, settings) and name not in sheet.value_labels:
        # So that 1 and 1.0 are one value.
        sheet = replace(sheet, cells=sheet.cells.assign(**{name: read_numbers(sheet, name, settings)}))
    column = read_labels(sheet, name, settings, [])
    labels = list(column.cat.categories)
    if len(labels) < 2:
        held = f"only {quoted(labels[0])}" if labels else "no values"
        raise InputError(
            f"The outcome {quoted(name)} has {held}, so there is nothing to compare. An empty cell, and one such as "
            "'-' or 'NA', is missing: it does not mean that there was no event."
        )
    event = _event(sheet, name, labels, settings)
    (other,) = (label for label in labels if label != event)
    is_guessed = settings.event is None and not NEGATIVE.fullmatch(other)
    return Outcome(Binary.name, event, other, is_guessed), (column == event).astype(float).mask(column.isna())


def _event(sheet: Sheet, name: str, labels: list[str], settings: Settings) -> str:
    known, given = listed(map(quoted, labels)), settings.event
    event = None if given is None else label_meant(given, labels, sheet.value_labels.get(name, {}))
    if given is not None and event is None and headers_like(list(sheet.cells.columns), given):
        raise InputError(f"--event takes a label of the outcome, and {quoted(given)} is a column. {TIME_TO_EVENT}")
    if len(labels) > 2:
        raise InputError(
            f"A binary outcome has two values, but {quoted(name)} has {len(labels):,}: {known}. If one means that the "
            "outcome is missing, declare it with --missing. For events out of a total, name the totals with --trials; "
            f"for counts, give --family count. {ORDINAL}"
        )
    if given is not None and event is None:
        raise InputError(f"The event {quoted(given)} is not a value of {quoted(name)}, which has {known}.")
    if event is not None:
        return event
    positive = [label for label in labels if not NEGATIVE.fullmatch(label)]
    if len(positive) == 1:
        return positive[0]
    if all(re.fullmatch(r"[-0-9.]+", label) for label in labels):
        raise InputError(f"The outcome {quoted(name)} has the codes {known}. Say which is the event, with --event.")
    return labels[1]

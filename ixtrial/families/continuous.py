"""A measurement: the paper's linear mixed model, by REML."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from functools import partial
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import pandas as pd

from ixtrial import scenario_settings
from ixtrial.arrays import Floats
from ixtrial.data.clues.tallies import tallies_caution
from ixtrial.data.columns.covariates import is_binary_text, read_truths
from ixtrial.data.columns.numbers import read_numbers
from ixtrial.data.columns.roles import Roles
from ixtrial.data.patients.trial import Outcome, Trial
from ixtrial.data.reading.sheet import Sheet
from ixtrial.engines.kinds import AOV, LM, LMER, MULTISTRATUM, Kind
from ixtrial.engines.request import Request, Wanted
from ixtrial.engines.runner import Runner, is_iterative
from ixtrial.errors import InputError, listed, quoted
from ixtrial.families import residuals
from ixtrial.families.family import Family
from ixtrial.families.scale import Scale
from ixtrial.families.truth import Procedure, Truth
from ixtrial.families.unsupported import ORDINAL, TIME_TO_EVENT, WITH_VISITS, refuse_unsupported
from ixtrial.families.wording import Wording
from ixtrial.findings import Finding, caution, note
from ixtrial.model.model import Model
from ixtrial.options import Mode
from ixtrial.output import numbers
from ixtrial.output.document import Figure
from ixtrial.output.drawing import WIDE, Drawing, shortened
from ixtrial.settings import DF_METHODS, REPEATABLE, RESIDUAL, STRUCTURES, Settings

DURATION = re.compile(r"time|surv|(?:^|[^a-z])(?:days|weeks|months|years|tte|os|pfs|aval)(?:$|[^a-z])", re.IGNORECASE)
CENSORING = re.compile(r"cens|cnsr|^(?:status|event|died|dead|death)$", re.IGNORECASE)


class ContinuousWording(Wording):
    @property
    def method(self) -> str:
        return "least squares" if _is_least_squares(self.model) else "REML"

    @property
    def standardised_by(self) -> str:
        arm = _standardiser(self.trial, self.model)
        among = "pooled within arms" if arm is None else f"in {self.trial.arm_name(arm)}"
        return f"the unadjusted SD of {self.trial.roles.outcome}{self.trial.when} {among}"

    @property
    def _df_method(self) -> str:
        return "the residual" if _is_least_squares(self.model) else DF_METHODS[self.ddf]

    @property
    def effect(self) -> str:
        return f"Difference in mean {self.trial.roles.outcome}"

    def basis(self, df: float) -> str:
        if _is_least_squares(self.model):
            return f"least squares, {numbers.degrees(df)} df"
        return f"REML, {numbers.degrees(df)} {self._df_method} df"

    @property
    def joint_basis(self) -> str:
        return "least squares" if _is_least_squares(self.model) else f"REML, {self._df_method} df"

    def margin_meaning(self, margin: float) -> str:
        return (
            f"The margin's sign says that a {'higher' if margin < 0 else 'lower'} {self.trial.roles.outcome} is better."
        )

    def modelling(self, effects: str) -> Iterator[str]:
        model = self.model
        fitted = "linear mixed model" if model.random else "linear model"
        fitted += " fitted by least squares" if _is_least_squares(model) else " fitted by restricted maximum likelihood"
        yield f"The outcome, {model.roles.outcome}, was modelled by a {fitted}, with {effects}."
        if structure := model.residual.structure:
            matrix = "a covariance matrix for each arm" if model.residual.by else "one covariance matrix"
            yield f"The residuals of a patient's visits had {matrix} ({STRUCTURES[structure]})."
        elif model.residual.by:
            yield "Each arm had its own residual variance."

    def testing(self) -> str:
        return (
            f"Tests and {self.level} confidence intervals are two-sided and use {self._df_method} degrees of freedom."
        )

    def summaries(self) -> Iterator[str]:
        yield f"Differences were standardised by {self.standardised_by}."
        if not self.tables["intraclass"].empty:
            yield (
                "The intraclass correlation is the therapists' share of their own and the residual variance, with an F "
                "interval on Satterthwaite's degrees of freedom."
            )

    def regression_facts(self, coding: str, criterion: float) -> list[tuple[str, str]]:
        shifted = f"{criterion:.6f}, which is {criterion - _coding_shift(self.trial):.6f} under treatment coding"
        return [("Coding", f"{coding}; {self._df_method} df"), ("Criterion", shifted)]

    @property
    def mean_label(self) -> str:
        return f"Mean {shortened(self.trial.roles.outcome)}"

    def check_of_fit(self, fit: Any) -> Figure:
        components = self.tables["variance_components"]
        draw = partial(residuals.draw_residuals, trial=self.trial, model=self.model, components=components, fit=fit)
        return Figure(
            Drawing(draw, WIDE), "Residual checks: look for an even band, and points along the line.", wide=True
        )


class ContinuousTruth(Truth):
    modes = (scenario_settings.RESIDUAL, scenario_settings.REPEATABLE)
    analyses = MappingProxyType(
        {
            "reml": Procedure("REML with Satterthwaite's df", "satterthwaite"),
            "kenward-roger": Procedure("REML with Kenward-Roger tests", "kenward-roger"),
            "anova": Procedure("multistratum ANOVA"),
            "t-test": Procedure("a t test, as if patients were independent", is_foil=True),
        }
    )
    effect = "difference"

    @classmethod
    def read(cls, settings: scenario_settings.ScenarioSettings) -> tuple[Self, Any]:
        return cls(), settings.difference

    def residuals(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return rng.standard_normal(shape)

    def residuals_from(self, normals: Floats) -> Floats:
        return normals

    def outcomes(self, latent: Floats, residuals: Floats, second: float) -> Floats:
        return latent

    def in_words(self, difference: float, first: str, second: str) -> str:
        return "continuous and normal"


class Continuous(Family):
    name = "continuous"
    other_names = ("gaussian", "normal")
    scale = Scale("difference in means", "mean")
    has_residual = True
    df_methods = DF_METHODS
    tables = MappingProxyType(
        {
            "standardised": ["term", "estimate", "std_error", "conf_low", "conf_high", "std_dev"],
            "intraclass": ["term", "icc", "conf_low", "conf_high"],
        }
    )
    wording = ContinuousWording
    truth = ContinuousTruth

    def modes(self, settings: Settings) -> set[Mode]:
        return {RESIDUAL, REPEATABLE}

    def read(self, sheet: Sheet, roles: Roles, settings: Settings) -> tuple[Outcome, pd.DataFrame]:
        try:
            return Outcome(self.name), read_numbers(sheet, roles.outcome, settings).to_frame(roles.outcome)
        except InputError:
            refuse_unsupported(sheet, roles.outcome, settings)
            raise

    def check(self, trial: Trial, settings: Settings) -> list[Finding]:
        super().check(trial, settings)
        doubts = [] if settings.family else list(_signs_of_another_family(trial, settings))
        return [*doubts, *tallies_caution(trial.selection.sheet, trial.patients, trial.roles)]

    def kind(self, model: Model) -> Kind:
        return LM if _is_least_squares(model) else LMER

    def requests(self, trial: Trial, model: Model, wanted: Wanted) -> list[Request]:
        call, arms = self.call(model), model.roles.interventions
        each: dict[str, Any] = {"within": ":".join(arms)}
        if (arm := _standardiser(trial, model)) is not None:
            each["reference"] = arm
        each |= {"level": wanted.level, "ddf": wanted.ddf, **wanted.place}
        requests = [call.request("standardised", "standardised", term=name, **each) for name in arms]
        if groups := model.therapist_terms:
            by: dict[str, Any] = {"by": ":".join(model.intraclass_by)} if model.intraclass_by else {}
            requests.append(call.request("intraclass", "intraclass", groups=groups, level=wanted.level, **by))
        return requests

    def cautions(self, trial: Trial, model: Model, runner: Runner, requests: Sequence[Request]) -> Iterator[Finding]:
        if model.residual.by:
            return residuals.small_arms(trial)
        is_orthogonal = any(request.function == MULTISTRATUM.function for request in requests)
        values = residuals.swept(trial, model) if is_orthogonal else runner.fit(requests[0]).residuals()
        return residuals.unequal_spread(trial, values)

    def made_once(self, model: Model) -> list[str]:
        shares = "" if _is_least_squares(model) else ", and each variance's share of the total"
        return [f"Worked out once, from the engines' values: the criterion under treatment coding{shares}."]

    def tests_in_words(self, request: Request, ddf: str) -> str:
        if not is_iterative(request):
            return "Least squares"
        return f"{'REML' if request.options.get('reml', True) else 'ML'}, {DF_METHODS[ddf]} df"

    def for_a_formula(self, settings: Settings, has_random_terms: bool) -> tuple[Kind, dict[str, Any], str]:
        return LMER if has_random_terms else AOV, {}, self.df_method(settings)

    def read_response(self, sheet: Sheet, name: str, settings: Settings, notes: list[Finding]) -> pd.Series | None:
        if settings.family:
            return None
        remedy = "For a logistic model, give --family binary."
        if read_truths(sheet, name, settings) is not None:
            notes.append(note("truths-as-numbers", f"In {name}, true counts as 1 and false as 0. {remedy}"))
            return None
        refuse_unsupported(sheet, name, settings)
        if is_binary_text(sheet, name, settings):
            raise InputError(f"The outcome {quoted(name)} has two labels. {remedy}")
        return None


def _is_least_squares(model: Model) -> bool:
    return not model.random and model.residual.is_one_variance


def _standardiser(trial: Trial, model: Model) -> str | None:
    """The arm whose SD standardises the differences; None for the SD pooled over arms.

    Where the arms' variances differ, a pooled one would depend on how many patients each was given.
    """
    controls = [arm for arm in trial.arms.cat.categories if arm in trial.controls] or list(trial.untreated)
    return controls[0] if model.residual.by and len(controls) == 1 else None


def _coding_shift(trial: Trial) -> float:
    """What sum-to-zero coding adds to the REML criterion: twice the log determinant of the change of columns.

    That determinant is k for a factor of k levels, raised to the number of the other factors' combinations, the
    visit's among them.
    """
    levels = [len(trial.levels(name)) for name in trial.roles.interventions]
    visits = max(len(trial.visits.labels), 1)
    return 2 * visits * sum(math.prod(levels) / k * math.log(k) for k in levels)


def _signs_of_another_family(trial: Trial, settings: Settings) -> Iterator[Finding]:
    """For an outcome that is analysed as a measurement only because nothing else was said."""
    sheet, roles, outcomes = trial.selection.sheet, trial.roles, trial.rows[trial.roles.outcome]
    if outcomes.nunique() == 2:
        remedy = WITH_VISITS if settings.has_visits else "For a logistic model, give --family binary."
        yield caution(
            "looks-binary",
            f"The outcome {roles.outcome} takes only two values, but the model is for a continuous outcome. {remedy} "
            "To keep this model, give --family continuous.",
        )
    elif (named := sheet.value_labels.get(roles.outcome, {})) and outcomes.isin(list(named)).all():
        codes = listed(f"{code:g} = {quoted(named[code])}" for code in sorted(outcomes.unique()))
        yield caution(
            "looks-ordinal",
            f"Every value of the outcome {roles.outcome} is a labelled code ({codes}), and the codes were analysed as "
            f"measurements. If one means missing, declare it with --missing. {ORDINAL} To keep this model, give "
            "--family continuous.",
        )
    elif DURATION.search(roles.outcome) and outcomes.min() >= 0:
        for name, column in sheet.other_columns([column for _, column in roles.pairs()]):
            if CENSORING.search(name) and column.nunique() == 2:
                yield caution(
                    "looks-censored",
                    f"The outcome {roles.outcome} was analysed as a measurement, which is wrong if column {name} says "
                    f"that some times are censored. {TIME_TO_EVENT} If none is, give --family continuous.",
                )
                return

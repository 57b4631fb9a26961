"""Why given figures differ. A cause is named only if every figure agrees once `pure` has worked under it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ixtrial.engines.comparison.allowances import Key
from ixtrial.engines.comparison.compare import by_key, failures
from ixtrial.engines.comparison.tolerances import CRITERION_TOLERANCE
from ixtrial.engines.formulas import backticked
from ixtrial.engines.request import Request
from ixtrial.engines.runner import Runner
from ixtrial.errors import listed
from ixtrial.findings import Finding, alarm, caution
from ixtrial.verification.given.default_df import Counts, default_df, with_df
from ixtrial.verification.given.matched import Matched, judged
from ixtrial.verification.given.names import INTERCEPT, TermNames
from ixtrial.verification.given.recomputing import Method, NoSuchVariances, Recomputation, outline_of
from ixtrial.verification.job import Job
from pure import ModelError
from pure.entrances.columns import level_order
from pure.entrances.fitted import Variable

# A criterion that is g above the optimum leaves each variance within the root of g of its standard errors: here, 3%.
MOST_SHORTFALL = 1e-3
STOPPED_EARLY = "stopped early"
DF_CAUSES = {
    "kenward-roger-sas": "SAS's version of Kenward-Roger (DDFM=KR), which has the observed information",
    "kenward-roger-sas-linear": "SAS's linear version of Kenward-Roger (DDFM=KR(LINEAR))",
    "kenward-roger": "Kenward-Roger with the expected information, as in pbkrtest",
    "satterthwaite": "Satterthwaite's df",
}


@dataclass(frozen=True, eq=False)
class Cause:
    name: str
    words: str
    advice: str
    method: Mapping[str, Any] = field(default_factory=dict)  # the fields of `Method` that it sets
    df: Counts | None = None


@dataclass(eq=False)
class Explanation:
    causes: list[str]
    findings: list[Finding]
    criteria: dict[str, float]


class CauseSearch:
    """`base` is the method by which the figures were compared."""

    def __init__(self, job: Job, pure: Runner, main: Request, matched: Matched, base: Method) -> None:
        self._job, self._main, self._matched, self._base = job, main, matched, base
        # The variances set the scale of the tolerances, whether or not they are given.
        tables = {"variance_components", *(key[0] for key in matched.figures)}
        self._requests = [request for request in (*job.requests, *matched.requests) if request.table in tables]
        # Fits that are only tried must leave no notes in the record.
        self._runner = Runner(pure.engine, pure.data)
        self._model = outline_of(pure, main)
        self._names = TermNames(self._model.fixed)
        self._tests = next(request.arguments for request in job.requests if request.table == "coefficients")

    def explanation(self, alpha: float) -> Explanation:
        """By the fewest causes that will do."""
        choices = [None, *self._codings()], [None, *self._likelihoods()], [None, *self._df()], [False, True]
        for *chosen, is_held in sorted(itertools.product(*choices), key=lambda each: sum(map(bool, each)))[1:]:
            causes: list[Cause] = [cause for cause in chosen if isinstance(cause, Cause)]
            method = self._base
            for cause in causes:
                method = replace(method, **cause.method)
            try:
                criteria = self._criteria(method) if is_held else {}
                if is_held and not 0 < _gap(criteria) <= MOST_SHORTFALL:
                    continue
                if self._agrees(self._held(method) if is_held else method, causes, alpha):
                    return _named(causes, criteria)
            except (ModelError, NoSuchVariances, np.linalg.LinAlgError):
                # Such as Kenward-Roger by ML, which no program gives.
                continue
        return self._unexplained()

    def _agrees(self, method: Method, causes: list[Cause], alpha: float) -> bool:
        again = Recomputation(self._runner, self._main, method)
        if not again.fit(self._main).converged:
            return False
        values = by_key(again.quantities(self._requests))
        for cause in causes:
            if cause.df:
                values = with_df(values, cause.df, self._names, self._tests["level"])
        return failures(judged(self._matched, values, self._job.units, alpha)).empty

    def _unexplained(self) -> Explanation:
        text = "No known cause accounts for all the differences."
        try:
            criteria = self._criteria(self._base)
        except (NoSuchVariances, np.linalg.LinAlgError):
            lack = " The given variances are not a whole, valid set, so the criterion at them is not known."
            return Explanation([], [alarm("no-known-cause", text + lack)], {})
        if _gap(criteria) < -CRITERION_TOLERANCE:
            text += (
                f" The criterion is {-_gap(criteria):.2g} lower at the given variances: they fit better than pure's."
            )
        elif _gap(criteria) > MOST_SHORTFALL:
            text += f" The criterion is {_gap(criteria):.2g} higher at the given variances than at pure's."
        return Explanation([], [alarm("no-known-cause", text)], criteria)

    def _criteria(self, method: Method) -> dict[str, float]:
        return {"the given figures": self._fit(self._held(method)).criterion, "pure": self._fit(method).criterion}

    def _fit(self, method: Method) -> Any:
        return Recomputation(self._runner, self._main, method).fit(self._main)

    def _held(self, method: Method) -> Method:
        """At their variances. One that pure's own rounds to is taken as pure's, so that rounding is no shortfall."""
        fit = self._fit(method)
        covariances: dict[tuple[str, str, str], float] = {}
        correlations: dict[tuple[str, str, str], float] = {}
        for group, term, variance in fit.variance_components()[["group", "term", "variance"]].to_numpy():
            name = " / ".join(filter(None, (group, term)))
            if (root := self._given(("variance_components", name, "std_dev"), math.sqrt(max(variance, 0)))) is not None:
                covariances[group, term, term] = root**2
            if (given := self._given(("variance_components", name, "variance"), variance)) is not None:
                covariances[group, term, term] = given
        for row in fit.correlations().to_dict("records"):
            element = row["group"], row["term"], row["other"]
            for quantity, found in ("covariance", covariances), ("correlation", correlations):
                if (given := self._given(("covariances", " / ".join(element), quantity), row[quantity])) is not None:
                    found[element] = given
        return replace(method, variances=(covariances, correlations))

    def _given(self, key: Key, ours: float) -> float | None:
        figure = self._matched.figures.get(key)
        if figure is None or not math.isfinite(figure.value):
            return None
        return ours if figure.low <= ours <= figure.high else figure.value

    def _codings(self) -> Iterator[Cause]:
        factors = self._names.factors
        first = {variable.label: variable.levels[0] for variable in factors} | self._matched.references()
        last = self._matched.sas_references(factors)
        tried = [dict(self._base.references)]
        for references in first, last:
            if references not in tried:
                tried.append(references)
                yield self._coding(references)
        if len(self._model.fixed) == 1 and factors and not self._base.sas_hypotheses:
            cause = self._coding(last)
            advice = (
                f"{cause.advice} Satterthwaite's df for the F test will still differ, since lmerTest states the "
                "hypothesis of a lone term in other rows than SAS does. Kenward-Roger's do not depend on that."
            )
            yield replace(cause, advice=advice, method={**cause.method, "sas_hypotheses": True})
        if factors and not any(key[:2] == ("coefficients", INTERCEPT) for key in self._matched.figures):
            yield self._no_intercept(last)

    def _no_intercept(self, references: dict[str, str]) -> Cause:
        zeros = frozenset(term for _, term, _ in self._matched.zeros)
        estimated = frozenset(term for table, term, _ in self._matched.figures if table == "coefficients") - zeros
        words = "the way that SAS codes and tests a model with no intercept (NOINT)"
        advice = "It is the same model with an intercept, so run SAS without NOINT"
        advice += ", and give the formula one too." if "" not in self._model.column_terms else "."
        return Cause("no intercept", words, advice, {"references": references, "no_intercept": (estimated, zeros)})

    def _coding(self, references: dict[str, str]) -> Cause:
        moved = {v: references[v.label] for v in self._names.factors if references[v.label] != v.levels[0]}
        steps = [f"write {_relevelled(variable, level)} for {variable.label}" for variable, level in moved.items()]
        words = f"another reference level ({listed(f'{v.column} = {level}' for v, level in moved.items())})"
        if not moved:
            words = "another coding, with each factor's first level as its reference level"
        if self._job.prepared:
            advice = f"Give {self._as_formula()}" + (f", and in its fixed terms {listed(steps)}." if steps else ".")
        else:
            advice = f"In the formula's fixed terms, {listed(steps)}. " if steps else ""
            if self._main.options.get("contrasts"):
                advice += f"Leave out --contrast{self._categorical(', and give')}."
        return Cause("reference level", words, advice.strip(), {"references": references})

    def _likelihoods(self) -> Iterator[Cause]:
        if self._main.function != "lmer":
            return
        if not self._main.options.get("reml", True):
            yield Cause("REML", "REML in place of ML", "Leave out --ml.", {"reml": True})
            return
        advice = f"{self._as_formula()} --ml" if self._job.prepared else "--ml"
        words = "maximum likelihood (ML) in place of REML"
        yield Cause("ML", words, f"Give {advice}, or ask for them by REML.", {"reml": False})

    def _df(self) -> Iterator[Cause]:
        for ddf, words in DF_CAUSES.items():
            if ddf != self._tests["ddf"]:
                yield Cause(ddf, words, f"Give --ddf {ddf}.", {"ddf": ddf})
        if self._model.structure and not self._model.random:
            words = "the Kenward-Roger standard errors of R's mmrm package, which depend on its own parameters"
            advice = 'Run mmrm with vcov = "Kenward-Roger-Linear", and give --ddf kenward-roger-sas-linear.'
            yield Cause("kenward-roger-mmrm", words, advice, {"ddf": "kenward-roger-sas", "as_mmrm": True})
        if any(quantity in ("df", "den_df") for _, _, quantity in self._matched.figures):
            advice = "pure has no such option. Run SAS with DDFM=SATTERTH, or with DDFM=KR for --ddf kenward-roger-sas."
            for rule, counts in default_df(self._model, self._job.data):
                yield Cause(f"{rule} df", f"SAS's {rule} df", advice, {"ddf": "satterthwaite"}, counts)

    def _as_formula(self) -> str:
        residual = self._main.options.get("residual")
        structure = f' --residual "{residual}"' if residual else ""
        return f'--formula "{self._main.formula}"{structure}{self._categorical()}'

    def _categorical(self, lead: str = "") -> str:
        """A formula would take a factor whose levels are numbers for a covariate."""
        numbered = (v for v in self._names.factors if all(level_order(level)[0] < math.inf for level in v.levels))
        flags = "".join(f" --categorical {variable.column}" for variable in numbered)
        return lead + flags if flags else ""


def _relevelled(variable: Variable, level: str) -> str:
    factor = backticked(variable.column) if variable.label.startswith("relevel(") else variable.label
    escaped = level.replace("\\", "\\\\").replace('"', '\\"')
    return f'relevel({factor}, ref = "{escaped}")'


def _gap(criteria: Mapping[str, float]) -> float:
    return criteria["the given figures"] - criteria["pure"]


def _named(causes: list[Cause], criteria: dict[str, float]) -> Explanation:
    findings = []
    if causes:
        advice = " ".join(cause.advice for cause in causes)
        where = ", at the given variances" if criteria else ""
        text = (
            f"The differences come from {listed(cause.words for cause in causes)}: worked out that way{where}, "
            f"pure agrees with every figure. That is not yet a check of them. {advice}"
        )
        findings.append(caution("another-method", text))
    if criteria:
        text = (
            f"The other program's optimiser stopped early: the criterion is {_gap(criteria):.2g} higher at its "
            "variances than at pure's, and any other figures given are what its variances lead to. To check them "
            "properly, have it converge more tightly, as with PROC MIXED's CONVH=1E-14."
        )
        findings.append(caution("stopped-early", text))
    return Explanation([*(cause.name for cause in causes), *([STOPPED_EARLY] if criteria else [])], findings, criteria)

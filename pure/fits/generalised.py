"""The tables of a binomial or Poisson fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pure.arrays import Booleans, Floats
from pure.blocked import Matrix
from pure.errors import HugeVarianceNote, ModelError, choice
from pure.fits.base import NOT_IDENTIFIED, Fit, compared, note_on_peaks
from pure.fits.refits import Refits, generator_for, read_outcomes
from pure.fits.results import GeneralisedResults
from pure.glmm.family import NegativeBinomial
from pure.glmm.search import HUGE_VARIANCE
from pure.inference.design_df import denominator_df
from pure.inference.generalised_profile import generalised_profile
from pure.inference.ls_means import differences
from pure.inference.marginal_means import marginals
from pure.inference.multiplicity import Means
from pure.inference.prediction import wants_interval
from pure.inference.tables import as_text, back_transformed, t_table
from pure.models.generalised import GeneralisedModel

FEW_NODES = 10


class GeneralisedFit(Fit):
    """Wherever `ddf` appears it is "asymptotic", for lme4's z and chi-square tests; "design", for t and F tests on the
    df that the random terms leave; or a number of df.

    If the fixed effects separate some rows, the fit is the limit in which those are fitted exactly, and whatever the
    other rows cannot estimate is NaN.
    """

    _results: GeneralisedResults
    _model: GeneralisedModel

    def __init__(self, results: GeneralisedResults) -> None:
        super().__init__(results)
        self._basis, self._solution = results.basis, results.solution
        self._separated, self._nodes = results.separated, results.nodes
        self._estimates = results.basis.to_coefficients @ results.solution.coefficients[0]
        self.family, self.link = results.model.family.name, results.model.family.link
        self.separated = bool(results.separated.any())

    def dispersion(self) -> pd.DataFrame:
        """The negative binomial's k, where a count's variance is mean + k mean^2. Other families have no row."""
        family = self._model.family
        rows = [("negative binomial", family.dispersion)] if isinstance(family, NegativeBinomial) else []
        return pd.DataFrame(rows, columns=["term", "dispersion"]).astype({"dispersion": float})

    def coefficients(self, *, level: float = 0.95, ddf: str | float = "asymptotic") -> pd.DataFrame:
        """A Wald test and an interval for each coefficient that is not aliased, on the link scale."""
        return self._results.coefficient_table(level, ddf)

    def vcov(self) -> Floats:
        """The covariance matrix of the coefficients."""
        change = np.where(self._are_finite[:, None], self._basis.to_coefficients, np.nan)
        return change @ self._solution.covariance[0] @ change.T

    def ls_means(
        self,
        term: str,
        pairwise: bool = False,
        *,
        level: float = 0.95,
        ddf: str | float = "asymptotic",
        adjust: str | None = None,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        control: Any = None,
        type: str = "link",
    ) -> pd.DataFrame:
        """Least-squares means as `lmer` has them, with offsets and random effects at zero, or their differences.

        `type="response"` transforms them back, as emmeans does, and makes each difference a ratio of odds, hazards or
        rates. The tests stay those of the link scale.
        """
        means, family = Means.of(self._model, term, pairwise, adjust, by, at, control), self._model.family
        if choice("type", type, ("link", "response")) == "link":
            return self._results.means_table(means, level, ddf)
        if not pairwise:
            return back_transformed(self._results.means_table(means, level, ddf), family.mean, family.mean_slope)
        if not family.has_ratios:
            raise ModelError("A difference of probits is no ratio. For differences in risk, use marginal_means.")
        return back_transformed(self._results.means_table(means, level, ddf, " / "), np.exp, np.exp)

    def trends(
        self,
        term: str | None,
        covariate: str,
        pairwise: bool = False,
        *,
        level: float = 0.95,
        ddf: str | float = "asymptotic",
        adjust: str | None = None,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        control: Any = None,
    ) -> pd.DataFrame:
        """Slopes in a covariate as `lmer` has them, on the link scale."""
        means = Means.of(self._model, term, pairwise, adjust, by, at, control, str(covariate))
        return self._results.means_table(means, level, ddf)

    def confint(self, *, level: float = 0.95) -> pd.DataFrame:
        """Profile-likelihood limits for any standard deviations and correlations, and then for the coefficients."""
        if self.separated or isinstance(self._model.family, NegativeBinomial):
            kind = "a fit with separation" if self.separated else "the negative binomial"
            raise ModelError(f"There are no profile limits for {kind}. coefficients() has Wald's.")
        return generalised_profile(self._model, self._basis, self._solution, self._nodes, level)

    def marginal_means(
        self, term: str, contrast: str | None = None, *, level: float = 0.95, ddf: str | float = "asymptotic"
    ) -> pd.DataFrame:
        """The risk or rate, were every row at each level of a factor, averaged over the rows and the random effects.

        `contrast` is "difference" or "ratio", for each pair of levels. The intervals allow for the uncertainty of the
        variances. Those of a mean are made on the link scale, and those of a ratio on the log scale.
        """
        contrast = None if contrast is None else choice("contrast", contrast, ("difference", "ratio"))
        family, solution = self._model.family, self._solution
        names, means, gradients = marginals(
            self._model, term, self._basis, self._separated, solution.variances[0], self._estimates
        )
        if contrast is None:
            means = family.predictor(means)
            gradients /= family.mean_slope(means)[:, None]
        elif contrast == "ratio":
            means, gradients = np.log(means), gradients / means[:, None]
        if contrast:
            sides, both = differences(names, names, np.column_stack([means, gradients]), control=None)
            names = [(" / " if contrast == "ratio" else " - ").join(pair) for pair in sides]
            means, gradients = both[:, 0], both[:, 1:]
        gradients[np.isnan(means)] = np.nan
        errors = np.sqrt((gradients @ solution.whole_covariance[0] * gradients).sum(axis=1))
        df = denominator_df(gradients[:, None, solution.variances.shape[1] :], ddf, self._results.design_df)
        table = t_table(names, means, errors, df, level)
        if contrast is None:
            return back_transformed(table, family.mean, family.mean_slope).drop(columns=["statistic", "p_value"])
        return back_transformed(table, np.exp, np.exp) if contrast == "ratio" else table

    def anova(self, type: int | str = 3, *, ddf: str | float = "asymptotic") -> pd.DataFrame:
        """A Wald test of each fixed term, of Type 1, 2 or 3. The statistic is the chi-square over its df."""
        return self._anova(type, ddf)

    def contest(
        self, L: Any, joint: bool = True, *, rhs: Any = 0, level: float = 0.95, ddf: str | float = "asymptotic"
    ) -> pd.DataFrame:
        """Test L beta = rhs, in one Wald test or row by row. `L` is as for `lmer`."""
        return self._contest(L, joint, rhs, level, ddf)

    def compare(self, other: GeneralisedFit) -> pd.DataFrame:
        """The likelihood-ratio test between two models of the same outcome, family and link."""
        if not isinstance(other, GeneralisedFit):
            raise ModelError("compare needs another fit from pure.glm or pure.glmer.")
        if self.link != other.link:
            raise ModelError("The two models differ in family or link, so neither is nested in the other.")
        self._refuse_other_rows(other)
        if not np.array_equal(self._model.counts, other._model.counts):
            raise ModelError("The two models were fitted to different data: their outcomes differ.")
        return compared(self, other)

    def predict(
        self,
        data: pd.DataFrame | None = None,
        *,
        random: bool = True,
        allow_new_levels: bool = False,
        interval: str | None = None,
        level: float = 0.95,
        ddf: str | float = "asymptotic",
        type: str = "link",
    ) -> Any:
        """Predictions as `lmer` has them, on the scale of the "link" or of the "response".

        With random terms, an `interval` needs `random=False`.
        """
        is_link, family = choice("type", type, ("link", "response")) == "link", self._model.family
        predicted = self._predicted(data, random, allow_new_levels)
        if not wants_interval(interval):
            return (predicted if is_link else predicted._replace(values=family.mean(predicted.values))).series()
        if random and self._model.random:
            raise ModelError("A generalised model has intervals only without the random effects: give random=False.")
        rows, places = np.unique(predicted.estimable_rows(self._model.fixed), axis=0, return_inverse=True)
        tests = self._results.t_tests([""] * len(rows), rows, level, ddf).iloc[places.ravel()]
        table = predicted.table(tests["std_error"].to_numpy(), tests["df"].to_numpy(), level)
        return table if is_link else back_transformed(table, family.mean, family.mean_slope)

    def simulate(self, runs: int = 1, seed: int | None = None) -> pd.DataFrame:
        """New numbers of events for the rows used, with new random effects: a column for each run."""
        self._model.refuse_weights()
        generator, loadings = generator_for(runs, seed, self.n_obs), self._random.loadings(self._model.frame)[0]
        means = self._predicted(None, False, False)
        eta = np.nan_to_num(means.values)[:, None] + loadings @ generator.standard_normal((runs, loadings.shape[1])).T
        return means.runs(self._model.family.draw(generator, eta, self._model.counts.sizes.T))

    def refit(self, outcomes: Any) -> Any:
        """This model fitted to other numbers of events for the rows used; or `Refits`, for a column of each of many."""
        events, is_one = read_outcomes(outcomes, self._model.frame)
        self._model.check_events(events)
        if is_one:
            return type(self)(self._results.refitted(events[0]))
        return Refits(self, events, self._results.stacks(events))

    def fitted(self) -> pd.Series:
        """The fitted risk or count, random effects included, of each row used."""
        return self.predict(type="response").rename("fitted")

    def residuals(self, type: str = "deviance") -> pd.Series:
        """For each row used: the "deviance", "pearson" or "response" residual."""
        kind = choice("type", type, ("deviance", "pearson", "response"))
        family, counts = self._model.family, self._model.counts
        fitted, eta, (events, sizes) = self.fitted(), self._solution.eta, counts
        means = family.mean(eta)
        values = events / np.where(sizes > 0, sizes, 1) - means
        if kind == "pearson":
            values *= np.sqrt(sizes / family.variance(means))
        elif kind == "deviance":
            lost = family.saturated(counts) - family.log_likelihood(eta, counts)
            values = np.sign(values) * np.sqrt(2 * np.maximum(lost, 0))
        return pd.Series(np.where(self._separated, 0, values[0]), fitted.index, name="residual")

    def summary(self) -> str:
        """The criterion, the variances, the coefficients and the notes, as text."""
        title = "Generalised linear model fit by maximum likelihood"
        if self._model.random:
            method = "Laplace approximation" if self._nodes == 1 else f"adaptive quadrature, {self._nodes} points"
            title = f"Generalised linear mixed model fit by maximum likelihood ({method})"
        return as_text(
            f"{title}\nFamily: {self.family} ({self.link})\nFormula: {self.formula}\n"
            f"-2 log likelihood: {self.criterion:.4f}    Observations: {self.n_obs}",
            {
                "Random effects": self.variance_components(),
                "Correlations": self.correlations(),
                "Dispersion": self.dispersion(),
                "Fixed effects, with z tests": self.coefficients().drop(columns="df"),
            },
            self.notes,
        )

    @property
    def _are_finite(self) -> Booleans:
        return self._basis.can_estimate(np.eye(len(self._estimates)))

    def _notes_on_the_search(self) -> list[str]:
        notes, optimum = [], self._solution.optimum
        if self.separated:
            names = [name for name, finite in zip(self._model.fixed.names, self._are_finite, strict=True) if not finite]
            notes.append(
                f"Separation: the fixed effects predict {self._separated.sum():,} of {self.n_obs:,} rows exactly, so "
                f"there is no finite estimate of {', '.join(names)}. The other results rest on the other rows."
            )
        if not self.converged:
            notes.append("The fit did not converge, so its results are not reliable.")
        elif optimum:
            notes += note_on_peaks(optimum.runner_up[0] - optimum.point.value[0])
        return notes

    def _notes_on_the_variances(self) -> list[str]:
        optimum = self._solution.optimum
        notes = [NOT_IDENTIFIED] if optimum and self.converged and not optimum.is_a_peak[0] else []
        is_rough = self.family == "binomial" and self._nodes < FEW_NODES
        if is_rough and self._solution.variances.max(initial=0) > HUGE_VARIANCE:
            notes.append(
                HugeVarianceNote(
                    "A variance is so large that the groups all but separate the events from the rest, and the "
                    "likelihood is then poorly approximated. With a single scalar random term, check the results "
                    "with nagq=25."
                )
            )
        return notes

    def _fixed_part(self, rows: Matrix, are_own: bool) -> Floats:
        values = np.where(self._basis.can_estimate(rows), rows @ self._estimates, np.nan)
        if are_own:
            values[self._separated] = np.inf * self._model.family.sides(self._model.counts)[0, self._separated]
        return values

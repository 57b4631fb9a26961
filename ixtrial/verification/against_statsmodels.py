"""statsmodels as the second source, for machines with no R. It has no small-sample tests, so it checks less."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize

from ixtrial import limits
from ixtrial.engines.comparison.compare import KEYS, compare, failures, keys_of, quantities
from ixtrial.engines.comparison.tolerances import CRITERION_TOLERANCE
from ixtrial.engines.runner import Runner, is_linear
from ixtrial.errors import CannotCheck
from ixtrial.findings import caution
from ixtrial.verification.job import Job
from ixtrial.verification.opinion import Opinion, left_unchecked
from pure.entrances.formulas import Matrices
from pure.entrances.structure import Factor

MOST_EFFECTS = 3_000
MOST_ROWS = 20_000
NEGLIGIBLE = 1e-5

Row = tuple[str, str, str, float]


def against_statsmodels(job: Job, pure: Runner, alpha: float) -> Opinion:
    ours = quantities(pure, job.requests)
    try:
        import statsmodels
    except ImportError as error:
        cause = "is not installed" if error.name == "statsmodels" else f"does not load ({error})"
        raise CannotCheck(f"statsmodels {cause}. To mend it: python -m pip install --upgrade statsmodels") from None
    request = job.request("criterion")
    if request is None:
        raise CannotCheck("statsmodels has no multistratum aov; it can check only a formula with random terms.")
    options = request.options
    if not is_linear(request):
        raise CannotCheck(
            "The check against statsmodels is for a continuous outcome: it has no Laplace fit to compare."
        )
    model = Matrices(request.formula, job.data, options["contrasts"], options.get("offset"))
    if options.get("weights") or options.get("residual") or model.has_slopes:
        raise CannotCheck(
            "The check against statsmodels takes random intercepts only, one residual variance and no weights. So it "
            "cannot check a trial with unequal variances, repeated visits or an arm that has no therapist."
        )
    effects = sum(group.levels for _, group in model.groups)
    limits.check("random effects for statsmodels", effects, MOST_EFFECTS)
    limits.check("rows for statsmodels", len(job.data), MOST_ROWS)

    reml, variances = options.get("reml", True), pure.fit(request).variance_components().set_index("group")["variance"]
    is_orthogonal = job.request("tests") is not None

    def compared(fit: _Fit) -> pd.DataFrame:
        rows = [*_mixed_rows(model, fit), *(_orthogonal_rows(model, fit) if is_orthogonal else ())]
        return compare(ours, pd.DataFrame(rows, columns=[*KEYS, "value"]), job.units, alpha, in_part=True)

    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        try:
            fit = _best_fit(model, reml)
        except np.linalg.LinAlgError:
            raise CannotCheck("Nothing was verified: statsmodels met a singular matrix, and has no fit.") from None
        table = compared(fit)
    at_ours = _fit_at(model, reml, variances)
    gap = fit.criterion - at_ours.criterion if at_ours else -np.inf

    opinion = Opinion(
        "statsmodels",
        "statsmodels",
        table,
        not_checked=left_unchecked(ours, table),
        criteria={"statsmodels": fit.criterion, "pure": fit.criterion - gap},
        warnings={"statsmodels": list(dict.fromkeys(" ".join(str(warning.message).split()) for warning in raised))},
        versions={"statsmodels": statsmodels.__version__},
    )
    if at_ours and len(failures(table)) and (gap > CRITERION_TOLERANCE or (gap > 0 and not fit.converged)):
        remaining = keys_of(failures(compared(at_ours)))
        opinion.unsettled.extend(key for key in keys_of(failures(table)) if key not in remaining)
        text = f"statsmodels did not converge. Its criterion at its own answer, less that at pure's, is {gap:.2g}."
        opinion.findings.append(caution("statsmodels-stopped-short", text))
    return opinion


def _indicators(codes: np.ndarray) -> np.ndarray:
    return (codes[:, None] == np.unique(codes)).astype(float)


class _Fit(NamedTuple):
    criterion: float
    converged: bool
    estimates: np.ndarray
    std_errors: np.ndarray
    ratios: np.ndarray  # of each term's variance to the residual's
    residual: float


def _best_fit(model: Matrices, reml: bool) -> _Fit:
    """statsmodels' own optimiser has no bounds, and loses its way near a zero variance, by which it divides.

    So its likelihood is first searched within bounds, and the terms that end on one are taken out of the model.
    """
    if not model.groups:
        return _fit(model, reml, np.empty(0))
    mixed = _mixed_model(model, reml, np.ones(len(model.groups), bool))

    def objective(ratios: np.ndarray) -> tuple[float, np.ndarray]:
        roots = np.sqrt(ratios)
        return -mixed.loglike(roots, profile_fe=True), -mixed.score(roots, profile_fe=True) / (2 * roots)

    start, bounds = np.full(len(model.groups), 0.1), [(NEGLIGIBLE, None)] * len(model.groups)
    ratios = optimize.minimize(objective, start, jac=True, bounds=bounds, options={"ftol": 1e-13}).x
    return _fit(model, reml, np.where(ratios > NEGLIGIBLE, ratios, 0))


def _fit(model: Matrices, reml: bool, start: np.ndarray, steps: int = 100) -> _Fit:
    kept, ratios = start > 0, np.zeros(len(start))
    if not kept.any():
        from statsmodels.regression.linear_model import OLS

        plain = OLS(model.outcome, model.fixed).fit()
        df = plain.df_resid if reml else plain.nobs
        criterion = df * (1 + np.log(2 * np.pi * plain.ssr / df))
        if reml:
            criterion -= np.linalg.slogdet(plain.normalized_cov_params).logabsdet
        return _Fit(criterion, True, plain.params, plain.bse, ratios, plain.ssr / df)
    mixed = _mixed_model(model, reml, kept)
    fit = mixed.fit(start_params=np.sqrt(start[kept]), reml=reml, method="bfgs", gtol=1e-7, maxiter=steps)
    ratios[kept] = fit.vcomp / fit.scale
    return _Fit(-2 * fit.llf, fit.converged, fit.fe_params, fit.bse_fe, ratios, fit.scale)


def _mixed_model(model: Matrices, reml: bool, kept: np.ndarray) -> Any:
    from statsmodels.regression.mixed_linear_model import MixedLM, VCSpec

    groups = [group for _, group in compress(model.groups, kept)]
    # statsmodels needs independent groups of rows; crossed terms leave it only one.
    outer = (group for group in groups if all(other.is_finer_than(group) for other in groups))
    blocks = next(outer, Factor.universal(len(model.outcome)))
    matrices = [[_indicators(group.codes[blocks.codes == at]) for at in range(blocks.levels)] for group in groups]
    names = [[list(map(str, range(matrix.shape[1]))) for matrix in term] for term in matrices]
    components = VCSpec([str(at) for at in range(len(groups))], names, matrices)
    mixed = MixedLM(model.outcome, model.fixed, blocks.codes, exog_vc=components)
    # statsmodels sets these only when it fits, but its likelihood needs them.
    mixed.reml, mixed.cov_pen, mixed.fe_pen, mixed._cov_sing, mixed._freepat = reml, None, None, 0, None
    return mixed


def _fit_at(model: Matrices, reml: bool, variances: pd.Series) -> _Fit | None:
    """With no optimising. None if these are not the variances of the model."""
    names = [*(name for name, _ in model.groups), "Residual"]
    if sorted(variances.index) != sorted(names) or not variances.between(0, 1e300).all() or not variances["Residual"]:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return _fit(model, reml, variances[names[:-1]].to_numpy() / variances["Residual"], steps=0)


def _mixed_rows(model: Matrices, fit: _Fit) -> Iterator[Row]:
    yield "criterion", "model", "criterion", fit.criterion
    for name, estimate in zip(model.names, fit.estimates, strict=True):
        yield "coefficients", name, "estimate", estimate
    for (name, _), variance in zip(model.groups, fit.ratios * fit.residual, strict=True):
        yield "variance_components", f"{name} / (Intercept)", "variance", variance
    yield "variance_components", "Residual", "variance", fit.residual


def _orthogonal_rows(model: Matrices, fit: _Fit) -> Iterator[Row]:
    # statsmodels takes standard errors from the Hessian of all parameters, which is lme4's only on orthogonal data.
    for name, error in zip(model.names, fit.std_errors, strict=True):
        if np.isfinite(error):
            yield "coefficients", name, "std_error", error
    yield from _sums_of_squares(model)


def _sums_of_squares(model: Matrices) -> Iterator[Row]:
    """By least squares: what each term, coarsest first, takes off the residual sum of squares."""
    from statsmodels.regression.linear_model import OLS

    terms = dict([*model.fixed_factors(), *model.groups])
    outcome = model.outcome - model.outcome.mean()
    matrix, before, before_df = np.ones((len(outcome), 1)), outcome @ outcome, len(outcome) - 1.0
    for name, factor in sorted(terms.items(), key=lambda term: term[1].levels):
        matrix = np.hstack([matrix, _indicators(factor.codes)])
        # statsmodels' pseudo-inverse takes rounding error for rank when many columns are aliased.
        vectors, sizes, _ = np.linalg.svd(matrix, full_matrices=False)
        matrix = vectors[:, sizes > 1e-9 * sizes[0]]
        fit = OLS(outcome, matrix).fit(method="qr")
        yield from _anova_row(name, before - fit.ssr, before_df - fit.df_resid)
        before, before_df = fit.ssr, fit.df_resid
    yield from _anova_row("Residual", before, before_df)


def _anova_row(name: str, sum_of_squares: float, df: float) -> Iterator[Row]:
    for quantity, value in {"df": df, "sum_sq": sum_of_squares, "mean_sq": sum_of_squares / df}.items():
        yield "tests", name, quantity, value

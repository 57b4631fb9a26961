"""R as the second engine: its converged fit is compared, and the paper's exact call is shown beside it."""

from __future__ import annotations

import pandas as pd

import bridge
from ixtrial.comparison.compare import AGREE, by_key, compare
from ixtrial.comparison.paper_call import stopped_short
from ixtrial.comparison.quantities import KEYS, quantities
from ixtrial.comparison.tolerances import CRITERION_TOLERANCE
from ixtrial.engines.backends import r_problem
from ixtrial.engines.request import Request
from ixtrial.engines.runner import CONTEXTS, Runner, is_iterative, r_runner
from ixtrial.errors import CannotCheck, listed
from ixtrial.verification.job import Job
from ixtrial.verification.opinion import Opinion
from pure.entrances.formulas import formula_parts


def require_r() -> None:
    if problem := r_problem():
        raise CannotCheck(
            "Nothing was verified, because R cannot be used (without it, --against statsmodels gives a partial second "
            f"opinion): {problem}"
        )


def against_r(job: Job, pure: Runner, ours: pd.DataFrame, alpha: float) -> Opinion:
    tight, default = r_runner(job.data, "tight"), r_runner(job.data, "default")
    theirs = quantities(tight, job.requests)
    table = compare(ours, theirs, job.outcome_sd, alpha)
    regression = [request for request in job.requests if is_iterative(request)]
    # The optimiser plays no part in aov, so there the paper's call is the one that has been compared.
    paper = by_key(theirs) | by_key(quantities(default, regression))
    table.insert(5, "paper_call", [paper.get(key) for key in table[KEYS].itertuples(index=False, name=None)])
    table["paper_call"] = table["paper_call"].astype(float)

    warnings = {"R, converged": tight.notes, **({"R, paper's call": default.notes} if regression else {})}
    opinion = Opinion("r", "R", table, warnings=warnings, versions=dict(bridge.health().versions))
    if regression and (finding := stopped_short(default, tight, regression, job.outcome_sd, alpha)):
        if not default.fit(regression[0]).converged:
            finding += " R warned that it had not converged."
        opinion.findings.append(finding)
    for formula in dict.fromkeys(request.formula for request in regression):
        _explain(opinion, job, [request for request in regression if request.formula == formula], pure, tight, default)
    return opinion


def _explain(opinion: Opinion, job: Job, requests: list[Request], pure: Runner, tight: Runner, default: Runner) -> None:
    """Evidence for the cause of any difference. R's criterion at `pure`'s answer never feeds one of R's fits."""
    ours, theirs = pure.fit(requests[0]), tight.fit(requests[0])
    at_ours = theirs.criterion_at(ours.variance_components(), ours.correlations())
    is_main_model = job.request("criterion") in requests
    if is_main_model:
        paper = default.fit(requests[0]).criterion
        opinion.criteria.update({"R, paper's call": paper, "R, converged": theirs.criterion, "pure": at_ours})
    tables = list(dict.fromkeys(request.table for request in requests))
    failed = opinion.table[(opinion.table["status"] != AGREE) & opinion.table["table"].isin(tables)]
    of_the_fit, gap, findings = failed[failed["table"] != "ranova"], theirs.criterion - at_ours, []
    if gap > CRITERION_TOLERANCE or _accounts_for(gap, of_the_fit):
        opinion.unsettled.extend((name,) for name in tables)
        findings.append(
            f"R did not reach the optimum even with the tight optimiser: its own criterion is {gap:.2g} lower at "
            "pure's answer than at its own."
        )
    elif not theirs.converged:
        opinion.unsettled.extend((name,) for name in tables)
        findings.append("R reports that its fit did not converge, even with the tight optimiser.")
    elif gap < -CRITERION_TOLERANCE:
        findings.append(f"R's answer is the better one: its criterion is {-gap:.2g} higher at pure's answer.")
    elif len(of_the_fit):
        findings.append("R's own criterion is the same at both answers, so both are at the optimum.")
        findings += _explain_units(opinion, job, pure) if is_main_model else []
    for term in failed.query("table == 'ranova' and quantity == 'statistic'")["term"]:
        ranova = next(request for request in requests if request.table == "ranova")
        if (shortfall := _refit_shortfall(term, ranova, pure, tight)) > CRITERION_TOLERANCE:
            opinion.unsettled.append(("ranova", term))
            findings.append(
                f"R's ranova refit without {term} stopped short: R's own criterion is {shortfall:.2g} lower at pure's "
                "refit."
            )

    zeros = [fit.variance_components().query("at_boundary")["group"].unique() for fit in (ours, theirs)]
    if len(failed) and set(zeros[0]) != set(zeros[1]):
        findings.append(
            f"The boundary estimates differ: pure has {listed(zeros[0]) or 'none'} at zero, and R has "
            f"{listed(zeros[1]) or 'none'}. A variance at zero is held fixed in the df, which can change them sharply."
        )
    opinion.findings.extend(CONTEXTS.get(tables[0], "") + finding for finding in findings)


def _accounts_for(gap: float, failed: pd.DataFrame) -> bool:
    """A fit whose criterion is g above the optimum's is sqrt(g) standard errors from it, and a tolerance is 1e-4."""
    worst = (failed["difference"].abs() / failed["tolerance"]).max(skipna=False)
    return bool(worst > 1 and gap >= (1e-4 * worst) ** 2)


def _refit_shortfall(term: str, ranova: Request, pure: Runner, tight: Runner) -> float:
    """A model without a term is the whole model with that variance at zero, so R can judge `pure`'s refit."""
    reduced, theirs = pure.fit(ranova).ranova_variances(term, **ranova.arguments), tight.fit(ranova)
    if reduced is None:
        return 0.0
    statistic = tight.table(ranova).set_index("term")["statistic"][term]
    return theirs.criterion + statistic - theirs.criterion_at(*reduced)


def _explain_units(opinion: Opinion, job: Job, pure: Runner) -> list[str]:
    """lmerTest differentiates numerically, so its df depend on the outcome's units; try it without them."""
    request = job.request("coefficients")
    assert request
    parts = formula_parts(request.formula)
    if parts.plain_response is None or request.options.get("offset"):
        return []
    outcome = job.data[parts.plain_response]
    centre = outcome.mean() if parts.has_intercept else 0
    rescaled = job.data.assign(**{parts.plain_response: (outcome - centre) / outcome.std()})
    df = pure.table(request)["df"]
    gap = (r_runner(rescaled, "tight").table(request)["df"] / df - 1).abs().max()
    failed = opinion.table.query(f"table == 'coefficients' and quantity == 'df' and status != '{AGREE}'")
    if failed.empty or not gap < (failed["tolerance"] / failed["pure"]).min():
        return []
    return [
        "R's df depend on the outcome's units, because lmerTest differentiates numerically: with the outcome "
        f"standardised, R's df are within {gap:.1g} (relative) of pure's. Rescale the outcome and verify again."
    ]

"""Whatever is wrong with one of `pure`'s tables, `verify` must say "disagree", whether R has converged or not."""

import functools
import pickle
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import bridge
import ixtrial
import pure
from bridge.runtime.session import Model
from ixtrial.engines.runner import Runner, pure_runner, r_runner, table_of
from ixtrial.settings import Settings
from ixtrial.verification import against_r, against_statsmodels, optima
from ixtrial.verification import verify as verifying
from ixtrial.verification.opinion import verdict
from pure.reml import optimiser
from tests.cross_validation.random_models import random_model
from tests.trials import fault, partially_nested, trial

live = pytest.mark.live_r

SLOPES = "y ~ x + of_group + (x + of_group|g)"
JOBS = {
    "orthogonal": lambda: (trial("a", 3, sizes=(5, 2, 1, 1)), Settings.of(adjust="holm")),
    "untreated, with fixed batches": lambda: (
        partially_nested("b", sizes=(4, 2, 2, 1)),
        Settings.of(fixed="batch"),
    ),
    "slopes": lambda: (slopes(), Settings(formula="y ~ A * B + x + (x|g)")),
}


def slopes():
    data, rng = random_model(3)[0], np.random.RandomState(0)
    codes = data["g"].astype("category").cat.codes
    effects = rng.normal(size=(2, codes.max() + 1))[:, codes]
    return data.assign(y=data["y"] + effects[0] + data["x"] * effects[1])


def short_of_the_optimum(formula, data, **options):
    """Real R, left where an optimiser might have stopped."""
    fit = bridge.lmer(formula, data, **options)
    variances = fit.variance_components()
    larger = variances["variance"].mask(variances["group"] != "Residual", 1.3 * variances["variance"])
    return fit.evaluated_at(variances.assign(variance=larger), fit.correlations())


def r_that_stops_short(data, name):
    return Runner(SimpleNamespace(**vars(bridge) | {"lmer": short_of_the_optimum}), data, name)


@pytest.fixture
def with_r(monkeypatch):
    """R answers each question once, since most are asked again for every fault."""
    answers, runners = {}, {}

    def remembered(method):
        def ask(model, *arguments):
            key = pickle.dumps((method.__name__, model.specification, arguments))
            if key not in answers:
                answers[key] = method(model, *arguments)
            return answers[key]

        return ask

    def use(make):
        for module in (against_r, optima):
            monkeypatch.setattr(
                module, "r_runner", lambda d, name: runners.setdefault((name, d.to_csv()), make(d, name))
            )

    monkeypatch.setattr(Model, "ask", remembered(Model.ask))
    monkeypatch.setattr(Model, "fit", remembered(Model.fit))
    return use


class FaultyFit:
    """A fit of pure's that gives `table` in answer to `request`, and is otherwise right."""

    def __init__(self, fit, request, table):
        self._fit, self._request, self._table = fit, request, table

    def __getattr__(self, name):
        right, request = getattr(self._fit, name), self._request
        if name != request.method:
            return right
        if name == "criterion":
            return self._table["criterion"].iloc[0]
        faulty = self._table.rename(columns={new: old for old, new in request.columns.items()})
        return lambda **arguments: faulty if arguments == request.arguments else right(**arguments)


def faulty_runner(right, request, table):
    runner = pure_runner(right.data)
    runner._fits = right._fits | {request.model: FaultyFit(right.fit(request), request, table)}
    runner._tables = {key: value for key, value in right._tables.items() if key != repr(request)}
    return runner


def faults_in(table, request):
    """Each fault goes into one cell, or one pair of cells, of each column in turn."""
    for column in table.columns.difference(request.keys):
        if column == "error":
            yield "another error term", table.assign(error=table["error"].str.replace("+", "-"))
            continue
        values = table[column].astype(float).dropna()
        if values.empty:
            continue
        most, least = values.abs().idxmax(), values.abs().idxmin()
        cells = {"NaN": np.nan, "infinity": np.inf, "minus infinity": -np.inf}
        if table[column].dtype == bool:
            cells["the opposite"] = 1 - values[most]
        elif values[most]:
            # So far out in a tail, the tolerances of the statistic and its df come to more than a tenth of p.
            factor = 2 if column.startswith("p_") and values[most] < 1e-10 else 1.1
            cells |= {"a factor": factor * values[most], "a sign": -values[most]}
        changes = {name: {most: value} for name, value in cells.items()}
        if values[most] != pytest.approx(values[least], rel=0.01):
            changes["two values swapped"] = {most: values[least], least: values[most]}
        for name, change in changes.items():
            faulty = table.astype({column: float})
            faulty.loc[list(change), column] = list(change.values())
            yield f"{name} in {column}", faulty
        if request.method != "criterion" and not request.columns:
            yield f"no column {column}", table.drop(columns=column)
    if request.method != "criterion" and len(table):
        yield "a missing row", table.iloc[1:]
        yield "a repeated row", pd.concat([table, table.head(1)])
    if len(table) > 1 and not request.columns:
        yield "two rows swapped", table.iloc[[1, 0, *range(2, len(table))]]


def narrowed(job, request):
    """To the faulty table and those that judge it, since the others would only be compared again for every fault."""
    tables = request.table, "criterion", "coefficients", "anova", "variance_components", "covariances"
    return replace(job, requests=[other for other in job.requests if other.table in tables])


def verdict_on(job, runner, against="r"):
    opinion = verifying._second_opinion(job, runner, against, 0.05)
    return verdict(opinion.table, opinion.unsettled, opinion.converged)


@live
@pytest.mark.parametrize(("make_r", "unharmed"), [(r_runner, "agree"), (r_that_stops_short, "inconclusive")])
@pytest.mark.parametrize("name", JOBS)
def test_every_fault_in_every_column_of_every_table_disagrees(with_r, name, make_r, unharmed):
    with_r(make_r)
    job = verifying.make_job(*JOBS[name]())
    right = pure_runner(job.data)
    assert verdict_on(job, right) == unharmed
    verdicts = {}
    for request in job.requests:
        part = narrowed(job, request)
        assert verdict_on(part, right) == unharmed
        for what, table in faults_in(right.table(request), request):
            case = request.table, str(request.arguments), what
            verdicts[case] = verdict_on(part, faulty_runner(right, request, table))
    assert len(verdicts) > 300
    assert [case for case, found in verdicts.items() if found != "disagree"] == []


def with_fault(monkeypatch, method, change):
    right = getattr(pure.LmerFit, method)
    monkeypatch.setattr(pure.LmerFit, method, lambda *given, **named: change(right(*given, **named)))


@live
def test_r_now_reaches_an_optimum_at_which_its_default_stops_short():
    check = ixtrial.verify(fault("r-stops-short.csv"), formula=SLOPES, reml=False)
    assert check.verdict == "agree", check
    assert "criterion is 0.019 above" in check.findings[0]


@live
def test_an_optimiser_that_stops_short_excuses_no_wrong_estimate(monkeypatch):
    monkeypatch.setattr(against_r, "r_runner", lambda data, _: r_runner(data, "default"))
    check = functools.partial(ixtrial.verify, fault("r-stops-short.csv"), formula=SLOPES, reml=False)
    unharmed = check()
    assert unharmed.verdict == "inconclusive", unharmed
    assert "At pure's variances, R's own arithmetic gives pure's values." in unharmed.findings
    with_fault(monkeypatch, "coefficients", lambda table: table.assign(estimate=-10 * table["estimate"]))
    faulty = check()
    assert faulty.verdict == "disagree"
    assert any("R's optimiser is not to blame for 3 differences" in finding for finding in faulty.findings)
    first_shown = str(faulty).partition("Outside the tolerances")[2].splitlines()[4]
    assert "coefficients" in first_shown


@live
def test_infinite_limits_errors_and_df_disagree_and_every_tolerance_is_finite(monkeypatch):
    infinite = {"conf_low": -np.inf, "conf_high": np.inf, "std_error": np.inf, "df": np.inf}
    right = ixtrial.verify(trial("a")).table
    with_fault(monkeypatch, "coefficients", lambda table: table.assign(**infinite))
    check = ixtrial.verify(trial("a"))
    assert set(check.table.query("status != 'agree'")["quantity"]) == set(infinite)
    assert check.table["tolerance"].equals(right["tolerance"])
    assert np.isfinite(right["tolerance"]).all()


@live
@pytest.mark.parametrize("make_r", [r_runner, r_that_stops_short])
def test_a_refit_that_keeps_the_term_it_should_drop_disagrees(monkeypatch, make_r):
    """The statistic and the variances that are offered in its defence are then consistent with each other."""
    monkeypatch.setattr(against_r, "r_runner", make_r)
    with_fault(monkeypatch, "ranova", lambda table: table.assign(statistic=0.0, p_value=1.0))
    monkeypatch.setattr(pure.LmerFit, "ranova_variances", lambda fit, *_, **__: (fit.variance_components(), None))
    assert ixtrial.verify(trial("a", sizes=(5, 2, 1, 1))).verdict == "disagree"


@live
def test_a_refit_of_rs_that_stops_short_excuses_only_its_own_row(monkeypatch):
    from benchmarks.agreement import random_trial

    data, covariates, _ = random_trial(330)
    assert ixtrial.verify(data, covariates=covariates).verdict == "agree"
    monkeypatch.setattr(against_r, "r_runner", lambda data, _: r_runner(data, "default"))
    check = ixtrial.verify(data, covariates=covariates)
    assert check.verdict == "inconclusive", check
    assert any(row[0] == "ranova" for row in check.to_dict()["unsettled"])
    with_fault(monkeypatch, "ranova", lambda table: table.assign(statistic=1.01 * table["statistic"]))
    assert ixtrial.verify(data, covariates=covariates).verdict == "disagree"


@live
def test_pure_that_stops_short_without_saying_so_disagrees(monkeypatch):
    monkeypatch.setattr(optimiser, "MAX_EVALUATIONS", 2)
    data = trial("a", dropout=0.2)
    assert ixtrial.verify(data).verdict == "inconclusive"
    with monkeypatch.context() as inner:
        with_fault(inner, "coefficients", lambda table: table.assign(estimate=-table["estimate"]))
        assert ixtrial.verify(data).verdict == "disagree"
    monkeypatch.setattr(pure.LmerFit, "converged", property(lambda _: True, lambda *_: None), raising=False)
    check = ixtrial.verify(data)
    assert check.verdict == "disagree"
    assert any("R's answer is the better one" in finding for finding in check.findings)


@pytest.mark.parametrize("dropout", [0, 0.1])
def test_statsmodels_that_stops_short_excuses_no_wrong_estimate(monkeypatch, dropout):
    def stops_short(model, reml):
        return against_statsmodels._fit(model, reml, np.full(len(model.groups), 3.0), steps=0)

    monkeypatch.setattr(against_statsmodels, "_best_fit", stops_short)
    data = trial("a", dropout=dropout)
    assert ixtrial.verify(data, against="statsmodels").verdict == "inconclusive"
    with_fault(monkeypatch, "coefficients", lambda table: table.assign(estimate=1.01 * table["estimate"]))
    assert ixtrial.verify(data, against="statsmodels").verdict == "disagree"


@pytest.mark.parametrize("error", [np.inf, 1e9, np.nan])
def test_a_wrong_standard_error_cannot_hide_a_wrong_estimate_from_given_figures(monkeypatch, error):
    job = verifying.make_job(trial("a"), Settings())
    estimate = table_of(pure_runner(job.data).fit(job.requests[0]), job.request("coefficients"))["estimate"][1]
    figures = pd.DataFrame(
        [["coefficients", "I1", "estimate", estimate]], columns=["table", "term", "quantity", "value"]
    )
    with_fault(
        monkeypatch, "coefficients", lambda table: table.assign(std_error=error, estimate=table["estimate"] + 0.01)
    )
    assert ixtrial.verify(trial("a"), against=figures).verdict == "disagree"

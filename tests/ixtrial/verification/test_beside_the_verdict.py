"""What a verification says beside its verdict: the counts, the criteria, and the figures that it was given."""

import pandas as pd
import pytest

import ixtrial
import pure
from bridge.fits.linear import LmerFit
from ixtrial.engines.runner import r_runner
from ixtrial.verification import against_r, against_statsmodels
from ixtrial.verification.optima import Optima
from ixtrial.verification.verify import blank_form
from tests.ixtrial.verification.test_injected_faults import r_that_stops_short, with_fault
from tests.trials import fault, trial

live = pytest.mark.live_r
DATA = trial("a", dropout=0.1)
SMALL = pd.read_csv(fault("small.csv"))


def words(check):
    return " ".join(str(check).split())


def given(*rows, data=DATA, **options):
    figures = pd.DataFrame([row.split(",") for row in rows], columns=["table", "term", "quantity", "value"])
    return ixtrial.verify(data, against=figures, **options)


@live
def test_agreement_is_reported_with_its_counts_and_criteria():
    check = ixtrial.verify(DATA)
    record, right = check.to_dict(), pure.lmer("y ~ I + (1|T) + (1|I:T)", DATA, {"I": "sum"}).criterion
    assert words(check).startswith(
        f"AGREE: pure and R are within the tolerances on all {len(check.table)} quantities. D"
    )
    assert record["criteria"] == pytest.approx(dict.fromkeys(["R, paper's call", "R, converged", "pure"], right))
    assert (check.findings, record["unsettled"], record["converged"], record["alpha"]) == ([], [], True, 0.05)
    assert list(check.table)[3:6] == ["pure", "reference", "paper_call"]


@live
def test_the_gap_is_reported_and_accounts_for_only_what_it_explains(monkeypatch):
    monkeypatch.setattr(against_r, "r_runner", r_that_stops_short)
    check = ixtrial.verify(DATA)
    criteria, failed = check.to_dict()["criteria"], check.table.query("status != 'agree'")
    assert criteria["pure"] == pytest.approx(check.table["pure"][check.table["quantity"] == "criterion"].item())
    assert f"its own criterion is {criteria['R, converged'] - criteria['pure']:.2g} lower" in check.findings[0]
    assert words(check).startswith(f"INCONCLUSIVE: a fit did not converge; pure and R differ on {len(failed)} of ")
    with_fault(monkeypatch, "anova", lambda table: table.assign(num_df=2))
    faulty = ixtrial.verify(DATA)
    assert f"differ on {len(failed) + 1} of {len(check.table)} quantities. A fit that stopped short" in words(faulty)
    assert f"accounts for only {len(failed)} of them" in words(faulty)
    assert "is not to blame for 1 difference:" in faulty.findings[1]
    assert f"And {len(failed) - 19} more;" in words(faulty)


@live
def test_the_papers_call_is_shown_with_its_own_figures(monkeypatch):
    def runner(data, optimiser):
        return (r_that_stops_short if optimiser == "default" else r_runner)(data, optimiser)

    monkeypatch.setattr(against_r, "r_runner", runner)
    check = ixtrial.verify(DATA)
    criteria, row = check.to_dict()["criteria"], check.table.query("table == 'anova'").set_index("quantity")
    (finding,) = check.findings
    assert check.verdict == "agree"
    assert f"""criterion is {criteria["R, paper's call"] - criteria["R, converged"]:.2g} above""" in finding
    for column, lead in (("paper_call", "For I it gives"), ("reference", "these are")):
        assert f"{lead} {row.at['den_df', column]:.4g} df and p = {row.at['p_value', column]:.4g}" in finding
    assert "conclusion" not in finding
    between = float(row.loc["p_value", ["paper_call", "reference"]].mean())
    assert "changes the conclusion" in ixtrial.verify(DATA, alpha=between).findings[0]


@live
def test_variances_that_are_no_valid_set_excuse_nothing(monkeypatch):
    with_fault(monkeypatch, "variance_components", lambda table: table.assign(variance=-table["variance"]))
    check = ixtrial.verify(DATA)
    assert (check.verdict, list(check.to_dict()["criteria"])) == ("disagree", ["R, paper's call", "R, converged"])
    assert "R cannot evaluate the model at pure's variances: " in check.findings[0]


@pytest.mark.parametrize(
    ("row", "verdict", "half"),
    [
        ("means,I2,p_value,0", "agree", 2e-4),
        ("means,I2,p_value,<.0001", "agree", 0),
        ("pairwise,I1 - I2,p_value,0.0000", "disagree", 5e-5),
        ("anova,I,num_df,1", "agree", 0),
        ("anova,I,num_df,<1", "disagree", 0),
        ("anova,I,num_df,2", "disagree", 0.5),
        ("means,I1,estimable,TRUE", "agree", 0),
        ("means,I1,estimate,1e1", "agree", 5),
        ("means,I1,estimate,.", "disagree", 0),
    ],
)
def test_what_a_given_figure_stands_for(row, verdict, half):
    check = given(row)
    (found,) = check.table.to_dict("records")
    assert check.verdict == verdict
    assert found["tolerance"] == pytest.approx(half, abs=1e-4 * (half or 1))
    assert found["difference"] == pytest.approx(found["pure"] - found["reference"], nan_ok=True)
    assert any("upper bound" in finding for finding in check.findings) == ("<" in row)
    assert any("too few digits" in finding for finding in check.findings) == (half == 5)
    assert "The rest were not checked" in words(check)


@pytest.mark.parametrize("blank", ["", None])
def test_a_blank_figure_does_not_end_the_check(blank):
    rows = [("anova", "I", "den_df", blank), ("anova", "I", "num_df", "2")]
    check = ixtrial.verify(DATA, against=pd.DataFrame(rows, columns=["table", "term", "quantity", "value"]))
    assert (check.verdict, list(check.table["quantity"])) == ("disagree", ["num_df"])


def test_a_given_figure_that_pure_lacks_or_leaves_undefined(monkeypatch):
    with pytest.raises(ixtrial.InputError, match="'I9' matches no row"):
        given("means,I9,estimate,NA", "anova,I,num_df,1")
    with_fault(monkeypatch, "anova", lambda table: table.assign(den_df=float("nan")))
    assert given("anova,I,den_df,NA", "anova,I,num_df,2").verdict == "disagree"
    assert given("anova,I,den_df,NA", "anova,I,num_df,1").verdict == "agree"
    assert given("anova,I,den_df,7", "anova,I,num_df,1").verdict == "disagree"


@pytest.mark.parametrize(
    ("ours", "figure", "is_coarse"),
    [(0.62, "0.6", True), (1.22, "1.2", False), (0.062, "0.06", False), (2.5, "2.", True), (30.4, "30", False)],
)
def test_a_figure_whose_rounding_could_hide_five_percent_is_pointed_out(monkeypatch, ours, figure, is_coarse):
    with_fault(monkeypatch, "anova", lambda table: table.assign(statistic=ours))
    check = given(f"anova,I,statistic,{figure}")
    assert (check.verdict, "too few digits" in words(check)) == ("agree", is_coarse)


def test_a_formulas_slopes_are_judged_in_the_outcomes_units_and_its_method_is_named():
    data = SMALL.assign(t=1000 * SMALL["t"])
    for reml, method in ((True, "REML"), (False, "ML")):
        check = given("anova,a,num_df,1", data=data, formula="y ~ a + (0 + t|g)", reml=reml)
        assert check._evidence.job.units.loadings["t"] == pytest.approx((data["t"][data["t"] != 0] ** 2).mean() ** 0.5)
        assert check._evidence.job.description["Tests"].startswith(f"{method}, Satterthwaite")


def test_the_summary_shows_what_failed_and_how_much_of_each_tolerance_was_used(monkeypatch):
    with_fault(monkeypatch, "anova", lambda table: table.assign(den_df=10.01))
    with_fault(monkeypatch, "ranova", lambda table: table.assign(statistic=2.0))
    with_fault(monkeypatch, "coefficients", lambda table: table.assign(df=5.0))
    rows = "anova,I,den_df,10.000000000", "ranova,(1 | T),statistic,2.0000", "coefficients,I1,df,7.25"
    shown = words(given(*rows))
    assert "Type III tests 1 0 50.0% Likelihood-ratio tests 1 0 <0.1% Regression coefficients 1 1 over 100%" in shown
    outside = shown.partition("Outside the tolerances")[2].partition("What was compared")[0]
    assert ("7.25" in outside, "10.01" in outside, "more;" in outside) == (True, False, False)
    assert "The design is not orthogonal" in shown
    assert "Outside the tolerances" not in words(given(*rows[:2]))


@pytest.mark.parametrize("spelling", ["centre", "center"])
def test_the_centre_is_named_in_either_spelling(spelling):
    data = trial("c").rename(columns={"C": "k9"})
    assert "k9" in given("anova,I,num_df,1", data=data, **{spelling: "k9"})._evidence.job.description["Roles"]


def test_the_form_has_every_figure_but_the_predictions_and_error_terms():
    check = given("anova,I,num_df,1", data=trial("a"))
    form = blank_form(check._evidence.job)
    assert {"tests", "pairwise", "ranova"} <= set(form["table"]) <= set(form["table"]) - {"random_effects"}
    assert not form["quantity"].str.contains("[", regex=False).any()


def test_a_formulas_options_reach_the_fit():
    data, formula = SMALL.assign(w=1 + SMALL.index % 3, b=SMALL["x"] > 50), "y ~ a*s + t + I(b*x) + (1|g)"
    options = {
        "reml": False,
        "weights": "w",
        "offset": "x",
        "residual": "by(s)",
        "contrasts": {"t": "sum", "s": [1, -1]},
    }
    right = pure.lmer(formula, data, **options).criterion
    check = given(f"criterion,model,criterion,{right:.9f}", data=data, formula=formula, **options)
    asked = {(request["table"], *request["arguments"].values()) for request in check.to_dict()["requests"]}
    assert (check.verdict, check.to_dict()["outcome_sd"]) == ("agree", pytest.approx(data["y"].std()))
    assert {("anova_type_1", 1, "satterthwaite"), ("anova_type_2", 2, "satterthwaite")} <= asked
    assert [request[1] for request in sorted(asked) if request[0] == "means"] == ["a", "a:s", "s", "t"]


@pytest.mark.parametrize(
    ("formula", "options"),
    [("y ~ a + (1|g)", {}), ("y ~ a + (1|g)", {"reml": False}), ("y ~ a + x + (1|h)", {"reml": False, "offset": "t"})],
)
def test_statsmodels_checks_each_variance_and_coefficient(formula, options):
    """The variance of `h` is zero, which leaves least squares."""
    data = SMALL.assign(h=SMALL.index % 2)
    fit, check = (
        pure.lmer(formula, data, **options),
        ixtrial.verify(data, formula=formula, against="statsmodels", **options),
    )
    assert (check.verdict, fit.singular) == ("agree", "h" in formula)
    assert len(check.table) == 1 + len(fit.coefficients()) + len(fit.variance_components())
    assert check.to_dict()["criteria"] == pytest.approx(dict.fromkeys(["statsmodels", "pure"], fit.criterion))


@pytest.mark.parametrize("options", [{"weights": "x"}, {"residual": "by(s)"}, {"formula": "y ~ a + (t|g)"}])
def test_statsmodels_is_not_asked_about_a_model_that_it_lacks(options):
    with pytest.raises(ixtrial.CannotCheck, match="random intercepts only"):
        ixtrial.verify(SMALL, against="statsmodels", **{"formula": "y ~ a + (1|g)"} | options)


def test_statsmodels_checks_the_strata_of_an_orthogonal_trial():
    rows = ixtrial.verify(trial("a"), against="statsmodels").table.query("status == 'agree'")
    assert rows.groupby("table").size().to_dict() == {
        "criterion": 1,
        "coefficients": 4,
        "variance_components": 3,
        "tests": 12,
    }


@pytest.mark.parametrize(
    ("gap", "converged", "verdict"),
    [(1e-3, True, "inconclusive"), (1e-7, False, "inconclusive"), (1e-7, True, "disagree"), (-1e-3, False, "disagree")],
)
def test_statsmodels_is_excused_only_by_a_worse_criterion(monkeypatch, gap, converged, verdict):
    best_fit = against_statsmodels._best_fit

    def astray(model, reml):
        fit = best_fit(model, reml)
        return fit._replace(criterion=fit.criterion + gap, converged=converged, estimates=fit.estimates + 0.1)

    monkeypatch.setattr(against_statsmodels, "_best_fit", astray)
    check = ixtrial.verify(SMALL, formula="y ~ a + (1|g)", against="statsmodels")
    criteria = check.to_dict()["criteria"]
    assert check.verdict == verdict
    assert criteria["statsmodels"] - criteria["pure"] == pytest.approx(gap, abs=2e-8)


@pytest.mark.parametrize("variances", [[-1, 1], [1, 0]])
def test_variances_that_are_no_valid_set_excuse_nothing_from_statsmodels(monkeypatch, variances):
    with_fault(monkeypatch, "variance_components", lambda table: table.assign(variance=variances))
    assert ixtrial.verify(SMALL, formula="y ~ a + (1|g)", against="statsmodels").verdict == "disagree"


@live
def test_r_that_says_it_has_not_converged_never_agrees(monkeypatch):
    monkeypatch.setattr(LmerFit, "converged", property(lambda _: False, lambda *_: None), raising=False)
    check = ixtrial.verify(DATA)
    assert (check.verdict, set(check.table["status"])) == ("inconclusive", {"agree"})
    assert "did not converge, even with the tight optimiser" in words(check)


@live
@pytest.mark.parametrize(("gap", "excused"), [(0, {"anova", "ranova"}), (-1e-7, {"ranova"}), (-1e-5, set())])
def test_where_rs_answer_is_the_better_only_its_refits_can_be_excused(monkeypatch, gap, excused):
    monkeypatch.setattr(against_r, "r_runner", r_that_stops_short)
    monkeypatch.setattr(Optima, "gap", gap)
    unsettled = {key[0] for key in ixtrial.verify(DATA).to_dict()["unsettled"]}
    assert unsettled & {"anova", "ranova"} == excused


@live
def test_a_fault_that_lands_where_r_stopped_is_no_less_a_fault(monkeypatch, tmp_path):
    monkeypatch.setattr(against_r, "r_runner", r_that_stops_short)
    row = ixtrial.verify(DATA).table.query("table == 'anova' and quantity == 'den_df'").iloc[0]
    assert row["status"] == "differ"
    with_fault(monkeypatch, "anova", lambda table: table.assign(den_df=row["reference"]))
    check = ixtrial.verify(DATA)
    assert check.verdict == "disagree"
    assert check.table["reference"][row.name] == pytest.approx(row["pure"], rel=1e-4)
    assert "does not give 1 other value there" in check.findings[-1]

    page = (check.save(tmp_path / "evidence") / "report.html").read_text(encoding="utf-8")
    outside = check.table.query("status != 'agree'")
    assert page.count('<tr class="flagged">') == len(outside) + outside["table"].nunique()


@pytest.mark.parametrize("against", [pytest.param("r", marks=live), "statsmodels"])
def test_pure_that_says_it_has_not_converged_never_agrees_however_close_it_is(monkeypatch, against):
    monkeypatch.setattr(pure.LmerFit, "converged", property(lambda _: False, lambda *_: None), raising=False)
    check = ixtrial.verify(DATA, against=against)
    assert (check.verdict, set(check.table["status"]), check.to_dict()["converged"]) == (
        "inconclusive",
        {"agree"},
        False,
    )


def test_the_record_keeps_each_factors_levels_in_order():
    columns = given("anova,I,num_df,1", control="1").to_dict()["columns"]
    assert (columns["I"], columns["y"]) == (["2", "1"], None)

"""Several comparisons in `analyse`, and further tables as they are asked of `verify`."""

import numpy as np
import pytest
from scipy import stats

import ixtrial
from tests.trials import ROOT, trial, with_events

THREE_ARMS = ROOT / "examples/three-arms.csv"


def test_tukeys_method_on_an_orthogonal_design_is_the_studentised_range(tmp_path):
    result = ixtrial.analyse(trial("a", 4), adjust="tukey", backend="pure")
    for table in (result.pairwise, result.anova_pairwise):
        df = table["df"][0]
        assert list(table["p_tukey"]) == pytest.approx(
            stats.studentized_range.sf(table["statistic"].abs() * 2**0.5, 4, df), rel=1e-5
        )
        margins = table["std_error"] * stats.studentized_range.ppf(0.95, 4, df) / 2**0.5
        assert list(table["simultaneous_high"] - table["estimate"]) == pytest.approx(list(margins), rel=1e-5)
    assert "simultaneous 95% CI" in str(result)
    assert "Tukey-Kramer" in result.report(tmp_path / "report.html").read_text(encoding="utf-8")


def test_dunnetts_method_answers_only_for_the_control():
    plain, result = (
        ixtrial.analyse(THREE_ARMS, control="CBT", adjust=each, backend="pure") for each in (None, "dunnett")
    )
    assert result.pairwise[plain.pairwise.columns].equals(plain.pairwise)
    assert list(result.pairwise["p_dunnett"].notna()) == list(result.pairwise["term"].str.endswith("- armCBT"))
    assert str(result).count("Difference in mean") == 2


def test_dunnetts_method_needs_a_control():
    with pytest.raises(ixtrial.InputError, match="--control"):
        ixtrial.analyse(THREE_ARMS, adjust="dunnett", backend="pure")


def test_simultaneous_limits_of_odds_ratios():
    result = ixtrial.analyse(with_events(trial("a", 3, sizes=(6, 10, 1, 1))), adjust="bonferroni", backend="pure")
    assert list(result.ratios["simultaneous_low"]) == pytest.approx(list(np.exp(result.pairwise["simultaneous_low"])))
    assert (result.ratios["simultaneous_low"] < result.ratios["conf_low"]).all()
    assert "Odds ratio, by Bonferroni's method" in str(result)


def test_verify_says_when_a_formula_has_no_means():
    check = ixtrial.verify(
        THREE_ARMS, formula="score ~ factor(baseline > 20) + baseline + (1|therapist)", against="statsmodels"
    )
    assert any(line.startswith("Least-squares means: there are none") for line in check.not_checked)


@pytest.mark.parametrize(
    ("also", "cause"),
    [
        ("summary", "the choices are ls_means, trends"),
        ("trends(arm)", "missing a required argument: 'covariate'"),
        ("confint(level=open('x'))", "plain values"),
        ("__import__('os').getcwd()", "plain values"),
        ("(" * 5000, "plain values"),
        ("refit(1000)", "from 1 to 20"),
        ("predict(data=x)", "the rows that were analysed"),
    ],
    ids=lambda text: text[:20],
)
def test_a_further_table_that_cannot_be_made(also, cause):
    with pytest.raises(ixtrial.InputError, match=cause):
        ixtrial.verify(THREE_ARMS, also=also, against="statsmodels")

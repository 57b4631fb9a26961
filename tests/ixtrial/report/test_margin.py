"""Non-inferiority in `analyse`."""

import numpy as np
import pytest
from scipy import stats

import ixtrial
from tests.trials import ROOT, trial

BLOCKED = ROOT / "examples" / "blocked.csv"


def words(result):
    return " ".join(str(result).split())


# CBT less Counselling is -2.284, with an interval from -3.842 to -0.726.
@pytest.mark.parametrize(
    ("control", "margin", "conclusion", "said"),
    [
        ("Counselling", -4, "non-inferior", "CBT is non-inferior to Counselling: the 95% CI, -3.842 to -0.726, clears"),
        ("Counselling", -3, "not shown", "CBT is not shown to be non-inferior to Counselling"),
        ("Counselling", -0.5, "inferior", "lies wholly beyond the margin of -0.5"),
        ("Counselling", 0.5, "superior", "a lower score is better"),
        ("CBT", 4, "non-inferior", "Counselling is non-inferior to CBT"),
        ("CBT", 0.5, "inferior", "Counselling is inferior to CBT"),
        ("CBT", -0.5, "superior", "a higher score is better"),
    ],
)
def test_the_conclusion_follows_the_interval_and_the_margins_sign(control, margin, conclusion, said):
    result = ixtrial.analyse(BLOCKED, backend="pure", control=control, margin=margin)
    (row,), (pair,) = result.non_inferiority.to_dict("records"), result.pairwise.to_dict("records")
    assert (row["conclusion"], row["non_inferior"]) == (conclusion, conclusion in ("superior", "non-inferior"))
    tail = stats.t.sf if margin < 0 else stats.t.cdf
    assert row["p_value"] == pytest.approx(tail((pair["estimate"] - margin) / pair["std_error"], pair["df"]))
    assert (row["p_value"] < 0.025) == row["non_inferior"]
    assert said in words(result)
    assert said in result.to_dict()["finding"]


def test_a_limit_is_never_rounded_onto_the_margin():
    result = ixtrial.analyse(BLOCKED, backend="pure", control="Counselling", margin=-3.842)
    shown = float(words(result).partition("Counselling: the 95% CI, ")[2].split()[0])
    assert np.sign(shown + 3.842) == np.sign(result.pairwise["conf_low"].item() + 3.842) != 0


def test_each_arm_is_held_against_the_control_by_any_simultaneous_interval():
    result = ixtrial.analyse(trial("a", 3), backend="pure", control=1, margin=-0.5, adjust="dunnett")
    against = result.pairwise.dropna(subset="simultaneous_low")
    assert list(result.non_inferiority["term"]) == list(against["term"]) == ["I2 - I1", "I3 - I1"]
    assert list(result.non_inferiority["conf_low"]) == list(against["simultaneous_low"])


def test_holms_method_has_no_interval_to_decide_by():
    with pytest.raises(ixtrial.InputError, match="Holm's method gives no intervals"):
        ixtrial.analyse(trial("a", 3), backend="pure", control=1, margin=-0.5, adjust="holm")


def test_a_factor_with_no_control_is_said_to_have_no_margin():
    data = trial("a", 4).assign(
        drug=lambda rows: np.where(rows["I"] % 2, "Active", "Placebo"), I=lambda rows: rows["I"] > 2
    )
    result = ixtrial.analyse(data, intervention=["I", "drug"], backend="pure", control="Placebo", margin=1)
    assert list(result.non_inferiority["term"]) == ["drugActive - drugPlacebo"]
    assert "The margin is not applied to I, which has no --control." in result.notes


def test_a_binary_outcomes_margin_is_a_log_odds_ratio_and_is_put_as_a_risk(tmp_path):
    result = ixtrial.analyse(
        ROOT / "examples" / "events.csv", "recovered", backend="pure", control="Counselling", margin=-0.5
    )
    risk = result.marginal_means["estimate"].iloc[-1]
    allowed = 1 / (1 + (1 - risk) / risk * np.exp(0.5))
    assert "the margin of 0.607" in words(result)
    assert f"At the control's risk of {risk:.1%}, it allows about {allowed:.1%}" in words(result)
    assert "shaded side of the margin" in result.report(tmp_path / "report.html").read_text()


@pytest.mark.live_r
def test_r_reaches_the_same_conclusion_and_verify_says_what_it_cannot_check():
    options = {"control": "Counselling", "margin": -4}
    assert list(ixtrial.analyse(BLOCKED, backend="r", **options).non_inferiority["conclusion"]) == ["non-inferior"]
    check = ixtrial.verify(trial("a"), control=1, margin=-1)
    assert (check.verdict, "against the margin" in " ".join(check.to_dict()["not_checked"])) == ("agree", True)


@pytest.mark.parametrize(
    ("file", "options", "cause"),
    [
        ("blocked.csv", {"margin": -2}, "Name that with --control"),
        *(
            ("blocked.csv", {"margin": bad, "control": "CBT"}, "a number other than 0")
            for bad in (0, "2", np.nan, True)
        ),
        ("events.csv", {"outcome": "recovered", "margin": -10, "control": "CBT"}, "logarithm of a ratio"),
    ],
)
def test_margins_that_mean_nothing(file, options, cause):
    with pytest.raises(ixtrial.InputError, match=cause):
        ixtrial.analyse(ROOT / "examples" / file, backend="pure", **options)

import json
import re

import pandas as pd
import pytest

import ixtrial
from ixtrial.engines.formulas import aov_formula
from ixtrial.output.text import as_text
from tests.command import ixtrial_process
from tests.trials import AOV, LMER, flattened, trial


def analyse(data, **options):
    return ixtrial.analyse(data, backend="pure", **options)


def unwrapped(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize(
    ("design", "name"),
    [("a", "completely randomised"), ("b", "randomised block"), ("c", "multicentre randomised block")],
)
def test_each_design_gets_the_papers_formulas(design, name):
    result = analyse(trial(design))
    assert result.design == f"{name} factorial design"
    assert result.regression.formula.replace(" ", "") == LMER[design]
    assert aov_formula(result._summary.model).replace(" ", "") == AOV[design]


def test_terms_carry_the_users_names():
    names = {"I": "Arm", "C": "study site", "T": "Surgeon ID", "B": "wave", "y": "pain `score`"}
    result = analyse(trial("c").rename(columns=names), outcome="pain `score`", center="study site")
    assert "Arm:study site:wave" in list(result.tests["term"])
    assert list(result.tests["statistic"][:-1]) == pytest.approx(list(analyse(trial("c")).tests["statistic"][:-1]))


def test_the_answer_comes_first():
    data = trial("a")
    difference = data.groupby("I")["y"].mean().pipe(lambda means: means[1] - means[2])
    lead = " ".join(str(analyse(data)).split("\n\n")[0].split())
    assert f"I 1 - I 2: {difference:.3f}, 95% CI" in lead
    assert "p = 0." in lead
    assert "7 Satterthwaite df" in lead


def test_a_boundary_estimate_shows_both_methods_and_says_why():
    result = analyse(flattened(trial("a")))
    assert result.anova_pairwise.loc[0, "df"] == pytest.approx(7)
    assert result.pairwise.loc[0, "df"] == pytest.approx(55)
    text = unwrapped(result)
    assert "Difference, ANOVA" in text
    assert "Difference, REML" in text
    assert "negative variance for I:T" in text


def test_no_anova_test_is_said_plainly():
    assert "I has no F test" in unwrapped(analyse(flattened(flattened(trial("b")), "I:B")))


def test_default_contrasts_are_tested_in_both_tables():
    data = trial("a", 4, variances={"I:T": 5, "T": 20})
    result = analyse(data)
    means = data.groupby("I")["y"].mean()
    expected = [means[1] - means[2], means.loc[:2].mean() - means[3], means.loc[:3].mean() - means[4]]
    assert list(result.contrasts["estimate"]) == pytest.approx(expected)
    assert list(result.contrasts["statistic"] ** 2) == pytest.approx(list(result.anova_contrasts["statistic"]))
    assert result.anova_contrasts["sum_sq"].sum() == pytest.approx(result.tests.loc[0, "sum_sq"])


@pytest.mark.parametrize("control", [None, 1])
@pytest.mark.parametrize("weights", [[-1, 0.5, 0.5], {"1": -1, "2": 0.5, "3": 0.5}])
def test_the_users_contrasts_mean_the_same_whatever_the_control(weights, control):
    data = trial("a", 3)
    means = data.groupby("I")["y"].mean()
    result = analyse(data, contrasts={"new vs old": weights}, control=control)
    assert result.contrasts["estimate"].item() == pytest.approx(means.loc[2:].mean() - means[1])


@pytest.mark.parametrize(
    ("contrasts", "cause"),
    [
        ({"a": [1, -1]}, "needs 3 numbers"),
        ({"a": [1, 1, 1]}, "add up to 3"),
        ({"a": [1, -1, 0], "b": [1, 0, -1]}, "not orthogonal"),
    ],
)
def test_bad_contrasts(contrasts, cause):
    with pytest.raises(ixtrial.InputError, match=cause):
        analyse(trial("a", 3), contrasts=contrasts)


def test_without_r_auto_says_why_and_r_never_falls_back(tmp_path):
    trial("b").to_csv(tmp_path / "trial.csv", index=False)
    run = ixtrial_process("analyze", tmp_path / "trial.csv", "--format", "json", without_r=True)
    result = json.loads(run.stdout, parse_constant=pytest.fail)
    assert result["backend"] == "pure"
    assert "R cannot be used" in result["backend_reason"]
    assert pd.DataFrame(result["tests"])["term"].iloc[-1] == "Residual"
    assert ixtrial_process("analyse", tmp_path / "trial.csv", "--backend", "r", without_r=True).returncode == 3


@pytest.mark.live_r
def test_with_r_its_messages_are_notes_and_not_noise(tmp_path):
    flattened(trial("a")).to_csv(tmp_path / "trial.csv", index=False)
    run = ixtrial_process("analyse", tmp_path / "trial.csv", "--format", "json")
    result = json.loads(run.stdout)
    assert (result["backend"], run.stderr) == ("r", "")
    assert any(note.startswith("R says") and "singular" in note for note in result["notes"])


def test_the_methods_say_who_delivered_what_unless_every_therapist_delivered_everything(tmp_path):
    crossed = trial("a")
    nested = crossed[crossed["I"] == 1 + crossed["T"] % 2]
    stray = pd.concat([nested, crossed.drop(nested.index).head(1)])
    for data, words in (
        (crossed, "Therapists were crossed with interventions"),
        (nested, "Each therapist delivered one intervention (4 delivered"),
        (stray, "Of the 8 therapists, "),
        (stray, "; 1 delivered more than one intervention"),
    ):
        page = ixtrial.analyse(data, backend="pure").report(tmp_path / "report.html", overwrite=True).read_text("utf-8")
        assert words in page
        assert ("were crossed" in page) == (data is crossed)


@pytest.mark.parametrize("width", [40, 60, 80])
def test_no_number_is_cut_however_narrow_the_page(width):
    """The ANOVA's error term has a fraction of a df here, and its limits are near 1e25."""
    document = ixtrial.analyse(trial("b", 3, sizes=(4, 2, 3, 1)), adjust="holm", backend="pure")._document()
    wide, narrow = (re.findall(r"\d\.\d+(?:e\+\d+)?", as_text(document, width=size)) for size in (200, width))
    assert sorted(narrow) == sorted(wide)
    assert any(number.startswith("8.5") and number.endswith("e+24") and len(number) < 12 for number in wide)


def test_a_report_with_a_covariate_has_the_designs_diagram(tmp_path):
    data = trial("a").assign(age=lambda rows: rows.index % 7)
    report = ixtrial.analyse(data, covariates=["age"], backend="pure").report(tmp_path / "report.html")
    assert "Hasse diagram" in report.read_text()

"""Plans: what they mean, how they are refused, the tables of a run, and plans that `analyse` writes."""

import tomllib

import numpy as np
import pandas as pd
import pytest

import ixtrial
from ixtrial.plans import attempt
from tests.trials import ROOT, partially_nested, trial, with_events, with_visits

DATA = ROOT / "examples" / "whole-trial.csv"
TRIAL = '[trial]\noutcome = "score"\nfixed = "centre"\ncontrol = "Counselling"\n'
AT_12 = '[[analysis]]\nname = "Primary"\nwhere = {month = 12}\n'


@pytest.fixture
def run(tmp_path):
    def run(text, data=DATA, **options):
        (tmp_path / "plan.toml").write_text(text, encoding="utf-8")
        return ixtrial.run(tmp_path / "plan.toml", data, backend="pure", **options)

    return run


def test_every_misspelling_is_refused_at_once_with_its_place_and_before_any_fit(run, monkeypatch):
    fitted = []
    monkeypatch.setattr(attempt, "carry_out", lambda *_, **__: fitted.append(True))
    plan = """[trial]
    control = "Counseling"
    covariats = ["age"]
    [[analysis]]
    name = "One"
    outcome = "scor"
    visit = "month"
    at = 24
    covariance = "ar"
    [[analysis]]
    name = "Two"
    outcome = "recovered"
    event = "yess"
    fixed = "center"
    subgroup = "sexx"
    contrasts = {Main = {CBTT = 1, Counselling = -1}}
    level = "high"
    [analysis.where]
    per_protocol = "noo"
    [report]
    characteristics = ["agee"]
    """
    with pytest.raises(ixtrial.InputError) as refusal:
        run(plan)
    expected = [
        ("Line 2, [trial], key 'control'", "'Counselling'?"),
        ("Line 3, [trial], key 'covariats'", "'covariates'?"),
        ("Line 6, analysis 'One', key 'outcome'", "'score'?"),
        ("Line 8, analysis 'One', key 'at'", "'3', '6' and '12'."),
        ("Line 9, analysis 'One', key 'covariance'", "'ar1'?"),
        ("Line 13, analysis 'Two', key 'event'", "'yes'?"),
        ("Line 15, analysis 'Two', key 'subgroup'", "'sex'?"),
        ("Line 16, analysis 'Two', key 'contrasts'", "'CBT'?"),
        ("Line 17, analysis 'Two', key 'level'", "a number, not text in quotes."),
        ("Line 18, analysis 'Two', key 'where'", "'no'?"),
        ("Line 21, [report], key 'characteristics'", "'age'?"),
    ]
    heading, *problems = str(refusal.value).splitlines()
    assert heading == f"plan.toml has {len(expected)} problems, so nothing was fitted."
    for problem, (place, ending) in zip(problems, expected, strict=True):
        assert problem.startswith(f"- {place}")
        assert problem.endswith(ending)
    assert not fitted


@pytest.mark.parametrize(
    ("plan", "cause"),
    [
        ("", "at least one analysis"),
        ('[analysis]\nname = "A"', "two brackets"),
        ("analysis = [1]", "must be a table"),
        (f"[trail]\n{AT_12}", "Did you mean 'trial'"),
        (f'outcome = "score"\n{AT_12}', r"belongs under \[trial\]"),
        ("[[analysis]]", "needs a name"),
        (TRIAL + AT_12 + AT_12, "also called 'Primary'"),
        (f'{TRIAL}{AT_12}unset = "fixd"', "Did you mean 'fixed'"),
        (f'{TRIAL}{AT_12}fixed = "centr"', "Did you mean 'centre'"),
        (f"{TRIAL}{AT_12}at = 3", "for repeated visits"),
        (f"{AT_12}margin = 2", "needs a control"),
        (f"{AT_12}covariates = [['age']]", "not further lists"),
        (f"{AT_12}outcome = \"__import__('os').getcwd()\"", "have no column"),
        (f"{TRIAL}{AT_12}equal_variances = true", "write unequal_variances = false"),
        (f"{TRIAL}{AT_12}no-overdispersion = true", "write overdispersion = false"),
        (f'{TRIAL}{AT_12}covariate = "age"', "Did you mean 'covariates'"),
        (f'{TRIAL}{AT_12}characteristics = "age"', r"belongs under \[report\]"),
        ("format_version = 2", "newer ixtrial"),
        ('format_version = "1"', "whole number from 1, with no quotes"),
        ("format_version = 0", "whole number from 1"),
    ],
)
def test_a_malformed_plan_is_refused(run, plan, cause):
    with pytest.raises(ixtrial.InputError, match=cause):
        run(plan)


def test_keys_replace_the_trials_but_where_adds_and_unset_removes(run):
    shared = 'covariates = ["baseline"]\ncategorical = ["sex"]\nwhere = {per_protocol = "yes"}\n'
    other = '[[analysis]]\nname = "Other"\nwhere = {month = 6}\nunset = ["where", "fixed"]\ncovariates = ["age"]'
    result = run(TRIAL + shared + AT_12 + other)
    expected = {
        "Primary": {
            "covariates": ["baseline", "sex"],
            "fixed": "centre",
            "where": {"per_protocol": "yes", "month": 12},
        },
        "Other": {"covariates": ["age"], "where": {"month": 6}},
    }
    for name, options in expected.items():
        alone = ixtrial.analyse(DATA, "score", control="Counselling", backend="pure", **options)
        pd.testing.assert_frame_equal(result.analyses[name].pairwise, alone.pairwise)


def test_the_tables_count_patients_and_give_each_result_on_its_scale(run):
    data = pd.read_csv(DATA)
    data = data[data["score"].notna() | (data["month"] < 12)]
    data["age"] = data["age"].mask(data["patient"] <= 3).where(data["month"] == 3)
    plan = f"""{TRIAL}covariates = ["age", "sex"]
    [[analysis]]
    name = "Recovery"
    outcome = "recovered"
    where = {{month = 12, per_protocol = "yes"}}
    margin = -0.5
    [[analysis]]
    name = "Every row"
    """
    result = run(plan, data)
    assert list(result.failures) == ["Every row"]
    assert "repeats patient" in result.failures["Every row"]

    cbt = data[data["arm"] == "CBT"]
    selected = cbt.query("month == 12 and per_protocol == 'yes'")
    flow = result.tables["flow"].set_index(["analysis", "intervention"]).loc["Recovery", "CBT"]
    assert flow["randomised"] == cbt["patient"].nunique()
    assert flow["followed_up"] == len(selected) < flow["randomised"]
    assert flow["analysed"] == (selected["patient"] > 3).sum() < flow["followed_up"]

    caseloads = cbt.groupby("therapist")["patient"].nunique()
    therapists = result.tables["providers"].iloc[0]
    assert list(therapists[["number", "median", "q1", "greatest"]]) == [15, *caseloads.quantile([0.5, 0.25, 1])]

    first = cbt[cbt["month"] == 3]
    age, female = (part.iloc[0] for _, part in result.tables["baseline"].groupby("characteristic"))
    assert (age["mean"], age["missing"]) == (pytest.approx(first["age"].mean()), 2)
    assert female["count"] == (first["sex"] == "female").sum()

    row, log_odds = result.tables["results"].iloc[0], result.analyses["Recovery"].pairwise.iloc[0]
    assert row["measure"] == "odds ratio"
    expected = np.exp([log_odds["estimate"], log_odds["conf_low"], -0.5])
    assert list(row[["estimate", "conf_low", "margin"]]) == pytest.approx(expected)
    assert "non-inferior" in repr(result)
    assert "FAILED: 1 of 2" in repr(result)


@pytest.mark.parametrize("check", [False, True])
@pytest.mark.slow
def test_each_analysis_may_have_its_own_sheet(run, tmp_path, check):
    sheets = {"Pain": trial("a", seed=1), "Mood": trial("a", seed=2, dropout=0.2)}
    with pd.ExcelWriter(tmp_path / "trial.xlsx") as workbook:
        for name, data in sheets.items():
            data.to_excel(workbook, sheet_name=name, index=False)
    plan = "".join(f'[[analysis]]\nname = "{name}"\nsheet = "{name}"\n' for name in sheets)
    results = run(plan, tmp_path / "trial.xlsx", check=check).tables["results"]
    assert list(results["patients"]) == [len(data) for data in sheets.values()]
    alone = [ixtrial.analyse(data, backend="pure").pairwise["estimate"].item() for data in sheets.values()]
    assert list(np.isclose(results["estimate"], alone, rtol=1e-9)) == [not check] * 2


def test_a_later_visit_never_stands_in_for_the_baseline(run):
    plan = f'{TRIAL}{AT_12}[report]\ncharacteristics = ["score"]\n'
    assert any("score is not in the table" in note for note in run(plan).notes)
    whole = run(f"{plan}where = {{month = 6}}").tables["baseline"].iloc[-1]
    scores = pd.read_csv(DATA).query("month == 6")["score"]
    assert (whole["mean"], whole["missing"]) == (pytest.approx(scores.mean()), scores.isna().sum())


def test_a_numbered_centre_is_counted_and_not_averaged(tmp_path):
    (tmp_path / "plan.toml").write_text('[report]\ncharacteristics = ["C"]\n[[analysis]]\nname = "Primary"\n')
    rows = ixtrial.run(tmp_path / "plan.toml", trial("c"), backend="pure").tables["baseline"]
    assert (set(rows["level"].dropna()) >= {"1", "2", "3", "4"}, rows["mean"].isna().all()) == (True, True)


def wide():
    data = with_visits(trial(), visits=(3, 6)).pivot(index=["patient", "I", "T", "baseline"], columns="visit")["y"]
    return data.add_prefix("y_").reset_index()


AWKWARD = {"y": 'the "score" \\ é', "I": "arm.x = [1]", "T": "none", "B": "# batch"}
SHAPES = {
    "recognised": (lambda: trial("b"), {}),
    "three arms": (
        lambda: trial(interventions=3),
        {"control": 1, "adjust": "dunnett", "contrasts": {"2 v 3": np.array([0, 1, -1])}, "level": 0.9},
    ),
    "untreated": (partially_nested, {"ddf": "kenward-roger"}),
    "long": (lambda: with_visits(trial()), {"visit": "visit", "baseline": 3}),
    "wide": (wide, {"visits": ["y_3", "y_6"], "baseline": "baseline"}),
    "binary": (lambda: with_events(trial()), {}),
    "counts": (lambda: with_events(trial(), "count", mean=3), {"exposure": "time"}),
    "tallies": (lambda: with_events(trial(), "tallies"), {"trials": "n"}),
    "awkward": (
        lambda: trial("b").rename(columns=AWKWARD),
        {"outcome": AWKWARD["y"], "intervention": AWKWARD["I"], "therapist": "none", "where": {"# batch": [1, 2]}},
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.slow
def test_a_written_plan_repeats_its_analysis(tmp_path, shape):
    make, options = SHAPES[shape]
    data = make()
    analysis = ixtrial.analyse(data, backend="pure", **options)
    path = ixtrial.write_plan(analysis, tmp_path / "plan.toml")
    plan = tomllib.loads(path.read_text(encoding="utf-8"))
    assert plan["trial"]["therapist"] == analysis.roles["therapist"]
    assert plan["analysis"][0]["family"] == analysis.family
    result = ixtrial.run(path, data)
    for name, table in analysis.tables.items():
        pd.testing.assert_frame_equal(result.analyses["Primary"].tables[name], table, check_exact=True)
    everyone = result.tables["flow"].iloc[-1]
    assert everyone["analysed"] == analysis.to_dict()["patients"] <= everyone["randomised"]
    assert len(result.tables["providers"])
    assert not ixtrial.run(path, data, check=True).failures

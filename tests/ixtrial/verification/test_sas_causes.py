"""Other programs' names in a file of four columns, and the causes that are named where figures differ."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ixtrial
import pure
from tests.cross_validation.sas_listings import DDF, STRUCTURES, _levels_in, listings, sas_type
from tests.ixtrial.verification.ods_tables import formatted, ods_tables
from tests.trials import shared, trial

DATA = trial("a", 3, dropout=0.25).assign(I=lambda data: data["I"].map({1: "A", 2: "B", 3: "C"}))
FORMULA = "y ~ I + (1|T) + (1|I:T)"
A_LAST, C_LAST = {"I": ["B", "C", "A"]}, {"I": ["A", "B", "C"]}
FEV = {"formula": "FEV1 ~ ARMCD + (1|USUBJID)"}


def outcome(check):
    return check.verdict, check.to_dict()["causes"]


def four_columns(*rows):
    return pd.DataFrame(rows, columns=["table", "term", "quantity", "value"])


def test_the_figures_from_sas_that_once_disagreed():
    fev = shared("references/fev.csv")
    check = ixtrial.verify(fev, against=shared("faults/sas-own-labels.csv"), **FEV)
    assert (check.verdict, len(check.table), len(check.to_dict()["matches"])) == ("agree", 4, 4)

    figures = shared("faults/sas-kenward-roger.csv")
    check = ixtrial.verify(fev, against=figures, ddf="kenward-roger", **FEV)
    assert outcome(check) == ("disagree", ["kenward-roger-sas"])
    assert "Give --ddf kenward-roger-sas." in check.findings[0]
    assert outcome(ixtrial.verify(fev, against=figures, ddf="kenward-roger-sas", **FEV)) == ("agree", [])

    data, figures = shared("faults/sas-stopped-early-data.csv"), shared("faults/sas-stopped-early.csv")
    check = ixtrial.verify(data, formula="y ~ 1 + (1|day/run)", against=figures)
    assert outcome(check) == ("inconclusive", ["stopped early"])


@pytest.mark.parametrize(
    ("table", "label", "ours", "sign"),
    [
        *[("coefficients", label, "IB", 1) for label in ("I B", "i=b", "I[T.B]", "B.I")],
        ("coefficients", "_cons", "(Intercept)", 1),
        ("means", "C", "IC", 1),
        *[("pairwise", label, "IA - IC", 1) for label in ("A - C", "I A vs I C", "I A C")],
        *[("pairwise", label, "IA - IC", -1) for label in ("C-A", "IC - IA")],
    ],
)
def test_another_programs_label(table, label, ours, sign):
    fit = pure.lmer(FORMULA, DATA)
    rows = fit.coefficients() if table == "coefficients" else fit.ls_means("I", pairwise=table == "pairwise")
    value = sign * rows.set_index("term").loc[ours, "estimate"]
    check = ixtrial.verify(DATA, formula=FORMULA, against=four_columns((table, label, "Estimate", value)))
    assert (check.verdict, list(check.table["term"])) == ("agree", [ours])
    if sign < 0:
        wrong = four_columns((table, label, "estimate", -value))
        assert ixtrial.verify(DATA, formula=FORMULA, against=wrong).verdict == "disagree"


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (("means", "I D", "estimate"), "'I D' matches no row of means.*'IA', 'IB', 'IC'"),
        (("mean", "IA", "estimate"), "matches no table. Is it 'means'"),
        (("means", "IA", "estimat"), "Is it 'estimate'"),
        (("means", "A", "estimate"), "could be 'IA' or 'JA'"),
        (("variance_components", "I", "variance"), "matches no row of variance_components"),
    ],
)
def test_a_label_that_fits_nothing_or_two_things_is_bad_input(row, message):
    data = DATA.assign(J=np.resize(["A", "Z"], len(DATA)))
    with pytest.raises(ixtrial.InputError, match=message):
        ixtrial.verify(data, formula=f"{FORMULA} + J", against=four_columns((*row, "1.5")))


@pytest.mark.parametrize(
    ("made", "causes", "proper"),
    [
        ({"classes": C_LAST}, ["reference level"], {"formula": FORMULA.replace("I +", 'relevel(I, ref = "C") +')}),
        ({"classes": A_LAST, "reml": False}, ["ML"], {"reml": False}),
        ({"classes": A_LAST, "ddf": "kenward-roger-sas"}, ["kenward-roger-sas"], {"ddf": "kenward-roger-sas"}),
        ({"classes": C_LAST, "reml": False}, ["reference level", "ML"], None),
    ],
)
def test_a_cause_is_named_and_its_advice_leads_to_agreement(made, causes, proper):
    tables = ods_tables(FORMULA, DATA, **made)
    check = ixtrial.verify(DATA, formula=FORMULA, against=list(tables.values()))
    assert outcome(check) == ("disagree", causes)
    if proper:
        assert ixtrial.verify(DATA, against=list(tables.values()), **{"formula": FORMULA} | proper).verdict == "agree"
    tables["LSMeans"].loc[1, "Estimate"] += 0.01
    assert outcome(ixtrial.verify(DATA, formula=FORMULA, against=list(tables.values()))) == ("disagree", [])


def by_definition(variances):
    """CovParms, FitStatistics and LSMeans at any variances, by N x N algebra."""
    same = [DATA[name].to_numpy()[:, None] == DATA[name].to_numpy() for name in "TI"]
    v = variances[0] * (same[0] & same[1]) + variances[1] * same[0] + variances[2] * np.eye(len(DATA))
    x, y = pd.get_dummies(DATA["I"]).to_numpy(float), DATA["y"].to_numpy()
    covariance = np.linalg.inv(x.T @ np.linalg.solve(v, x))
    means = covariance @ x.T @ np.linalg.solve(v, y)
    criterion = np.linalg.slogdet(v)[1] - np.linalg.slogdet(covariance)[1] + (len(y) - 3) * np.log(2 * np.pi)
    criterion += (y - x @ means) @ np.linalg.solve(v, y - x @ means)
    return [
        pd.DataFrame({"CovParm": ["I*T", "T", "Residual"], "Estimate": variances}),
        pd.DataFrame({"Descr": ["-2 Res Log Likelihood"], "Value": [criterion]}),
        pd.DataFrame({"Effect": "I", "I": [*"ABC"], "Estimate": means, "StdErr": np.sqrt(covariance.diagonal())}),
    ]


def test_stopping_early_is_named_only_if_it_is_slight_and_accounts_for_everything(tmp_path):
    best = pure.lmer(FORMULA, DATA).variance_components()["variance"].to_numpy()
    near = by_definition(best * [1.004, 0.997, 1])
    check = ixtrial.verify(DATA, against=near)
    assert outcome(check) == ("inconclusive", ["stopped early"])
    assert check.to_dict()["criteria"]["the given figures"] == pytest.approx(near[1]["Value"][0], abs=1e-9)
    assert ixtrial.recheck(check.save(tmp_path / "evidence")).problems == []

    assert outcome(ixtrial.verify(DATA, against=by_definition(best))) == ("agree", [])
    assert outcome(ixtrial.verify(DATA, against=by_definition(best * [1.2, 1, 1]))) == ("disagree", [])
    assert outcome(ixtrial.verify(DATA, against=near[1:])) == ("disagree", [])
    assert outcome(ixtrial.verify(DATA, against=[near[0], by_definition(best)[2]])) == ("disagree", [])


@pytest.mark.parametrize(("df", "causes"), [(14, ["containment df"]), (15, [])])
def test_containment_df(df, causes):
    """Three arms and eight therapists leave 14 df for their interaction."""
    rows = ods_tables(FORMULA, DATA, C_LAST)["Diffs"].drop(columns=["Lower", "Upper"])
    rows = rows.assign(DF=df, Probt=2 * stats.t.sf(rows["tValue"].abs(), df))
    assert outcome(ixtrial.verify(DATA, against=formatted(rows))) == ("disagree", causes)


def test_between_within_df():
    """SAS's default for this model, in openpharma/mmrm's design/Robust/empirical_cs_lsmean.csv."""
    row = {"Effect": "ARMCD", "ARMCD": "TRT", "_ARMCD": "PBO", "Estimate": 4.19663617897035, "DF": 195}
    options = {"formula": "FEV1 ~ ARMCD", "residual": "cs(AVISIT | USUBJID)"}
    check = ixtrial.verify(shared("references/fev.csv"), against=pd.DataFrame([row]), **options)
    assert outcome(check) == ("disagree", ["between-within df"])


def as_ods(listing):
    names = {"estimate": "Estimate", "std_error": "StdErr", "df": "DF", "t": "tValue", "p": "Probt"}
    solution = [
        {"Effect": name.split()[0], **({} if name == "Intercept" else _levels_in(name)[0])}
        | {names[quantity]: value for quantity, value in row.items() if quantity in names}
        for name, row in listing["coefficients"].items()
    ]
    parameters = [(name, "USUBJID", row["estimate"]) for name, row in listing["covariance"].items()]
    return [pd.DataFrame(solution), pd.DataFrame(parameters, columns=["CovParm", "Subject", "Estimate"])]


@pytest.mark.parametrize("kind", STRUCTURES)
def test_sas_own_figures_for_each_structure(kind):
    listing = next(one for one in listings() if (sas_type(one), one["ddfm"]) == (kind, "kr"))
    options = {"formula": "FEV1 ~ ARMCD", "residual": f"{STRUCTURES[kind]}(AVISIT | USUBJID)", "ddf": DDF["kr"]}
    tables = as_ods(listing)
    check = ixtrial.verify(shared("references/fev.csv"), against=tables, **options)
    assert outcome(check) in [("agree", []), ("inconclusive", ["stopped early"])]
    assert len(check.table) == 10 + len(listing["covariance"])
    tables[1].loc[0, "Estimate"] = f"{float(tables[1].loc[0, 'Estimate']) * 1.2:.4f}"
    assert outcome(ixtrial.verify(shared("references/fev.csv"), against=tables, **options)) == ("disagree", [])


def test_sas_own_figures_with_three_causes_and_the_visits_renumbered_by_ref():
    listing = listings()[0]
    assert listing["visit_order"] == ["VIS2", "VIS3", "VIS4", "VIS1"]
    options = {"formula": "FEV1 ~ ARMCD * AVISIT + RACE + SEX", "residual": "us(AVISIT | USUBJID)"}
    check = ixtrial.verify(shared("references/fev.csv"), against=as_ods(listing), **options)
    assert outcome(check) == ("disagree", ["reference level", "ML", "stopped early"])
    assert 'relevel(SEX, ref = "Male") for SEX' in " ".join(check.findings)

"""`--against` PROC MIXED's ODS output data sets: how they are read and matched."""

import json

import pandas as pd
import pyreadstat
import pytest

import ixtrial
import pure
from tests.command import ixtrial_command
from tests.ixtrial.verification.ods_tables import formatted, in_folder, ods_tables
from tests.trials import ROOT, fault, partially_nested, trial, with_visits

DATA = pd.read_csv(ROOT / "examples" / "three-arms.csv").drop(index=range(0, 180, 7))
DATA = DATA.rename(columns={"arm": "intervention"})
ARMS = {"intervention": sorted(set(DATA["intervention"]))}
FORMULA = "score ~ intervention + baseline + (1|therapist) + (1|intervention:therapist)"
SMALL = pd.read_csv(fault("small.csv"))


@pytest.fixture(scope="module")
def tables():
    return ods_tables(FORMULA, DATA, ARMS)


def verify(against, **options):
    return ixtrial.verify(DATA, covariates=["baseline"], against=against, **options)


def matches(check):
    return {match["given"]: match["taken_as"] for match in check.to_dict()["matches"]}


def test_every_table_is_recognised_by_its_columns_and_every_figure_is_compared(tables):
    check = verify(list(tables.values()))
    counts = {"coefficients": 28, "means": 21, "pairwise": 21, "anova": 8, "variance_components": 3, "criterion": 1}
    assert (check.verdict, check.table["table"].value_counts().to_dict()) == ("agree", counts)
    assert matches(check)["SolutionF: intervention Usual care"] == "set to zero, as a reference level is"
    assert any(entry.startswith("Given in data frame: AIC") for entry in check.not_checked)


def test_formatted_tables_in_a_folder_beside_other_files(tmp_path, tables):
    estimates = pd.DataFrame({"Label": ["CBT v rest"], "Estimate": [1.5], "StdErr": [0.5]})
    folder = in_folder(tmp_path / "sas", [*map(formatted, tables.values()), estimates])
    (folder / "mixed.log").write_text("NOTE: Convergence criteria met.")
    check = verify(folder)
    assert (check.verdict, len(check.table)) == ("agree", 82)
    assert all(any(name in entry for entry in check.not_checked) for name in ("out6.csv: everything", "mixed.log"))


@pytest.mark.parametrize(
    ("name", "column"),
    [
        *[("SolutionF", "Estimate"), ("LSMeans", "StdErr"), ("Diffs", "Lower")],
        *[("CovParms", "Estimate"), ("Tests3", "FValue"), ("FitStatistics", "Value")],
    ],
)
def test_one_wrong_figure_disagrees_and_no_cause_is_named(tables, name, column):
    wrong = tables[name].copy()
    wrong.loc[0, column] *= 1.05
    check = verify(list((tables | {name: wrong}).values()))
    assert (check.verdict, (check.table["status"] != "agree").sum()) == ("disagree", 1)
    assert check.to_dict()["causes"] == []
    assert any(finding.startswith("No known cause") for finding in check.findings)


def test_a_pair_is_turned_round_and_a_wrong_sign_is_not(tables):
    swapped = tables["Diffs"].rename(columns={"intervention": "_intervention", "_intervention": "intervention"})
    assert verify(swapped).verdict == "disagree"
    swapped[["Estimate", "tValue", "Lower", "Upper"]] = -swapped[["Estimate", "tValue", "Upper", "Lower"]].to_numpy()
    check = verify(swapped)
    assert check.verdict == "agree"
    assert sum(ours.endswith("with the signs reversed") for ours in matches(check).values()) == 3


def test_a_transport_file_with_several_members_and_short_names(tmp_path, tables):
    content = b""
    for number, table in enumerate(tables.values()):
        # Older versions of pyreadstat will not write a name that starts with an underscore.
        short = table.rename(columns=lambda name: name.upper()[:8].replace("_INTERVE", "XINTERVE"))
        short = short.fillna({name: "" for name in short if short[name].dtype.kind != "f"})
        if "EFFECT" in short:
            short["EFFECT"] = short["EFFECT"].str[:20]
        pyreadstat.write_xport(short, str(tmp_path / "one.xpt"), table_name=f"T{number}", file_format_version=5)
        # The first three records are the library's header.
        content += (tmp_path / "one.xpt").read_bytes()[240 if number else 0 :]
    (tmp_path / "all.xpt").write_bytes(content.replace(b"XINTERVE", b"_INTERVE"))
    check = verify(tmp_path / "all.xpt")
    assert (check.verdict, len(check.table)) == ("agree", 82)


def test_labels_as_headers(tmp_path, tables):
    labels = {"StdErr": "Standard Error", "tValue": "t Value", "Probt": "Pr > |t|", "CovParm": "Cov Parm"}
    labels |= {"NumDF": "Num DF", "DenDF": "Den DF", "FValue": "F Value", "ProbF": "Pr > F", "Descr": "Description"}
    labels |= dict.fromkeys(["intervention", "_intervention"], "Planned Treatment")
    check = verify(in_folder(tmp_path, [table.rename(columns=labels) for table in tables.values()]))
    assert (check.verdict, len(check.table)) == ("agree", 82)
    assert matches(check)["out2.csv: column Planned Treatment"] == "intervention"


@pytest.mark.parametrize("form", [formatted, lambda table: table])
def test_a_whole_number_of_df_does_not_stand_for_its_neighbours(tables, form):
    rows = tables["Diffs"][["Effect", "intervention", "_intervention", "Estimate", "DF"]]
    assert (rows["DF"] - rows["DF"].round()).abs().max() > 0.1
    assert verify(form(rows.assign(DF=rows["DF"].round()))).verdict == "disagree"


def test_a_short_value_among_unrounded_ones_is_exact(tables):
    rows = tables["LSMeans"].copy()
    rows.loc[0, "Estimate"] = round(rows.loc[0, "Estimate"], 1)
    assert verify(rows).verdict == "disagree"
    assert 2e-14 < tables["LSMeans"]["Probt"].max() < 1e-4
    assert verify(tables["LSMeans"].assign(Probt=0.0)).verdict == "disagree"


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("Diffs", {"CBT": "CBT2"}, "'CBT2' matches no level of intervention .* Is it 'CBT'"),
        ("Tests3", {"baseline": "basline"}, "'basline' matches no fixed effect .* Is it 'baseline'"),
        ("CovParms", {"therapist": "therapy"}, "subject therapy' matches no covariance parameter"),
        ("CovParms", {"Residual": "AR(1)"}, "give --covariance or --residual"),
        ("LSMeans", {0.05: "5%"}, "column Alpha: '5%' is not a number"),
    ],
)
def test_what_cannot_be_matched_is_bad_input(tables, name, change, message):
    with pytest.raises(ixtrial.InputError, match=message):
        verify(tables[name].replace(change))


def test_some_coefficients_are_not_taken_for_means(tables):
    with pytest.raises(ixtrial.InputError, match="SolutionF or of LSMeans"):
        verify(tables["SolutionF"].iloc[1:3])


def test_stacked_models_are_refused_unless_where_chooses_one(tables):
    other = tables["Diffs"].assign(Estimate=1.5, PARAMCD="GAD")
    stacked = pd.concat([other, tables["Diffs"].assign(PARAMCD="PHQ")])
    with pytest.raises(ixtrial.InputError, match=r"second time.*BY statement.*'PARAMCD'"):
        verify(stacked)
    for kept, verdict in ("PHQ", "agree"), ("GAD", "disagree"):
        data = DATA.assign(PARAMCD=kept)
        assert ixtrial.verify(data, covariates="baseline", where={"PARAMCD": kept}, against=stacked).verdict == verdict


def test_what_pure_did_not_compute_is_listed(tables):
    differences = tables["Diffs"].assign(Alpha=0.1, Adjustment="Sidak", Adjp=0.5)
    check = verify([differences, tables["CovParms"].assign(StdErr=0.5, ZValue=2.5)])
    listed = " ".join(check.not_checked)
    assert (check.verdict, "conf_low" in set(check.table["quantity"])) == ("agree", False)
    assert all(words in listed for words in ("give --level 0.9", "adjusted (Sidak)", "StdErr and ZValue"))
    with pytest.raises(ixtrial.InputError, match=r"nothing to check.*\(AT\)"):
        verify(tables["LSMeans"].assign(baseline=20))


def test_adjusted_p_values_are_compared_under_the_same_method(tables):
    rows = tables["Diffs"].assign(Adjustment="Bonferroni", Adjp=(3 * tables["Diffs"]["Probt"]).clip(upper=1))
    check = verify(rows, adjust="bonferroni")
    assert (check.verdict, (check.table["quantity"] == "p_bonferroni").sum()) == ("agree", 3)
    assert verify(rows.assign(Adjp=rows["Probt"]), adjust="bonferroni").verdict == "disagree"
    assert "give --adjust bonferroni" in " ".join(verify(rows).not_checked)


def test_dunnetts_differences_from_a_control(tables):
    ours = pure.lmer(FORMULA, DATA).ls_means("intervention", pairwise=True, adjust="dunnett", control="Usual care")
    rows = tables["Diffs"].query("_intervention == 'Usual care'").assign(Adjustment="Dunnett-Hsu")
    rows[["Adjp", "AdjLower", "AdjUpper"]] = ours[["p_value", "conf_low", "conf_high"]].to_numpy()
    for control, compared in ("Usual care", 2), ("CBT", 0):
        check = verify(rows, adjust="dunnett", control=control)
        assert (check.table["quantity"] == "p_dunnett").sum() == compared
        assert ("the same --control" in " ".join(check.not_checked)) == (control == "CBT")
    assert verify(rows, adjust="dunnett", control="Usual care").verdict == "agree"
    check = ixtrial.verify(DATA, formula=FORMULA, against=rows, adjust="dunnett", control="Usual care")
    assert (check.verdict, (check.table["quantity"] == "p_dunnett").sum()) == ("agree", 2)
    assert verify(rows.assign(AdjLower=rows["Lower"]), adjust="dunnett", control="Usual care").verdict == "disagree"


def test_with_visits_an_arms_mean_is_over_all_of_them(tmp_path):
    data = with_visits(trial("a"))
    formula = "y ~ I*visit + (1|T) + (1|I:T) + (1|T:visit) + (1|I:T:visit)"
    given = ods_tables(formula, data, {"I": ["1", "2"], "visit": ["3", "6", "12"]}, residual="us(visit | patient)")
    check = ixtrial.verify(data, visit="visit", against=list(given.values()))
    assert check.verdict == "agree"
    assert {"average_means", "average_pairwise", "cell_pairwise", "covariances"} <= set(check.table["table"])
    assert not {"means", "pairwise"} & set(check.table["table"])
    assert ixtrial.recheck(check.save(tmp_path / "evidence")).problems == []


def test_a_variance_for_each_arm():
    data = partially_nested()
    given = ods_tables("y ~ I", data, {"I": ["0", "1"]}, residual="by(I)")
    options = {"formula": 'y ~ relevel(I, ref = "1")', "residual": "by(I)", "categorical": "I"}
    check = ixtrial.verify(data, against=list(given.values()), **options)
    assert (check.verdict, matches(check)["CovParms: Residual, group I 0"]) == (
        "agree",
        "variance_components: Residual / 0",
    )


def test_random_slopes_and_nested_factors():
    fit = pure.lmer("y ~ t + (t|g)", SMALL)
    (first, second, residual), (between,) = fit.variance_components()["variance"], fit.correlations()["covariance"]
    names = ["UN(1,1)", "UN(2,1)", "UN(2,2)", "Residual"]
    rows = pd.DataFrame({"CovParm": names, "Subject": [*"ggg", ""], "Estimate": [first, between, second, residual]})
    assert ixtrial.verify(SMALL, formula="y ~ t + (t|g)", against=rows).verdict == "agree"

    data = trial("c")
    therapist, centre, _ = pure.lmer("y ~ I + (1|C) + (1|T)", data).variance_components()["variance"]
    rows = pd.DataFrame({"CovParm": ["C", "T(C)"], "Estimate": [centre, therapist]})
    assert ixtrial.verify(data, formula="y ~ I + (1|C) + (1|T)", against=rows).verdict == "agree"
    with pytest.raises(ixtrial.InputError, match=r"'T\(I\)' matches no"):
        ixtrial.verify(data, formula="y ~ factor(I) + (1|C) + (1|T)", against=rows.replace({"T(C)": "T(I)"}))


def test_the_command_takes_several_files_and_its_evidence_rechecks(tmp_path, tables):
    DATA.to_csv(tmp_path / "trial.csv", index=False)
    folder = in_folder(tmp_path / "sas", [tables["SolutionF"], tables["Tests3"], tables["Diffs"].replace("CBT", "<b>")])
    command = "verify", tmp_path / "trial.csv", "--covariate", "baseline", "--against", folder / "out0.csv", "--against"
    run = ixtrial_command(*command, folder / "out2.csv")
    assert (run.returncode, run.stdout, "Row 2 of out2.csv" in run.stderr) == (2, "", True)
    run = ixtrial_command(*command, folder / "out1.csv", "--out", tmp_path / "evidence", "--format", "json")
    assert (run.returncode, json.loads(run.stdout)["reference_levels"]) == (0, {"intervention": "Usual care"})
    assert ixtrial.recheck(tmp_path / "evidence").problems == []

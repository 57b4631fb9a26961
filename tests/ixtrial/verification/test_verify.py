import json
import subprocess

import numpy as np
import pandas as pd
import pytest

import ixtrial
from ixtrial.engines.runner import r_runner
from ixtrial.verification import against_r
from pure.inference.satterthwaite import Satterthwaite
from pure.reml import optimiser
from tests.command import ixtrial_command, ixtrial_process
from tests.trials import shared, trial

live = pytest.mark.live_r


@live
@pytest.mark.parametrize(("name", "default", "converged"), [("balanced", 13.97, 8.403), ("dropouts", 10.8, 5.627)])
def test_hard_cases_agree_with_a_prominent_finding(name, default, converged):
    check = ixtrial.verify(shared(f"hard-cases/block-{name}.csv"))
    assert check.verdict == "agree"
    row = check.table.query("table == 'pairwise' and quantity == 'df'").iloc[0]
    assert list(row[["paper_call", "reference", "pure"]]) == pytest.approx([default, converged, converged], rel=1e-3)
    finding = " ".join(str(check).split("\n\n")[1].split())
    assert "stopped short" in finding
    assert f"{default} df" in finding


@live
def test_a_faulty_engine_disagrees_and_a_changed_conclusion_is_called_out(monkeypatch):
    right = Satterthwaite.df
    monkeypatch.setattr(Satterthwaite, "df", lambda *arguments: right(*arguments) * 2)
    data = trial("a")
    p = ixtrial.analyse(data, backend="pure").pairwise.loc[0, "p_value"]
    check = ixtrial.verify(data, alpha=float(p * 1.0001))
    assert check.verdict == "disagree"
    assert "conclusion changes" in check.findings[0]


@live
def test_r_that_cannot_converge_is_inconclusive(monkeypatch):
    # Real R, held to the optimiser that is known to stop short on this file.
    monkeypatch.setattr(against_r, "r_runner", lambda data, _: r_runner(data, "default"))
    check = ixtrial.verify(shared("hard-cases/block-balanced.csv"))
    assert check.verdict == "inconclusive"
    assert "R did not reach the optimum" in check.findings[0]


@live
def test_pure_that_has_not_converged_never_agrees(monkeypatch):
    monkeypatch.setattr(optimiser, "MAX_EVALUATIONS", 2)
    check = ixtrial.verify(trial("a", dropout=0.2))
    assert check.verdict == "inconclusive"
    assert "pure's fit did not converge." in check.findings


@live
def test_a_difference_caused_by_the_outcomes_units_is_explained():
    data = pd.read_csv(shared("paper/data/CrossedDataset2.csv"))
    check = ixtrial.verify(data.assign(y=data["y"] * 1e-6))
    assert check.verdict == "disagree"
    assert any("depend on the outcome's units" in finding for finding in check.findings)


def test_without_r_nothing_is_verified(tmp_path):
    trial("a").to_csv(tmp_path / "trial.csv", index=False)
    run = ixtrial_process("verify", tmp_path / "trial.csv", "--out", tmp_path / "evidence", without_r=True)
    assert (run.returncode, run.stdout) == (3, "")
    assert not (tmp_path / "evidence").exists()
    doctor = ixtrial_process("doctor", "--format", "json", without_r=True)
    health = json.loads(doctor.stdout)
    assert doctor.returncode == 3
    assert health["problem"] in run.stderr
    assert health["remedy"] in run.stderr


@live
@pytest.mark.parametrize(
    "flags", [["--formula", "y ~ I + Error(T / I)"], ["--formula", "y ~ I * B + (1|T)", "--ml", "--categorical", "B"]]
)
def test_any_formula(tmp_path, flags):
    trial("b", 3, dropout=0.1).to_csv(tmp_path / "trial.csv", index=False)
    run = ixtrial_command("verify", tmp_path / "trial.csv", *flags, "--contrast", "I=sum", "--format", "json")
    record = json.loads(run.stdout)
    assert (run.returncode, record["verdict"]) == (0, "agree")
    assert any(row["term"].endswith("I2") for row in record["comparison"])


def against(tmp_path, data, *rows, **options):
    (tmp_path / "results.csv").write_text("\n".join(["table,term,quantity,value", *rows]))
    return ixtrial.verify(data, against=tmp_path / "results.csv", **options)


@pytest.fixture
def eighth():
    """A trial whose difference of means is exactly 0.125."""
    data = trial("a")
    return data.assign(y=data["y"] - data.groupby("I")["y"].transform("mean") + 0.125 * (data["I"] == 1))


@pytest.mark.parametrize(
    ("figure", "verdict"),
    [
        *[(figure, "agree") for figure in ("0.12", "0.13", "0.1", "1.25e-1", "0.12500000", "<0.2", '"0,125"')],
        *[(figure, "disagree") for figure in ("0.11", "0.14", "0.130", "-0.12", "0", "NA", "<0.1")],
    ],
)
def test_figures_are_compared_at_the_precision_given(tmp_path, eighth, figure, verdict):
    check = against(tmp_path, eighth, f"pairwise,I1 - I2,estimate,{figure}", "pairwise,I1 - I2,df,")
    assert (check.verdict, len(check.table)) == (verdict, 1)
    assert any(item.startswith("pairwise: std_error, df") for item in check.not_checked)


def test_a_row_that_pure_does_not_have_is_bad_input(tmp_path, eighth):
    with pytest.raises(ixtrial.InputError, match="'B' matches no row of tests"):
        against(tmp_path, eighth, "tests,B,df,4")


@pytest.mark.parametrize(
    ("rows", "cause"),
    [(["tests,I,df,"], "no figures"), (["tests,I,df,one"], "Row 2"), (["tests,I,df,1"] * 2, "second time")],
)
def test_bad_files_of_figures(tmp_path, eighth, rows, cause):
    with pytest.raises(ixtrial.InputError, match=cause):
        against(tmp_path, eighth, *rows)


def test_the_template_is_blind_and_can_be_filled_in(tmp_path):
    trial("a").to_csv(tmp_path / "trial.csv", index=False)
    form = tmp_path / "form.csv"
    assert ixtrial_process("verify", tmp_path / "trial.csv", "--template", form, without_r=True).returncode == 0
    assert pd.read_csv(form)["value"].isna().all()
    form.write_text(form.read_text().replace("tests,I:T,df,", "tests,I:T,df,8"))
    run = ixtrial_process("verify", tmp_path / "trial.csv", "--against", form, without_r=True)
    assert (run.returncode, run.stdout[:8]) == (1, "DISAGREE")


@pytest.mark.parametrize("dropout", [0, 0.1])
def test_statsmodels_says_what_it_could_not_check(dropout):
    check = ixtrial.verify(trial("b", dropout=dropout), against="statsmodels")
    assert check.verdict == "agree"
    assert ("tests" in set(check.table["table"])) == (not dropout)
    assert any(item.startswith("pairwise") and "p_value" in item for item in check.not_checked)


HOSTILE = ["<script>alert(1)</script>", "=1+1", '"); stop("', "NA", "'quoted", "Zoë, 李", "a\\b", "\x1b[31m"]


@pytest.mark.representative
@live
def test_labels_stay_text_and_the_script_reproduces_r(tmp_path):
    data = trial("a", 3)
    data = data.assign(T=[HOSTILE[t - 1] for t in data["T"]], I=[HOSTILE[i - 1] for i in data["I"]])
    data = data.rename(columns={"I": "=arm<b>"})
    check = ixtrial.verify(data, intervention="=arm<b>")
    assert check.verdict == "agree"
    assert "\x1b" not in str(check)
    folder = check.save(tmp_path / "evidence")
    assert "<script" not in (folder / "report.html").read_text()
    subprocess.run(["Rscript", folder / "verify.R"], check=True, capture_output=True)
    for name in ("data.csv", "comparison.csv", "r-results.csv"):
        cells = pd.read_csv(folder / name, header=None, dtype=str).stack().dropna()
        assert not cells.str.startswith("=").any()

    again = ixtrial.verify(data, intervention="=arm<b>", against=folder / "r-results.csv")
    assert again.verdict == "agree"
    assert len(again.table) == (~check.table["quantity"].str.startswith("error[")).sum()
    assert ixtrial.recheck(folder, data).intact


@live
def test_in_a_notebook():
    import nbclient
    import nbformat

    source = "import ixtrial; from tests.trials import trial; ixtrial.verify(trial('a'))"
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source)])
    nbclient.execute(notebook, kernel_name="python3")
    (output,) = notebook.cells[0].outputs
    assert "AGREE: pure and R" in output["data"]["text/html"]


@pytest.mark.parametrize("seed", range(8))
def test_statsmodels_on_the_boundary(seed):
    data = trial("a", seed=seed, sizes=(6, 3, 1, 1), variances={"T": 0.05, "I:T": 0})
    check = ixtrial.verify(data, against="statsmodels")
    assert check.verdict == "agree", check
    assert np.ptp(list(check.to_dict()["criteria"].values())) < 1e-6

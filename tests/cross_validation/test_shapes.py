"""The shapes of trial that the paper does not have: both engines, the stand-alone script, and nlme."""

import subprocess

import numpy as np
import pytest

import ixtrial
from ixtrial.analysis.prepare import prepare
from ixtrial.settings import Settings
from tests.cross_validation.cases import SHAPES, assert_agree, recorded, results
from tests.cross_validation.witness import beside_nlme
from tests.marks import representative
from tests.trials import partially_nested, shared

live = pytest.mark.live_r
# It cannot give each arm correlations of its own.
BEYOND_NLME = "visits-untreated", "visits-unequal"


@pytest.mark.parametrize("name", SHAPES)
def test_pure_agrees_with_recorded_r(name):
    data, options = SHAPES[name]
    assert_agree(results("pure", data, **options), recorded(name))


@live
@pytest.mark.parametrize("ddf", ["satterthwaite", "kenward-roger"])
@pytest.mark.parametrize("name", representative("centres-fixed", "untreated", "visits-nested", among=SHAPES))
def test_pure_agrees_with_live_r(name, ddf):
    data, options = SHAPES[name]
    assert_agree(*(results(engine, data, **options, ddf=ddf) for engine in ("pure", "r")))


@live
@pytest.mark.parametrize("name", [name for name in SHAPES if name not in BEYOND_NLME])
def test_nlme_is_a_further_witness(name):
    data, options = SHAPES[name]
    differences = beside_nlme(prepare(data, Settings.of(**options)))
    assert differences.are_explained, differences
    assert differences.criterion < 1e-3


@live
@pytest.mark.parametrize("name", ["untreated-fixed-centres", "centres-fixed", "unequal-arms-alone", "visits-untreated"])
def test_analyse_in_r_the_script_and_recheck(tmp_path, name):
    data, options = SHAPES[name]
    ours, theirs = (ixtrial.analyse(data, backend=backend, **options) for backend in ("pure", "r"))
    assert theirs.to_dict()["finding"] == ours.to_dict()["finding"]
    assert theirs.report(tmp_path / "report.html").is_file()

    check = ixtrial.verify(data, **options)
    folder = check.save(tmp_path / "evidence")
    subprocess.run(["Rscript", folder / "verify.R"], check=True, capture_output=True)
    again = ixtrial.verify(data, against=folder / "r-results.csv", **options)
    assert (check.verdict, again.verdict) == ("agree", "agree")
    assert len(again.table) == len(check.table)
    assert ixtrial.recheck(folder, data).intact


@live
@pytest.mark.parametrize("code", ["", "0", "none", "NA"])
def test_reframed_however_its_control_arm_is_coded(tmp_path, code):
    text = shared("real-trials/reframed.csv").read_text(encoding="utf-8")
    for site in "123":
        text = text.replace(f",TAU,{site},,", f",TAU,{site},{code},")
    (tmp_path / "trial.csv").write_text(text, encoding="utf-8")
    roles = {"outcome": "hamd", "intervention": "grp", "control": "TAU", "covariates": "hamd.b"}
    check = ixtrial.verify(tmp_path / "trial.csv", **roles, where={"month": 7}, fixed="centre")
    assert check.verdict == "agree"
    row = check.table.query("table == 'pairwise'").set_index("quantity")["reference"]
    assert list(row[["estimate", "std_error", "df"]]) == pytest.approx([-4.095758, 1.293571, 46.173], rel=2e-5)


@live
@pytest.mark.parametrize("reml", [True, False])
def test_any_formula_with_unequal_variances_and_weights(reml):
    data = partially_nested("b", 2, dropout=0.1).dropna()
    data = data.assign(x=np.sin(data.index), w=1 + data.index % 3)
    options = {"residual": "by(B)", "weights": "w", "reml": reml, "categorical": "I"}
    check = ixtrial.verify(data, formula="y ~ I * x + (1|T) + (1|I:T)", **options)
    assert check.verdict == "agree", check

import csv
import os
import subprocess
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import bridge
from bridge.fits.inputs.kinds import KINDS
from tests.bridge.events import event_trial

FORMULA = "y ~ `=é arm` + (1|T) + (1|`=é arm`:T)"
ARM = "=é arm"


def request(function, method, keys, formula=FORMULA, options=None, **arguments):
    return SimpleNamespace(
        table=f"{function} {method}",
        function=function,
        formula=formula,
        options={"contrasts": {ARM: "sum"}} if options is None else options,
        method=method,
        arguments=arguments,
        keys=keys,
    )


def guarded(cell):
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r'")) else cell


@pytest.fixture
def data(layout):
    trial = layout(I=6, T=4, R=2)
    labels = dict(zip("123456", ["NA", '"); stop("', "\r\n, 😀", "'a\\", "-1", ""], strict=True))
    trial["T"] = trial["T"].astype(float)
    return trial.assign(**{ARM: trial["I"].map(labels), "late": trial["R"] == "2"})[["y", ARM, "T", "late"]]


def test_each_model_is_fitted_once(data):
    text = bridge.script([request("lmer", "anova", ("term",)), request("lmer", "ranova", ("term",))], data)
    assert text.count('kind = "lmer"') == 1
    assert text.isascii()
    assert "synthesise" not in text
    with pytest.raises(bridge.ModelError, match="'simulate'"):
        bridge.script([request("lmer", "simulate", ())], data)


@pytest.mark.live_r
def test_a_script_of_lm_alone_has_every_function_that_it_calls(data, tmp_path):
    arguments = {"ls_means": {"term": "late"}, "standardised": {"term": "late"}}
    arguments |= {"trends": {"term": None, "covariate": "T"}, "contest": {"L": [0, 1, 0]}}
    arguments |= {"predict": {"interval": "confidence"}, "refit": {"outcomes": data[["y"]] ** 2}}
    requests = [
        request("lm", method, (), "y ~ late + T", {}, **arguments.get(method, {})) for method in KINDS["lm"].tables
    ]
    (tmp_path / "lm.R").write_text(bridge.script(requests, data))
    data[["y", "T"]].assign(late=data["late"].map({True: "TRUE", False: "FALSE"})).to_csv(
        tmp_path / "data.csv", index=False
    )
    run = subprocess.run(["Rscript", tmp_path / "lm.R"], capture_output=True)
    assert (run.returncode, run.stderr) == (0, b"")


@pytest.mark.live_r
def test_rscript_gives_the_workers_numbers(data, tmp_path):
    unequal, fixed = {"residual": "by(late)", "optimiser": "tight"}, f"y ~ `{ARM}` * late"
    requests = [
        request("aov", "table", ("stratum", "source"), f"y ~ `{ARM}` + Error(T + `{ARM}`:T)"),
        request("aov", "means", ("level",), f"y ~ `{ARM}` + late", {}, term=ARM),
        request("multistratum", "tests", ("term",)),
        request("multistratum", "contrasts", ("term",), term=ARM, weights={"+é": [1, -1, 0, 0, 0, 0]}),
        request("lmer", "ls_means", ("term",), term=ARM, pairwise=True, level=0.9),
        request("lmer", "variance_components", ("group", "term")),
        request("lmer", "correlations", ("group", "term", "other")),
        request("lmer", "intraclass", ("term",), groups=["T", f"{ARM}:T"], by=ARM),
        request("lmer", "variance_components", ("group", "term"), options=unequal),
        request("lmer", "anova", ("term",), options=unequal, ddf="kenward-roger"),
        request("lmer", "ranova", ("term",), options=unequal, reduce_terms=False),
        request("lmer", "intraclass", ("term",), options=unequal, groups="T"),
        request("lmer", "standardised", ("term",), options=unequal, term=ARM, reference="-1"),
        request("lmer", "coefficients", ("term",), "y ~ T", {"residual": "by(T)", "optimiser": "tight"}),
        request("lm", "anova", ("term",), fixed, type=2),
        request("lm", "ls_means", ("term",), fixed, term=ARM),
        request("lm", "standardised", ("term",), fixed, term=ARM, within="late"),
        request("lm", "ranova", ("term",), fixed),
        request("lm", "criterion", (), fixed),
        request("lmer", "criterion", ()),
    ]
    folder = tmp_path / "my evidence é"
    folder.mkdir()
    (folder / "reproduce.R").write_text(bridge.script(requests, data, "dätä.csv"))
    with (folder / "dätä.csv").open("w", encoding="utf-8", newline="") as file:
        rows = data.assign(late=data["late"].map({True: "TRUE", False: "FALSE"})).itertuples(index=False)
        csv.writer(file).writerows([map(guarded, row) for row in [data.columns, *rows]])
    (tmp_path / ".Rprofile").write_text("options(OutDec = ','); summary <- function(...) stop('masked')\n")
    run = subprocess.run(
        ["Rscript", folder / "reproduce.R"], cwd=tmp_path, env=os.environ | {"LC_ALL": "C"}, capture_output=True
    )
    assert run.returncode == 0, run.stderr

    expected = []
    for each in requests:
        fit = getattr(bridge, each.function)(each.formula, data, **each.options)
        if each.method == "criterion":
            expected.append((each.table, "model", "criterion", fit.criterion))
            continue
        table = getattr(fit, each.method)(**each.arguments)
        for row in table.to_dict("records"):
            term = guarded(" / ".join(row[key] for key in each.keys if row[key]))
            quantities = table.select_dtypes(["number", "bool"])
            expected += [(each.table, term, name, float(row[name])) for name in quantities]
    results = pd.read_csv(folder / "r-results.csv", keep_default_na=False, na_values={"value": "NA"})
    assert list(results.columns) == ["table", "term", "quantity", "value"]
    assert [row[:3] for row in results.itertuples(index=False)] == [row[:3] for row in expected]
    np.testing.assert_allclose(results["value"], [row[3] for row in expected], rtol=1e-6)


def numbers_of(fit, each):
    """What the script's table holds, from the worker's own shape of answer."""
    answer = getattr(fit, each.method)(**each.arguments)
    if each.method == "coef":
        return np.concatenate([table.to_numpy().ravel("F") for table in answer.values()])
    if each.method == "refit":
        answer = answer.coefficients().drop(columns="run")
    return np.ravel(answer.select_dtypes(["number", "bool"]) if isinstance(answer, pd.DataFrame) else answer)


@pytest.mark.live_r
@pytest.mark.parametrize("kind", ["lmer", "glm", "glmer"])
def test_a_script_learns_from_incomplete_rows_and_gives_what_follows_a_fit(kind, tmp_path):
    data = event_trial(therapists=5, each=4)
    data["y"] = data["y"].mask(data["x"] > 1)
    data.loc[data["x"] > 1.3, "arm"] = "lost"
    data.loc[3, "x"] = data.loc[5, "arm"] = None
    formula = "y ~ scale(x) + I(arm %in% c('lost', 'B'))" + ("" if kind == "glm" else " + (1|therapist)")
    fit = getattr(bridge, kind)(formula, data)
    methods = {
        "trends": (("term",), {"term": "arm", "covariate": "x", "adjust": "bonferroni"}),
        "ls_means": (("term",), {"term": "x", "at": {"x": [0, 1, 3]}, "pairwise": True, "adjust": "dunnett"}),
        "confint": (("term",), {"level": 0.8}),
        "predict": (("row",), {"random": kind != "glmer", "interval": "confidence"}),
        "refit": (("run", "term"), {"outcomes": fit.simulate(2, seed=1).to_numpy().tolist()}),
    }
    if kind != "glm":
        methods |= {"icc": (("term",), {}), "r2": (("term",), {}), "coef": (("group", "level", "term"), {})}
    requests = [request(kind, method, keys, formula, {}, **given) for method, (keys, given) in methods.items()]
    (tmp_path / "script.R").write_text(bridge.script(requests, data))
    data.to_csv(tmp_path / "data.csv", index=False)
    run = subprocess.run(["Rscript", tmp_path / "script.R"], capture_output=True)
    assert run.returncode == 0, run.stderr

    results = pd.read_csv(tmp_path / "r-results.csv").groupby("table")
    for each in requests:
        found = results.get_group(each.table)["value"]
        np.testing.assert_allclose(found, numbers_of(fit, each).astype(float), rtol=1e-5, atol=1e-8, err_msg=each.table)
    assert results.get_group(f"{kind} refit")["term"].iloc[-1] == '2 / I(arm %in% c("lost", "B"))TRUE'

"""The authors' six data sets, Table 1 and equations 4 to 7."""

import json

import pandas as pd
import pytest

import ixtrial
import pure
from ixtrial.analysis.prepare import prepare
from ixtrial.report.structure import skeleton
from ixtrial.settings import Settings
from tests.cross_validation.cases import failures
from tests.trials import LMER, PAPER, SUM, shared, trial

DATA_SETS = [f"CrossedDataset{design}{suffix}" for design in "123" for suffix in ("", "_3Ints")]


def long(tables):
    rows = [
        (name, row.get("group") or row["term"], quantity, value)
        for name, table in tables.items()
        for row in table
        for quantity, value in row.items()
        if isinstance(value, int | float)
    ]
    return pd.DataFrame(rows, columns=["table", "term", "quantity", "value"])


@pytest.mark.parametrize("backend", ["pure", pytest.param("r", marks=pytest.mark.live_r)])
@pytest.mark.parametrize("name", DATA_SETS)
def test_published_data_sets(name, backend):
    expected = json.loads(shared("paper/expected.json").read_text())[name]
    result = ixtrial.analyse(shared(f"paper/data/{name}.csv"), backend=backend).to_dict()
    assert result["criterion"] == pytest.approx(expected["converged"].pop("criterion"), abs=1e-6)
    assert [row["error"] for row in result["tests"]] == [row["error"] for row in expected["tests"]]

    wanted = {"tests": expected["tests"], **expected["converged"]}
    result["anova"] = result["fixed_tests"]
    found = {table: [{key: row[key] for key in rows[0]} for row in result[table]] for table, rows in wanted.items()}
    failed = failures(long(found), long(wanted))
    assert failed.empty, failed.to_string()


def layout(design):
    structure = prepare(trial(design, sizes=PAPER[design]), Settings()).balance.structure
    return skeleton(structure).set_index("source")


@pytest.mark.parametrize(
    ("design", "df", "stratum", "expected_mean_square"),
    [
        ("a", {"T": 15, "I:T": 15, "Residual": 288}, "I:T", "ξ(I:T)"),
        (
            "b",
            {"T": 15, "B": 4, "I:T": 15, "I:B": 4, "T:B": 60, "I:T:B": 60, "Residual": 160},
            "I",
            "ξ(I:T) + ξ(I:B) - ξ(I:T:B)",
        ),
        (
            "c",
            {"C": 5, "B": 4, "I:C": 5, "T": 42, "I:B": 4, "C:B": 20, "I:T": 42, "I:C:B": 20}
            | {"T:B": 168, "I:T:B": 168, "Residual": 480},
            "I",
            "ξ(I:B) + ξ(I:C) - ξ(I:C:B)",
        ),
    ],
)
def test_table_1(design, df, stratum, expected_mean_square):
    table = layout(design)
    assert table["df"].to_dict() == {"Mean": 1, "I": 1, **df}
    assert table.loc["I", "stratum"] == stratum
    assert table.loc["I", "expected_mean_square"] == f"|τ(I)|² + {expected_mean_square}"


def test_equations_4_to_7():
    assert layout("a")["in_variances"].to_dict() == {
        "Residual": "σ²(Residual)",
        "I:T": "σ²(Residual) + 10 σ²(I:T)",
        "I": "σ²(Residual) + 10 σ²(I:T)",
        "T": "σ²(Residual) + 10 σ²(I:T) + 20 σ²(T)",
        "Mean": "σ²(Residual) + 10 σ²(I:T) + 20 σ²(T)",
    }
    data = trial("a", 3, sizes=PAPER["a"])
    xi = pure.multistratum(LMER["a"], data, SUM).tests().set_index("term")["mean_sq"]
    fit = pure.lmer(LMER["a"], data, SUM)
    variance = fit.variance_components().set_index("group")["variance"]
    assert xi["Residual"] == pytest.approx(variance["Residual"])
    assert xi["I:T"] == pytest.approx(10 * variance["I:T"] + variance["Residual"])
    assert xi["T"] == pytest.approx(30 * variance["T"] + 10 * variance["I:T"] + variance["Residual"])
    assert xi["T"] == pytest.approx(len(data) * fit.vcov()[0, 0])

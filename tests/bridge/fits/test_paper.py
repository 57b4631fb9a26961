import json
import re

import pandas as pd
import pytest

import bridge
import r_scripts

pytestmark = pytest.mark.live_r

FORMULAS = {
    "1": "y~I+(1|T)+(1|I:T)",
    "2": "y~I+(1|T)+(1|B)+(1|T:B)+(1|I:T)+(1|I:B)+(1|I:T:B)",
    "3": "y~I+(1|T)+(1|B)+(1|T:B)+(1|C)+(1|C:B)+(1|I:T)+(1|I:B)+(1|I:T:B)+(1|I:C)+(1|I:C:B)",
}


def published(shared, name):
    expected = json.loads((shared / "paper/expected.json").read_text())[f"CrossedDataset{name}"]
    return pd.read_csv(shared / f"paper/data/CrossedDataset{name}.csv"), expected


def assert_matches(table, rows, rtol):
    expected = pd.DataFrame(rows)
    pd.testing.assert_frame_equal(table[expected.columns], expected, check_dtype=False, rtol=rtol, atol=1e-12)


def test_the_calls_are_those_printed_in_the_paper(shared):
    def squeezed(path):
        return re.sub(r"\s", "", path.read_text(encoding="utf-8"))

    calls = re.findall(r"((?:aov|reg)\d)<-(.*?data=CrossedDataset\d\))", squeezed(shared / "paper/paper.md"))
    assert len(calls) == 6
    for name, call in calls:
        assert f"{name}={call}" in squeezed(r_scripts.path("packages/paper"))


@pytest.mark.parametrize("name", ["1", "1_3Ints", "2", "2_3Ints", "3", "3_3Ints"])
def test_published_f_tests(shared, name):
    data, expected = published(shared, name)
    assert_matches(bridge.multistratum(FORMULAS[name[0]], data, {"I": "sum"}).tests(), expected["tests"], 1e-8)


def test_published_regression(shared):
    data, expected = published(shared, "2_3Ints")
    fit = bridge.lmer(FORMULAS["2"], data, {"I": "sum"}, optimiser="tight")
    assert fit.criterion == pytest.approx(expected["converged"]["criterion"], abs=1e-6)
    tables = {"coefficients": fit.coefficients(), "anova": fit.anova(), "ranova": fit.ranova()}
    for name, table in (tables | {"pairwise": fit.ls_means("I", pairwise=True)}).items():
        assert_matches(table, expected["converged"][name], 2e-3)


def test_the_default_optimiser_stops_short_and_says_so(shared):
    data = pd.read_csv(shared / "hard-cases/block-balanced.csv")
    default = bridge.lmer(FORMULAS["2"], data, {"I": "sum"})
    tight = bridge.lmer(FORMULAS["2"], data, {"I": "sum"}, optimiser="tight")
    assert (default.converged, tight.converged) == (False, True)
    assert any("failed to converge" in note for note in default.notes)
    assert default.coefficients()["df"][1] == pytest.approx(13.97, abs=0.005)
    assert tight.coefficients()["df"][1] == pytest.approx(8.403, abs=0.0005)
    assert default.criterion_at(tight.variance_components()) == pytest.approx(tight.criterion, abs=1e-6)


def test_renamed_columns_still_get_the_papers_aov_call(layout):
    data = layout(I=2, C=3, T=2, B=3, R=2)
    data["T"] = data["C"] + data["T"]
    swap = str.maketrans("ITCB", "TIBC")
    fit = bridge.multistratum(FORMULAS["3"].translate(swap), data.rename(columns=lambda name: name.translate(swap)))
    # Only that call gives this warning. Reordering the terms takes the general route.
    assert "Error() model is singular" in fit.notes
    general = bridge.multistratum("y~I+(1|B)+(1|T)" + FORMULAS["3"].removeprefix("y~I+(1|T)+(1|B)"), data)
    assert "Error() model is singular" not in general.notes
    sums = general.tests().set_index("term")["sum_sq"]
    for row in fit.tests().itertuples():
        assert row.sum_sq == pytest.approx(sums[row.term.translate(swap)], rel=1e-8)

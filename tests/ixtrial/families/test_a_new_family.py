"""A family is one class, registered once: this one is written here, and no other code knows of it."""

import ast

import numpy as np
import pandas as pd
import pytest

import ixtrial
from ixtrial import families
from ixtrial.families.continuous import Continuous, ContinuousWording
from ixtrial.families.scale import RatioScale
from tests.command import ixtrial_command
from tests.trials import ROOT, trial, with_visits


class LognormalWording(ContinuousWording):
    effect = "Ratio of geometric means"


class Lognormal(Continuous):
    name = "lognormal"
    other_names = ()
    scale = RatioScale("ratio of geometric means", "mean", "logarithms", "GMR")
    wording = LognormalWording

    def read(self, sheet, roles, settings):
        outcome, columns = super().read(sheet, roles, settings)
        return outcome, np.log(columns)

    def summarised(self, trial, model, tables):
        pairwise = tables["pairwise"]
        return {"ratios": pairwise.assign(**np.exp(pairwise[["estimate", "conf_low", "conf_high"]]))}


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    for registry in (families.FAMILIES, families.BY_ANY_NAME):
        monkeypatch.setitem(registry, "lognormal", Lognormal())


@pytest.mark.parametrize(("data", "options"), [(trial("b"), {}), (with_visits(trial("a")), {"visit": "visit"})])
def test_it_is_analysed_and_reported_with_or_without_visits(tmp_path, data, options):
    options |= {"backend": "pure", "control": 2, "margin": -0.5}
    of_logarithms = ixtrial.analyse(data, **options)
    result = ixtrial.analyse(data.assign(y=np.exp(data["y"])), family="lognormal", **options)
    pd.testing.assert_frame_equal(result.pairwise, of_logarithms.pairwise, rtol=1e-6)
    ratio = np.exp(of_logarithms.pairwise["estimate"][0])
    page = result.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert f"I 1 / I 2: {ratio:.3g}, 95% CI" in page
    assert "Ratio of geometric means" in page
    assert "the margin of 0.607" in page


def test_the_command_and_a_plan_take_it(tmp_path):
    data = trial("a")
    ratio = np.exp(ixtrial.analyse(data, backend="pure").pairwise["estimate"][0])
    data.assign(y=np.exp(data["y"])).to_csv(tmp_path / "trial.csv", index=False)
    options = "--family", "lognormal", "--backend", "pure", "--write-plan", "plan.toml"
    assert ixtrial_command("analyse", "trial.csv", *options, cwd=tmp_path).returncode == 0
    run = ixtrial.run(tmp_path / "plan.toml", tmp_path / "trial.csv")
    assert run.tables["results"].loc[0, ["measure", "estimate"]].tolist() == [
        Lognormal.scale.effect,
        pytest.approx(ratio),
    ]
    assert "GMR (ratio of geometric means)" in " ".join(repr(run).split())


@pytest.mark.live_r
def test_it_is_verified():
    data = trial("a")
    assert ixtrial.verify(data.assign(y=np.exp(data["y"])), family="lognormal").verdict == "agree"


def asks_for_a_family(node):
    """By comparing with a family's name, or by looking one up."""
    if isinstance(node, ast.Compare):
        parts = [node.left, *node.comparators]
    elif isinstance(node, ast.Subscript) and "FAMILIES" in ast.unparse(node.value):
        parts = [node.slice]
    else:
        return False
    constants = [each.value for part in parts for each in ast.walk(part) if isinstance(each, ast.Constant)]
    return any(constant in families.BY_ANY_NAME for constant in constants)


def test_no_code_outside_families_asks_which_it_has():
    for question in ('family.name != "binary"', 'name in ("poisson", "x")', 'FAMILIES["count"]'):
        assert any(map(asks_for_a_family, ast.walk(ast.parse(question))))
    asking = [
        f"{path.relative_to(ROOT)}:{node.lineno}"
        for path in (ROOT / "ixtrial").rglob("*.py")
        if path.parent.name != "families"
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if asks_for_a_family(node)
    ]
    assert asking == []

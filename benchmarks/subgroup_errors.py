"""The Type I error of the test of a subgroup's interaction: python -m benchmarks.subgroup_errors [--runs 4000]"""

import argparse
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
from scipy import special

import ixtrial
import pure
from ixtrial.analysis.prepare import prepare
from ixtrial.engines.formulas import regression_formula
from ixtrial.settings import Settings

THERAPISTS, PATIENTS_IN_A_CELL = (8, 16), 20
# Beside a residual variance of 1, or on the scale of log odds.
VARIANCES = {"continuous": 0.05, "binary": 0.2}
LAYOUTS = 10


def layout(therapists: int, rng: np.random.Generator) -> pd.DataFrame:
    """Subgroups fall by chance, so no cell is balanced."""
    cells = product("AB", range(therapists), range(PATIENTS_IN_A_CELL))
    data = pd.DataFrame([cell[:2] for cell in cells], columns=["arm", "therapist"])
    return data.assign(sex=rng.choice(["F", "M"], len(data), p=[0.6, 0.4]))


def outcomes(data: pd.DataFrame, family: str, varies: bool, runs: int, rng: np.random.Generator) -> np.ndarray:
    """A column for each run. Over all therapists, the intervention's effect is the same in both subgroups."""
    terms = [["therapist"], ["therapist", "arm"]]
    if varies:
        terms += [["therapist", "sex"], ["therapist", "arm", "sex"]]
    linear = np.zeros((len(data), runs))
    for term in terms:
        levels = data.groupby(term).ngroup().to_numpy()
        linear += rng.normal(0, np.sqrt(VARIANCES[family]), (levels.max() + 1, runs))[levels]
    if family == "binary":
        return rng.binomial(1, special.expit(linear - 0.5))
    return linear + rng.normal(size=linear.shape)


def p_values(data: pd.DataFrame, family: str, runs: np.ndarray) -> pd.DataFrame:
    """With two arms and two subgroups, the interaction's test is that of its one coefficient."""
    data = data.assign(y=runs[:, 0])
    prepared = prepare(data, Settings.of(family=family, subgroup="sex"))
    models = {
        "Default": prepared.subgroup,
        "Without the further terms": replace(prepared.subgroup, random=prepared.model.random),
    }
    found = {}
    for name, model in models.items():
        fit = (pure.glmer if family == "binary" else pure.lmer)(regression_formula(model), data)
        refits = fit.refit(runs)
        rows = refits.coefficients(ddf=prepared.ddf).query("term == 'armB:sexM'").set_index("run")
        found[name] = rows["p_value"].reindex(range(1, len(refits) + 1)).where(refits.converged)
    by_analyse = ixtrial.analyse(data, backend="pure", family=family, subgroup="sex").subgroup_tests["p_value"].item()
    np.testing.assert_allclose(found["Default"][1], by_analyse, rtol=1e-3)
    return pd.DataFrame(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=4_000)
    runs, rng = parser.parse_args().runs // LAYOUTS, np.random.default_rng(0)
    for family, therapists, varies in product(VARIANCES, THERAPISTS, (False, True)):
        layouts = (layout(therapists, rng) for _ in range(LAYOUTS))
        p = pd.concat(p_values(data, family, outcomes(data, family, varies, runs, rng)) for data in layouts)
        rates = ", ".join(f"{name} {(column.dropna() < 0.05).mean():.3f}" for name, column in p.items())
        truth = "varies" if varies else "constant"
        print(f"{family}, {therapists} therapists, {truth}: {rates}; {p.isna().sum().sum()} had no test", flush=True)


if __name__ == "__main__":
    main()

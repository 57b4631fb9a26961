"""Two more causes of a difference: mmrm's Kenward-Roger, and SAS's NOINT."""

import numpy as np
import pandas as pd
import pytest

import ixtrial
import pure
from tests.ixtrial.verification.test_sas_causes import four_columns, outcome
from tests.trials import shared, trial, with_visits

VISITS = with_visits(trial("a"))

# From mmrm 0.3.18, by mmrm_figures.R: the standard errors of I2 and I2:visit12.
MMRM = {
    "us(visit | patient)": ("0.544102", "0.531068"),
    "cs(visit | patient)": ("0.505173", "0.499021"),
    "csh(visit | patient)": ("0.546324", "0.494974"),
    "ar1(visit | patient)": ("0.505868", "0.581045"),
    "ar1h(visit | patient)": ("0.543184", "0.567406"),
    "toep(visit | patient)": ("0.506782", "0.545615"),
    "toeph(visit | patient)": ("0.543330", "0.533334"),
    "us(visit | I/patient)": ("0.542620", "0.524718"),
    "ar1(visit | I/patient)": ("0.502233", "0.580980"),
}


@pytest.mark.parametrize("residual", MMRM)
@pytest.mark.slow
def test_mmrms_standard_errors(residual):
    model = {"formula": "y ~ I * visit", "categorical": ["I", "visit"], "residual": residual}
    first, second = MMRM[residual]
    rows = [("coefficients", "I2", "std_error", first), ("coefficients", "I2:visit12", "std_error", second)]
    check = ixtrial.verify(VISITS, against=four_columns(*rows), **model)
    assert outcome(check) == ("disagree", ["kenward-roger-mmrm"])
    rows[1] = (*rows[1][:3], f"{float(second) * 1.001:.6f}")
    assert outcome(ixtrial.verify(VISITS, against=four_columns(*rows), **model)) == ("disagree", [])


@pytest.mark.slow
def test_mmrm_on_the_antidepressant_trial_and_its_advice():
    def checked(std_error, ddf):
        roles = {"outcome": "CHANGE", "intervention": "THERAPY", "therapist": False, "centre": False}
        figures = four_columns(("pairwise", "DRUG - PLACEBO", "std_error", std_error))
        data = shared("real-trials/antidepressant_data.rda")
        return ixtrial.verify(data, **roles, visit="VISIT", baseline="BASVAL", ddf=ddf, against=figures)

    for ddf in ("satterthwaite", "kenward-roger-sas"):
        assert outcome(check := checked("1.107979", ddf)) == ("disagree", ["kenward-roger-mmrm"])
    assert 'vcov = "Kenward-Roger-Linear", and give --ddf kenward-roger-sas-linear' in check.findings[0]
    assert outcome(checked("1.116284", "kenward-roger-sas-linear")) == ("agree", [])


PLAIN = trial("a", 3, dropout=0.2).assign(
    I=lambda data: data["I"].map({1: "A", 2: "B", 3: "C"}),
    S=lambda data: np.resize(["f", "m", "m"], len(data)),
    x=lambda data: np.sin(np.arange(len(data))),
)


def by_definition(columns, zeros, tests):
    """SolutionF and Tests3 by generalised least squares, without the df. `columns` has each one's effect and levels."""
    fitted = pure.lmer("y ~ I + x + (1|T)" if not zeros else "y ~ I + S + (1|T)", PLAIN)
    between, within = fitted.variance_components()["variance"]
    v = between * (PLAIN["T"].to_numpy()[:, None] == PLAIN["T"].to_numpy()) + within * np.eye(len(PLAIN))
    x = np.column_stack([PLAIN[name] == level if level else PLAIN[name] for name, level in columns]).astype(float)
    covariance = np.linalg.inv(x.T @ np.linalg.solve(v, x))
    estimates = covariance @ x.T @ np.linalg.solve(v, PLAIN["y"])
    solution = [
        {"Effect": name, **({name: level} if level else {}), "Estimate": estimate, "StdErr": np.sqrt(variance)}
        for (name, level), estimate, variance in zip(columns, estimates, covariance.diagonal(), strict=True)
    ]
    solution += [{"Effect": name, name: level, "Estimate": 0.0} for name, level in zeros]
    f_tests = []
    for name, weights in tests.items():
        rows = np.array(weights, float)
        wald = rows @ estimates @ np.linalg.solve(rows @ covariance @ rows.T, rows @ estimates)
        f_tests.append({"Effect": name, "NumDF": len(rows), "DenDF": np.nan, "FValue": wald / len(rows)})
    return [pd.DataFrame(solution), pd.DataFrame(f_tests)]


ARMS, SEXES = [("I", level) for level in "ABC"], [("S", level) for level in "fm"]
ARM_FIRST = [*ARMS, SEXES[0]], SEXES[1:], {"I": [[1, 0, -1, 0], [0, 1, -1, 0]], "S": [[0, 0, 0, 1]]}
SEX_FIRST = [*SEXES, *ARMS[:2]], ARMS[2:], {"I": [[0, 0, 1, 0], [0, 0, 0, 1]], "S": [[1, -1, 0, 0]]}
ARM_ALONE = [*ARMS, ("x", "")], [], {"I": np.eye(4)[:3], "x": np.eye(4)[3:]}


@pytest.mark.parametrize(
    ("fixed", "sas"),
    [
        ("I + S", ARM_FIRST),
        ("0 + I + S", ARM_FIRST),
        ("I + S", SEX_FIRST),
        ("0 + I + S", SEX_FIRST),
        ("I + x", ARM_ALONE),
    ],
)
def test_sas_with_no_intercept(fixed, sas):
    tables, formula = by_definition(*sas), f"y ~ {fixed} + (1|T)"
    assert outcome(ixtrial.verify(PLAIN, formula=formula, against=tables)) == ("disagree", ["no intercept"])
    tables[0].loc[1, "Estimate"] += 0.01
    assert outcome(ixtrial.verify(PLAIN, formula=formula, against=tables)) == ("disagree", [])


def test_a_formula_with_no_intercept_and_one_factor_is_sas_own_model():
    check = ixtrial.verify(PLAIN, formula="y ~ 0 + I + x + (1|T)", against=by_definition(*ARM_ALONE))
    assert outcome(check) == ("agree", [])

"""Covariance structures over visits, against their N x N definitions in parameters of the test's own."""

import tracemalloc

import numpy as np
import pytest
from scipy import linalg

import pure
from tests.trials import trial, with_visits

DATA = with_visits(trial("b", sizes=(4, 2, 3, 1)), (1, 2, 3, 4), missed=0.25).astype({"I": str, "visit": "category"})
DATA["w"] = 1 + DATA.index % 3
LAGS = np.abs(np.subtract.outer(np.arange(4), np.arange(4)))
VISIT, ARM = DATA["visit"].cat.codes.to_numpy(), DATA["I"].to_numpy()
X = np.column_stack([np.ones(len(DATA)), ARM == "2", *(at == VISIT for at in (1, 2, 3))]).astype(float)


def same(column):
    return DATA[column].to_numpy()[:, None] == DATA[column].to_numpy()


def parameters_of(structure, matrix):
    deviations = np.sqrt(matrix.diagonal())
    correlations = matrix / np.outer(deviations, deviations)
    own = {"us": correlations[np.tril_indices(4, -1)], "toep": correlations[0, 1:]}.get(structure.rstrip("h"))
    return [
        *(deviations if structure[-1] == "h" or structure == "us" else deviations[:1]),
        *(correlations[0, 1:2] if own is None else own),
    ]


def matrix_of(structure, parameters):
    count = 4 if structure[-1] == "h" or structure == "us" else 1
    deviations, rest = np.resize(parameters[:count], 4), parameters[count:]
    correlations = np.eye(4)
    if structure == "us":
        correlations[np.tril_indices(4, -1)] = rest
        correlations += np.tril(correlations, -1).T
    elif structure.startswith("toep"):
        correlations = linalg.toeplitz([1, *rest])
    else:
        correlations = rest[0] ** (LAGS if structure.startswith("ar1") else np.minimum(LAGS, 1))
    return correlations * np.outer(deviations, deviations)


def definition(structure, parameters, groups, terms, weights, reml):
    """The criterion, the estimates and their covariance."""
    v = sum(deviation**2 * same(term) for term, deviation in zip(terms, parameters, strict=False))
    for group, own in zip(groups, np.split(parameters[len(terms) :], len(groups)), strict=True):
        members = (group == ARM) | (group is None)
        within = matrix_of(structure, own)[np.ix_(VISIT, VISIT)] * same("patient") * members
        v = v + within / np.sqrt(np.outer(weights, weights))
    inverse = np.linalg.inv(v)
    covariance = np.linalg.inv(X.T @ inverse @ X)
    estimates = covariance @ X.T @ inverse @ DATA["y"]
    residuals = DATA["y"] - X @ estimates
    criterion = np.linalg.slogdet(2 * np.pi * v)[1] + residuals @ inverse @ residuals
    return criterion - reml * np.linalg.slogdet(2 * np.pi * covariance)[1], estimates, covariance


@pytest.mark.parametrize("structure", ["us", "cs", "csh", "ar1", "ar1h", "toep", "toeph"])
@pytest.mark.parametrize(
    ("terms", "groups", "weights", "reml"),
    [((), [None], None, True), (("T", "B"), [None], "w", False), (("T",), ["1", "2"], None, True)],
    ids=["alone", "crossed terms, weights and ML", "a matrix for each arm"],
)
def test_a_fit_is_the_optimum_of_its_definition_with_its_df(structure, terms, groups, weights, reml):
    formula = " + ".join(["y ~ I + visit", *(f"(1|{term})" for term in terms)])
    residual = f"{structure}(visit | {'I/' if groups[0] else ''}patient)"
    fit = pure.lmer(formula, DATA, reml=reml, weights=weights, residual=residual)
    deviations = fit.variance_components().drop_duplicates("group").set_index("group")["std_dev"][list(terms)]
    matrices = (fit.residual_matrix(group).to_numpy() for group in groups)
    here = np.concatenate([deviations, *(parameters_of(structure, matrix) for matrix in matrices)])

    def at(parameters):
        return definition(structure, parameters, groups, terms, DATA["w"] if weights else np.ones(len(DATA)), reml)

    criterion, estimates, covariance = at(here)
    assert fit.converged
    assert fit.criterion == pytest.approx(criterion, abs=1e-8)
    assert list(fit.coefficients()["estimate"]) == pytest.approx(estimates, rel=1e-8)
    assert fit.vcov() == pytest.approx(covariance, rel=1e-8, abs=1e-12)

    steps = 1e-4 * np.eye(len(here))
    ups, downs = ([at(here + sign * step) for step in steps] for sign in (1, -1))
    hessian = np.zeros((len(here), len(here)))
    for i, j in zip(*np.tril_indices(len(here)), strict=True):
        both = at(here + steps[i] + steps[j])[0] + at(here - steps[i] - steps[j])[0]
        hessian[i, j] = hessian[j, i] = (
            both - ups[i][0] - downs[i][0] - ups[j][0] - downs[j][0] + 2 * criterion
        ) / 2e-8
    gradient = np.array([up[0] - down[0] for up, down in zip(ups, downs, strict=True)]) / 2e-4
    assert np.linalg.eigvalsh(hessian).min() > 0
    assert gradient @ np.linalg.solve(hessian, gradient) < 1e-6
    slopes = np.array([np.diag(up[2] - down[2]) for up, down in zip(ups, downs, strict=True)]) / 2e-4
    df = np.diag(covariance) ** 2 / np.sum(slopes * np.linalg.solve(hessian, slopes), axis=0)
    assert list(fit.coefficients()["df"]) == pytest.approx(df, rel=2e-3)


def test_compound_symmetry_is_a_random_effect_of_the_patient():
    ours = pure.lmer("y ~ I * visit + (1|T)", DATA, residual="cs(visit | patient)")
    theirs = pure.lmer("y ~ I * visit + (1|T) + (1|patient)", DATA)
    assert ours.criterion == pytest.approx(theirs.criterion, abs=1e-8)
    for ddf in "satterthwaite", "kenward-roger", "kenward-roger-sas":
        for column in "statistic", "den_df":
            assert list(ours.anova(ddf=ddf)[column]) == pytest.approx(theirs.anova(ddf=ddf)[column], rel=1e-6)


def test_nothing_is_as_large_as_the_rows_squared():
    data = with_visits(trial("a", sizes=(10, 100, 1, 1)), (1, 2, 3, 4)).astype({"I": str, "visit": str})
    tracemalloc.start()
    fit = pure.lmer("y ~ I * visit + (1|T) + (1|I:T:visit)", data, residual="us(visit | patient)")
    fit.coefficients(ddf="kenward-roger"), fit.ranova(), fit.fitted(), fit.random_effects()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(data) ** 2

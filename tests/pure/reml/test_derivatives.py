"""The analytic derivatives against finite differences, and the criterion against its N x N definitions."""

import numpy as np
import pytest

from pure.models.linear import mixed_model
from pure.reml import elimination, layout, sparse_rows
from pure.reml.chart import symmetric_directions
from pure.reml.cholesky import triangular_gram
from tests.trials import LMER, SUM, trial

# The formula, the share of dropouts, the weights, and the most tiers that the random terms can have.
MODELS = {
    "orthogonal": (LMER["c"], 0, None, 5),
    "dropouts": (LMER["c"], 0.2, None, 5),
    "slopes": ("y ~ I + x + (x|T) + (1|I:T) + (0 + I|B)", 0.2, "w", 3),
    "mixed": ("y ~ I + (x|C) + (1|T) + (x||B)", 0.2, None, 3),
    "nested": ("y ~ I * x + (x|C) + (0 + I|T) + (1|T:B) + (1|I:T:B)", 0.2, "w", 4),
    "crossed": ("y ~ I + x + (1|T) + (1|I:T) + (x|B)", 0.2, "w", 3),
    "wide": ("y ~ I + x + (x|T) + (1|B) + (1|I:B)", 0.2, "w", 2),
    "within therapists": ("y ~ I * x + (x|T) + (1|I:T)", 0.2, "w", 2),
}
RESIDUALS = [
    (name, tiers, residual)
    for name, residual in [("dropouts", "by(I)"), ("nested", "by(B)"), ("crossed", "by(I:B)")]
    for tiers in ("one", "many")
]
SPARSE = [("mixed", "sparse"), ("slopes", "sparse"), ("crossed", "sparse"), ("wide", "sparse")]


@pytest.fixture(
    params=[(name, tiers) for name in MODELS for tiers in ("one", "many")] + SPARSE + RESIDUALS, ids="-".join
)
def model(request, monkeypatch):
    name, tiers, *residual = request.param
    formula, dropout, weights, most = MODELS[name]
    data = trial("c", sizes=(4, 2, 3, 4), dropout=dropout).astype({"I": str})
    if dropout:
        # One centre has ten therapists and the others one or two, so it has several bundles, one with empty blocks.
        data = data[data["T"] != 14].assign(C=lambda d: np.searchsorted([10, 12, 13], d["T"]))
    rng = np.random.RandomState(0)
    data = data.assign(x=rng.normal(size=len(data)), w=rng.uniform(1, 3, len(data)))
    monkeypatch.setattr(layout, "TIER_COST", {"one": 10**15, "many": -(10**15), "sparse": 0}[tiers])
    monkeypatch.setattr(elimination, "WIDE", 0 if name == "wide" else elimination.WIDE)
    if tiers == "sparse":
        monkeypatch.setattr(layout, "BLOCK_COST", 0)
        monkeypatch.setattr(sparse_rows, "LEAST_COLUMNS", 0)
        monkeypatch.setattr(sparse_rows, "MOST_FILLED", 1)
        monkeypatch.setattr(layout._Planner, "is_nested", lambda _, chain: len(chain) == 2)
    model = mixed_model(formula, data, SUM, weights, None, *residual)
    criterion = model.general_criterion(True)
    assert len(criterion.layout.tiers) - 1 == {"one": 1, "many": most, "sparse": 2}[tiers]
    assert bool(getattr(criterion.products, "sparse", None)) == (tiers == "sparse")
    return model


def covariances(sizes):
    rng = np.random.RandomState(1)
    return [np.cov(rng.normal(size=(size, 9))).reshape(size, size) / 3 for size in sizes]


def some_variances(criterion):
    residuals = [2.5, 0.2, 1.1, 0.9, 4, 0.6][-criterion.residuals :]
    return np.concatenate([*(matrix.ravel() for matrix in covariances(criterion.sizes)), residuals])[None]


@pytest.mark.parametrize("reml", [True, False])
def test_gradient_hessian_and_jacobian(model, reml):
    criterion = model.criterion(reml)
    here, directions, step = some_variances(criterion), symmetric_directions(criterion.sizes, criterion.residuals), 1e-6
    derivatives, jacobian = criterion.at(here).derivatives(), criterion.at(here).fixed_effects().jacobian[0]
    for direction in directions.T:
        up, down = criterion.at(here + step * direction), criterion.at(here - step * direction)
        changes = [
            (up.value - down.value, derivatives.gradient @ direction),
            (
                (up.derivatives().gradient - down.derivatives().gradient) @ directions,
                direction @ derivatives.observed @ directions,
            ),
            (
                up.fixed_effects().covariance - down.fixed_effects().covariance,
                np.tensordot(direction, jacobian, 1)[None],
            ),
        ]
        for difference, analytic in changes:
            assert difference / (2 * step) == pytest.approx(analytic, rel=1e-5, abs=1e-5)


def derivatives_of_v(model):
    """One for each of the variances, so V is their sum weighted by those."""
    matrices = []
    for group, values, _ in (part.design for part in model.random):
        same = group.codes[:, None] == group.codes
        matrices += [same * np.outer(left, right) for left in values.T for right in values.T]
    groups = model.residual.groups
    return np.array([*matrices, *(np.diag((groups.codes == at) / model.weights) for at in range(groups.levels))])


@pytest.mark.parametrize("reml", [True, False])
def test_criterion_against_its_definition(model, reml):
    criterion = model.criterion(reml)
    here = some_variances(criterion)
    v = np.tensordot(here[0], derivatives_of_v(model), 1)
    x, y, inverse = model.fixed.basis, model.fixed.residuals, np.linalg.inv(v)
    information = x.T @ inverse @ x
    residuals = y - x @ np.linalg.solve(information, x.T @ inverse @ y)
    expected = np.linalg.slogdet(2 * np.pi * v)[1] + residuals @ inverse @ residuals + np.log(model.weights).sum()
    expected += reml * np.linalg.slogdet(information / (2 * np.pi))[1]
    assert criterion.at(here).value[0] == pytest.approx(expected, abs=1e-9)


def test_expected_information_and_kenward_rogers_inflation(model):
    criterion = model.criterion(True)
    here, directions = some_variances(criterion), symmetric_directions(criterion.sizes, criterion.residuals)
    slopes, x = np.tensordot(directions.T, derivatives_of_v(model), 1), model.fixed.basis
    inverse = np.linalg.inv(np.tensordot(here[0], derivatives_of_v(model), 1))
    to_estimates = np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
    projected = (inverse - inverse @ x @ to_estimates) @ slopes
    information = np.einsum("iab,jba->ij", projected, projected)
    weights = np.linalg.inv(information)
    inflation = np.einsum("ij,ian,jnb->ab", weights, to_estimates @ slopes, projected @ to_estimates.T)

    point = criterion.at(here)
    assert directions.T @ point.derivatives().expected[0] @ directions == pytest.approx(information, abs=1e-9)
    assert point.inflation((directions @ weights @ directions.T)[None])[0] == pytest.approx(inflation, abs=1e-11)


def test_random_effects_against_their_definition(model):
    criterion = model.general_criterion(True)
    here, x, y = some_variances(criterion), model.fixed.basis, model.fixed.residuals
    inverse = np.linalg.inv(np.tensordot(here[0], derivatives_of_v(model), 1))
    residuals = y - x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ y)
    effects = criterion.at(here).random_effects()
    for part, prior, (predictions, spreads) in zip(model.random, covariances(criterion.sizes), effects, strict=True):
        group, values, _ = part.design
        zg = (np.arange(group.levels)[:, None] == group.codes)[..., None] * (values @ prior)
        assert predictions == pytest.approx(zg.mT @ inverse @ residuals, abs=1e-11)
        assert spreads == pytest.approx(prior - zg.mT @ inverse @ zg, abs=1e-11)


def test_the_gram_matrix_of_a_large_triangle():
    lower = np.tril(np.random.RandomState(0).normal(size=(2, 601, 601)))
    np.testing.assert_allclose(triangular_gram(lower), lower.mT @ lower, atol=1e-10)

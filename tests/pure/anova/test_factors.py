import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pure import NotOrthogonalError
from pure.anova.strata import derive_strata
from pure.factors import Factor, are_orthogonal, infimum, supremum
from tests.trials import random_terms, trial


def factor(codes):
    return Factor.of(np.array(codes), max(codes) + 1)


def projector(of):
    same = of.codes[:, None] == of.codes
    return same / same.sum(axis=1)


def test_infimum_has_the_combinations_that_occur():
    assert list(infimum(factor([0, 0, 1, 1, 1]), factor([1, 0, 1, 1, 1])).codes) == [1, 0, 2, 2, 2]


@pytest.mark.parametrize("seed", range(40))
def test_supremum_and_orthogonality_meet_their_definitions(seed):
    rng = np.random.RandomState(seed)
    first, second = (factor(rng.randint(rng.randint(1, 12), size=12)) for _ in range(2))
    links = coo_array((np.ones(12), (first.codes, 12 + second.codes)), shape=(24, 24))
    assert supremum(first, second).is_equivalent_to(factor(connected_components(links)[1][first.codes]))
    product = projector(first) @ projector(second)
    assert are_orthogonal(first, second) == np.allclose(product, product.T)


def test_supremum_of_a_long_chain():
    units = np.arange(5000)
    shuffled = np.random.RandomState(0).permutation(2501)
    assert supremum(factor(shuffled[units // 2]), factor((units + 1) // 2)).levels == 1


def test_proportional_replication_is_orthogonal():
    assert are_orthogonal(factor([0, 0, 0, 1, 1, 1]), factor([0, 0, 1, 0, 0, 1]))


def strata_of(data, design):
    def named(term):
        return term, infimum(*(factor(data[name]) for name in term.split(":")))

    return derive_strata([named("I")], [named(term) for term in random_terms(design)], len(data))


@pytest.mark.parametrize(("design", "dependent"), [("a", []), ("b", ["I"]), ("c", ["I"])])
def test_strata_are_the_eigenspaces_of_the_covariance_matrix(design, dependent):
    strata = strata_of(trial(design, 3), design)
    structure = strata.structure
    variances = np.random.RandomState(0).uniform(size=len(structure.components))
    carriers = [strata.factors[at].codes for at in structure.components]
    covariance = sum(variance * (codes[:, None] == codes) for variance, codes in zip(variances, carriers, strict=True))
    xi = structure.expected_mean_squares @ variances
    assert np.linalg.eigvalsh(covariance) == pytest.approx(np.sort(np.repeat(xi, structure.df)))
    assert [structure.names[at] for at in structure.dependent] == dependent


def test_a_lost_patient_breaks_orthogonality():
    with pytest.raises(NotOrthogonalError, match="I and T are not orthogonal"):
        strata_of(trial("b").iloc[1:], "b")

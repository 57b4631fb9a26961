import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pure
from tests.trials import AOV, LMER, SUM, trial

seeded = settings(max_examples=30, deadline=None, derandomize=True, database=None)
designs, seeds, interventions = st.sampled_from("abc"), st.integers(0, 10**6), st.integers(2, 4)
dropouts = st.sampled_from([0, 0.2])
TEST = ["den_df", "statistic", "p_value"]


def same(first, second, rtol=1e-6):
    pd.testing.assert_frame_equal(first, second, rtol=rtol, atol=1e-9)


@seeded
@given(designs, interventions, seeds, dropouts)
def test_order_of_rows_and_terms_and_labels_of_units_change_nothing(design, count, seed, dropout):
    data = trial(design, count, seed, dropout=dropout)
    rng = np.random.RandomState(seed)
    other = data.sample(frac=1, random_state=rng)
    for name in set("TBC") & set(data):
        other[name] = [f"unit {code}" for code in rng.permutation(99)[other[name]]]
    head, *terms = LMER[design].split("+")
    first, second = pure.lmer(LMER[design], data, SUM), pure.lmer("+".join([head, *terms[::-1]]), other, SUM)
    assert first.converged
    assert first.criterion == pytest.approx(second.criterion, abs=1e-8)
    same(first.coefficients(), second.coefficients())
    same(*(fit.variance_components().set_index("group").sort_index() for fit in (first, second)))
    same(pure.aov(AOV[design], data, SUM).table(), pure.aov(AOV[design], other, SUM).table())


@seeded
@given(designs, seeds, dropouts, st.sampled_from([(1e-6, 0), (1e9, 0), (-1, 0), (1, 2.0**30)]))
def test_scale_and_shift_of_the_outcome_change_no_test(design, seed, dropout, change):
    data = trial(design, 3, seed, dropout=dropout)
    # On a grid of 1/1024, the shift loses no digit of the outcome itself.
    data["y"] = (data["y"] * 1024).round() / 1024
    other = data.assign(y=data["y"] * change[0] + change[1])
    same(pure.lmer(LMER[design], data, SUM).anova(), pure.lmer(LMER[design], other, SUM).anova())
    if not dropout:
        same(*(pure.multistratum(LMER[design], table, SUM).tests()[TEST] for table in (data, other)), rtol=1e-9)


@seeded
@given(designs, interventions, seeds, dropouts)
def test_sums_of_squares_and_df_add_up(design, count, seed, dropout):
    data = trial(design, count, seed, dropout=dropout)
    tables = [pure.aov(AOV[design], data, SUM).table()]
    if not dropout:
        tables.append(pure.multistratum(LMER[design], data, SUM).tests())
    for table in tables:
        assert table["df"].sum() == len(data) - 1
        assert table["sum_sq"].sum() == pytest.approx(data["y"].var() * (len(data) - 1), rel=1e-11)


@seeded
@given(designs, interventions, seeds)
def test_reml_equals_anova_exactly_when_no_component_is_negative(design, count, seed):
    data = trial(design, count, seed, sizes=(5, 2, 5, 5) if design == "c" else None)
    by_hand, fit = pure.multistratum(LMER[design], data, SUM), pure.lmer(LMER[design], data, SUM)
    anova = by_hand.variance_components().set_index("group")["variance"]
    reml = fit.variance_components().set_index("group")
    assert fit.singular == (anova < 0).any()
    assert (reml.loc[reml["at_boundary"], "variance"] == 0).all()
    if not fit.singular:
        assert reml["variance"].to_dict() == pytest.approx(anova.to_dict(), rel=1e-9)
        same(fit.ls_means("I", pairwise=True).drop(columns="estimable"), by_hand.differences("I"), rtol=1e-9)
        same(fit.anova()[TEST], by_hand.tests()[TEST].head(1), rtol=1e-9)


@seeded
@given(designs, seeds, st.booleans())
def test_the_shortcut_for_balanced_data_matches_the_general_fit(design, seed, reml):
    data = trial(design, 3, seed)
    # Contrasts given as numeric columns hide the orthogonality, so this fit takes the general route.
    coded = data.assign(I1=1.0 * (data["I"] == 1) - (data["I"] == 3), I2=1.0 * (data["I"] == 2) - (data["I"] == 3))
    general = pure.lmer(LMER[design].replace("y~I", "y~I1+I2"), coded, reml=reml)
    balanced = pure.lmer(LMER[design], data, SUM, reml=reml)
    assert type(general._results.criterion) is not type(balanced._results.criterion)
    assert general.criterion == pytest.approx(balanced.criterion, abs=1e-8)
    same(general.coefficients(), balanced.coefficients())

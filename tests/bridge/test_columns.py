import numpy as np
import pandas as pd
import pytest

import bridge
from bridge.columns import factor

FORMULA = "y ~ I + (1|T) + (1|I:T)"


@pytest.mark.parametrize(
    ("values", "levels"),
    [
        (["b", "10", "B", "2", "1", "01", "inf"], ["01", "1", "2", "10", "B", "b", "inf"]),
        ([2.0, 0.5, 100000.0], ["0.5", "2", "100000"]),
        ([True, False], ["FALSE", "TRUE"]),
        ([True, 1, "a"], ["1", "TRUE", "a"]),
        (pd.Categorical([1, 3], categories=[3, 2, 1]), ["3", "1"]),
    ],
)
def test_level_order(values, levels):
    assert factor("x", pd.Series(values))[1] == levels


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda d: d.drop(columns="T"), {}, "no column 'T'"),
        (lambda d: d.assign(y="a"), {}, "'y' must be numeric"),
        (lambda d: d.assign(y=np.inf), {}, "infinite"),
        (lambda d: d.assign(y=np.nan), {}, "no row"),
        (lambda d: d.assign(I="a"), {}, "only one level"),
        (lambda d: d.assign(w=0), {"weights": "w"}, "positive"),
        (lambda d: d, {"contrasts": {"I": "SAS"}}, "unknown contrast"),
        (lambda d: d, {"optimiser": "loose"}, "optimiser"),
    ],
)
def test_bad_input_is_named(trial, change, options, cause):
    with pytest.raises(bridge.ModelError, match=cause):
        bridge.lmer(FORMULA, change(trial), **options)


@pytest.mark.live_r
def test_ordered_integer_categoricals_keep_their_order_and_treatment_contrasts(trial):
    trial["I"] = pd.Categorical(trial["I"].astype(int), categories=[3, 9, 1, 2], ordered=True)
    means = trial.groupby("I", observed=True)["y"].mean()
    table = bridge.lmer(FORMULA, trial).coefficients()
    assert list(table["term"]) == ["(Intercept)", "I1", "I2"]
    np.testing.assert_allclose(table["estimate"], [means[3], means[1] - means[3], means[2] - means[3]])


@pytest.mark.live_r
def test_missing_values_of_every_kind_drop_rows_and_leave_the_input_alone(trial):
    plain = trial.assign(x=np.arange(len(trial)) % 7)
    data = plain.astype({"x": "Int64", "I": "category", "T": "string", "y": "Float64"})
    for row, name in enumerate(["x", "I", "T", "y"]):
        data.loc[row, name] = None
    data.index = data.index // 2
    before = data.copy(deep=True)
    fit = bridge.lmer(FORMULA + " + x", data)
    assert fit.n_obs == len(data) - 4
    assert fit.fitted().index.equals(data.index[4:])
    pd.testing.assert_frame_equal(fit.coefficients(), bridge.lmer(FORMULA + " + x", plain[4:]).coefficients())
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.live_r
def test_doubles_cross_both_ways_without_loss(trial):
    fit = bridge.lmer("y ~ 0 + (1|T)", trial.assign(o=0.0), offset="o")
    values = [0.1 + 0.2, np.pi * 1e300, 5e-324, np.nextafter(1, 2)]
    assert list(fit.predict(pd.DataFrame({"o": values}), random=False)) == values


@pytest.mark.live_r
@pytest.mark.parametrize("contrast", ["sum", "treatment"])
def test_awkward_names_come_back_as_they_went(trial, contrast):
    labels = ['"); stop("', "NA", "é\\1 v1_ L4_ I 😀"]
    data = pd.DataFrame({"T": trial["y"], "my arm": trial["I"].map(dict(zip("123", labels, strict=True)))})
    fit = bridge.lmer("T ~ `my arm` + (1|y) + (1|`my arm`:y)", data.assign(y=trial["T"]), {"my arm": contrast})
    assert list(fit.ls_means("my arm")["term"]) == [f"my arm{label}" for label in labels]
    assert list(fit.ranova()["term"]) == ["(1 | y)", "(1 | my arm:y)"]
    assert fit.random_effects()["level"][0] == f"{labels[0]}:1"
    assert "Formula: T ~ `my arm` + (1 | y) + (1 | `my arm`:y)" in fit.summary()
    assert "groups:  my arm:y, 18; y, 6" in fit.summary()


@pytest.mark.live_r
def test_data_sets_keep_factors_and_missing_values():
    cake = bridge.dataset("cake", "lme4")
    assert cake["temperature"].cat.ordered
    assert list(cake["replicate"].cat.categories) == [str(i) for i in range(1, 16)]
    ozone = bridge.dataset("airquality", "datasets")["Ozone"]
    assert (ozone.isna().sum(), ozone.min()) == (37, 1)
    with pytest.raises(bridge.ModelError, match="no data frame called 'biscuit'"):
        bridge.dataset("biscuit", "lme4")

import numpy as np
import pandas as pd
import pytest

import bridge
from tests.bridge.therapy import therapy_trial

pytestmark = pytest.mark.live_r


@pytest.fixture(scope="module")
def data():
    trial = therapy_trial((1, 2, 3))
    return trial.assign(x=trial["x"].mask(trial.index < 4), w=1 + np.arange(len(trial)) % 3, y=np.exp(trial["y"] / 10))


@pytest.fixture(scope="module", params=["lm", "lmer", "unequal"])
def fit(request, data):
    fixed = "log(y) ~ arm * site + x"
    if request.param == "lm":
        return bridge.lm(fixed, data, weights="w", offset="w")
    return bridge.lmer(fixed + " + (1|therapist)", data, residual="by(arm)" if request.param == "unequal" else None)


def pooled(rows, columns):
    groups = np.log(rows["y"]).groupby([rows[column] for column in columns])
    return np.sqrt((groups.var(ddof=0) * groups.size()).sum() / (len(rows) - groups.ngroups))


def test_differences_are_divided_by_the_plain_standard_deviation(fit, data):
    used = data.dropna()
    differences = fit.ls_means("arm", pairwise=True, level=0.9, ddf="kenward-roger").set_index("term")
    for options, std_dev in [
        ({}, pooled(used, ["arm"])),
        ({"within": "arm:site"}, pooled(used, ["arm", "site"])),
        ({"reference": "a1"}, pooled(used.query("arm == 'a1'"), ["arm"])),
        ({"within": "arm:site", "reference": "a0:west"}, pooled(used.query("arm == 'a0' and site == 'west'"), ["arm"])),
    ]:
        expected = (differences[["estimate", "std_error", "conf_low", "conf_high"]] / std_dev).assign(std_dev=std_dev)
        table = fit.standardised("arm", level=0.9, ddf="kenward-roger", **options)
        pd.testing.assert_frame_equal(table, expected.reset_index(), rtol=1e-10)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"reference": "a9"}, "'a9' does not name one level of arm, which has a0, a1, a2, lone"),
        ({"reference": 0}, "as text"),
        ({"reference": "lone"}, "does not vary within level 'lone'"),
        ({"within": "x"}, "'x' is not a fixed term made of factors"),
    ],
)
def test_refusals(data, options, cause):
    fit = bridge.lm("y ~ arm + x", data.assign(arm=data["arm"].mask(data.index == 10, "lone")))
    with pytest.raises(bridge.ModelError, match=cause):
        fit.standardised("arm", **options)
